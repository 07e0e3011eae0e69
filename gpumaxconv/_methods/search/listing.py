"""A threshold listing, which settles most outputs of noise-like or sparse input before the search.

Both operands are cut into cells, each sorted by score. The cell pairs whose positions add up to one
*diagonal* all land in one box of outputs. Each diagonal scatters its few best pairs per output, those above
some threshold, so an output that ends up above every threshold around it is final.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from gpumaxconv._backends.protocol import SearchKernels
from gpumaxconv._backends.tables.cells import CELL_AXIS, CellGrid, Cut, Listing
from gpumaxconv._backends.tables.pyramid import Layout, Tables, without_phases
from gpumaxconv._backends.tables.tiling import COUNT, START
from gpumaxconv._core.arrays import on_axis
from gpumaxconv._core.frame import Frame, contiguous_strides
from gpumaxconv._core.problem import Objective, Result, blank_result
from gpumaxconv._core.types import Array, Shape

LEAST_WEIGHTS = 2048  # Tests lower it.
MOST_OUTPUTS = 1 << 31  # A spot is an int32.
# If pairs land at random, they miss exp(-this) of the outputs. By rank: fewer land on a tensor's border.
_PAIRS_PER_OUTPUT = 12.0, 18.0, 28.0
_BORDER_FACTOR = 2.0  # A tensor's outermost diagonals take this many times more.
# More cells keep a diagonal's outputs in the cache, but make more pairs of cells. This many, by rank:
_WEIGHT_CELLS = 32, 64, 128
# A threshold is level, so it serves only while the envelope is nearly level across a cell. Vectors can afford
# finer cells for that. By rank: the most unevenness (see envelope.py), and the most cells over the usual.
_MOST_UNEVEN, _FINEST = (500.0, 6.0, 2.5), (6, 1, 1)
_LEAST_WEIGHT_CELLS = 8
_LEAST_CELL, _LARGEST_CELL = 512, 1 << 15


@lru_cache(maxsize=16)
def cell_shape(weights: Shape, signal: Shape, phases: int, fineness: int = 1) -> Shape:
    lengths = without_phases(tuple(map(min, weights, signal)), phases)
    wanted_cells = fineness * _WEIGHT_CELLS[min(len(weights) - phases, len(_WEIGHT_CELLS)) - 1]
    size = min(max(math.prod(weights) // wanted_cells, _LEAST_CELL), _LARGEST_CELL)
    size = min(size, math.prod(without_phases(weights, phases)) // _LEAST_WEIGHT_CELLS)
    cell = [1] * len(weights)
    while 2 * math.prod(cell) <= size:
        cell[max(range(phases, len(cell)), key=lambda axis: (lengths[axis] / cell[axis], axis))] *= 2
    return tuple(cell)


def fineness_for(unevenness: float, layout: Layout) -> int:
    """How many times the usual number of cells suits an envelope, or 0 if no listing would pay."""
    rank = min(max(sum(length > 1 for length in layout.stores[0].shape), 1), len(_MOST_UNEVEN))
    if not unevenness <= _MOST_UNEVEN[rank - 1]:
        return 0
    return min(max(round(unevenness), 1), _FINEST[rank - 1])


def cell_counts(shape: Shape, cell: Shape) -> Shape:
    return tuple(-(-length // side) for length, side in zip(shape, cell, strict=True))


def _dot_with_positions(shape: Shape, strides: Any) -> Array:
    """For each position of a shape, in C order."""
    return np.ravel(sum(map(np.multiply, np.indices(shape, sparse=True), strides)))


@lru_cache(maxsize=16)
def reached_frame(frame: Frame, cell: Shape) -> Frame:
    """With the window grown to hold every output of the diagonals that reach it."""
    start, shape = [], []
    for axis, side in enumerate(cell):
        first, last = _diagonal_range(frame, cell, axis)
        stop = min((last + 2) * side - 1, frame.a_shape[axis] + frame.b_shape[axis] - 1)
        start.append(first * side)
        shape.append(stop - first * side)
    return frame._replace(start=tuple(start), shape=tuple(shape))


def _diagonal_range(frame: Frame, cell: Shape, axis: int) -> tuple[int, int]:
    """The first and the last that reach the window."""
    start, side = frame.start[axis], cell[axis]
    return max((start - side + 1) // side, 0), (start + frame.shape[axis] - 1) // side


@lru_cache(maxsize=8)
def make_cut(frame: Frame, weights_are_b: bool, cell: Shape) -> Cut:
    shapes = (frame.b_shape, frame.a_shape) if weights_are_b else (frame.a_shape, frame.b_shape)
    counts = [cell_counts(shape, cell) for shape in shapes]
    in_window = np.zeros(
        [weight_cells + other - 1 for weight_cells, other in zip(*counts, strict=True)], bool
    )
    ranges = (_diagonal_range(frame, cell, axis) for axis in range(len(cell)))
    in_window[tuple(slice(first, last + 1) for first, last in ranges)] = True
    reached = reached_frame(frame, cell)
    out_strides = contiguous_strides(reached.shape)
    key_strides = np.multiply(frame.index_strides, -1 if weights_are_b else 1)

    def grid(shape: Shape, cells: Shape, first_output: int) -> CellGrid:
        return CellGrid(
            axes=np.array(list(zip(shape, cell, cells, out_strides, key_strides, strict=True)), CELL_AXIS),
            diagonals=_dot_with_positions(cells, contiguous_strides(in_window.shape)),
            origins=_dot_with_positions(cells, np.multiply(cell, out_strides)) - first_output,
            first_key=int(key_strides @ np.subtract(1, shape)),
        )

    weights = grid(shapes[0], counts[0], int(np.dot(reached.start, out_strides)))
    signal = grid(shapes[1], counts[1], 0)
    partners = np.full(in_window.size, -1)
    partners[signal.diagonals] = np.arange(len(signal.diagonals))
    return Cut(weights, signal, cell, in_window, partners, reached)


def _wanted_pairs(cut: Cut) -> Array:
    """Per diagonal, and 0 outside the window."""
    long_axes = [axis for axis, side in enumerate(cut.cell) if side > 1]
    rank = min(max(len(long_axes), 1), len(_PAIRS_PER_OUTPUT))
    wanted = np.where(cut.in_window, math.prod(cut.cell) * _PAIRS_PER_OUTPUT[rank - 1], 0.0)
    if rank > 1:
        for axis in long_axes:
            wanted[on_axis(axis, [0, -1])] *= _BORDER_FACTOR
    return wanted.reshape(-1)


@lru_cache(maxsize=4)
def _reaching_diagonals(layout: Layout, cell: Shape, grid: Shape) -> list[Array]:
    """Per axis, [diagonal, tile]."""
    found = []
    for row, tile, side, count in zip(layout.axes.tolist(), layout.tile, cell, grid, strict=True):
        stop = row[START] + row[COUNT]
        corners = np.arange(row[START], stop, tile)
        first, last = (corners - side + 1) // side, (np.minimum(corners + tile, stop) - 1) // side
        reached = np.minimum(first + np.arange((last - first).max() + 1)[:, None], last)
        found.append(np.clip(reached, 0, count - 1))
    return found


def _tile_ceilings(thresholds: Array, layout: Layout, cut: Cut, xp: Any) -> Array:
    """[item, *tiles]: the highest threshold of the diagonals that reach each."""
    ceilings = thresholds.reshape(-1, *cut.in_window.shape)
    for axis, reached in enumerate(_reaching_diagonals(layout, cut.cell, cut.in_window.shape), 1):
        ceilings = ceilings.take(xp.asarray(reached), axis).max(axis=axis)
    return xp.ascontiguousarray(ceilings)


def scatter(
    listing: Listing,
    thresholds: Array,
    frame: Frame,
    objective: Objective,
    result: Result,
    backend: SearchKernels,
) -> None:
    """Into a blank [item, *outputs] result. The kernels check no bounds, so they get room for every pair."""
    reached = listing.cut.frame
    if reached.shape == frame.shape:
        backend.scatter_pairs(listing, thresholds, result)
        return
    grown = blank_result(backend.xp, (listing.items, *reached.shape), result.values.dtype, objective)
    backend.scatter_pairs(listing, thresholds, grown)
    corner = np.subtract(frame.start, reached.start).tolist()
    window = (slice(first, first + count) for first, count in zip(corner, frame.shape, strict=True))
    result.assign(grown.view((slice(None), *window)))


def listing(
    sides: tuple[Tables, Tables],
    layout: Layout,
    fineness: int,
    objective: Objective,
    result: Result,
    backend: SearchKernels,
) -> Array:
    """Improve a blank `result`. Returns, per item and tile, a score that no pair left out exceeds."""
    cell = cell_shape(layout.stores[0].shape, layout.stores[1].shape, layout.phases, fineness)
    cut = make_cut(layout.frame, layout.weights_are_b, cell)
    weights = backend.sort_cells(sides[0], layout.stores[0], cut.weights, objective.indices)
    signal = backend.sort_cells(sides[1], layout.stores[1], cut.signal, False)
    tables = Listing(cut, weights, signal, objective.plus)
    thresholds = backend.fit_thresholds(tables, _wanted_pairs(cut))
    scatter(tables, thresholds, layout.frame, objective, result, backend)
    return _tile_ceilings(thresholds, layout, cut, backend.xp)
