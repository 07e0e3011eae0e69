"""The direct method's register tiles: a box of outputs absorbs the pairs of a chunk and its window.

A tile is eight rows of a box, or, when folded, eight consecutive runs of one row.
"""

from typing import Any, NamedTuple

from gpumaxconv._backends.cpu.jit import helper
from gpumaxconv._backends.cpu.primitives import (
    LANES,
    REGISTER_BYTES,
    ROWS,
    SLOTS,
    absorb_bottom_rows,
    absorb_eight_rows,
    absorb_four_rows,
    absorb_row,
    absorb_top_rows,
    at,
    combine,
    divide,
    greatest,
    larger,
    load,
    load_like,
    load_registers,
    maximum,
    minimum,
    parts,
    rank_winners,
    smaller,
    spread,
    store,
    to_int64,
    where,
)

_RANK_BITS = 11  # Enough for a chunk's rows, and for its columns.
# A row's span: where its present weights begin and end, and then the same over the four rows from it on.
SPAN_FIELDS = 4
_FIRST, _STOP, _FOUR_FIRST, _FOUR_STOP = range(SPAN_FIELDS)


class Box(NamedTuple):
    values: Any
    keys: Any
    height: int
    width: int
    pitch: int
    lanes: int
    folded: bool


class Chunk(NamedTuple):
    weights: Any
    rows: int
    columns: int
    spans: Any  # As `trim_rows` leaves them.
    keys: tuple[int, int, int]  # Of the first weight, and their steps along a column and along a row.


class Window(NamedTuple):
    """The signal is present between these edges, and "no pair" outside them."""

    signal: Any
    pitch: int
    top: int
    bottom: int
    left: int
    right: int


@helper
def trim_rows(chunk: Any, rows: int, columns: int, nothing: Any, spans: Any) -> bool:
    """Note where present weights begin and end in each row, and in the four from it on. False if nowhere."""
    found = False
    for row in range(rows - 1, -1, -1):
        line = at(chunk, row * columns)
        span = at(spans, SPAN_FIELDS * row)
        first, stop = 0, columns
        while first < stop and line[first] == nothing:
            first += 1
        while first < stop and line[stop - 1] == nothing:
            stop -= 1
        found |= first < stop
        span[_FIRST] = first
        span[_STOP] = stop if first < stop else 0
        if row + 4 <= rows:
            second, third, fourth = (
                at(span, SPAN_FIELDS),
                at(span, 2 * SPAN_FIELDS),
                at(span, 3 * SPAN_FIELDS),
            )
            span[_FOUR_FIRST] = smaller(
                smaller(first, second[_FIRST]), smaller(third[_FIRST], fourth[_FIRST])
            )
            span[_FOUR_STOP] = larger(larger(span[_STOP], second[_STOP]), larger(third[_STOP], fourth[_STOP]))
    return found


@helper
def absorb_narrow(best: Any, width: int, plus: bool, chunk: Any, count: int, window: Any) -> None:
    for output in range(width):
        tile = spread(best[output])
        for i in range(0, count, SLOTS):
            tile = maximum(tile, combine(plus, load(chunk, i, LANES), load(window, output + i, LANES)))
        best[output] = greatest(tile)


@helper
def keep_better(best: Any, keys: Any, pairs: Any, key: Any) -> tuple[Any, Any]:
    """Absorb a tile of pairs, with one key or a tile of them. The lower key wins a tie."""
    better = (pairs > best) | ((pairs == best) & (key < keys))
    return maximum(best, pairs), where(better, key, keys)


@helper
def _absorb_values(
    tile: Any, plus: bool, chunk: Chunk, corner: Any, pitch: int, reach: Any, edges: Any
) -> Any:
    """The window is present from line edges[0] to edges[1] below the corner."""
    row, row_stop, column_first, column_stop = reach
    while row + 4 <= row_stop:
        span = at(chunk.spans, SPAN_FIELDS * row)
        next_span = at(span, 4 * SPAN_FIELDS)
        first, stop = larger(span[_FOUR_FIRST], column_first), smaller(span[_FOUR_STOP], column_stop)
        weights, signal = at(chunk.weights, row * chunk.columns + first), at(corner, row * pitch + first)
        if (
            REGISTER_BYTES == 64  # Only AVX-512 has the registers for eight rows.
            and row + 8 <= row_stop
            and next_span[_FOUR_FIRST] == span[_FOUR_FIRST]
            and next_span[_FOUR_STOP] == span[_FOUR_STOP]
        ):
            if row + 7 <= edges[0]:
                tile = absorb_top_rows(tile, plus, weights, chunk.columns, signal, pitch, stop - first)
            elif row + 8 >= edges[1]:
                tile = absorb_bottom_rows(tile, plus, weights, chunk.columns, signal, pitch, stop - first)
            else:
                tile = absorb_eight_rows(tile, plus, weights, chunk.columns, signal, pitch, stop - first)
            row += 8
        else:
            tile = absorb_four_rows(tile, plus, weights, chunk.columns, signal, pitch, stop - first)
            row += 4
    while row < row_stop:
        span = at(chunk.spans, SPAN_FIELDS * row)
        first, stop = larger(span[_FIRST], column_first), smaller(span[_STOP], column_stop)
        weights, signal = at(chunk.weights, row * chunk.columns + first), at(corner, row * pitch + first)
        tile = absorb_row(tile, plus, weights, chunk.columns, signal, pitch, stop - first)
        row += 1
    return tile


