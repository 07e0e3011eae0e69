"""Transitions on the host: the moves that matter, and what leaving each state is divided by."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.tables.trellis import Band
from gpumaxconv._core.arrays import on_axis
from gpumaxconv._core.types import Array, Shape

_LINEAR_RANGE = 600.0  # Logarithms of this size can be summed as they stand.
_LEAST_FLOOR_SHARE = 0.5  # Of the moves. With fewer on the floor, taking it apart gains little.


_LEAST_STAGES_GAIN = 4  # Of moves. With less, a second pass over the states costs more. Tests lower it.
_STAGES_TOLERANCE = 1e-11


def _trimmed(logs: Array, grid: Shape) -> Array:
    """Drop the outer moves that are forbidden or longer than the grid, keeping the centre in the middle."""
    for axis, length in enumerate(grid, 1):
        centre = logs.shape[axis] // 2
        others = tuple(k for k in range(logs.ndim) if k != axis)
        moves = abs(np.flatnonzero((logs > -np.inf).any(axis=others)) - centre)
        reach = int(moves[moves < length].max(initial=0))
        logs = logs[on_axis(axis, slice(centre - reach, centre + reach + 1))]
    return logs


def shortest_way(moves: Array, length: int) -> Array:
    """Round a circle. Half of it counts as a move forward."""
    return (moves + (length - 1) // 2) % length - (length - 1) // 2


def _folded(logs: Array, axis: int, length: int) -> Array:
    """Moves that coincide on a circle add their weights."""
    if logs.shape[axis] <= length:
        return logs
    moves = np.moveaxis(logs, axis, 0)
    folded = np.full((length // 2 * 2 + 1, *moves.shape[1:]), -np.inf)
    places = shortest_way(np.arange(len(moves)) - len(moves) // 2, length) + length // 2
    for turn in range(0, len(moves), length):
        part = slice(turn, turn + length)
        folded[places[part]] = np.logaddexp(folded[places[part]], moves[part])
    return np.moveaxis(folded, 0, axis)


class Totals(NamedTuple):
    """The logarithm of the total weight of the moves that stay on the grid, or 0 if there are none."""

    table: Array  # [kind, class]. States that the borders cut off alike are of one class.
    classes: Array  # [state]

    def at(self, kinds: Array | None) -> Array:
        """[*kinds, state], or [state] for the only kind."""
        rows = self.table[0] if kinds is None else self.table.take(kinds, axis=0)
        return rows.take(self.classes, axis=-1)


def _sums_on_grid(moves: Array, length: int, add: Any, zero: float) -> Array:
    reach, states = len(moves) // 2, np.arange(length)
    # Sums outward from the centre need no subtraction, which would lose the small weights.
    forward = add.accumulate(moves[reach:])
    backward = add.accumulate(np.concatenate([np.full_like(moves[:1], zero), moves[:reach][::-1]]))
    return add(forward[np.minimum(length - 1 - states, reach)], backward[np.minimum(states, reach)])


class Transitions(NamedTuple):
    logs: Array  # [kind, *moves]
    grid: Shape
    wraps: tuple[bool, ...]

    @classmethod
    def of(cls, logs: Array, grid: Shape, wraps: tuple[bool, ...]) -> "Transitions":
        for axis in np.flatnonzero(wraps).tolist():
            logs = _folded(logs, axis + 1, grid[axis])
        return cls(_trimmed(logs, grid), grid, wraps)

    def totals(self) -> Totals:
        # With a kind for each step, adding logarithms would take longer than decoding.
        is_linear = (
            len(self.logs) > 1 and abs(self.logs).max(where=self.logs > -np.inf, initial=0) < _LINEAR_RANGE
        )
        add, zero, totals = (
            (np.add, 0.0, np.exp(self.logs)) if is_linear else (np.logaddexp, -np.inf, self.logs)
        )
        classes = np.zeros((), np.int64)
        for axis, (length, wraps) in enumerate(zip(self.grid, self.wraps, strict=True), 1):
            moves, states = np.moveaxis(totals, axis, 0), np.arange(length)
            count, reach = 1 if wraps else min(length, len(moves)), len(moves) // 2
            sums = add.reduce(moves)[None] if wraps else _sums_on_grid(moves, count, add, zero)
            totals = np.moveaxis(sums, 0, axis)
            on_this_axis = np.minimum(states, np.maximum(reach, states - (length - count)))
            classes = classes[..., None] * count + np.minimum(on_this_axis, count - 1)
        totals = np.log(totals) if is_linear else totals
        return Totals(np.where(totals > -np.inf, totals, 0.0).reshape(len(totals), -1), classes.reshape(-1))

    def _every_move(self) -> Array | None:
        """[kind, move], if there is a weight for every way from one state to another."""
        logs = self.logs
        for axis, (length, wraps) in enumerate(zip(self.grid, self.wraps, strict=True), 1):
            count = length if wraps else 2 * length - 1
            if logs.shape[axis] < count:
                return None
            logs = logs[on_axis(axis, slice(-count, None))]
        return logs.reshape(len(logs), -1)

    def band(self, sums: bool, takes_floor: bool = True) -> Band:
        """If most moves have the least weight, that becomes the floor, and the band holds the others."""
        whole = Band(self.logs, np.empty(0), self.grid, self.wraps)
        every_move = self._every_move() if takes_floor else None
        if every_move is None:
            return whole
        floors = every_move.min(axis=1)
        if (
            floors.max() == -math.inf
            or (every_move == floors[:, None]).all(axis=0).mean() < _LEAST_FLOOR_SHARE
        ):
            return whole
        depths = floors.reshape(-1, *(1,) * len(self.grid)) - self.logs
        excess = self.logs + np.log(-np.expm1(depths)) if sums else self.logs
        return whole._replace(
            weights=_trimmed(np.where(depths < 0, excess, -np.inf), self.grid), floors=floors
        )


def in_two_stages(band: Band) -> Band | None:
    """For sums of outer products: kind 2k moves along the last axis, and 2k + 1 along the others."""
    weights, count = band.weights, len(band.weights)
    rows = weights.reshape(count, -1, weights.shape[-1])
    if len(band.floors) or rows[0].size < _LEAST_STAGES_GAIN * sum(rows.shape[1:]):
        return None
    row, column = np.unravel_index(rows.reshape(count, -1).argmax(axis=1), rows.shape[1:])
    kinds = np.arange(count)
    along, across = rows[kinds, row] - rows[kinds, row, column, None], rows[kinds, :, column]
    if not np.allclose(across[:, :, None] + along[:, None], rows, rtol=0, atol=_STAGES_TOLERANCE):
        return None
    stages = np.full((count, 2, *rows.shape[1:]), -np.inf)
    stages[:, 0, rows.shape[1] // 2], stages[:, 1, :, rows.shape[2] // 2] = along, across
    return band._replace(weights=stages.reshape(2 * count, *weights.shape[1:]))
