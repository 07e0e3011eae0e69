"""A threshold sweep, which settles most outputs of noise-like or sparse input before the search.

Both operands are cut into cells, each sorted by score. The cell pairs whose positions add up to one
*diagonal* all land in one footprint of outputs. Each diagonal scatters its few best pairs per output,
those above some threshold, so an output that ends up above every threshold around it is final.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.cpu.jit import helper, kernel
from gpumaxconv._backends.cpu.pool import concurrently, run_tasks
from gpumaxconv._backends.cpu.vector import at, divide
from gpumaxconv._backends.pyramid import Layout
from gpumaxconv._backends.tiling import COUNT, FIELDS, OUT_STRIDE, SIGNAL, START, WEIGHT_KEY, WEIGHTS
from gpumaxconv._encoding import INT_MAX
from gpumaxconv._frame import contiguous_strides
from gpumaxconv._problem import Problem, Result
from gpumaxconv._types import Array, Shape

# If pairs land at random, they miss exp(-PAIRS_PER_OUTPUT) of the outputs.
PAIRS_PER_OUTPUT = 11.0
_CELLS, _LEAST_CELL, _LARGEST_CELL = 256, 256, 1 << 15
_TRIES = 24
_EMPTY = -np.finfo(np.float64).max


class Cells(NamedTuple):
    """[cell, rank], best first."""

    scores: Array
    values: Array
    spots: Array  # Offsets within a footprint.
    members: Array  # Positions within a cell.
    filled: Array  # [cell]: how many entries are real.


def _cell_shape(weights: Shape, signal: Shape) -> Shape:
    size = min(max(math.prod(weights) // _CELLS, _LEAST_CELL), _LARGEST_CELL)
    size = max(min(size, math.prod(weights) // 16), 1)
    cell = [1] * len(weights)
    while 2 * math.prod(cell) <= size:
        cell[max(range(len(cell)), key=lambda k: (min(weights[k], signal[k]) / cell[k], k))] *= 2
    return tuple(cell)


def _grid(shape: Shape, cell: Shape) -> Shape:
    return tuple(-(-length // side) for length, side in zip(shape, cell, strict=True))


def _by_cell(array: Array, cell: Shape, fill: Any) -> Array:
    grid = _grid(array.shape, cell)
    padding = [
        (0, count * side - length) for count, side, length in zip(grid, cell, array.shape, strict=True)
    ]
    if any(after for _, after in padding):
        array = np.pad(array, padding, constant_values=fill)
    split = array.reshape([n for pair in zip(grid, cell, strict=True) for n in pair])
    rank = len(cell)
    return split.transpose([*range(0, 2 * rank, 2), *range(1, 2 * rank, 2)]).reshape(-1, math.prod(cell))


def _sorted_cells(values: Array, scores: Array, cell: Shape, spots: Array) -> Cells:
    size = math.prod(cell)
    # A position rides in its score's last bits, so that a plain sort, which is vectorised, will do.
    keys = np.maximum(_by_cell(scores, cell, -np.inf), _EMPTY, order="C")
    filled = (keys > _EMPTY).sum(axis=1)
    np.negative(keys, out=keys)
    bits = keys.view(np.int64)
    bits &= -size
    bits |= np.arange(size)
    keys.sort()
    members = bits & (size - 1)
    np.negative(keys, out=keys)
    ordered = _by_cell(values, cell, 0).reshape(-1).take(members + np.arange(0, keys.size, size)[:, None])
    return Cells(keys, ordered, spots.take(members), members.astype(np.uint16), filled)


@helper
def _list_pairs(diagonal: Any, grids: Array, pairs: Any) -> int:
    """The pairs of cells on a diagonal."""
    count, pairs[0], pairs[1] = 1, 0, 0
    for axis in range(grids.shape[1]):
        first, stop = max(0, diagonal[axis] - grids[1, axis] + 1), min(grids[0, axis], diagonal[axis] + 1)
        for old in range(count - 1, -1, -1):
            i, j = pairs[2 * old] * grids[0, axis], pairs[2 * old + 1] * grids[1, axis] + diagonal[axis]
            for place in range(first, stop):
                new = old * (stop - first) + place - first
                pairs[2 * new], pairs[2 * new + 1] = i + place, j - place
        count *= stop - first
    return count


@helper
def _partners(scores: Any, filled: int, least: float) -> int:
    """How many of the sorted scores exceed `least`. The answer is usually small."""
    low, high = 0, 1
    while high <= filled and scores[high - 1] > least:
        low, high = high, 2 * high
    high = min(high - 1, filled)
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if scores[middle] > least else (low, middle)
    return low


@helper
def _count_above(threshold: float, weights: Cells, signal: Cells, pairs: Any, count: int, most: float) -> int:
    """Stops counting once past `most`."""
    found, size = 0, weights.scores.shape[1]
    for pair in range(count):
        i, j = pairs[2 * pair], pairs[2 * pair + 1]
        first, second = at(weights.scores, i * size), at(signal.scores, j * size)
        partners = _partners(second, signal.filled[j], threshold - first[0])
        for rank in range(weights.filled[i]):
            while partners and not second[partners - 1] > threshold - first[rank]:
                partners -= 1
            found += partners
            if partners == 0 or found > most:
                break
        if found > most:
            break
    return found


@helper
def _choose_threshold(
    weights: Cells, signal: Cells, pairs: Any, count: int, wanted: float, gap: float
) -> Any:
    """A threshold with about `wanted` pairs above it, and its gap to the best pair. `gap` is a guess."""
    best, real = -np.inf, 0.0
    for pair in range(count):
        i, j = pairs[2 * pair], pairs[2 * pair + 1]
        if weights.filled[i] and signal.filled[j]:
            best = max(best, weights.scores[i, 0] + signal.scores[j, 0])
            real += weights.filled[i] * signal.filled[j]
    if real <= 2 * wanted:
        return -np.inf, gap
    low, high = 0.0, np.inf
    for _ in range(_TRIES):
        found = _count_above(best - gap, weights, signal, pairs, count, 4 * wanted)
        if 0.85 * wanted <= found <= 1.3 * wanted:
            return best - gap, gap
        low, high = (gap, high) if found < wanted else (low, gap)
        # For scores with a hard upper edge, the count grows as the square of the gap.
        guess = gap * (np.sqrt(wanted / (found + 1)) if found <= 4 * wanted else 0.4)
        inside = low + 0.1 * (high - low) < guess < high - 0.1 * (high - low)
        gap = guess if inside or high == np.inf else (low + high) / 2
    return best - low, high if high < np.inf else gap


@kernel
def _sweep_diagonals(
    weights: Cells,
    signal: Cells,
    axes: Array,
    grids: Array,
    plus: bool,
    numbers: Array,
    tuning: tuple[float, float],
    out: Array,
    out_keys: Array | None,
    keys: tuple[Array, Array],
    thresholds: Array,
    scratch: tuple[Array, Array, Array],
) -> None:
    """Sweep the diagonals with these numbers. `grids` holds both grids' shapes, then a cell's."""
    rank, size = len(axes), weights.scores.shape[1]
    footprint, footprint_keys = at(scratch[0], 1), at(scratch[1], 0)
    diagonal = at(scratch[2], 0)
    pairs = at(diagonal, rank)
    nothing, area = scratch[0][0], scratch[0].size - 1
    wanted, gap = tuning
    for number in numbers:
        rest = number
        for axis in range(rank - 1, -1, -1):
            rest, diagonal[axis] = divide(rest, grids[0, axis] + grids[1, axis] - 1)
        count = _list_pairs(diagonal, grids, pairs)
        threshold, gap = _choose_threshold(weights, signal, pairs, count, wanted, gap)
        thresholds[number] = threshold
        for spot in range(area):
            footprint[spot] = nothing

        for pair in range(count):
            i, j = pairs[2 * pair], pairs[2 * pair + 1]
            first, second = at(weights.scores, i * size), at(signal.scores, j * size)
            values, spots = at(signal.values, j * size), at(signal.spots, j * size)
            partners = _partners(second, signal.filled[j], threshold - first[0])
            for k in range(weights.filled[i]):
                while partners and not second[partners - 1] > threshold - first[k]:
                    partners -= 1
                if partners == 0:
                    break
                weight, origin = at(weights.values, i * size)[k], at(weights.spots, i * size)[k]
                for partner in range(partners):
                    value = weight + values[partner] if plus else weight * values[partner]
                    spot = origin + spots[partner]
                    if out_keys is not None:
                        key = keys[0][i] + keys[1][weights.members[i, k]]
                        if value > footprint[spot] or (
                            value == footprint[spot] and key < footprint_keys[spot]
                        ):
                            footprint_keys[spot] = key
                    footprint[spot] = max(footprint[spot], value)

        last, length = at(axes, (rank - 1) * FIELDS), 2 * grids[2, rank - 1] - 1
        left = diagonal[rank - 1] * grids[2, rank - 1] - last[START]
        for line in range(divide(area, length)[0]):
            out_at, rest, inside = left, line, True
            for axis in range(rank - 2, -1, -1):
                row = at(axes, axis * FIELDS)
                rest, place = divide(rest, 2 * grids[2, axis] - 1)
                place += diagonal[axis] * grids[2, axis] - row[START]
                inside &= 0 <= place < row[COUNT]
                out_at += place * row[OUT_STRIDE]
            target, source = at(out, out_at), at(footprint, line * length)
            for x in range(max(0, -left), min(length, last[COUNT] - left) if inside else 0):
                if out_keys is not None:
                    key = footprint_keys[line * length + x]
                    if source[x] > target[x] or (source[x] == target[x] and key < out_keys[out_at + x]):
                        out_keys[out_at + x] = key
                target[x] = max(target[x], source[x])


def _tile_ceilings(thresholds: Array, layout: Layout, cell: Shape) -> Array:
    """The highest threshold of the diagonals that reach each tile."""
    for axis, (row, tile, side) in enumerate(zip(layout.axes, layout.tile, cell, strict=True)):
        corners = row[START] + np.arange(0, row[COUNT], tile)
        first, last = (corners - side + 1) // side, (corners + tile - 1) // side
        reached = (np.minimum(first + step, last) for step in range(int((last - first).max()) + 1))
        thresholds = np.maximum.reduce([thresholds.take(index, axis, mode="clip") for index in reached])
    return thresholds


def sweep(
    problem: Problem, operands: tuple[Array, Array], scores: list[Array], layout: Layout, result: Result
) -> tuple[Array, float]:
    """Improve `result`. Returns the tiles' ceilings, and their error relative to the scores' magnitude."""
    axes = layout.axes
    cell = _cell_shape(*(tuple(axes[:, side].tolist()) for side in (WEIGHTS, SIGNAL)))
    size, footprint = math.prod(cell), tuple(2 * side - 1 for side in cell)
    members = np.indices(cell).reshape(len(cell), -1)
    spots = (np.array(contiguous_strides(footprint)) @ members).astype(np.int32)
    sorts = [partial(_sorted_cells, operands[side], scores[side], cell, spots) for side in range(2)]
    cells = concurrently(sorts, operands[1].size * 5e-8)
    grids = np.array([_grid(operands[0].shape, cell), _grid(operands[1].shape, cell), cell])
    key_strides = axes[:, WEIGHT_KEY]
    corners = np.indices(grids[0]).reshape(len(cell), -1) * grids[2][:, None]
    keys = key_strides @ corners - key_strides @ (axes[:, WEIGHTS] - 1), key_strides @ members
    thresholds = np.full(grids[0] + grids[1] - 1, -np.inf)
    first = np.maximum((axes[:, START] - grids[2] + 1) // grids[2], 0)
    last = (axes[:, START] + axes[:, COUNT] - 1) // grids[2]
    diagonals = np.arange(thresholds.size).reshape(thresholds.shape)[tuple(map(slice, first, last + 1))]
    # Footprints overlap their neighbours', so even bands run together, and then odd ones.
    diagonals = np.moveaxis(diagonals, int(np.argmax(diagonals.shape)), 0)
    bands = np.array_split(diagonals, min(len(diagonals), max(16, result.values.size >> 19)))
    real = cells[0].scores[cells[0].filled > 0]
    spread = real[:, 0] - real[np.arange(len(real)), cells[0].filled[cells[0].filled > 0] // 8]
    tuning = PAIRS_PER_OUTPUT * size, max(float(spread.mean()) / 8 if len(real) else 0.0, 1e-300)
    outputs = result.values.reshape(-1), None if result.extra is None else result.extra.reshape(-1)

    for parity in 0, 1:

        def task(number: int, _: Array, own: list[Array] = bands[parity::2]) -> None:
            scratch = (
                np.full(1 + math.prod(footprint), problem.nothing),
                np.full(math.prod(footprint) if problem.goal.indices else 0, INT_MAX),
                np.empty(len(cell) + 2 * len(cells[0].filled), np.int64),
            )
            numbers, flat = own[number].flatten(), thresholds.reshape(-1)
            operation = axes, grids, problem.goal.plus, numbers, tuning
            _sweep_diagonals(cells[0], cells[1], *operation, *outputs, keys, flat, scratch)

        run_tasks(task, len(bands[parity::2]), result.values.size * 2e-8, "sweep")
    return _tile_ceilings(thresholds, layout, cell), 2 * size * float(np.finfo(np.float64).eps)
