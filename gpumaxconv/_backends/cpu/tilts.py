"""Blocks of an array less their tilts. See ../tables/sums.py."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.cpu.jit import helper, kernel
from gpumaxconv._backends.cpu.pool import run_ranges
from gpumaxconv._backends.cpu.primitives import (
    LANES,
    at,
    exponential,
    filled_like,
    greatest,
    load_row,
    maximum,
    multiply_add,
    store,
)
from gpumaxconv._backends.tables.sums import Tilted
from gpumaxconv._core.types import Array, Shape

_ENTRY_SECONDS = 5e-10  # It only decides how threads share the work.


class _Blocks(NamedTuple):
    array: Array
    corners: Array
    slopes: Array
    row_offsets: Array
    row_positions: Array  # [row, axis]
    columns: Array  # 0, 1, 2 and so on, as floats.


@lru_cache(maxsize=8)
def _rows(shape: Shape, strides: Shape) -> tuple[Array, Array, Array]:
    positions = np.indices((*shape[:-1], 1)).reshape(len(shape), -1).T
    return positions @ np.array(strides), np.array(positions, float, order="C"), np.arange(float(LANES))


def _for_kernels(blocks: Tilted) -> tuple[_Blocks, int]:
    corners, slopes = np.ascontiguousarray(blocks.corners), np.ascontiguousarray(blocks.slopes)
    return _Blocks(blocks.array, corners, slopes, *_rows(blocks.shape, blocks.strides)), blocks.shape[-1]


class _Row(NamedTuple):
    offset: int
    tilts: Any  # Of its first entries.
    slope: float


@helper
def _row(blocks: _Blocks, block: int, row: int) -> _Row:
    rank, tilt = blocks.slopes.shape[1], 0.0
    slopes, position = at(blocks.slopes, block * rank), at(blocks.row_positions, row * rank)
    for axis in range(rank - 1):
        tilt += slopes[axis] * position[axis]
    tilts = load_row(blocks.columns, 0, LANES) * slopes[rank - 1] + tilt
    return _Row(at(blocks.corners, block)[0] + at(blocks.row_offsets, row)[0], tilts, slopes[rank - 1])


@helper
def _entries(blocks: _Blocks, row: _Row, column: int) -> Any:
    return load_row(blocks.array, row.offset + column, LANES) - (row.tilts + row.slope * column)


@kernel
def _find_tops(blocks: _Blocks, width: int, tops: Array, first: int, stop: int) -> None:
    for block in range(first, stop):
        best = filled_like(load_row(blocks.columns, 0, LANES), -np.inf)
        for number in range(len(blocks.row_offsets)):
            row = _row(blocks, block, number)
            for column in range(0, width, LANES):
                best = maximum(best, _entries(blocks, row, column))
        tops[block] = greatest(best)


@kernel
def _copy(blocks: _Blocks, width: int, shifts: Array, out: Array, first: int, stop: int) -> None:
    rows = len(blocks.row_offsets)
    for block in range(first, stop):
        for number in range(rows):
            row, target = _row(blocks, block, number), at(out, (block * rows + number) * width)
            for column in range(0, width, LANES):
                store(target, column, LANES, _entries(blocks, row, column) + at(shifts, block)[0])


@helper
def _add_to(target: Any, x: Any, y: Any) -> None:
    store(target, 0, LANES, multiply_add(x, y, load_row(target, 0, LANES)))


@kernel
def _add(blocks: _Blocks, width: int, shifts: Array, parts: Array, noise: Array, sums: Array) -> None:
    rows = len(blocks.row_offsets)
    for block in range(len(shifts)):
        for number in range(rows):
            row, source = _row(blocks, block, number), at(parts, (block * rows + number) * width)
            for column in range(0, width, LANES):
                logs, part = (
                    _entries(blocks, row, column) + at(shifts, block)[0],
                    load_row(source, column, LANES),
                )
                factors = exponential(logs if len(noise) else logs + part)
                total = at(sums, row.offset + column)
                if len(noise):
                    _add_to(total, factors, part)
                    _add_to(at(total, sums.shape[1]), factors, at(noise, block)[0])
                else:
                    _add_to(total, factors, 1.0)


def _in_parallel(function: Any, blocks: Tilted, *arguments: Array) -> None:
    count, table = len(blocks.corners), _for_kernels(blocks)
    seconds = count * math.prod(blocks.shape) * _ENTRY_SECONDS
    run_ranges(lambda first, stop: function(*table, *arguments, first, stop), count, seconds)


def tilted_tops(blocks: Tilted) -> Array:
    tops = np.empty(len(blocks.corners))
    _in_parallel(_find_tops, blocks, tops)
    return tops


def tilted_blocks(blocks: Tilted, shifts: Array) -> Array:
    out = np.empty((len(shifts), *blocks.shape))
    _in_parallel(_copy, blocks, shifts, out.reshape(-1))
    return out


def add_tilted(blocks: Tilted, shifts: Array, parts: Array, noise: Array | None, sums: Array) -> None:
    """On one thread, since blocks overlap."""
    _add(*_for_kernels(blocks), shifts, parts.reshape(-1), np.empty(0) if noise is None else noise, sums)
