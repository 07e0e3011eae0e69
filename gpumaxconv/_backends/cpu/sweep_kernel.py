"""The threshold sweep's kernel. See sweep.py."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.cpu.jit import helper, kernel
from gpumaxconv._backends.cpu.llvm.scalars import at, divide, larger, smaller
from gpumaxconv._backends.tiling import COUNT, FIELDS, OUT_STRIDE, START
from gpumaxconv._types import Array

_TRIES = 20


class Cells(NamedTuple):
    """[cell, rank], best first."""

    scores: Array
    values: Array
    spots: Array  # Offsets within a footprint.
    members: Array  # Positions within a cell.
    filled: Array  # [cell]: how many entries are real.


@helper
def _list_pairs(diagonal: Any, grids: Any, rank: int, pairs: Any) -> int:
    """The pairs of cells on a diagonal."""
    count, pairs[0], pairs[1] = 1, 0, 0
    for axis in range(rank):
        first, stop = (
            larger(0, diagonal[axis] - grids[rank + axis] + 1),
            smaller(grids[axis], diagonal[axis] + 1),
        )
        old = count
        while old:
            old -= 1
            i, j = pairs[2 * old] * grids[axis], pairs[2 * old + 1] * grids[rank + axis] + diagonal[axis]
            for place in range(first, stop):
                new = old * (stop - first) + place - first
                pairs[2 * new], pairs[2 * new + 1] = i + place, j - place
        count *= stop - first
    return count


@helper
def _partners(scores: Any, most: int, least: float) -> int:
    """How many of the first `most` sorted scores exceed `least`."""
    low = 0
    while low < most:
        middle = (low + most) >> 1
        above = scores[middle] > least
        low, most = middle + 1 if above else low, most if above else middle
    return low


@helper
def _count_above(threshold: float, lists: Any, pairs: Any, count: int, most: float) -> int:
    """Stops counting once past `most`."""
    weight_scores, weight_filled, signal_scores, signal_filled, size = lists
    found = pair = 0
    while pair < count and found <= most:
        i, j = pairs[2 * pair], pairs[2 * pair + 1]
        first, second = at(weight_scores, i * size), at(signal_scores, j * size)
        k, partners = 0, _partners(second, signal_filled[j], threshold - first[0])
        # Walk the staircase of pairs above the threshold, without a branch to mispredict.
        while partners and k < weight_filled[i]:
            above = second[partners - 1] > threshold - first[k]
            found, k, partners = found + above * partners, k + above, partners - 1 + above
        pair += 1
    return found


@helper
def _choose_threshold(lists: Any, pairs: Any, count: int, wanted: float, guess: float, gap: float) -> float:
    """A threshold with about `wanted` pairs above it. It starts at `guess`, or `gap` under the best pair."""
    weight_scores, weight_filled, signal_scores, signal_filled, size = lists
    best, real = -np.inf, 0.0
    for pair in range(count):
        i, j = pairs[2 * pair], pairs[2 * pair + 1]
        best = larger(best, weight_scores[i * size] + signal_scores[j * size])
        real += weight_filled[i] * signal_filled[j]
    if real <= 2 * wanted:
        return -np.inf
    gap = best - guess if -np.inf < guess < best else gap
    low, high, power, last_gap, last_miss = 0.0, np.inf, 2.0, 0.0, 0.0
    for _ in range(_TRIES):
        miss = math.log((_count_above(best - gap, lists, pairs, count, 8 * wanted) + 1) / wanted)
        if -0.15 < miss < 0.3:
            return best - gap
        low, high = gap if miss < 0 else low, high if miss < 0 else gap
        # The count grows as some power of the gap: the square, for scores with a hard upper edge.
        if last_gap and miss != last_miss:
            power = smaller(larger((miss - last_miss) / math.log(gap / last_gap), 1.0), 30.0)
        last_gap, last_miss, gap = gap, miss, gap * math.exp(-miss / power)
        gap = gap if low < gap < high and miss < 2 else (low + high) / 2
    return best - low


@kernel
def sweep_diagonals(
    weights: Cells,
    signal: Cells,
    axes: Array,
    shapes: Array,
    plus: bool,
    numbers: Array,
    tuning: tuple[float, float],
    out: Array,
    out_keys: Array | None,
    keys: tuple[Array, Array],
    thresholds: Array,
    scratch: tuple[Array, Array, Array],
) -> None:
    """Sweep the diagonals with these numbers. `shapes` holds those of both grids of cells, then a cell's."""
    rank, size, grids = len(axes), weights.scores.shape[1], at(shapes, 0)
    lists = at(weights.scores, 0), at(weights.filled, 0), at(signal.scores, 0), at(signal.filled, 0), size
    footprint, footprint_keys, diagonal = at(scratch[0], 1), at(scratch[1], 0), at(scratch[2], 0)
    pairs, cell, area = at(diagonal, rank), at(grids, 2 * rank), scratch[0].size - 1
    threshold, nothing = np.float64(np.inf), scratch[0][0]
    for turn in range(len(numbers)):
        rest = number = at(numbers, turn)[0]
        for back in range(rank):
            axis = rank - 1 - back
            rest, diagonal[axis] = divide(rest, grids[axis] + grids[rank + axis] - 1)
        count = _list_pairs(diagonal, grids, rank, pairs)
        at(thresholds, number)[0] = threshold = _choose_threshold(
            lists, pairs, count, tuning[0], threshold, tuning[1]
        )

        for pair in range(count):
            i, j = pairs[2 * pair], pairs[2 * pair + 1]
            first, second = at(weights.scores, i * size), at(signal.scores, j * size)
            values, spots = at(signal.values, j * size), at(signal.spots, j * size)
            k, partners = 0, _partners(second, lists[3][j], threshold - first[0])
            while partners and k < lists[1][i]:
                if not second[partners - 1] > threshold - first[k]:
                    partners -= 1
                    continue
                weight, origin = at(weights.values, i * size)[k], at(weights.spots, i * size)[k]
                key = at(keys[0], i)[0] + at(keys[1], at(weights.members, i * size)[k])[0]
                for partner in range(partners):
                    value = weight + values[partner] if plus else weight * values[partner]
                    spot = origin + spots[partner]
                    old = footprint[spot]
                    if out_keys is not None:
                        wins = (value > old) | ((value == old) & (key < footprint_keys[spot]))
                        footprint_keys[spot] = key if wins else footprint_keys[spot]
                    footprint[spot] = value if value > old else old
                k += 1

        # Move the part of the footprint that lies in the window to the outputs, and leave it blank.
        last, length = at(axes, (rank - 1) * FIELDS), 2 * cell[rank - 1] - 1
        left = diagonal[rank - 1] * cell[rank - 1] - last[START]
        for line in range(divide(area, length)[0]):
            out_at, rest, stop = left, line, smaller(length, last[COUNT] - left)
            for back in range(rank - 1):
                axis = rank - 2 - back
                row = at(axes, axis * FIELDS)
                rest, place = divide(rest, 2 * cell[axis] - 1)
                place += diagonal[axis] * cell[axis] - row[START]
                stop = stop if 0 <= place < row[COUNT] else 0
                out_at += place * row[OUT_STRIDE]
            target, source = at(out, out_at), at(footprint, line * length)
            for x in range(larger(0, -left), stop):
                if out_keys is not None:
                    key, old_key = footprint_keys[line * length + x], at(out_keys, out_at)[x]
                    wins = (source[x] > target[x]) | ((source[x] == target[x]) & (key < old_key))
                    at(out_keys, out_at)[x] = key if wins else old_key
                target[x] = source[x] if source[x] > target[x] else target[x]
        for spot in range(area):
            footprint[spot] = nothing
