"""Flat filters: a tile runs all its steps while its table is in the cache. See ../tables/shifts.py."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.cpu.flat_kernel import FILTER_AXIS, Program, filter_tiles
from gpumaxconv._backends.cpu.jit import as_input
from gpumaxconv._backends.cpu.llvm.tiles import REGISTER_BYTES, ROWS
from gpumaxconv._backends.cpu.pool import run_tasks
from gpumaxconv._backends.tables.shifts import FlatFilter, choose_tile, make_program, table_shape
from gpumaxconv._backends.tables.tiling import as_records
from gpumaxconv._core.frame import contiguous_strides
from gpumaxconv._core.machine import worker_count
from gpumaxconv._core.types import Array, Shape

# A table is as small as its halo allows. Only one that is mostly halo outgrows L2. Tests lower them.
TABLE_BYTES = 1 << 16, 1 << 20
_ROW_BYTES = 2048
_BYTE_SECONDS = 2e-11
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
        if size >= limits[1] or table <= (1.15 if 2 * size < limits[1] else 2) * tight:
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


def _aligned(count: int, dtype: np.dtype[np.generic]) -> Array:
    raw = np.empty(count * dtype.itemsize + REGISTER_BYTES, np.uint8)
    skip = -raw.__array_interface__["data"][0] % REGISTER_BYTES
    return raw[skip : skip + count * dtype.itemsize].view(dtype)


@lru_cache(maxsize=64)
def _program(job: FlatFilter, layout: _Layout) -> Program:
    tables = make_program(job, layout.tile, layout.strides)
    return Program(as_records(tables.axes, FILTER_AXIS), *tables[1:], job.greatest)


def filter_flat(job: FlatFilter, image: Array, out: Array, fill: Any) -> bool:
    if image.dtype == bool:
        image, out = image.view(np.uint8), out.view(np.uint8)
    layout = _layout(out.shape, job.span, image.itemsize, TABLE_BYTES)
    program = _program(job, layout)
    arguments = as_input(image), out.reshape(-1), program, image.dtype.type(fill)
    seconds = out.nbytes * (len(program.offsets) + 2 * len(job.steps) + 8) * _BYTE_SECONDS
    parts = min(layout.tiles, max(int(seconds * 20), worker_count() * (1 if seconds < 5e-3 else 4)))
    found = []

    def task(part: int, _: Array) -> None:
        share = layout.tiles * part // parts, layout.tiles * (part + 1) // parts
        found.append(filter_tiles(*arguments, share, _aligned(2 * layout.entries, image.dtype)))

    run_tasks(task, parts, seconds, "filter")
    return any(found)
