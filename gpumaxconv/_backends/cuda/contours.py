"""The elementwise stages of the p-norm methods on the GPU. See ../tables/contours.py."""

from typing import Any

import numpy as np

from gpumaxconv._backends.cuda.kernels import Launcher, struct
from gpumaxconv._backends.tables.contours import Contour, Rungs, blank_contour
from gpumaxconv._core.arrays import reduce
from gpumaxconv._core.types import Array


def _parts(length: int) -> int:
    """Threads per row: enough to fill a device, and few enough that their findings are small beside it."""
    return min(-(-length // 16), 1 << 17)


def powers(launch: Launcher, logs: Array, exponent: float) -> tuple[Array, Array]:
    xp, (rows, length) = launch.xp, logs.shape
    result, squares = xp.empty(logs.shape, "float64"), xp.empty((rows, _parts(length)), "float64")
    launch.over("powers", squares.size, logs, exponent, result, squares, rows, length, _parts(length))
    return result, xp.sqrt(reduce("sum", squares, 1))


def _arguments(launch: Launcher, rungs: Rungs) -> tuple[Any, ...]:
    sizes = rungs.slots.shape[1], *rungs.state.shape
    ladder = struct(*sizes, rungs.exponent, rungs.spacing)
    targets = rungs.state, rungs.estimates, rungs.upper, rungs.upper.size > 0
    return rungs.sums, rungs.noise, *launch.upload(rungs.slots), ladder, *targets


def project(launch: Launcher, rungs: Rungs) -> Contour:
    rows, parts = len(rungs.slots) * len(rungs.state), _parts(rungs.state.shape[1])
    contour, arguments = blank_contour(launch.xp, rows, parts), _arguments(launch, rungs)
    launch.over(
        "project", rows * parts, *arguments, np.int32(rungs.order), rungs.pairs, rows, parts, *contour
    )
    return contour


def settle(launch: Launcher, rungs: Rungs, ends: Array, exact: Array, taken: Array) -> None:
    launch.over("settle", rungs.state.size, *_arguments(launch, rungs), ends, exact, taken)
