"""A threshold sweep, which settles most outputs of noise-like or sparse input before the search.

Both operands are cut into cells, each sorted by score. The cell pairs whose positions add up to one
*diagonal* all land in one footprint of outputs. Each diagonal scatters its few best pairs per output,
those above some threshold, so an output that ends up above every threshold around it is final.
"""

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np

from gpumaxconv._backends.cells import Cells, Sweep, footprint_shape
from gpumaxconv._backends.protocol import Backend
from gpumaxconv._backends.pyramid import Layout, without_phases
from gpumaxconv._backends.tiling import COUNT, START
from gpumaxconv._core.arrays import reduce
from gpumaxconv._core.frame import contiguous_strides
from gpumaxconv._core.problem import Problem, Result
from gpumaxconv._core.types import Array, Shape
from gpumaxconv._methods.search.scores import EPS

LEAST_WEIGHTS = 4096  # Tests lower it.
# If pairs land at random, they miss exp(-this) of the outputs. A tensor has more border, where fewer land.
_VECTOR_PAIRS_PER_OUTPUT, _TENSOR_PAIRS_PER_OUTPUT = 12.0, 18.0
_CELLS = 32, 64, 256  # Of the weights, by rank.
_LEAST_CELL, _LARGEST_CELL = 512, 1 << 15
_HOST_SLAB = 1 << 15
_ROUNDS, _RUNGS = 8, 96
_BORDER_FACTOR = 2.0  # A tensor's outermost diagonals take this many times more.
_EMPTY = -float(np.finfo(np.float64).max)


