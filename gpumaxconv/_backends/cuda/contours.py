"""The elementwise stages of the p-norm methods on the GPU. See ../contours.py."""

from typing import Any

import numpy as np

from gpumaxconv._backends.contours import Contour, Rung, blank_contour
from gpumaxconv._backends.cuda.kernels import Launcher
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


def _rung_arguments(rung: Rung) -> tuple[Any, ...]:
    slots = np.uint64(sum(slot << 4 * below for below, slot in enumerate(rung.slots[::-1].tolist())))
    targets = rung.state, rung.estimates, rung.upper, rung.upper.size > 0
    return rung.sums, rung.noise, slots, rung.exponent, rung.spacing, *targets, *rung.state.shape


def project(launch: Launcher, rung: Rung) -> Contour:
    items, parts = len(rung.state), _parts(rung.state.shape[1])
    contour = blank_contour(launch.xp, items, parts)
    launch.over(
        "project", items * parts, *_rung_arguments(rung), np.int32(rung.order), rung.pairs, parts, *contour
    )
    return contour


def settle(launch: Launcher, rung: Rung, lines: Array) -> None:
    launch.over("settle", rung.state.size, *_rung_arguments(rung), launch.xp.ascontiguousarray(lines))
