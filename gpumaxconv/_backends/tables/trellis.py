"""A transition as the Viterbi kernels see it, for a grid of any rank.

States lie on one line, with gaps so wide that no move can jump from one row of the grid into another.
A move is then one offset along the line, and a move off the grid finds -inf.

The recursion over scores[t], which hold log likelihoods on entry, starts from the message `carry`:
the message is added to scores[t], and its max-convolution with the moves is the next message. With
`keep_messages`, scores[t] ends up holding the message itself. The last message is left in `carry`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._core.frame import contiguous_strides
from gpumaxconv._core.types import Array, Shape

# Kernels may read this far past either end of the states, beyond the longest move.
MARGIN = 128


class Moves(NamedTuple):
    offsets: Array  # Rising. The move from p lands on p + offset. Forbidden moves are left out.
    weights: Array
    positions: Array  # Of each state on the line.
    states: Array  # At each position, or -1.
    table: (
        Array  # The weight of every offset from the first to the last, with MARGIN times -inf on each side.
    )
    reach: Array  # [state, 2]: the range of the moves to it that start between the first state and the last.
    row_length: int  # States lie together in runs of this many.
    length: int  # Of the line, from the first state to the last.

    def on(self, xp: Any) -> "Moves":
        return self._replace(**{name: xp.asarray(getattr(self, name)) for name in self._fields[:-2]})


class Prepared(NamedTuple):
    """Moves as a back end on the host takes them."""

    moves: Moves
    bounds: Any = None  # With which the compiled kernel skips some.


class Chunk(NamedTuple):
    scores: Array  # [item, step, state]
    spans: Array  # [item, 2]: the steps that the item has. The others are neither read nor written.


def line_shape(grid: Shape, kernel: Shape) -> Shape:
    return (grid[0], *(length + width // 2 for length, width in zip(grid[1:], kernel[1:], strict=True)))


def make_moves(log_transition: Array, grid: Shape) -> Moves:
    """From a host transition whose reach is less than the grid's length on each axis."""
    strides = np.array(contiguous_strides(line_shape(grid, log_transition.shape)))
    reach = np.array(log_transition.shape) // 2
    allowed = log_transition > -np.inf
    offsets = (np.argwhere(allowed) - reach) @ strides
    order = np.argsort(offsets, kind="stable")
    margin = int(reach @ strides) + MARGIN
    positions = margin + strides @ np.indices(grid).reshape(len(grid), -1)
    states = np.full(positions[-1] + 1 + margin, -1)
    states[positions] = np.arange(math.prod(grid))
    offsets, length = offsets[order], int(positions[-1] - margin + 1)
    ranges = np.searchsorted(offsets, (positions - margin)[:, None] + [1 - length, 1])
    weights, places = log_transition[allowed][order], offsets - offsets[:1] + MARGIN
    table = np.full(np.max(places, initial=0) + 1 + MARGIN, -np.inf)
    table[places] = weights
    return Moves(offsets, weights, positions, states, table, ranges, grid[-1], length)
