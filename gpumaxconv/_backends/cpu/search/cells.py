"""Sort each cell's entries into buckets. See ../../tables/cells.py."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.cpu.jit import helper, kernel
from gpumaxconv._backends.cpu.pool import run_ranges
from gpumaxconv._backends.cpu.primitives import at, bits_of, divide, float_of, larger, record, smaller
from gpumaxconv._backends.tables.cells import (
    BUCKETS,
    BUCKETS_BELOW_TYPICAL,
    CODE_SHIFT,
    DEPTH_MARGIN,
    CellGrid,
    Cells,
    blank_cells,
)
from gpumaxconv._backends.tables.pyramid import Store, Tables
from gpumaxconv._core.types import Array

_ENTRY_SECONDS = 6e-9
_SAMPLED_GAPS = 64
_MEMBER = np.dtype(
    [("score", np.float64), ("at", np.int64), ("spot", np.int32), ("bucket", np.int32), ("key", np.int64)]
)
MEMBER_BYTES = _MEMBER.itemsize


class _Scratch(NamedTuple):
    members: Array
    starts: Array  # [bucket]


@helper
def _list_members(
    scores: Any, axes: Array, strides: Any, cell: int, size: int, members: Any
) -> tuple[int, float]:
    """The cell's present entries. Returns their count, and their greatest score."""
    last = len(axes) - 1
    columns = record(axes, last)
    outer_cell, left = divide(cell, columns.cells)
    left *= columns.side
    width = smaller(columns.side, columns.length - left)
    count, top = 0, -np.inf
    step, key_step = strides[last], columns.key_stride
    for row in range(divide(size, columns.side)[0]):
        start = strides[last + 1] + left * step
        spot, key = 0, left * key_step
        cells_left, rows_left = outer_cell, row
        stop = width
        for axis in range(last - 1, -1, -1):
            cell_axis = record(axes, axis)
            cells_left, place = divide(cells_left, cell_axis.cells)
            rows_left, within = divide(rows_left, cell_axis.side)
            position = place * cell_axis.side + within
            stop = stop if position < cell_axis.length else 0
            start += position * strides[axis]
            spot += within * cell_axis.out_stride
            key += position * cell_axis.key_stride
        for x in range(stop):
            member, score = record(members, count), scores[start + x * step]
            member.score, member.at = score, start + x * step
            member.spot, member.key = spot + x, key + x * key_step
            top = larger(top, score)
            count += score > -np.inf
    return count, top


@helper
def _coding(members: Any, count: int, top: float) -> tuple[int, int]:
    """The shift from a gap's bits to its code, and the first bucket's code.

    The mean of some gaps' codes is that of a typical gap, whatever outliers there are.
    """
    total = sampled = np.int64(0)
    lowest = bits_of(np.inf) >> CODE_SHIFT
    for number in range(0, count, divide(count, _SAMPLED_GAPS)[0] | 1):
        gap = top - record(members, number).score
        if gap > 0:
            total, sampled = total + (bits_of(gap) >> CODE_SHIFT), sampled + 1
            lowest = smaller(lowest, bits_of(gap) >> CODE_SHIFT)
    typical, coarsening = divide(total, larger(sampled, 1))[0], 0
    while DEPTH_MARGIN * (typical - lowest) > BUCKETS_BELOW_TYPICAL << coarsening:
        coarsening += 1
    return CODE_SHIFT + coarsening, larger((typical >> coarsening) - BUCKETS_BELOW_TYPICAL, 0)


@kernel
def _sort_cells(
    tables: Tables, grid: Array, cut: CellGrid, cells: Cells, scratch: _Scratch, first: int, stop: int
) -> None:
    members, starts, size = at(scratch.members, 0), at(scratch.starts, 0), cells.scores.shape[1]
    for number in range(first, stop):
        item, cell = divide(number, len(cut.diagonals))
        table_at, out_at = item * tables.top.shape[1], number * size
        count, top = _list_members(
            at(tables.height, table_at), cut.axes, at(grid, grid.shape[1]), cell, size, members
        )
        at(cells.filled, number)[0] = count
        shift, first_code = _coding(members, count, top)
        for bucket in range(BUCKETS):
            starts[bucket] = 0
        for k in range(count):
            member = record(members, k)
            bucket = smaller(larger((bits_of(abs(top - member.score)) >> shift) - first_code, 0), BUCKETS - 1)
            member.bucket = bucket
            starts[bucket] += 1
        before = np.int32(0)
        for bucket in range(BUCKETS):
            members_in_bucket = starts[bucket]
            starts[bucket], before = before, np.int32(before + members_in_bucket)
        for k in range(count):
            member = record(members, k)
            bucket = member.bucket
            place = out_at + starts[bucket]
            starts[bucket] += 1
            least_gap = float_of((first_code + bucket) << shift) if bucket else 0.0
            at(cells.scores, place)[0] = top - least_gap
            at(cells.values, place)[0] = at(tables.top, table_at)[member.at]
            at(cells.spots, place)[0] = member.spot
            if len(cells.keys):
                at(cells.keys, place)[0] = cut.first_key + member.key


def sort_cells(tables: Tables, store: Store, grid: CellGrid, with_keys: bool) -> Cells:
    count, size = len(tables.top) * len(grid.diagonals), math.prod(grid.axes["side"].tolist())
    cells = blank_cells(np, (count, size), tables.top.dtype, with_keys)

    def task(first: int, stop: int) -> None:
        scratch = _Scratch(np.empty(size + 1, _MEMBER), np.empty(BUCKETS, np.int32))
        _sort_cells(tables, store.grid, grid, cells, scratch, first, stop)

    run_ranges(task, count, count * size * _ENTRY_SECONDS)
    return cells
