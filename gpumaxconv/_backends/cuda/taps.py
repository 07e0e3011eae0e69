"""Small windows on floats in one launch. See taps.cu and ../tables/taps.py."""

import math
from typing import Any

import numpy as np

from gpumaxconv._backends.cuda.kernels import WARP, Launcher, instance, struct
from gpumaxconv._backends.cuda.tiles import THREADS, Tiling, tiled_program, tiling_of
from gpumaxconv._backends.tables.taps import MOST_TAPS, SUMS, WINNING_PLACES, Window
from gpumaxconv._core.frame import contiguous_strides
from gpumaxconv._core.types import Array, Shape

TABLE_ENTRIES = 2816  # Of up to 12 bytes. Tests lower it.
RUN = 4
_MOST_ENTRIES = 3200
_TAP_PAIRS = 4  # A tap takes as long as so many of the direct kernel's pairs.


def _tiling(shape: Shape, span: Shape) -> Tiling:
    return tiling_of(shape, span, TABLE_ENTRIES)


def takes_window(shape: Shape, span: Shape, taps: int) -> bool:
    return taps <= MOST_TAPS and _tiling(shape, span).entries <= _MOST_ENTRIES


def filter_window(launch: Launcher, window: Window, image: Array, fill: Any) -> tuple[Array, Any]:
    job, xp = window.job, launch.xp
    tiling, sign = _tiling(job.out_shape, job.span), 1 if job.greatest else -1

    program = tiled_program(job, tiling, window.place_strides)
    numbers = math.prod(job.span) - 1 - job.steps[0].shifts @ contiguous_strides(job.span)
    axes, edges, offsets, numbers, weights = launch.upload(
        *program[:3], numbers, (sign * window.weights).view(np.int64)
    )
    out = xp.empty(job.out_shape, image.dtype if window.wanted == SUMS else "int32")
    has_nan = xp.zeros((), "int32") if window.wanted == SUMS else None
    entries = tiling.entries + RUN * WARP
    tables = (
        struct(axes, edges, image.ndim, entries),
        struct(offsets, numbers, weights, len(offsets), window.unrounded, sign),
    )
    shared_bytes = tiling.axes_bytes + entries * (image.itemsize + 4 * (window.wanted == WINNING_PLACES))
    name = instance("window_taps", image.dtype, window.wanted)
    seconds = out.size * len(offsets) * _TAP_PAIRS * launch.device.pair_seconds(image.dtype)
    for first, stop in launch.stages(tiling.tiles, seconds, "filter"):
        arguments = image, struct(out), *tables, image.dtype.type(fill), has_nan, first
        launch(name, (stop - first,), (THREADS,), *arguments, shared_bytes=shared_bytes)
    return out, has_nan
