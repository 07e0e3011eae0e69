"""The threshold sweep on the GPU. See ../tables/cells.py."""

import math

import numpy as np

from gpumaxconv._backends.cuda.kernels import WARP, Launcher, instance, struct
from gpumaxconv._backends.tables.cells import CellGrid, Cells, Cut, Sweep, blank_cells
from gpumaxconv._backends.tables.pyramid import Store, Tables
from gpumaxconv._core.problem import Result
from gpumaxconv._core.types import Array

SORTING_THREADS = 128  # As in sweep.cu.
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
    own_grid = struct(axes, strides, len(grid.axes), len(grid.diagonals), length, grid.first_key)
    launch(
        instance("sort_cells", dtype),
        (count,),
        (SORTING_THREADS,),
        tables.top,
        tables.height,
        own_grid,
        _cells(cells),
    )
    return cells


def fit_thresholds(launch: Launcher, sweep: Sweep, wanted: Array) -> Array:
    thresholds = launch.xp.empty((sweep.items, len(wanted)), "float64")
    *tables, wanted = launch.upload(*_host_tables(sweep.cut), wanted.view(np.int64))
    arguments = (
        _cells(sweep.weights),
        _cells(sweep.signal),
        _diagonals(tables),
        wanted.view("float64"),
        thresholds,
    )
    launch("fit_thresholds", (len(wanted), sweep.items), (WARP,), *arguments)
    return thresholds


def scatter_pairs(launch: Launcher, sweep: Sweep, thresholds: Array, result: Result) -> None:
    tables = launch.upload(*_host_tables(sweep.cut))
    keys = tables[0] if result.extra is None else result.extra  # Without indices, it is never read.
    arguments = _cells(sweep.weights), _cells(sweep.signal), _diagonals(tables), thresholds
    shares = min(max(launch.device.processors // _PROCESSORS_PER_SHARE, 1), _MOST_SHARES)
    grid = len(sweep.cut.weights.diagonals) * len(sweep.cut.signal.diagonals), shares, sweep.items
    for for_keys in (False,) if result.extra is None else (False, True):
        name = instance("scatter_pairs", result.values.dtype, sweep.plus, for_keys)
        launch(name, grid, (WARP,), *arguments, result.values, keys, sweep.cut.frame.size)
