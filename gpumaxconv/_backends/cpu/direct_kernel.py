"""The direct method's kernel: cache-sized copies of both operands, for direct_tiles.py to work on.

A *box* of outputs meets a *chunk* of weights in a *window* of the signal. The chunk is copied reversed
and the window is padded with "no pair", so the inner loop is a correlation without bounds checks.
"""

from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.cpu.direct_tiles import (
    SPAN_FIELDS,
    Box,
    Chunk,
    Window,
    absorb_narrow,
    absorb_tiles,
    trim_rows,
)
from gpumaxconv._backends.cpu.jit import deferred_kernel, helper
from gpumaxconv._backends.cpu.primitives import (
    LANES,
    ROWS,
    SLOTS,
    at,
    copy,
    divide,
    larger,
    load,
    parts,
    record,
    reverse,
    smaller,
    spread,
    store,
)
from gpumaxconv._core.encoding import INT_MAX
from gpumaxconv._core.types import Array

# With no more outputs in a row than this, lanes serve different weights, not different outputs.
NARROW = 24


class Sizes(NamedTuple):
    box_y: int
    box_x: int
    chunk_y: int
    chunk_x: int
    folded: int
    lanes: int
    window_pitch: int


class _Place(NamedTuple):
    """A box among the outputs, and the weights that meet it."""

    top: int
    left: int
    height: int
    width: int
    out_at: int
    out_key: int
    rows: tuple[int, int]
    columns: tuple[int, int]
    chunks: int


class _Meeting(NamedTuple):
    """A chunk runs backwards from its last weight, and its window forwards from what that meets."""

    rows: int
    columns: int
    window_top: int
    window_left: int
    weight_at: int
    signal_at: int
    key: int


@helper
def _fill(target: Any, count: int, value: Any) -> None:
    """Writes whole tiles, so up to SLOTS values too many. Scratch is filled from its start to its end."""
    for i in range(0, count, SLOTS):
        store(target, i, LANES, spread(value))


@helper
def _copy(target: Any, target_stride: int, source: Any, source_stride: int, count: int) -> None:
    if target_stride == 1 and source_stride == 1:
        copy(target, source, count)
        return
    done = 0
    if target_stride == 1 and source_stride == -1:
        while done + SLOTS <= count:
            store(target, done, LANES, reverse(load(source, 1 - SLOTS - done, LANES)))
            done += SLOTS
    for i in range(done, count):
        target[i * target_stride] = source[i * source_stride]


@helper
def _reach(axis: Any, first: int, count: int) -> tuple[int, int]:
    """The range of weights that meet outputs `first` to `first + count`."""
    if axis.paired:
        return 0, 1
    position = axis.start + first
    return larger(0, position - axis.signal + 1), smaller(axis.weights, position + count)


@helper
def _place_box(number: int, axes: Array, sizes: Sizes, position: Any) -> _Place:
    """Also sets the box's position on each leading axis."""
    y, x = record(axes, len(axes) - 2), record(axes, len(axes) - 1)
    rest, left = divide(number, parts(x.count, sizes.box_x))
    rest, top = divide(rest, parts(y.count, sizes.box_y))
    top, left = top * sizes.box_y, left * sizes.box_x
    height, width = smaller(sizes.box_y, y.count - top), smaller(sizes.box_x, x.count - left)
    out_at = top * y.out_stride + left * x.out_stride
    out_key = (y.start + top) * y.out_key + (x.start + left) * x.out_key
    rows, columns = _reach(y, top, height), _reach(x, left, width)
    chunks = parts(rows[1] - rows[0], sizes.chunk_y) * parts(columns[1] - columns[0], sizes.chunk_x)
    for k in range(len(axes) - 3, -1, -1):
        axis = record(axes, k)
        rest, position[k] = divide(rest, axis.count)
        out_at += position[k] * axis.out_stride
        out_key += (axis.start + position[k]) * axis.out_key
        first, stop = _reach(axis, position[k], np.int64(1))
        chunks *= stop - first
    return _Place(top, left, height, width, out_at, out_key, rows, columns, chunks)


@helper
def _locate_chunk(number: int, place: _Place, axes: Array, sizes: Sizes, position: Any) -> _Meeting:
    y, x = record(axes, len(axes) - 2), record(axes, len(axes) - 1)
    rest, left = divide(number, parts(place.columns[1] - place.columns[0], sizes.chunk_x))
    rest, top = divide(rest, parts(place.rows[1] - place.rows[0], sizes.chunk_y))
    top, left = place.rows[0] + top * sizes.chunk_y, place.columns[0] + left * sizes.chunk_x
    rows = smaller(sizes.chunk_y, place.rows[1] - top)
    columns = smaller(sizes.chunk_x, place.columns[1] - left)
    last_y, last_x = top + rows - 1, left + columns - 1
    window_y, window_x = y.start + place.top - last_y, x.start + place.left - last_x
    weight_at = last_y * y.weight_stride + last_x * x.weight_stride
    signal_at = window_y * y.signal_stride + window_x * x.signal_stride
    key = last_y * y.weight_key + last_x * x.weight_key
    for k in range(len(axes) - 3, -1, -1):
        axis = record(axes, k)
        weight = partner = position[k]
        if not axis.paired:
            first, stop = _reach(axis, position[k], np.int64(1))
            rest, weight = divide(rest, stop - first)
            weight += first
            partner += axis.start - weight
        weight_at += weight * axis.weight_stride
        signal_at += partner * axis.signal_stride
        key += weight * axis.weight_key
    return _Meeting(rows, columns, window_y, window_x, weight_at, signal_at, key)


