"""A transition as the recursion's kernels see it, for a grid of any rank.

States lie on one line, with gaps so wide that no move can jump from one row of the grid into another.
A move is then one offset along the line, and a move off the grid finds -inf. Along an axis that wraps, it
finds a *ghost* instead: a copy of the state at the other end.

The recursion over scores[t], which hold log likelihoods on entry, starts from the message `carry`:
the message is added to scores[t], and its max-convolution with the moves is the next message. With
`keep_messages`, scores[t] ends up holding the message itself. The last message is left in `carry`.

With `log_sums`, it adds up where it would maximise. Each step's scores then lose the logarithm of their sum.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._core.frame import contiguous_strides
from gpumaxconv._core.types import Array, Shape

# Kernels may read this far past either end of the states, beyond the longest move.
MARGIN = 128


class Band(NamedTuple):
    """Transitions of one or more kinds, in logarithms and on the host. No move is as long as the grid."""

    weights: Array  # [kind, *moves]
    floors: Array  # [kind], or empty: the weight of a further move, from any state to any state.
    grid: Shape
    wraps: tuple[bool, ...]

    @property
    def reach(self) -> Array:
        return np.array(self.weights.shape[1:]) // 2

    def reversed(self) -> "Band":
        return self._replace(weights=np.flip(self.weights, tuple(range(1, self.weights.ndim))))

    def states_with_ghosts(self) -> Array:
        """The state at each place of the grid, once that is extended along the axes that wrap."""
        margins = [(reach, reach) for reach in self.reach * self.wraps]
        states = np.arange(math.prod(self.grid)).reshape(self.grid)
        return np.pad(states, margins, "wrap") if any(self.wraps) else states


class Moves(NamedTuple):
    offsets: Array  # Rising. The move from p lands on p + offset. Moves that no kind allows are left out.
    weights: Array  # [kind, move]
    floors: Array
    positions: Array  # Of each state on the line.
    states: Array  # At each position, or -1.
    ghosts: Array  # Their positions, in the order of their states.
    reach: Array  # [state, 2]: the range of the moves to it that start among the sources.
    row_length: int  # States lie together in runs of this many.
    begin: int  # The sources are the positions from the first state or ghost,
    length: int  # to the last.


class Prepared(NamedTuple):
    """Moves as a back end takes them."""

    moves: Moves
    tables: Any = None  # Of its own.


class Chunk(NamedTuple):
    scores: Array  # [item, step, state]
    spans: Array  # [item, 2], on the host: the steps that the item has. No other is read or written.
    kinds: Array = None  # [item, step], on the host: of the move that follows. None for the only kind.
    log_sums: Array = None  # [item, step]


def make_moves(band: Band, row_multiple: int = 1) -> Moves:
    reach, extended = band.reach, band.states_with_ghosts()
    line_shape = np.add(extended.shape, np.where(band.wraps, 0, reach))
    line_shape[-1] += -line_shape[-1] % row_multiple
    strides = np.array(contiguous_strides(tuple(line_shape)))
    allowed = (band.weights > -np.inf).any(axis=0)
    offsets = (np.argwhere(allowed) - reach) @ strides
    order = np.argsort(offsets, kind="stable")
    offsets, weights = offsets[order], band.weights.reshape(len(band.weights), -1)
    first_state = int(reach @ strides) + MARGIN
    positions = first_state + strides @ np.indices(band.grid).reshape(len(band.grid), -1)
    begin = first_state - int((reach * band.wraps) @ strides)
    sources = begin + strides @ np.indices(extended.shape).reshape(len(band.grid), -1)
    states = np.full(positions[-1] + 1 + first_state, -1)
    states[sources] = extended.reshape(-1)
    ghosts = sources[positions[states[sources]] != sources]
    length = int(sources[-1]) + 1 - begin
    return Moves(
        offsets=offsets,
        weights=weights.take(np.flatnonzero(allowed)[order], axis=1),
        floors=band.floors,
        positions=positions,
        states=states,
        ghosts=ghosts[np.argsort(states[ghosts], kind="stable")],
        reach=np.searchsorted(offsets, (positions - begin)[:, None] + [1 - length, 1]),
        row_length=band.grid[-1],
        begin=begin,
        length=length,
    )