@lru_cache(maxsize=16)
def cell_shape(weights: Shape, signal: Shape, phases: int) -> Shape:
    lengths = without_phases(tuple(map(min, weights, signal)), phases)
    size = min(
        max(math.prod(weights) // _CELLS[min(len(weights) - phases, 3) - 1], _LEAST_CELL), _LARGEST_CELL
    )
    size = min(size, math.prod(without_phases(weights, phases)) // 8)
    cell = [1] * len(weights)
    while 2 * math.prod(cell) <= size:
        cell[max(range(phases, len(cell)), key=lambda k: (lengths[k] / cell[k], k))] *= 2
    return tuple(cell)


def cell_grid(shape: Shape, cell: Shape) -> Shape:
    return tuple(-(-length // side) for length, side in zip(shape, cell, strict=True))


def diagonal_grid(shapes: Sequence[Shape], cell: Shape) -> Shape:
    return tuple(m + n - 1 for m, n in zip(*(cell_grid(shape, cell) for shape in shapes), strict=True))


def _by_cell(array: Array, cell: Shape, fill: Any, xp: Any) -> Array:
    grid, rank = cell_grid(array.shape, cell), len(cell)
    if (shape := tuple(count * side for count, side in zip(grid, cell, strict=True))) != array.shape:
        padded = xp.full(shape, fill, array.dtype)
        padded[tuple(map(slice, array.shape))] = array
        array = padded
    split = array.reshape([n for pair in zip(grid, cell, strict=True) for n in pair])
    return split.transpose([*range(0, 2 * rank, 2), *range(1, 2 * rank, 2)]).reshape(-1, math.prod(cell))


def cell_numbers(shape: Shape, outer: Shape) -> Array:
    """The flat number of each position of a shape, within a larger one."""
    return np.ravel(sum(map(np.multiply, np.indices(shape, sparse=True), contiguous_strides(outer))))


@lru_cache(maxsize=4)
def _diagonal_numbers(shape: Shape, cell: Shape, grid: Shape) -> Array:
    return cell_numbers(cell_grid(shape, cell), grid)


@lru_cache(maxsize=2)
def _spots(cell: Shape) -> Array:
    return cell_numbers(cell, footprint_shape(cell)).astype(np.int32)


def _sort_cells(values: Array, scores: Array, spots: Array, out: Cells, xp: Any) -> None:
    size, options = scores.shape[1], {"mode": "clip"} if xp is np else {}
    # A position rides in its score's last bits, so that a plain sort, which is vectorised, will do.
    keys = xp.maximum(scores, _EMPTY, out=out.scores)
    out.filled[...] = size if xp is np and keys.min() > _EMPTY else reduce("sum", keys > _EMPTY, 1)
    xp.negative(keys, out=keys)
    bits = keys.view("int64")
    bits &= -size
    bits |= xp.arange(size)
    keys.sort()
    members = bits & (size - 1)
    xp.negative(keys, out=keys)
    spots.take(members, out=out.spots, **options)
    members += xp.arange(0, keys.size, size)[:, None]
    values.reshape(-1).take(members, out=out.values, **options)


def _sorted_cells(
    operands: Sequence[Array], both: Sequence[Array], cell: Shape, grid: Shape, backend: Backend
) -> list[Cells]:
    """On the host a slab of cells at a time: it stays in the cache, and Ctrl-C gets in between."""
    xp, found, tasks = backend.xp, [], []
    spots = xp.asarray(_spots(cell))
    for operand, scores in zip(operands, both, strict=True):
        values, keys = _by_cell(operand, cell, 0, xp), _by_cell(scores, cell, -math.inf, xp)
        columns = [xp.empty(keys.shape, dtype) for dtype in ("float64", values.dtype, "int32")]
        diagonals = xp.asarray(_diagonal_numbers(operand.shape, cell, grid))
        found.append(Cells._make([*columns, xp.empty(len(keys), "int64"), diagonals]))
        step = max(1, _HOST_SLAB // math.prod(cell)) if xp is np else len(keys)
        for first in range(0, len(keys), step):
            part = slice(first, first + step)
            out = Cells._make(column[part] for column in found[-1])
            tasks.append(partial(_sort_cells, values[part], keys[part], spots, out, xp))
    backend.concurrently(tasks, operands[1].size * 2e-8)
    return found


def in_window(sweep: Sweep) -> Array:
    """On the host: whether each diagonal reaches an output that is asked for."""
    starts, counts, cell = sweep.axes[:, START], sweep.axes[:, COUNT], np.array(sweep.cell)
    first, last = np.maximum((starts - cell + 1) // cell, 0), (starts + counts - 1) // cell
    inside = np.zeros(sweep.diagonal_grid, bool)
    inside[tuple(map(slice, first, last + 1))] = True
    return inside


def _wanted_pairs(sweep: Sweep) -> Array:
    """Per diagonal, on the host. 0 outside the window."""
    size, inside = math.prod(sweep.cell), in_window(sweep)
    if size == max(sweep.cell):
        return inside.reshape(-1) * (size * _VECTOR_PAIRS_PER_OUTPUT)
    wanted = inside * (size * _TENSOR_PAIRS_PER_OUTPUT)
    for axis in np.flatnonzero(np.greater(sweep.cell, 1)).tolist():
        wanted[(slice(None),) * axis + ([0, -1],)] *= _BORDER_FACTOR
    return wanted.reshape(-1)


def _mean_scores(cells: Cells, ranks: Array, xp: Any) -> Array:
    """At each of these ranks, over the cells that have entries."""
    filled = cells.filled[:, None]
    if xp is np and filled.min() > ranks[-1]:
        return cells.scores.take(ranks, 1).sum(axis=0) / len(filled)
    scores = xp.take_along_axis(cells.scores, xp.maximum(xp.minimum(ranks, filled - 1), 0), 1)
    return reduce("sum", xp.where(filled > 0, scores, 0.0), 0) / xp.maximum(reduce("sum", filled > 0), 1)


@lru_cache(maxsize=4)
def _rank_ladder(size: int) -> Array:
    ranks = np.concatenate([[0], size ** (np.arange(_RUNGS) / (_RUNGS - 1))])
    return np.minimum(ranks.astype(np.int64), size - 1)


def _first_gaps(sweep: Sweep, share: Array, tops: Array, xp: Any) -> Array:
    """Below each diagonal's top, for this share of its pairs, if its cells are like the average ones.

    Half of the pairs above a threshold lie within the same rank of both cells.
    """
    size = math.prod(sweep.cell)
    ladder = xp.asarray(_rank_ladder(size))
    means = _mean_scores(sweep.weights, ladder, xp) + _mean_scores(sweep.signal, ladder, xp)
    filled = xp.sqrt(1.0 * sweep.weights.filled.max() * sweep.signal.filled.max())
    rung = (
        xp.log(xp.maximum(filled * xp.sqrt(share / 2), 1.0)) * ((_RUNGS - 1) / math.log(max(size, 2))) + 1.5
    )
    typical = means.take(xp.minimum(rung, _RUNGS).astype("int64"))
    # Where the level varies from cell to cell, only the fall from the top is typical.
    fall = xp.maximum(means[0] - typical, 1e-300)
    return xp.where((tops - typical > fall / 2) & (tops - typical < 3 * fall), tops - typical, fall)


def _thresholds(sweep: Sweep, backend: Backend) -> Array:
    """Per diagonal, a score with about the wanted number of pairs above it, or inf outside the window.

    All diagonals are fitted together. A device takes every round, since asking it would mean waiting.
    """
    xp = backend.xp
    wanted = xp.asarray(_wanted_pairs(sweep))
    thresholds = xp.where(wanted > 0, -math.inf, math.inf)
    real, tops = backend.count_pairs(sweep, thresholds)
    unsettled = is_crowded = real > 2 * wanted
    gap = _first_gaps(sweep, wanted / xp.maximum(real, 1), tops, xp)
    low, high, last_gap, last_miss = xp.zeros(len(tops)), xp.full(len(tops), math.inf), None, None
    for _ in range(_ROUNDS):
        if xp is np and not unsettled.any():
            break
        counts, _ = backend.count_pairs(sweep, xp.where(unsettled, tops - gap, math.inf))
        miss = xp.log((counts + 1) / wanted)
        # The best threshold so far is the lowest that lets through no more than a few too many.
        low = xp.where(unsettled & (miss < 0.35), gap, low)
        unsettled = unsettled & (xp.abs(miss - 0.1) >= 0.25)
        high = xp.where(miss > 0, gap, high)
        # The count grows as some power of the gap: the square for scores with a hard upper edge, else more.
        power = 2 + 2 * xp.abs(miss) if last_gap is None else (miss - last_miss) / xp.log(gap / last_gap)
        last_gap, last_miss = gap, miss
        gap = gap * xp.exp((0.1 - miss) / xp.where(power > 1, xp.minimum(power, 30.0), 2.0))
        gap = xp.where((low < gap) & (gap < high), gap, xp.where(high < math.inf, (low + high) / 2, 2 * low))
    return xp.where(is_crowded, tops - low, thresholds)


@lru_cache(maxsize=4)
def _reaching_diagonals(layout: Layout, cell: Shape, grid: Shape) -> list[Array]:
    """Per axis, [diagonal, tile]."""
    found = []
    for row, tile, side, count in zip(layout.axes.tolist(), layout.tile, cell, grid, strict=True):
        corners = row[START] + np.arange(0, row[COUNT], tile)
        first, last = (corners - side + 1) // side, (corners + tile - 1) // side
        reached = np.minimum(first + np.arange((last - first).max() + 1)[:, None], last)
        found.append(np.clip(reached, 0, count - 1))
    return found


def _tile_ceilings(thresholds: Array, layout: Layout, cell: Shape, xp: Any) -> Array:
    """The highest threshold of the diagonals that reach each tile."""
    thresholds = xp.where(thresholds < math.inf, thresholds, -math.inf)
    for axis, reached in enumerate(_reaching_diagonals(layout, cell, thresholds.shape)):
        thresholds = thresholds.take(xp.asarray(reached), axis).max(axis=axis)
    return thresholds


def sweep(
    problem: Problem,
    operands: Sequence[Array],
    both: Sequence[Array],
    layout: Layout,
    phases: int,
    magnitude: Array,
    result: Result,
    backend: Backend,
) -> Array:
    """Improve `result`. Returns, per tile, a score that no pair left out exceeds."""
    shapes = [operand.shape for operand in operands]
    cell = cell_shape(shapes[0], shapes[1], phases)
    grid = diagonal_grid(shapes, cell)
    weights, signal = _sorted_cells(operands, both, cell, grid, backend)
    tables = Sweep(weights, signal, layout.axes, cell, grid, problem.objective.plus, problem.nothing)
    with np.errstate(all="ignore"):
        thresholds = _thresholds(tables, backend)
    backend.scatter_pairs(tables, thresholds, result)
    # The positions in the scores' last bits have moved them a little.
    error = 2 * (math.prod(cell) + 2) * EPS * magnitude + 1e-300
    return backend.xp.ascontiguousarray(
        _tile_ceilings(thresholds.reshape(grid), layout, cell, backend.xp) + error
    )
