"""Flat filters on the GPU: a block takes a tile through all its steps. See ../tables/shifts.py."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.cuda.kernels import WARP, Launcher, instance, struct
from gpumaxconv._backends.tables.shifts import FlatFilter, Front, choose_tile, make_program, table_shape
from gpumaxconv._core.config import current
from gpumaxconv._core.frame import contiguous_strides
from gpumaxconv._core.types import Array, Shape

# A table's bytes: small enough for several blocks to a multiprocessor, and the most in shared memory.
# Tests lower them.
TABLE_BYTES = 1 << 13, 24 << 10
_THREADS = 256
_MOST_SCRATCH_BYTES = 1 << 27
_SCRATCH_SHARE = 0.25  # Of a budget.


class _Layout(NamedTuple):
    tile: Shape
    table: Shape
    tiles: int
    is_shared: bool


@lru_cache(maxsize=64)
def _layout(shape: Shape, span: Shape, itemsize: int, limits: tuple[int, int]) -> _Layout:
    for size in limits:
        tile = choose_tile(shape, span, size // itemsize, WARP)
        table = table_shape(tile, span)
        if math.prod(table) <= 2 * math.prod(tile):
            break
    tiles = math.prod(-(-length // side) for length, side in zip(shape, tile, strict=True))
    return _Layout(tile, table, tiles, math.prod(table) * itemsize <= limits[-1])


def _scratch_blocks(layout: _Layout, itemsize: int) -> int:
    room = min(_MOST_SCRATCH_BYTES, _SCRATCH_SHARE * (current().max_memory or math.inf))
    return min(layout.tiles, max(1, int(room // (2 * itemsize * math.prod(layout.table)))))


def filter_bytes(shape: Shape, span: Shape, itemsize: int) -> int:
    layout = _layout(shape, span, itemsize, TABLE_BYTES)
    blocks = 0 if layout.is_shared else _scratch_blocks(layout, itemsize)
    return 2 * blocks * itemsize * math.prod(layout.table) + 8 * sum(layout.table)


def filter_flat(launch: Launcher, job: FlatFilter, image: Array, out: Array, fill: Any) -> Any:
    if image.dtype == bool:
        image, out = image.view("uint8"), out.view("uint8")
    xp, layout = launch.xp, _layout(out.shape, job.span, image.itemsize, TABLE_BYTES)
    entries = math.prod(layout.table)
    tables = launch.kept(
        job, layout, lambda: make_program(job, layout.tile, contiguous_strides(layout.table))
    )
    program = struct(*tables, image.ndim, len(job.steps), int(job.greatest), entries)
    has_nan = xp.zeros((), "int32") if image.dtype.kind == "f" else None
    if layout.is_shared:
        most_blocks, shared_bytes, scratch = layout.tiles, 2 * entries * image.itemsize, None
    else:
        most_blocks, shared_bytes = _scratch_blocks(layout, image.itemsize), 0
        scratch = xp.empty(2 * entries * most_blocks, image.dtype)
    lanes = _THREADS if math.prod(layout.table[:-1]) < _THREADS // WARP else WARP
    arguments = image, out, program, image.dtype.type(fill), has_nan, scratch
    reads = layout.tiles * entries * sum(len(step.shifts) for step in job.steps)
    for first, stop in launch.stages(layout.tiles, reads, "filter"):
        grid, block = (min(stop - first, most_blocks),), (lanes, _THREADS // lanes)
        name = instance("filter_tiles", image.dtype)
        launch(name, grid, block, *arguments, first, stop, shared_bytes=shared_bytes)
    return False if has_nan is None else has_nan


def spread(launch: Launcher, front: Front, most_steps: int, most_cells: int) -> None:
    count = np.int32(len(front.offsets))
    tables = front.cells, front.queue, front.state, front.offsets
    launch("spread", (1,), (_THREADS,), *tables, count, most_steps, most_cells)
