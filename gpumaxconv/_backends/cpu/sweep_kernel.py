"""The threshold sweep's kernels. See ../cells.py."""

from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.cells import Cells
from gpumaxconv._backends.cpu.jit import helper, kernel
from gpumaxconv._backends.cpu.llvm.scalars import at, divide, larger, record, smaller
from gpumaxconv._core.types import Array


class Diagonals(NamedTuple):
    thresholds: Array
    partners: Array  # The signal's cell that has this number of a diagonal, or -1.
    grid: Array
    cell: Array
    footprint: Array


class Footprint(NamedTuple):
    """The outputs that one diagonal reaches."""

    values: Array
    keys: Array
    corner: Array  # Of the diagonal, relative to the window.


class _Cell(NamedTuple):
    scores: Any
    values: Any
    spots: Any
    filled: int


@helper
def _cell(cells: Cells, number: int) -> _Cell:
    first = number * cells.scores.shape[1]
    return _Cell(
        at(cells.scores, first), at(cells.values, first), at(cells.spots, first), at(cells.filled, number)[0]
    )


@helper
def _partner(weights: Cells, own: int, partners: Any, diagonal: int) -> int:
    rest = diagonal - at(weights.diagonals, own)[0]
    return partners[rest] if rest >= 0 else -1


@helper
def _above(scores: Any, most: int, least: float) -> int:
    """How many of the first `most` sorted scores exceed `least`. It is usually few, so it gallops."""
    low, high = 0, 16
    while high < most and scores[high] > least:
        low, high = high, 4 * high
    high = smaller(high, most)
    while low < high:
        middle = (low + high) >> 1
        above = scores[middle] > least
        low, high = middle + 1 if above else low, high if above else middle
    return low


@kernel
def count_diagonals(
    weights: Cells, signal: Cells, diagonals: Diagonals, numbers: Array, counts: Array, tops: Array
) -> None:
    for turn in range(len(numbers)):
        diagonal, found, top = at(numbers, turn)[0], 0, -np.inf
        threshold = at(diagonals.thresholds, diagonal)[0]
        for own in range(len(weights.filled)):
            partner = _partner(weights, own, at(diagonals.partners, 0), diagonal)
            if partner < 0:
                continue
            first, second = _cell(weights, own), _cell(signal, partner)
            if first.filled == 0 or second.filled == 0:
                continue
            top = larger(top, first.scores[0] + second.scores[0])
            if threshold == -np.inf:
                found += first.filled * second.filled
                continue
            # Walk the staircase of pairs above the threshold in growing strides, without branching.
            k, partners = 0, _above(second.scores, second.filled, threshold - first.scores[0])
            while partners and k < first.filled:
                above = second.scores[partners - 1] > threshold - first.scores[k]
                rows = above * smaller(1 + (k >> 3), first.filled - k)
                found, k = found + rows * partners, k + rows
                partners -= (1 - above) * (1 + (partners >> 3))
        at(counts, diagonal)[0], at(tops, diagonal)[0] = found, top


@helper
def _key(cell_number: int, spot: int, diagonals: Diagonals, axes: Array) -> int:
    """Of a weight, from its cell's number of a diagonal and its spot."""
    key = 0
    for axis in range(len(axes) - 1, -1, -1):
        row, side = record(axes, axis), at(diagonals.cell, axis)[0]
        cell_number, place = divide(cell_number, at(diagonals.grid, axis)[0])
        spot, within = divide(spot, at(diagonals.footprint, axis)[0])
        key += (place * side + within - row.weights + 1) * row.weight_key
    return key


@helper
def _scatter_weight(
    weight: Any, key: int, partners: _Cell, count: int, plus: bool, to: Any, out_keys: Any
) -> None:
    values, keys = to
    for partner in range(count):
        value = weight + partners.values[partner] if plus else weight * partners.values[partner]
        spot = np.int64(partners.spots[partner])
        old = values[spot]
        if out_keys is not None:
            wins = (value > old) | ((value == old) & (key < keys[spot]))
            keys[spot] = key if wins else keys[spot]
        values[spot] = value if value > old else old


@helper
def _flush(footprint: Footprint, shape: Any, axes: Array, nothing: Any, out: Array, out_keys: Any) -> None:
    """Move the part of the footprint that lies in the window to the outputs, and leave it blank."""
    last = len(axes) - 1
    length, left = shape[last], at(footprint.corner, last)[0]
    for line in range(divide(len(footprint.values), length)[0]):
        out_at, rest, stop = left, line, smaller(length, record(axes, last).count - left)
        for axis in range(last - 1, -1, -1):
            rest, place = divide(rest, shape[axis])
            place += at(footprint.corner, axis)[0]
            stop = stop if 0 <= place < record(axes, axis).count else 0
            out_at += place * record(axes, axis).out_stride
        target, source = at(out, out_at), at(footprint.values, line * length)
        for x in range(larger(0, -left), stop):
            if out_keys is not None:
                key, old_key = at(footprint.keys, line * length)[x], at(out_keys, out_at)[x]
                wins = (source[x] > target[x]) | ((source[x] == target[x]) & (key < old_key))
                at(out_keys, out_at)[x] = key if wins else old_key
            target[x] = source[x] if source[x] > target[x] else target[x]
    blank = at(footprint.values, 0)
    for spot in range(len(footprint.values)):
        blank[spot] = nothing


@kernel
def scatter_diagonals(
    weights: Cells,
    signal: Cells,
    diagonals: Diagonals,
    axes: Array,
    plus: bool,
    numbers: Array,
    out: Array,
    out_keys: Array | None,
    footprint: Footprint,
    nothing: Any,
) -> None:
    for turn in range(len(numbers)):
        rest = diagonal = at(numbers, turn)[0]
        threshold = at(diagonals.thresholds, diagonal)[0]
        if threshold == np.inf:
            continue
        for own in range(len(weights.filled)):
            partner = _partner(weights, own, at(diagonals.partners, 0), diagonal)
            if partner < 0:
                continue
            first, second = _cell(weights, own), _cell(signal, partner)
            k, count, key = 0, _above(second.scores, second.filled, threshold - first.scores[0]), 0
            while count and k < first.filled:
                if not second.scores[count - 1] > threshold - first.scores[k]:
                    count -= 1
                    continue
                spot = np.int64(first.spots[k])
                if out_keys is not None:
                    key = _key(at(weights.diagonals, own)[0], spot, diagonals, axes)
                to = at(footprint.values, spot), at(footprint.keys, spot)
                _scatter_weight(first.values[k], key, second, count, plus, to, out_keys)
                k += 1
        for axis in range(len(axes) - 1, -1, -1):
            rest, place = divide(rest, at(diagonals.grid, axis)[0])
            at(footprint.corner, axis)[0] = place * at(diagonals.cell, axis)[0] - record(axes, axis).start
        _flush(footprint, at(diagonals.footprint, 0), axes, nothing, out, out_keys)
