"""The elementwise stages of the p-norm methods on the GPU. See ../tables/contours.py."""

from typing import Any

import numpy as np

from gpumaxconv._backends.cuda.kernels import Launcher, struct
from gpumaxconv._backends.tables.contours import Contour, Exponents, blank_contour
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


def _arguments(launch: Launcher, exponents: Exponents) -> tuple[Any, ...]:
    sizes = exponents.slots.shape[1], *exponents.state.shape
    ladder = struct(*sizes, exponents.exponent, exponents.spacing)
    targets = exponents.state, exponents.estimates, exponents.upper, exponents.upper.size > 0
    return exponents.sums, exponents.noise, *launch.upload(exponents.slots), ladder, *targets


def project(launch: Launcher, exponents: Exponents) -> Contour:
    items, outputs = exponents.state.shape
    rows = len(exponents.slots) * items
    parts = _parts(outputs)
    contour = blank_contour(launch.xp, rows, parts)
    arguments = *_arguments(launch, exponents), np.int32(exponents.order), exponents.pairs
    launch.over("project", rows * parts, *arguments, rows, parts, *contour)
    return contour


def settle(launch: Launcher, exponents: Exponents, ends: Array, exact: Array, taken: Array) -> None:
    launch.over("settle", exponents.state.size, *_arguments(launch, exponents), ends, exact, taken)
