"""The direct method's kernel: register tiles over cache-sized copies of both operands.

A *box* of outputs meets a *chunk* of weights in a *window* of the signal. The chunk is copied reversed
and the window is padded with "no pair", so the inner loop is a correlation without bounds checks.
A tile is eight rows of a box, or, when folded, eight consecutive stretches of one row.
"""

from typing import Any

import numpy as np

from gpumaxconv._backends.cpu.jit import helper, kernel
from gpumaxconv._backends.cpu.llvm.inner_loop import absorb_eight_rows, absorb_four_rows, absorb_row
from gpumaxconv._backends.cpu.llvm.scalars import at, copy, divide, larger, parts, smaller
from gpumaxconv._backends.cpu.llvm.tiles import (
    LANES,
    REGISTER_BYTES,
    ROWS,
    SLOTS,
    combine,
    greatest,
    load,
    load_like,
    load_registers,
    maximum,
    reverse,
    spread,
    store,
    where,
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
def _trim_rows(chunk: Any, rows: int, columns: int, nothing: Any, spans: Any) -> bool:
    """Note where real weights begin and end in each row, and in the four from it on. False if nowhere."""
    found = False
    for row in range(rows - 1, -1, -1):
        line, span = at(chunk, row * columns), at(spans, 4 * row)
        first, stop = 0, columns
        while first < stop and line[first] == nothing:
            first += 1
        while first < stop and line[stop - 1] == nothing:
            stop -= 1
        found |= first < stop
        span[0], span[1] = first, stop if first < stop else 0
        if row + 4 <= rows:
            span[2] = smaller(smaller(span[0], span[4]), smaller(span[8], span[12]))
            span[3] = larger(larger(span[1], span[5]), larger(span[9], span[13]))
    return found


@helper
def _absorb_values(
    tile: Any, plus: bool, chunk: Any, columns: int, spans: Any, window: Any, pitch: int, reach: Any
) -> Any:
    row, row_stop, column_first, column_stop = reach
    while row + 4 <= row_stop:
        first, stop = larger(spans[4 * row + 2], column_first), smaller(spans[4 * row + 3], column_stop)
        weights, signal = at(chunk, row * columns + first), at(window, row * pitch + first)
        deep = REGISTER_BYTES == 64 and row + 8 <= row_stop
        if deep and spans[4 * row + 18] == spans[4 * row + 2] and spans[4 * row + 19] == spans[4 * row + 3]:
            tile = absorb_eight_rows(tile, plus, weights, columns, signal, pitch, stop - first)
            row += 8
        else:
            tile = absorb_four_rows(tile, plus, weights, columns, signal, pitch, stop - first)
            row += 4
    while row < row_stop:
        first, stop = larger(spans[4 * row], column_first), smaller(spans[4 * row + 1], column_stop)
        weights, signal = at(chunk, row * columns + first), at(window, row * pitch + first)
        tile = absorb_row(tile, plus, weights, columns, signal, pitch, stop - first)
        row += 1
    return tile


@helper
def _absorb_narrow(best: Any, width: int, plus: bool, chunk: Any, count: int, window: Any) -> None:
    for output in range(width):
        tile = spread(best[output])
        for i in range(0, count, SLOTS):
            tile = maximum(tile, combine(plus, load(chunk, i, LANES), load(window, output + i, LANES)))
        best[output] = greatest(tile)


@helper
def keep_better(best: Any, keys: Any, pairs: Any, key: int) -> tuple[Any, Any]:
    """Absorb a tile of pairs that share `key`. The lower key wins a tie."""
    better = (pairs > best) | ((pairs == best) & (key < keys))
    return maximum(best, pairs), where(better, key, keys)


@helper
def _absorb_with_keys(
    tile: Any, keys: Any, plus: bool, source_rows: Any, window: Any, pitch: int, reach: Any
) -> tuple[Any, Any]:
    chunk, columns, spans, key, row_key, column_key = source_rows
    for row in range(reach[0], reach[1]):
        for column in range(larger(reach[2], spans[4 * row]), smaller(reach[3], spans[4 * row + 1])):
            partners = load_registers(window, row * pitch + column, pitch)
            pairs = combine(plus, chunk[row * columns + column], partners)
            tile, keys = keep_better(tile, keys, pairs, key + row * row_key + column * column_key)
    return tile, keys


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
    pitch, best_pitch = (lanes, lanes) if folded else (window_pitch, box_x)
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
            if not narrow and not _trim_rows(chunk, rows, columns, nothing, spans):
                continue

            real_top, real_bottom = larger(0, -window_y), smaller(window_rows, y[SIGNAL] - window_y)
            real_left, real_right = larger(0, -window_x), smaller(window_columns, x[SIGNAL] - window_x)
            for row in range(window_rows):
                line = at(window, row * window_pitch)
                real = real_top <= row < real_bottom
                _fill(line, real_left if real else window_columns, nothing)
                if real:
                    stride = x[SIGNAL_STRIDE]
                    source = at(signal, signal_at + row * y[SIGNAL_STRIDE] + real_left * stride)
                    _copy(at(line, real_left), np.int64(1), source, stride, real_right - real_left)
                    _fill(at(line, real_right), window_columns - real_right, nothing)

            if narrow:
                _absorb_narrow(best, width, plus, chunk, rows * columns, window)
                continue
            for i in range(0, height, tile_y):
                for j in range(0, width, tile_x):
                    first, last = larger(0, real_left - j - tile_x + 1), real_right - j
                    if folded:
                        reach = (
                            divide(first, lanes)[0],
                            smaller(rows, parts(larger(last, 0), lanes)),
                            0,
                            lanes,
                        )
                    else:
                        reach = (
                            larger(0, real_top - i - tile_y + 1),
                            smaller(rows, real_bottom - i),
                            first,
                            last,
                        )
                    corner = at(window, i * window_pitch + j)
                    tile = load_registers(best, i * box_x + j, best_pitch)
                    if indices is None:
                        tile = _absorb_values(tile, plus, chunk, columns, spans, corner, pitch, reach)
                    else:
                        keys = load_like(tile, best_keys, i * box_x + j, best_pitch)
                        source_rows = chunk, columns, spans, key, row_key, column_key
                        tile, keys = _absorb_with_keys(tile, keys, plus, source_rows, corner, pitch, reach)
                        store(best_keys, i * box_x + j, best_pitch, keys)
                    store(best, i * box_x + j, best_pitch, tile)

        for row in range(height):
            row_at = out_at + row * y[OUT_STRIDE]
            _copy(at(out, row_at), x[OUT_STRIDE], at(best, row * box_x), np.int64(1), width)
            if indices is not None:
                for column in range(width):
                    shift = out_key + row * y[OUT_KEY] + column * x[OUT_KEY]
                    indices[row_at + column * x[OUT_STRIDE]] = best_keys[row * box_x + column] + shift
