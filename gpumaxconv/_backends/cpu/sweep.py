"""A threshold sweep, which settles most outputs of noise-like or sparse input before the search.

Both operands are cut into cells, each sorted by score. The cell pairs whose positions add up to one
*diagonal* all land in one footprint of outputs. Each diagonal scatters its few best pairs per output,
those above some threshold, so an output that ends up above every threshold around it is final.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpumaxconv._backends.cpu.pool import run_tasks
from gpumaxconv._backends.cpu.sweep_kernel import Cells, sweep_diagonals
from gpumaxconv._backends.pyramid import Layout
from gpumaxconv._backends.tiling import COUNT, SIGNAL, START, WEIGHT_KEY, WEIGHTS
from gpumaxconv._encoding import INT_MAX
from gpumaxconv._frame import contiguous_strides
from gpumaxconv._problem import Problem, Result
from gpumaxconv._types import Array, Shape

# If pairs land at random, they miss exp(-this) of the outputs. A tensor has more border, where fewer land.
_VECTOR_PAIRS_PER_OUTPUT, _TENSOR_PAIRS_PER_OUTPUT = 12.0, 18.0
_CELLS, _LEAST_CELL, _LARGEST_CELL = 64, 256, 1 << 15
_SLAB = 1 << 16
_EMPTY = -np.finfo(np.float64).max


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


def _sort_cells(values: Array, scores: Array, spots: Array, out: Cells) -> None:
    size = scores.shape[1]
    # A position rides in its score's last bits, so that a plain sort, which is vectorised, will do.
    keys = np.maximum(scores, _EMPTY, out=out.scores)
    out.filled[...] = (keys > _EMPTY).sum(axis=1)
    np.negative(keys, out=keys)
    bits = keys.view(np.int64)
    bits &= -size
    bits |= np.arange(size)
    keys.sort()
    out.members[...] = members = bits & (size - 1)
    np.negative(keys, out=keys)
    spots.take(members, out=out.spots, mode="clip")
    members += np.arange(0, keys.size, size)[:, None]
    values.reshape(-1).take(members, out=out.values, mode="clip")


def _sorted_cells(
    operands: Sequence[Array], scores: Sequence[Array], cell: Shape, spots: Array
) -> list[Cells]:
    """A slab of cells at a time: it stays in the cache, and Ctrl-C gets in between."""
    both, slabs, step = [], [], max(1, _SLAB // math.prod(cell))
    for operand, own_scores in zip(operands, scores, strict=True):
        values, keys = _by_cell(operand, cell, 0), _by_cell(own_scores, cell, -np.inf)
        columns = (np.empty(keys.shape, dtype) for dtype in (np.float64, values.dtype, np.int32, np.uint16))
        both.append(Cells._make([*columns, np.empty(len(keys), np.int64)]))
        for first in range(0, len(keys), step):
            part = slice(first, first + step)
            slabs.append((values[part], keys[part], spots, Cells._make(column[part] for column in both[-1])))
    run_tasks(lambda number, _: _sort_cells(*slabs[number]), len(slabs), operands[1].size * 5e-8, "sort")
    return both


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
    cells = _sorted_cells(operands, scores, cell, spots)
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
    density = _VECTOR_PAIRS_PER_OUTPUT if len(cell) == 1 else _TENSOR_PAIRS_PER_OUTPUT
    tuning = density * size, max(float(spread.mean()) / 8 if len(real) else 0.0, 1e-300)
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
            sweep_diagonals(cells[0], cells[1], *operation, *outputs, keys, flat, scratch)

        run_tasks(task, len(bands[parity::2]), result.values.size * 2e-8, "sweep")
    return _tile_ceilings(thresholds, layout, cell), 2 * size * float(np.finfo(np.float64).eps)
