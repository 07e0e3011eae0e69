"""The threshold listing on the GPU. See ../tables/cells.py."""

import math

import numpy as np

from gpumaxconv._backends.cuda.kernels import WARP, Launcher, instance, struct
from gpumaxconv._backends.tables.cells import CellGrid, Cells, Cut, Listing, blank_cells
from gpumaxconv._backends.tables.pyramid import Store, Tables
from gpumaxconv._core.problem import Result
from gpumaxconv._core.types import Array

SORTING_THREADS = 1024  # The most. Large cells are few, so each needs a whole multiprocessor.
_LEAST_SORTING_THREADS, _ENTRIES_PER_SORTER = 128, 16
# The diagonals at the ends have few pairs of cells with many pairs of entries each, so warps share them.
_PROCESSORS_PER_SHARE, _MOST_SHARES = 8, 16


def _cells(cells: Cells) -> Array:
    return struct(*cells, cells.scores.shape[1])


def _host_tables(cut: Cut) -> list[Array]:
    return [
        cut.weights.diagonals,
        cut.signal.diagonals,
        cut.partners,
        cut.weights.origins,
        cut.signal.origins,
    ]


def _diagonals(tables: list[Array]) -> Array:
    return struct(*tables, *map(len, tables[:3]))


def sort_cells(launch: Launcher, tables: Tables, store: Store, grid: CellGrid, with_keys: bool) -> Cells:
    (items, length), dtype = tables.top.shape, tables.top.dtype
    count, size = items * len(grid.diagonals), math.prod(grid.axes["side"].tolist())
    cells = blank_cells(launch.xp, (count, size), dtype, with_keys)
    axes, strides = launch.upload(grid.axes.view(np.int64), store.grid[1])
    cell_grid = struct(axes, strides, len(grid.axes), len(grid.diagonals), length, grid.first_key)
    launch(
        instance("sort_cells", dtype),
        (count,),
        (min(max(size // _ENTRIES_PER_SORTER, _LEAST_SORTING_THREADS), SORTING_THREADS),),
        tables.top,
        tables.height,
        cell_grid,
        _cells(cells),
    )
    return cells


def fit_thresholds(launch: Launcher, listing: Listing, wanted: Array) -> Array:
    thresholds = launch.xp.empty((listing.items, len(wanted)), "float64")
    *tables, wanted = launch.upload(*_host_tables(listing.cut), wanted.view(np.int64))
    arguments = (
        _cells(listing.weights),
        _cells(listing.signal),
        _diagonals(tables),
        wanted.view("float64"),
        thresholds,
    )
    launch("fit_thresholds", (len(wanted), listing.items), (WARP,), *arguments)
    return thresholds


def scatter_pairs(launch: Launcher, listing: Listing, thresholds: Array, result: Result) -> None:
    tables = launch.upload(*_host_tables(listing.cut))
    keys = tables[0] if result.indices is None else result.indices  # Without indices, it is never read.
    arguments = _cells(listing.weights), _cells(listing.signal), _diagonals(tables), thresholds
    shares = min(max(launch.device.processors // _PROCESSORS_PER_SHARE, 1), _MOST_SHARES)
    grid = len(listing.cut.weights.diagonals) * len(listing.cut.signal.diagonals), shares, listing.items
    for for_keys in (False,) if result.indices is None else (False, True):
        name = instance("scatter_pairs", result.values.dtype, listing.plus, for_keys)
        launch(name, grid, (WARP,), *arguments, result.values, keys, listing.cut.frame.size)
