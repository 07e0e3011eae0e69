"""The passes of a distance transform on the CPU. See ../tables/distances.py."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.cpu.jit import as_input, deferred_kernel, helper
from gpumaxconv._backends.cpu.pool import run_ranges
from gpumaxconv._backends.cpu.primitives import (
    LANES,
    at,
    copy,
    divide,
    filled_like,
    greatest,
    larger,
    least,
    load_row,
    maximum,
    minimum,
    parts,
    smaller,
    store,
    where,
)
from gpumaxconv._backends.plain import distances as plain
from gpumaxconv._backends.tables.distances import CONE, GROUP, MASK, MOST_TRIED, Lines
from gpumaxconv._core.machine import worker_count
from gpumaxconv._core.types import Array

_SCANNED_COLUMNS = 1024  # Side by side, so that each row of them is a long run in memory.
_COPIED_COLUMNS = 8  # A cache line of them.
_SCAN_SECONDS, _ENVELOPE_SECONDS = 3e-9, 1e-8

_FARTHEST = MOST_TRIED + GROUP  # From a source that is tried.

_build_envelope, _scan_cones = helper(plain.build_envelope), helper(plain.scan_cones)
_tried_reach = helper(plain.tried_reach)


_GAPS, _NO_DISTANCES = np.arange(-_FARTHEST, _FARTHEST + 1), np.empty(0)


class _Scratch(NamedTuple):
    copies: Array  # [column, position]
    heights: Array  # With room for whole groups, and for one more.
    distances: Array  # For each gap from -_FARTHEST on.
    positions: Array  # [3, position]: the vertices, their starts, and each entry's nearest.


@helper
def _finish(squares: Any, count: int, scale: float) -> None:
    if scale > 0:
        for x in range(count):
            squares[x] = math.sqrt(squares[x]) * scale


@helper
def _columns(lines: Lines, number: int, most: int) -> tuple[int, int]:
    """Where a group of neighbouring lines starts, and how many it has."""
    _, length, inner = lines.shape
    row, group = divide(number, parts(inner, most))
    return row * length * inner + group * most, smaller(most, inner - group * most)


@deferred_kernel
def _scan(image: Array, lines: Lines, scratch: Array, first: int, stop: int) -> None:
    _, length, inner = lines.shape
    gaps = at(scratch, 0)
    for number in range(first, stop):
        start, count = _columns(lines, number, len(scratch))
        for k in range(count):
            gaps[k] = np.inf
        for x in range(length):
            pixels, squares = at(image, start + x * inner), at(lines.squares, start + x * inner)
            for k in range(count):
                gaps[k] = gaps[k] + 1 if pixels[k] != 0 else 0.0
            for k in range(count):
                squares[k] = gaps[k]
        for k in range(count):
            gaps[k] = np.inf
        for x in range(length - 1, -1, -1):
            squares = at(lines.squares, start + x * inner)
            for k in range(count):
                gaps[k] = gaps[k] + 1 if squares[k] > 0 else 0.0
            if lines.indices.size:
                indices = at(lines.indices, start + x * inner)
                for k in range(count):
                    nearest = x - squares[k] if squares[k] <= gaps[k] else x + gaps[k]
                    indices[k] = nearest if nearest > -np.inf else -1.0
            for k in range(count):
                gap = lines.spacing * smaller(squares[k], gaps[k])
                squares[k] = gap * gap
            _finish(squares, count, lines.scale)


@helper
def _lower_run(squares: Any, first: int, stop: int, lines: Lines, scratch: _Scratch) -> None:
    """Replace a run of a line by its lower envelope, and note each entry's nearest."""
    size, spacing, weight = lines.shape[1], lines.spacing, lines.weight
    vertices, starts, heights = at(scratch.positions, 0), at(scratch.positions, size), at(scratch.heights, 0)
    nearest, squares = at(scratch.positions, 2 * size + first), at(squares, first)
    top = _build_envelope(squares, stop - first, weight * spacing * spacing, vertices, heights, starts)
    if top < 0:
        for x in range(stop - first):
            nearest[x] = -1
        return
    for x in range(stop - first - 1, -1, -1):
        top -= np.int64(x < starts[top])  # A branch would be mispredicted.
        gap = spacing * (x - vertices[top])
        squares[x] = heights[top] + weight * (gap * gap)
        nearest[x] = first + vertices[top]


@helper
def _lower_cones(costs: Any, length: int, weight: float, scratch: _Scratch) -> None:
    behind, ahead, nearest = (
        at(scratch.positions, 0),
        at(scratch.positions, length),
        at(scratch.positions, 2 * length),
    )
    sources = at(scratch.heights, 0)
    copy(sources, costs, length)
    _scan_cones(sources, length, weight, behind, ahead)
    for x in range(length):
        low, high = sources[behind[x]] + weight * (x - behind[x]), sources[ahead[x]] + weight * (ahead[x] - x)
        costs[x], nearest[x] = smaller(low, high), ahead[x] if high < low else behind[x]


@helper
def _spread_of(costs: Any, length: int) -> float:
    low = high = costs[0]
    if length >= GROUP:
        lows = highs = load_row(costs, length - GROUP, LANES)
        for x in range(0, length - GROUP, GROUP):
            lows, highs = minimum(lows, load_row(costs, x, LANES)), maximum(highs, load_row(costs, x, LANES))
        low, high = least(lows), greatest(highs)
    for x in range(length if length < GROUP else 0):
        low, high = smaller(low, costs[x]), larger(high, costs[x])
    return high - low


