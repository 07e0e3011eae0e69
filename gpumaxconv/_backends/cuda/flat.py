"""Flat filters on the GPU, a pass per step over tables that stay in its cache. See ../tables/shifts.py."""

import math
from typing import Any

import numpy as np

from gpumaxconv._backends.cuda.kernels import Launcher, instance
from gpumaxconv._backends.tables.shifts import (
    FlatFilter,
    choose_tile,
    filter_in_passes,
    table_shape,
    window_sources,
)
from gpumaxconv._core.config import current
from gpumaxconv._core.frame import contiguous_strides
from gpumaxconv._core.types import Array, Box, Shape

ROW_RUN = 1024  # As in flat.cu.
TABLE_BYTES = 1 << 23  # Tests lower it.


def _tile(shape: Shape, span: Shape, itemsize: int) -> Shape:
    return choose_tile(
        shape, span, min(TABLE_BYTES, (current().max_memory or 8 * TABLE_BYTES) // 8) // itemsize, 128
    )


def filter_bytes(shape: Shape, span: Shape, itemsize: int) -> int:
    table = table_shape(_tile(shape, span, itemsize), span)
    return 3 * itemsize * math.prod(table) + 8 * sum(table)


def filter_flat(launch: Launcher, job: FlatFilter, image: Array, out: Array, fill: Any) -> Array:
    xp = launch.xp
    if image.dtype == bool:
        image, out = image.view("uint8"), out.view("uint8")
    has_nan = xp.zeros(1, "int32")

    def load(box: Box, table: Array) -> None:
        sources = np.concatenate(window_sources(job.margins, box, job.span, image.shape))
        rows = np.transpose([table.shape, contiguous_strides(image.shape), np.cumsum([0, *table.shape[:-1]])])
        rows, sources = launch.upload(rows, sources)
        blocks = math.prod(table.shape[:-1]) * -(-table.shape[-1] // ROW_RUN)
        arguments = image, table, rows, np.int32(image.ndim), sources, image.dtype.type(fill), has_nan
        launch(
            instance("load_table", image.dtype),
            (blocks,),
            (128 if table.shape[-1] > 256 else 32,),
            *arguments,
        )

    def fold(target: Array, source: Array, offsets: Array, joins: bool) -> None:
        arguments = (
            target,
            source,
            len(target),
            xp.asarray(offsets),
            np.int32(len(offsets)),
            joins,
            job.greatest,
        )
        launch.over(instance("fold_shifts", image.dtype), len(target), *arguments)

    filter_in_passes(job, out, _tile(out.shape, job.span, image.itemsize), xp, load, fold)
    return has_nan[0]
