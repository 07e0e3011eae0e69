"""The direct method's kernel: cache-sized copies of both operands, for direct_tiles.py to work on.

A *box* of outputs meets a *chunk* of weights in a *window* of the signal. The chunk is copied reversed
and the window is padded with "no pair", so the inner loop is a correlation without bounds checks.
"""

from typing import Any

import numpy as np

from gpumaxconv._backends.cpu.direct_tiles import Box, Chunk, Window, absorb_narrow, absorb_tiles, trim_rows
from gpumaxconv._backends.cpu.jit import helper, kernel
from gpumaxconv._backends.cpu.llvm.scalars import at, copy, divide, larger, parts, smaller
from gpumaxconv._backends.cpu.llvm.tiles import (
    LANES,
    ROWS,
    SLOTS,
    load,
    reverse,
    spread,
    store,
)
from gpumaxconv._backends.tiling import (
    COUNT,
    FIELDS,
    OUT_KEY,
    OUT_STRIDE,
    PAIRED,
    SIGNAL,
    SIGNAL_STRIDE,
    START,
    WEIGHT_KEY,
    WEIGHT_STRIDE,
    WEIGHTS,
)
from gpumaxconv._encoding import INT_MAX
from gpumaxconv._types import Array

# With no more outputs in a row than this, lanes serve different weights, not different outputs.
NARROW = 24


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
    if axis[PAIRED]:
        return 0, 1
    position = axis[START] + first
    return larger(0, position - axis[SIGNAL] + 1), smaller(axis[WEIGHTS], position + count)


@helper
def _pad_window(window: Window, rows: int, columns: int, source: Any, y: Any, x: Any, nothing: Any) -> None:
    for row in range(rows):
        line, real = at(window.signal, row * window.pitch), window.top <= row < window.bottom
        _fill(line, window.left if real else columns, nothing)
        if real:
            first = at(source, row * y[SIGNAL_STRIDE] + window.left * x[SIGNAL_STRIDE])
            _copy(at(line, window.left), np.int64(1), first, x[SIGNAL_STRIDE], window.right - window.left)
            _fill(at(line, window.right), columns - window.right, nothing)


