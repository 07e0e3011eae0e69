"""The tables of the threshold listing, which is in _methods/search/listing.py.

A cell's entries are sorted by counting, into *buckets* of their gap below the cell's top. A bucket is a run
of floats that share their leading bits, so buckets are fine near the top, where thresholds fall.
"""

from typing import NamedTuple

import numpy as np

from gpumaxconv._core.frame import Frame
from gpumaxconv._core.types import Array, Shape

# A gap's *code* is its exponent and 6 bits of its mantissa. Where gaps span more, it loses some of those.
CODE_SHIFT = 46
BUCKETS = 1536
BUCKETS_BELOW_TYPICAL = 1024  # Of the code of a cell's typical gap. The rest lie above it.
DEPTH_MARGIN = 2.5  # The buckets below it span this many times the way to the least gap of a sample.
# A threshold is fitted until the logarithm of its pairs over those wanted is this near to the aim.
MISS_AIM = 0.1
MISS_TOLERANCE = 0.25
FITTING_ROUNDS = 8
FLATTEST_POWER, STEEPEST_POWER = 0.2, 30.0  # The pairs above a threshold grow as some power of its gap.
FEW_PAIRS = 2.0  # A diagonal with no more than this many times the wanted pairs takes them all.
STRIDE_SHIFT = (
    2  # A count of pairs strides by a quarter of the way that it has come, since an estimate will do.
)
LEAST_GAP = 1e-300
CELL_AXIS = np.dtype([(name, np.int64) for name in ["length", "side", "cells", "out_stride", "key_stride"]])


class CellGrid(NamedTuple):
    """How one operand is cut. These tables are on the host."""

    axes: Array  # Records of CELL_AXIS.
    diagonals: Array  # [cell]: two cells' numbers add up to that of their diagonal.
    origins: Array  # [cell]: two cells' add up to the output where their corners meet.
    first_key: int  # Of the operand's first entry.


class Cut(NamedTuple):
    """How both operands are cut. These tables are on the host."""

    weights: CellGrid
    signal: CellGrid
    cell: Shape  # Powers of two.
    in_window: Array  # Shaped like the grid of diagonals: whether one reaches an output that is asked for.
    partners: Array  # [diagonal]: the signal's cell that has this number, or -1.
    frame: Frame  # Its window holds every output that those diagonals reach.


class Cells(NamedTuple):
    """The first four are [item and cell, rank within it], best first."""

    scores: Array  # Each is at least its entry's own, up to rounding.
    values: Array
    spots: Array  # int32: what the entry adds to its cell's origin.
    keys: Array  # Empty, but for the weights when indices are wanted.
    filled: Array  # [item and cell]: how many entries are present.


class Listing(NamedTuple):
    cut: Cut
    weights: Cells
    signal: Cells
    plus: bool

    @property
    def items(self) -> int:
        return len(self.weights.filled) // len(self.cut.weights.diagonals)


def blank_cells(xp: Array, shape: Shape, dtype: Array, with_keys: bool) -> Cells:
    keys = xp.empty(shape if with_keys else (0, 0), "int64")
    columns = (xp.empty(shape, kind) for kind in ("float64", dtype, "int32"))
    return Cells._make([*columns, keys, xp.empty(shape[0], "int64")])