@helper
def _try_sources(costs: Any, length: int, reach: int, wants_sources: bool, scratch: _Scratch) -> None:
    found, nearest = at(scratch.heights, GROUP), at(scratch.positions, 2 * length)
    for first in range(0, length, GROUP):
        distances = at(scratch.distances, _FARTHEST + first)
        low, high = larger(first - reach, 0), smaller(first + GROUP + reach, length)
        best = costs[low] + load_row(distances, -low, LANES)
        if wants_sources:
            sources = filled_like(best, low)
            for source in range(low + 1, high):
                pairs = costs[source] + load_row(distances, -source, LANES)
                sources, best = where(pairs < best, source, sources), minimum(best, pairs)
            store(scratch.heights, 0, LANES, sources)
            for x in range(smaller(GROUP, length - first)):
                nearest[first + x] = scratch.heights[x]
        else:
            other = costs[high - 1] + load_row(distances, 1 - high, LANES)  # Two chains hide the latency.
            for source in range(low + 1, high - 1, 2):
                best = minimum(best, costs[source] + load_row(distances, -source, LANES))
                other = minimum(other, costs[source + 1] + load_row(distances, -source - 1, LANES))
            best = minimum(best, other)
        store(found, first, LANES, best)
    copy(costs, found, length)


@helper
def _lower_costs(costs: Any, lines: Lines, scratch: _Scratch) -> None:
    length = lines.shape[1]
    reach = _tried_reach(_spread_of(costs, length), length, lines.form, lines.weight)
    if reach >= 0:
        _try_sources(costs, length, reach, lines.indices.size > 0, scratch)
    elif lines.form == CONE:
        _lower_cones(costs, length, lines.weight, scratch)
    else:
        _lower_run(costs, 0, length, lines, scratch)


@helper
def _lower_mask(squares: Any, length: int, lines: Lines, scratch: _Scratch) -> None:
    """A zero hides all that lies beyond it, so only the runs between zeros need envelopes."""
    nearest, x = at(scratch.positions, 2 * length), 0
    while x < length:
        while x < length and squares[x] == 0:
            nearest[x] = x
            x += 1
        first = x
        while x < length and squares[x] != 0:
            x += 1
        if first < x:
            _lower_run(squares, larger(first - 1, 0), smaller(x + 1, length), lines, scratch)


@helper
def _follow_nearest(lines: Lines, start: int, scratch: _Scratch) -> None:
    _, length, inner = lines.shape
    kept, nearest = at(scratch.positions, 0), at(scratch.positions, 2 * length)
    for plane in range(lines.plane):
        earlier = at(lines.indices, plane * len(lines.squares) + start)
        for x in range(length):
            kept[x] = earlier[x * inner]
        for x in range(length):
            earlier[x * inner] = kept[nearest[x]] if nearest[x] >= 0 else -1
    latest = at(lines.indices, lines.plane * len(lines.squares) + start)
    for x in range(length):
        latest[x * inner] = nearest[x]


@deferred_kernel
def _envelopes(lines: Lines, scratch: _Scratch, first: int, stop: int) -> None:
    _, length, inner = lines.shape
    copies = at(scratch.copies, 0)
    for number in range(first, stop):
        start, count = _columns(lines, number, len(scratch.copies))
        squares = at(lines.squares, start)
        for x in range(length if inner > 1 else 0):
            for k in range(count):
                copies[k * length + x] = squares[x * inner + k]
        for k in range(count):
            line = at(copies, k * length) if inner > 1 else squares
            if lines.form == MASK:
                _lower_mask(line, length, lines, scratch)
            else:
                _lower_costs(line, lines, scratch)
            _finish(line, length, lines.scale)
            if lines.indices.size:
                _follow_nearest(lines, start + k, scratch)
        for x in range(length if inner > 1 else 0):
            for k in range(count):
                squares[x * inner + k] = copies[k * length + x]


def scan_lines(image: Array, lines: Lines) -> None:
    outer, _, inner = lines.shape
    columns = min(_SCANNED_COLUMNS, inner if outer > 1 else -(-inner // worker_count()))

    def task(first: int, stop: int) -> None:
        _scan(as_input(image), lines, np.empty(columns), first, stop)

    run_ranges(task, outer * -(-inner // columns), lines.squares.size * _SCAN_SECONDS)


def envelope_lines(lines: Lines, room: int) -> None:
    outer, length, inner = lines.shape
    columns = max(1, min(_COPIED_COLUMNS, inner, room // (2 * 8 * length * worker_count())))

    distances = _NO_DISTANCES if lines.form == MASK else plain.distances_of(_GAPS, lines)

    def task(first: int, stop: int) -> None:
        copies, heights = np.empty((columns, length if inner > 1 else 0)), np.empty(length + 2 * GROUP)
        scratch = _Scratch(copies, heights, distances, np.empty((3, length), np.int32))
        _envelopes(lines, scratch, first, stop)

    run_ranges(task, outer * -(-inner // columns), lines.squares.size * _ENVELOPE_SECONDS)


def measure_distances(image: Array, passes: Sequence[Lines], room: int) -> None:
    """A scan keeps the zeros, so this can start again if the second kernel is missing."""
    scan_lines(image, passes[0])
    for lines in passes[1:]:
        envelope_lines(lines, room)