@helper
def _rank_steps(chunk: Chunk) -> tuple[int, int]:
    """Along a column and along a row. Ranks order a chunk's weights as their keys do, but fit in float32."""
    _, row_key, column_key = chunk.keys
    rows_lead = abs(row_key) >= abs(column_key)
    row_step, column_step = (1 << _RANK_BITS, 1) if rows_lead else (1, 1 << _RANK_BITS)
    return -row_step if row_key < 0 else row_step, -column_step if column_key < 0 else column_step


@helper
def _winning_keys(best: Any, plus: bool, chunk: Chunk, corner: Any, pitch: int, reach: Any) -> Any:
    """The lowest key among the chunk's pairs that equal `best`."""
    key, row_key, column_key = chunk.keys
    row_step, column_step = _rank_steps(chunk)
    row_first, row_stop, column_first, column_stop = reach
    # Ranks count from the corner of the chunk that has the lowest key.
    top = chunk.rows - 1 if row_key < 0 else 0
    left = chunk.columns - 1 if column_key < 0 else 0
    # A tile like `best`, filled with a rank above all others.
    ranks = where(best == best, 1 << (2 * _RANK_BITS), best)
    for row in range(row_first, row_stop):
        span = at(chunk.spans, SPAN_FIELDS * row)
        first, stop = larger(column_first, span[_FIRST]), smaller(column_stop, span[_STOP])
        weights, signal = at(chunk.weights, row * chunk.columns + first), at(corner, row * pitch + first)
        rank = (row - top) * row_step + (first - left) * column_step
        ranks = rank_winners(ranks, best, plus, weights, signal, pitch, stop - first, rank, column_step)
    found = to_int64(ranks)
    major, minor = found >> _RANK_BITS, found & ((1 << _RANK_BITS) - 1)
    major_key = larger(abs(row_key), abs(column_key))
    minor_key = smaller(abs(row_key), abs(column_key))
    lowest_key = key + top * row_key + left * column_key
    return major * major_key + minor * minor_key + lowest_key


@helper
def absorb_tiles(box: Box, plus: bool, chunk: Chunk, window: Window, nothing: Any, indices: Any) -> None:
    """Keys are kept unless `indices` is None. They take a second pass, and only where the chunk counts."""
    lanes = box.lanes
    tile_y, tile_x = (1, ROWS * lanes) if box.folded else (ROWS, lanes)
    pitch, box_pitch = (lanes, lanes) if box.folded else (window.pitch, box.pitch)
    for i in range(0, box.height, tile_y):
        for j in range(0, box.width, tile_x):
            # The rows and columns of the chunk that bring any of the tile a present pair.
            first, stop = larger(0, window.left - j - tile_x + 1), larger(0, window.right - j)
            if box.folded:
                reach = divide(first, lanes)[0], smaller(chunk.rows, parts(stop, lanes)), 0, lanes
                edges = 0, chunk.rows + ROWS
            else:
                edges = window.top - i, window.bottom - i
                reach = larger(0, edges[0] - tile_y + 1), smaller(chunk.rows, edges[1]), first, stop
            corner = at(window.signal, i * window.pitch + j)
            place = i * box.pitch + j
            tile = load_registers(box.values, place, box_pitch)
            if indices is None:
                tile = _absorb_values(tile, plus, chunk, corner, pitch, reach, edges)
            else:
                chunk_best = _absorb_values(minimum(tile, nothing), plus, chunk, corner, pitch, reach, edges)
                if greatest(where(chunk_best >= tile, chunk_best, nothing)) > nothing:
                    found = _winning_keys(chunk_best, plus, chunk, corner, pitch, reach)
                    tile, keys = keep_better(
                        tile, load_like(tile, box.keys, place, box_pitch), chunk_best, found
                    )
                    store(box.keys, place, box_pitch, keys)
            store(box.values, place, box_pitch, tile)
