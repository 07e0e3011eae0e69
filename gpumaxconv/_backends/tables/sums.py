"""What the kernels of sums in logarithms are given.

For `sum_lines`, a tensor of any rank lies on one line, with gaps of -inf between its rows, so that
out[p] = log(sum over k of exp(weights[k] + signal[p + offsets[k]])), right to a few roundings at any range.

The other kernels read blocks of a flat array less a *tilt*: a plane that is 0 at the block's corner.
"""

from typing import NamedTuple

import numpy as np

from gpumaxconv._core.forks import cached_property
from gpumaxconv._core.logarithms import cutoff
from gpumaxconv._core.types import Array, Shape

RUN = 32  # Outputs come in whole runs, and the signal extends two runs beyond what they read.
ROW_MULTIPLE = 8  # Of a tilted block's last side.


def whole_runs(length: int) -> int:
    return -(-length // RUN) * RUN


class Pieces(NamedTuple):
    """Stretches of neighbouring weights. None crosses a multiple of RUN."""

    starts: Array  # [piece + 1]: its weights.
    offsets: Array  # [piece]: of its first weight.
    cutoff: float  # Terms so far below the greatest are lost in rounding, even all together.


def make_pieces(offsets: Array) -> Pieces:
    starts = np.flatnonzero((np.diff(offsets, prepend=-2) > 1) | (offsets % RUN == 0))
    return Pieces(np.append(starts, len(offsets)), offsets[starts], cutoff(len(offsets)))


class LineLayout:
    """On the host."""

    def __init__(self, offsets: Array, is_output: Array) -> None:
        self.offsets = offsets  # Rising, and 0 or more.
        self.is_output = is_output  # In bytes of 0 and 1. What is written elsewhere means nothing.

    @cached_property
    def pieces(self) -> Pieces:
        return make_pieces(self.offsets)


class Tilted(NamedTuple):
    array: Array  # Flat.
    strides: Shape  # The last is 1.
    shape: Shape  # Of a block.
    corners: Array  # [block], on the host.
    slopes: Array  # [block, axis], on the host.

    def some(self, blocks: Array | slice) -> "Tilted":
        return self._replace(corners=self.corners[blocks], slopes=self.slopes[blocks])
