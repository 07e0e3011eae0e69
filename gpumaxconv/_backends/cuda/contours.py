"""The elementwise stages of the p-norm methods on the GPU. See ../tables/contours.py."""

from typing import Any

import numpy as np

from gpumaxconv._backends.cuda.kernels import Launcher, struct
from gpumaxconv._backends.tables.contours import Contour, Rungs, blank_contour
from gpumaxconv._core.arrays import reduce
from gpumaxconv._core.types import Array

_ENTRIES_PER_THREAD = 16
_MOST_THREADS = 1 << 17


def _parts(length: int) -> int:
    """Threads per row: enough to fill a device, and few enough that their findings are small beside it."""
    return min(-(-length // _ENTRIES_PER_THREAD), _MOST_THREADS)


def powers(launch: Launcher, logs: Array, exponent: float) -> tuple[Array, Array]:
    xp = launch.xp
    rows, length = logs.shape
    parts = _parts(length)
    result = xp.empty(logs.shape, "float64")
    squares = xp.empty((rows, parts), "float64")
    launch.over("powers", squares.size, logs, exponent, result, squares, rows, length, parts)
    return result, xp.sqrt(reduce("sum", squares, 1))


def _arguments(launch: Launcher, rungs: Rungs) -> tuple[Any, ...]:
    sizes = rungs.slots.shape[1], *rungs.state.shape
    ladder = struct(*sizes, rungs.exponent, rungs.spacing)
    targets = rungs.state, rungs.estimates, rungs.upper, rungs.upper.size > 0
    return rungs.sums, rungs.noise, *launch.upload(rungs.slots), ladder, *targets


def project(launch: Launcher, rungs: Rungs) -> Contour:
    items, outputs = rungs.state.shape
    rows = len(rungs.slots) * items
    parts = _parts(outputs)
    contour = blank_contour(launch.xp, rows, parts)
    arguments = *_arguments(launch, rungs), np.int32(rungs.order), rungs.pairs
    launch.over("project", rows * parts, *arguments, rows, parts, *contour)
    return contour


def settle(launch: Launcher, rungs: Rungs, ends: Array, exact: Array, taken: Array) -> None:
    launch.over("settle", rungs.state.size, *_arguments(launch, rungs), ends, exact, taken)
