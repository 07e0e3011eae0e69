"""The flat filter's kernel. In a flat table, any shift is one offset. See ../tables/shifts.py."""

from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.cpu.jit import helper, kernel
from gpumaxconv._backends.cpu.llvm.scalars import at, copy, divide, larger, parts, record, smaller
from gpumaxconv._backends.cpu.llvm.tiles import (
    ROWS,
    any_nan,
    load_registers,
    maximum,
    minimum,
    register_lanes,
    store,
)
from gpumaxconv._core.types import Array

FILTER_AXIS = np.dtype(
    [(name, np.int64) for name in ["length", "count", "span", "tile", "stride", "first", "edges_at"]]
)


class Program(NamedTuple):
    axes: Array
    edges: (
        Array  # Every margin's `before` and `after`, end to end. An axis's `edges_at` lies between its two.
    )
    offsets: Array  # Of every step.
    counts: Array  # Per step, how many offsets it has; negative unless it gathers.
    greatest: bool


@helper
def _source(axis: Any, position: int, edges: Any) -> int:
    if position < 0:
        return edges[axis.edges_at + position]
    return position if position < axis.length else edges[axis.edges_at + position - axis.length]


@helper
def _extent(axis: Any, tiles: int) -> tuple[int, int, int]:
    """Along the last axis of a tile's number: the number that is left, the tile's corner and its length."""
    rest, place = divide(tiles, parts(axis.count, axis.tile))
    return rest, place * axis.tile, smaller(axis.tile, axis.count - place * axis.tile)


@helper
def _copy_checked(target: Any, source: Any, count: int) -> bool:
    """Returns whether there is NaN."""
    lanes, x, has_nan = register_lanes(source), 0, False
    if count < ROWS * lanes:
        copy(target, source, count)
        for column in range(count):
            has_nan |= source[column] != source[column]
        return has_nan
    while x < count:
        x = smaller(x, count - ROWS * lanes)
        tile = load_registers(source, x, lanes)
        store(target, x, lanes, tile)
        has_nan |= any_nan(tile)
        x += ROWS * lanes
    return has_nan


@helper
def _load_row(
    target: Any, row: Any, is_real: bool, first: int, count: int, axis: Any, edges: Any, fill: Any
) -> bool:
    """Returns whether it holds NaN."""
    left = smaller(larger(-first, 0), count) if is_real else count
    right = larger(left, smaller(count, axis.length - first))
    has_nan = _copy_checked(at(target, left), at(row, first + left), right - left)
    for x in range(count - (right - left)):
        column = x if x < left else x + right - left
        source = _source(axis, first + column, edges) if is_real else -1
        target[column] = row[source] if source >= 0 else fill
        has_nan |= target[column] != target[column]
    return has_nan


@helper
def _load_table(image: Any, program: Program, tile: int, fill: Any, table: Any) -> tuple[int, bool]:
    """Returns the table's flat extent, and whether it holds NaN."""
    last, edges = record(program.axes, len(program.axes) - 1), at(program.edges, 0)
    tile, left, width = _extent(last, tile)
    width += last.span - 1
    row, rows, table_at, has_nan = 0, 1, 0, False
    while row < rows:
        tiles, rest, rows, table_at, image_at, stride, is_real = tile, row, 1, 0, 0, last.length, True
        for k in range(len(program.axes) - 2, -1, -1):
            axis = record(program.axes, k)
            tiles, corner, extent = _extent(axis, tiles)
            rest, place = divide(rest, extent + axis.span - 1)
            source = _source(axis, axis.first + corner + place, edges)
            rows, table_at, is_real = (
                rows * (extent + axis.span - 1),
                table_at + place * axis.stride,
                is_real & (source >= 0),
            )
            image_at, stride = image_at + source * stride, stride * axis.length
        target = at(table, table_at)
        has_nan |= _load_row(
            target, at(image, image_at), is_real, last.first + left, width, last, edges, fill
        )
        row += 1
    return table_at + width, has_nan


@helper
def _fold(
    target: Any, seed: Any, source: Any, length: int, shifts: Any, is_exact: bool, program: Program
) -> None:
    """The best of the seed and of the source at some offsets. The target may be either of them.

    It writes whole tiles, past the end unless it `is_exact`. Then the last tile overlaps the one before.
    """
    (offsets, first, stop), lanes, x = shifts, register_lanes(source), 0
    while x < length:
        x = smaller(x, length - ROWS * lanes) if is_exact else x
        best = load_registers(seed, x, lanes)
        if program.greatest:
            for k in range(first, stop):
                best = maximum(best, load_registers(source, x + offsets[k], lanes))
        else:
            for k in range(first, stop):
                best = minimum(best, load_registers(source, x + offsets[k], lanes))
        store(target, x, lanes, best)
        x += ROWS * lanes


@helper
def _locate(program: Program, tile: int, number: int, inner: int) -> tuple[int, int, int, int]:
    """A run of a tile's outputs spans the last `inner` axes. Its offsets in a table and in the result,
    its flat length in a table, and how many such runs there are.
    """
    table_at, out_at, length, runs, stride = 0, 0, 1, 1, 1
    for k in range(len(program.axes) - 1, -1, -1):
        axis, place = record(program.axes, k), 0
        tile, corner, extent = _extent(axis, tile)
        if k >= len(program.axes) - inner:
            length += (extent - 1) * axis.stride
        else:
            number, place = divide(number, extent)
            runs *= extent
        table_at, out_at, stride = (
            table_at + place * axis.stride,
            out_at + (corner + place) * stride,
            stride * axis.count,
        )
    return table_at, out_at, length, runs


@kernel
def filter_tiles(
    image: Array, out: Array, program: Program, fill: Any, share: tuple[int, int], scratch: Array
) -> bool:
    table, result, has_nan = at(scratch, 0), at(scratch, len(scratch) >> 1), False
    for tile in range(share[0], share[1]):
        live, found = _load_table(at(image, 0), program, tile, fill, table)
        has_nan |= found
        offsets, joins = at(program.offsets, 0), False
        is_wide = _extent(record(program.axes, len(program.axes) - 1), tile)[2] >= ROWS * register_lanes(out)
        for step in range(len(program.counts)):
            count = at(program.counts, step)[0]
            gathers, count, run, runs = count > 0, larger(count, -count), 0, 1
            # The last step writes rows straight to `out`, so that waiting for memory overlaps its work.
            writes_out = is_wide & (step == len(program.counts) - 1)
            live -= 0 if gathers else offsets[count - 1]
            while run < runs:
                start, out_at, length = 0, 0, live
                if gathers:
                    start, out_at, length, runs = _locate(program, tile, run, 2 - writes_out)
                target = at(out, out_at) if writes_out else at(result if gathers else table, start)
                seed = at(result, start) if joins & gathers else at(table, start + offsets[0])
                shifts = offsets, 1 - (joins & gathers), count
                _fold(target, seed, at(table, start), length, shifts, writes_out, program)
                run += 1
            offsets, joins = at(offsets, count), joins | gathers
        run, runs = 0, 1 - is_wide
        while run < runs:
            start, out_at, length, runs = _locate(program, tile, run, np.int64(1))
            copy(at(out, out_at), at(result, start), length)
            run += 1
    return has_nan
