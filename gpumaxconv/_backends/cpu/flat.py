"""Flat filters: a tile runs all its steps while its table is in the cache. See ../tables/shifts.py."""

import math
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.cpu.flat_kernel import FILTER_AXIS, Program, Values, filter_tiles
from gpumaxconv._backends.cpu.jit import as_input
from gpumaxconv._backends.cpu.pool import WORTH_THREADS_SECONDS, run_tasks
from gpumaxconv._backends.cpu.primitives import REGISTER_BYTES, ROWS
from gpumaxconv._backends.tables.shifts import FlatFilter, choose_tile, make_program, table_shape
from gpumaxconv._backends.tables.tiling import as_records
from gpumaxconv._core.frame import contiguous_strides
from gpumaxconv._core.machine import worker_count
from gpumaxconv._core.types import Array, Shape

# A table is as small as its halo allows. Only one that is mostly halo outgrows L2. Tests lower them.
TABLE_BYTES = 1 << 16, 1 << 20
_ROW_BYTES = 2048
_BYTE_SECONDS = 2e-11  # Of one shifted read.
_STEP_READS, _LOADING_READS = 2, 8  # What else a step and a tile cost, counted in those.
_TASKS_PER_WORKER, _WORTH_BALANCING_SECONDS, _LONGEST_TASK_SECONDS = 4, 5e-3, 0.05
_TIGHT_HALO, _LOOSE_HALO = 1.15, 2.0  # Of a table over its tile. The last doubling needs the stronger reason.
_OVERRUN_BYTES = 2 * ROWS * REGISTER_BYTES


class _Layout(NamedTuple):
    tile: Shape
    strides: Shape
    entries: int  # Of a table, and of a tile's result.
    tiles: int


@lru_cache(maxsize=64)
def _layout(shape: Shape, span: Shape, itemsize: int, limits: tuple[int, int]) -> _Layout:
    size = limits[0]
    while True:
        tile = choose_tile(shape, span, size // itemsize, _ROW_BYTES // itemsize)
        *leading, width = table_shape(tile, span)
        table, tight = math.prod(leading) * width, math.prod(tile)
        most_halo = _TIGHT_HALO if 2 * size < limits[1] else _LOOSE_HALO
        if size >= limits[1] or table <= most_halo * tight:
            break
        size *= 2
    lanes = REGISTER_BYTES // itemsize
    # An odd number of vectors a row spreads a column over the cache's sets.
    padded = *leading, (-(-width // lanes) | 1) * lanes if width > lanes else width
    entries = -(-math.prod(padded) // lanes) * lanes + _OVERRUN_BYTES // itemsize
    tiles = math.prod(-(-length // step) for length, step in zip(shape, tile, strict=True))
    return _Layout(tile, contiguous_strides(padded), entries, tiles)


def filter_bytes(shape: Shape, span: Shape, itemsize: int) -> int:
    layout = _layout(shape, span, itemsize, TABLE_BYTES)
    return min(worker_count(), layout.tiles) * (2 * layout.entries * itemsize + REGISTER_BYTES)


@lru_cache(maxsize=64)
def _prepare(job: FlatFilter, itemsize: int, limits: tuple[int, int]) -> tuple[Program, _Layout, float]:
    """With the seconds that it takes."""
    layout = _layout(job.out_shape, job.span, itemsize, limits)
    tables = make_program(job, layout.tile, layout.strides)
    reads = len(tables.offsets) + _STEP_READS * len(job.steps) + _LOADING_READS
    seconds = math.prod(job.out_shape) * itemsize * reads * _BYTE_SECONDS
    return Program(as_records(tables.axes, FILTER_AXIS), *tables[1:], job.greatest), layout, seconds


@cache
def _ceiling(dtype: np.dtype[Any]) -> Any:
    if dtype.kind == "b":
        return np.uint8(1)
    return dtype.type(np.inf if dtype.kind == "f" else np.iinfo(dtype).max)


def filter_flat(job: FlatFilter, image: Array, out: Array, fill: Any) -> bool:
    ceiling = _ceiling(image.dtype)
    if image.dtype.kind == "b":
        image, out = image.view(np.uint8), out.view(np.uint8)
    dtype = image.dtype
    program, layout, seconds = _prepare(job, dtype.itemsize, TABLE_BYTES)
    arguments = as_input(image), out.reshape(-1), program, Values(dtype.type(fill), ceiling)
    scratch_entries = 2 * layout.entries + REGISTER_BYTES // dtype.itemsize
    if seconds <= WORTH_THREADS_SECONDS:
        return filter_tiles(*arguments, (0, layout.tiles), np.empty(scratch_entries, dtype))
    tasks_per_worker = _TASKS_PER_WORKER if seconds > _WORTH_BALANCING_SECONDS else 1
    parts = min(layout.tiles, max(int(seconds / _LONGEST_TASK_SECONDS), tasks_per_worker * worker_count()))
    found = []

    def task(part: int, _: Array) -> None:
        share = layout.tiles * part // parts, layout.tiles * (part + 1) // parts
        found.append(filter_tiles(*arguments, share, np.empty(scratch_entries, dtype)))

    run_tasks(task, parts, seconds, "filter")
    return any(found)
