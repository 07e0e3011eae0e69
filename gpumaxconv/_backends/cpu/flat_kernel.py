"""The flat filter's kernel. In a flat table, any shift is one offset. See ../tables/shifts.py."""

from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.cpu.jit import deferred_kernel, helper
from gpumaxconv._backends.cpu.primitives import (
    REGISTER_BYTES,
    ROWS,
    any_nan,
    at,
    copy,
    divide,
    larger,
    load_registers,
    maximum,
    minimum,
    parts,
    record,
    register_lanes,
    smaller,
    store,
)
from gpumaxconv._core.types import Array

FILTER_AXIS = np.dtype(
    [(name, np.int64) for name in ["length", "count", "span", "tile", "stride", "first", "edges_at"]]
)


class Program(NamedTuple):
    axes: Array
    # Every margin's `before` and `after`, end to end. An axis's `edges_at` lies between its two.
    edges: Array
    offsets: Array  # Of every step.
    counts: Array  # Per step, how many offsets it has; negative unless it gathers.
    greatest: bool


class Values(NamedTuple):
    """In the image's dtype."""

    fill: Any
    ceiling: Any  # Entries are lowered to it as they are read, which makes every true byte 1.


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
def _copy_checked(target: Any, source: Any, count: int, ceiling: Any) -> bool:
    """Returns whether there is NaN."""
    lanes = register_lanes(source)
    has_nan = False
    if count < ROWS * lanes:
        for column in range(count):
            target[column] = source[column] if source[column] < ceiling else ceiling
            has_nan |= source[column] != source[column]
        return has_nan
    x = 0
    while x < count:
        x = smaller(x, count - ROWS * lanes)  # The last tile overlaps the one before.
        tile = load_registers(source, x, lanes)
        store(target, x, lanes, minimum(tile, ceiling))
        has_nan |= any_nan(tile)
        x += ROWS * lanes
    return has_nan


@helper
def _load_row(target: Any, row: Any, first: int, count: int, axis: Any, edges: Any, values: Values) -> bool:
    """Returns whether it holds NaN."""
    left = smaller(larger(-first, 0), count)
    right = larger(left, smaller(count, axis.length - first))
    has_nan = _copy_checked(at(target, left), at(row, first + left), right - left, values.ceiling)
    for x in range(count - (right - left)):  # The columns on either side of those copied.
        column = x if x < left else x + right - left
        source = _source(axis, first + column, edges)
        value = row[source] if source >= 0 else values.fill
        target[column] = value if value < values.ceiling else values.ceiling
        has_nan |= value != value
    return has_nan


@helper
def _fill_row(target: Any, count: int, values: Values) -> bool:
    """One beyond a constant border. Returns whether it holds NaN."""
    value = values.fill if values.fill < values.ceiling else values.ceiling
    for column in range(count):
        target[column] = value
    return values.fill != values.fill


@helper
def _load_table(image: Any, program: Program, tile: int, values: Values, table: Any) -> tuple[int, bool]:
    """Returns the table's flat extent, and whether it holds NaN."""
    last = record(program.axes, len(program.axes) - 1)
    edges = at(program.edges, 0)
    tile, left, width = _extent(last, tile)
    width += last.span - 1
    has_nan = False
    table_at = 0
    row, rows = 0, 1  # Locating a row also counts them.
    while row < rows:
        tiles, rest = tile, row
        table_at, image_at = 0, 0
        rows = 1
        stride = last.length
        is_present = True
        for k in range(len(program.axes) - 2, -1, -1):
            axis = record(program.axes, k)
            tiles, corner, extent = _extent(axis, tiles)
            with_halo = extent + axis.span - 1
            rest, place = divide(rest, with_halo)
            source = _source(axis, axis.first + corner + place, edges)
            rows *= with_halo
            table_at += place * axis.stride
            is_present &= source >= 0
            image_at += source * stride
            stride *= axis.length
        target, line = at(table, table_at), at(image, image_at)
        if is_present:
            has_nan |= _load_row(target, line, last.first + left, width, last, edges, values)
        else:
            has_nan |= _fill_row(target, width, values)
        row += 1
    return table_at + width, has_nan


@helper
def _fold(
    target: Any, seed: Any, source: Any, length: int, shifts: Any, is_exact: bool, program: Program
) -> None:
    """The best of the seed and of the source at some offsets. The target may be either of them.

    It writes whole tiles, past the end unless it `is_exact`. Then the last tile overlaps the one before.
    """
    offsets, first, stop = shifts
    lanes = register_lanes(source)
    x = 0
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
    table_at, out_at = 0, 0
    length, runs = 1, 1
    stride = 1
    for k in range(len(program.axes) - 1, -1, -1):
        axis = record(program.axes, k)
        place = 0
        tile, corner, extent = _extent(axis, tile)
        if k >= len(program.axes) - inner:
            length += (extent - 1) * axis.stride
        else:
            number, place = divide(number, extent)
            runs *= extent
        table_at += place * axis.stride
        out_at += (corner + place) * stride
        stride *= axis.count
    return table_at, out_at, length, runs


@deferred_kernel
def filter_tiles(
    image: Array, out: Array, program: Program, values: Values, share: tuple[int, int], scratch: Array
) -> bool:
    # The scratch has a register's worth to spare, so that both its halves can be aligned.
    misaligned = np.int64(scratch.ctypes.data) % REGISTER_BYTES
    skip = (REGISTER_BYTES - misaligned) // scratch.itemsize
    half = (len(scratch) - register_lanes(scratch)) >> 1
    table, result = at(scratch, skip), at(scratch, skip + half)
    has_nan = False
    for tile in range(share[0], share[1]):
        live, found = _load_table(at(image, 0), program, tile, values, table)
        has_nan |= found
        offsets = at(program.offsets, 0)
        has_gathered = False
        _, _, width = _extent(record(program.axes, len(program.axes) - 1), tile)
        is_wide = width >= ROWS * register_lanes(out)
        for step in range(len(program.counts)):
            signed_count = at(program.counts, step)[0]
            gathers = signed_count > 0
            count = larger(signed_count, -signed_count)
            # The last step writes rows straight to `out`, so that waiting for memory overlaps its work.
            writes_out = is_wide & (step == len(program.counts) - 1)
            run_axes = 1 if writes_out else 2
            # The seed is the result so far, or else the first shift, which then needs no second reading.
            joins = has_gathered & gathers
            shifts = offsets, 0 if joins else 1, count
            if not gathers:
                live -= offsets[count - 1]
            run, runs = 0, 1  # Locating a run also counts them.
            while run < runs:
                start, out_at, length = 0, 0, live
                if gathers:
                    start, out_at, length, runs = _locate(program, tile, run, run_axes)
                written = result if gathers else table
                target = at(out, out_at) if writes_out else at(written, start)
                seed = at(result, start) if joins else at(table, start + offsets[0])
                _fold(target, seed, at(table, start), length, shifts, writes_out, program)
                run += 1
            offsets = at(offsets, count)
            has_gathered |= gathers
        if is_wide:  # The last step has written `out`.
            continue
        run, runs = 0, 1
        while run < runs:
            start, out_at, length, runs = _locate(program, tile, run, np.int64(1))
            copy(at(out, out_at), at(result, start), length)
            run += 1
    return has_nan