@helper
def _pad_window(window: Window, rows: int, columns: int, source: Any, y: Any, x: Any, nothing: Any) -> None:
    for row in range(rows):
        line = at(window.signal, row * window.pitch)
        present = window.top <= row < window.bottom
        _fill(line, window.left if present else columns, nothing)
        if present:
            first = at(source, row * y.signal_stride + window.left * x.signal_stride)
            _copy(at(line, window.left), np.int64(1), first, x.signal_stride, window.right - window.left)
            _fill(at(line, window.right), columns - window.right, nothing)


@helper
def _write_box(box: Box, place: _Place, y: Any, x: Any, out: Array, indices: Array | None) -> None:
    for row in range(box.height):
        row_at = place.out_at + row * y.out_stride
        _copy(at(out, row_at), x.out_stride, at(box.values, row * box.pitch), np.int64(1), box.width)
        if indices is not None:
            for column in range(box.width):
                shift = place.out_key + row * y.out_key + column * x.out_key
                at(indices, row_at)[column * x.out_stride] = box.keys[row * box.pitch + column] + shift


@deferred_kernel
def convolve_boxes(
    weights: Array,
    signal: Array,
    out: Array,
    indices: Array | None,
    axes: Array,
    sizes: Sizes,
    plus: bool,
    share: tuple[int, int, int, int],
    scratch: Array,
    integers: Array,
    stop: Array,
) -> None:
    """Compute a range of boxes from one split of the weights. scratch[0] holds "no pair"."""
    first_box, stop_box, split, splits = share
    y, x = record(axes, len(axes) - 2), record(axes, len(axes) - 1)
    lanes = sizes.lanes
    folded = sizes.folded != 0
    # The parts of `scratch`, end to end.
    nothing = at(scratch, 0)[0]
    best = at(scratch, 1)
    chunk = at(best, sizes.box_y * sizes.box_x)
    window = at(chunk, sizes.chunk_y * sizes.chunk_x + SLOTS)
    # The parts of `integers`.
    position = at(integers, 0)
    spans = at(integers, len(axes))
    best_keys = at(spans, SPAN_FIELDS * larger(sizes.chunk_y, sizes.chunk_x))
    tile_y, tile_x = (1, ROWS * lanes) if folded else (ROWS, lanes)

    for box_number in range(first_box, stop_box):
        place = _place_box(box_number, axes, sizes, position)
        box = Box(best, best_keys, place.height, place.width, sizes.box_x, lanes, folded)
        height, width = parts(box.height, tile_y) * tile_y, parts(box.width, tile_x) * tile_x
        _fill(best, height * sizes.box_x, nothing)
        if indices is not None:
            _fill(best_keys, height * sizes.box_x, np.int64(INT_MAX // 2))

        first_chunk = parts(place.chunks * split, splits)
        stop_chunk = parts(place.chunks * (split + 1), splits)
        for number in range(first_chunk, stop_chunk):
            if stop[0]:
                return
            meeting = _locate_chunk(number, place, axes, sizes, position)
            rows, columns, top, left, weight_at, signal_at, key = meeting
            for row in range(rows):
                source = at(weights, weight_at - row * y.weight_stride)
                _copy(at(chunk, row * columns), np.int64(1), source, -x.weight_stride, columns)
            window_rows, window_columns = height + rows - 1, width + columns - 1
            row_key = -y.weight_key
            if folded:  # The chunk's one row is padded, and cut into rows of a register each.
                _fill(at(chunk, columns), np.int64(SLOTS), nothing)
                rows, columns = parts(columns, lanes), lanes
                row_key = -lanes * x.weight_key
                window_columns += lanes
            narrow = folded and box.width <= NARROW and rows * columns >= SLOTS and indices is None
            if not narrow and not trim_rows(chunk, rows, columns, nothing, spans):
                continue
            if narrow:  # It reads whole tiles.
                window_columns += SLOTS
            bottom, right = smaller(window_rows, y.signal - top), smaller(window_columns, x.signal - left)
            padded = Window(window, sizes.window_pitch, larger(0, -top), bottom, larger(0, -left), right)
            _pad_window(padded, window_rows, window_columns, at(signal, signal_at), y, x, nothing)
            if narrow:
                absorb_narrow(best, box.width, plus, chunk, rows * columns, window)
            else:
                keys = key, row_key, -x.weight_key
                absorb_tiles(box, plus, Chunk(chunk, rows, columns, spans, keys), padded, nothing, indices)
        _write_box(box, place, y, x, out, indices)
