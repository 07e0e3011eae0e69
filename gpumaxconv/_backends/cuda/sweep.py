"""The threshold sweep on the GPU. See ../cells.py."""

import math

import numpy as np

from gpumaxconv._backends.cells import Cells, Sweep, footprint_shape
from gpumaxconv._backends.cuda.kernels import Launcher, instance, struct
from gpumaxconv._core.problem import Result
from gpumaxconv._core.types import Array

WARP = 32


def _cells(cells: Cells) -> Array:
    return struct(*cells, *cells.scores.shape)


def _cell_pairs(sweep: Sweep) -> int:
    return len(sweep.weights.filled) * len(sweep.signal.filled)


def count_pairs(launch: Launcher, sweep: Sweep, thresholds: Array) -> tuple[Array, Array]:
    counts, tops = launch.xp.zeros(thresholds.size, "int64"), launch.xp.full(thresholds.size, -math.inf)
    launch.over(
        "count_pairs",
        _cell_pairs(sweep),
        _cells(sweep.weights),
        _cells(sweep.signal),
        thresholds,
        counts,
        tops,
    )
    return counts, tops


def scatter_pairs(launch: Launcher, sweep: Sweep, thresholds: Array, result: Result) -> None:
    bits = [side.bit_length() - 1 for side in footprint_shape(sweep.cell)]
    tables = launch.upload(sweep.axes, np.transpose([sweep.diagonal_grid, sweep.cell, bits]))
    keys = tables[0] if result.extra is None else result.extra
    arguments = (
        _cells(sweep.weights),
        _cells(sweep.signal),
        thresholds,
        *tables,
        np.int32(len(bits)),
        result.values,
        keys,
    )
    # The diagonals at the ends have few pairs of cells, with many pairs of entries each.
    grid = _cell_pairs(sweep), min(max(launch.device.processors // 8, 1), 16)
    for for_keys in (False,) if result.extra is None else (False, True):
        launch(
            instance("scatter_pairs", result.values.dtype, sweep.plus, for_keys), grid, (WARP,), *arguments
        )