@kernel
def convolve_boxes(
    weights: Array,
    signal: Array,
    out: Array,
    indices: Array | None,
    axes: Array,
    sizes: tuple[int, ...],
    plus: bool,
    share: tuple[int, int, int, int],
    scratch: Array,
    integers: Array,
    stop: Array,
) -> None:
    """Compute a range of boxes from one split of the weights. scratch[0] holds "no pair"."""
    first_box, stop_box, split, splits = share
    box_y, box_x, chunk_y, chunk_x, folded, lanes, window_pitch = sizes
    leading = len(axes) - 2
    y, x = at(axes, leading * FIELDS), at(axes, (leading + 1) * FIELDS)
    nothing = scratch[0]
    best = at(scratch, 1)
    chunk = at(best, box_y * box_x)
    window = at(chunk, chunk_y * chunk_x + SLOTS)
    position = at(integers, 0)
    spans = at(position, leading)
    best_keys = at(spans, 4 * larger(chunk_y, chunk_x))
    tile_y, tile_x = (1, ROWS * lanes) if folded else (ROWS, lanes)
    boxes_y, boxes_x = parts(y[COUNT], box_y), parts(x[COUNT], box_x)

    for box in range(first_box, stop_box):
        rest, left = divide(box, boxes_x)
        rest, top = divide(rest, boxes_y)
        top, left = top * box_y, left * box_x
        height, width = smaller(box_y, y[COUNT] - top), smaller(box_x, x[COUNT] - left)
        padded_height, padded_width = parts(height, tile_y) * tile_y, parts(width, tile_x) * tile_x
        out_at = top * y[OUT_STRIDE] + left * x[OUT_STRIDE]
        out_key = (y[START] + top) * y[OUT_KEY] + (x[START] + left) * x[OUT_KEY]
        y_first, y_stop = _reach(y, top, height)
        x_first, x_stop = _reach(x, left, width)
        chunks_y, chunks_x = parts(y_stop - y_first, chunk_y), parts(x_stop - x_first, chunk_x)
        chunks = chunks_y * chunks_x
        for k in range(leading - 1, -1, -1):
            axis = at(axes, k * FIELDS)
            rest, position[k] = divide(rest, axis[COUNT])
            out_at += position[k] * axis[OUT_STRIDE]
            out_key += (axis[START] + position[k]) * axis[OUT_KEY]
            first, last = _reach(axis, position[k], np.int64(1))
            chunks *= last - first
        _fill(best, padded_height * box_x, nothing)
        if indices is not None:
            _fill(best_keys, padded_height * box_x, np.int64(INT_MAX // 2))

        for number in range(parts(chunks * split, splits), parts(chunks * (split + 1), splits)):
            if stop[0]:
                return
            # The chunk runs backwards from its last weight, and the window forwards from what that meets.
            rest, columns_from = divide(number, chunks_x)
            rest, rows_from = divide(rest, chunks_y)
            rows_from, columns_from = y_first + rows_from * chunk_y, x_first + columns_from * chunk_x
            rows, columns = smaller(chunk_y, y_stop - rows_from), smaller(chunk_x, x_stop - columns_from)
            last_y, last_x = rows_from + rows - 1, columns_from + columns - 1
            window_y, window_x = y[START] + top - last_y, x[START] + left - last_x
            weight_at = last_y * y[WEIGHT_STRIDE] + last_x * x[WEIGHT_STRIDE]
            signal_at = window_y * y[SIGNAL_STRIDE] + window_x * x[SIGNAL_STRIDE]
            key = last_y * y[WEIGHT_KEY] + last_x * x[WEIGHT_KEY]
            for k in range(leading - 1, -1, -1):
                axis = at(axes, k * FIELDS)
                weight = partner = position[k]
                if not axis[PAIRED]:
                    first, last = _reach(axis, position[k], np.int64(1))
                    rest, weight = divide(rest, last - first)
                    weight += first
                    partner += axis[START] - weight
                weight_at += weight * axis[WEIGHT_STRIDE]
                signal_at += partner * axis[SIGNAL_STRIDE]
                key += weight * axis[WEIGHT_KEY]

            for row in range(rows):
                source = at(weights, weight_at - row * y[WEIGHT_STRIDE])
                _copy(at(chunk, row * columns), np.int64(1), source, -x[WEIGHT_STRIDE], columns)
            window_rows, window_columns = padded_height + rows - 1, padded_width + columns - 1
            row_key, column_key = -y[WEIGHT_KEY], -x[WEIGHT_KEY]
            if folded:
                _fill(at(chunk, columns), np.int64(SLOTS), nothing)
                window_columns += lanes
                rows, columns, row_key = parts(columns, lanes), lanes, lanes * column_key
            narrow = folded != 0 and width <= NARROW and rows * columns >= SLOTS and indices is None
            if narrow:
                window_columns += SLOTS
            if not narrow and not trim_rows(chunk, rows, columns, nothing, spans):
                continue

            real_top, real_bottom = larger(0, -window_y), smaller(window_rows, y[SIGNAL] - window_y)
            real_left, real_right = larger(0, -window_x), smaller(window_columns, x[SIGNAL] - window_x)
            padded = Window(window, window_pitch, real_top, real_bottom, real_left, real_right)
            _pad_window(padded, window_rows, window_columns, at(signal, signal_at), y, x, nothing)
            if narrow:
                absorb_narrow(best, width, plus, chunk, rows * columns, window)
            else:
                outputs = Box(best, best_keys, height, width, box_x, lanes, folded != 0)
                reversed_weights = Chunk(chunk, rows, columns, spans, (key, row_key, column_key))
                absorb_tiles(outputs, plus, reversed_weights, padded, indices)

        for row in range(height):
            row_at = out_at + row * y[OUT_STRIDE]
            _copy(at(out, row_at), x[OUT_STRIDE], at(best, row * box_x), np.int64(1), width)
            if indices is not None:
                for column in range(width):
                    shift = out_key + row * y[OUT_KEY] + column * x[OUT_KEY]
                    indices[row_at + column * x[OUT_STRIDE]] = best_keys[row * box_x + column] + shift
