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
    gather,
    greatest,
    larger,
    least,
    load_row,
    maximum,
    minimum,
    parts,
    scatter,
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

_build_envelope, _tried_reach = helper(plain.build_envelope), helper(plain.tried_reach)

_GAPS, _NO_DISTANCES = np.arange(-_FARTHEST, _FARTHEST + 1), np.empty(0)


class _Scratch(NamedTuple):
    copies: Array  # [column, position]
    heights: Array  # With room for whole groups, and for one more.
    distances: Array  # For each gap from -_FARTHEST on.
    positions: Array  # [3, position]: the vertices, their starts, and each entry's nearest.


class _ConeScratch(NamedTuple):
    scans: Array  # [2, position * line, and room for a last row of lanes]: values and sources.
    offsets: Array  # [2, lane]: its line among those side by side, and where that starts.
    positions: Array  # [2, position]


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
    reach = _tried_reach(_spread_of(costs, length), length, lines.weight)
    if reach >= 0:
        _try_sources(costs, length, reach, lines.indices.size > 0, scratch)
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
def _follow_nearest(lines: Lines, start: int, nearest: Any, kept: Any) -> None:
    _, length, inner = lines.shape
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
                _follow_nearest(lines, start + k, at(scratch.positions, 2 * length), at(scratch.positions, 0))
        for x in range(length if inner > 1 else 0):
            for k in range(count):
                squares[x * inner + k] = copies[k * length + x]


@helper
def _lower_cones(lines: Lines, starts: Any, lanes: Any, count: int, scratch: Array) -> None:
    """Of lines side by side. It leaves their sources in the scratch's second row, as [position, line]."""
    (_, length, inner), weight = lines.shape, lines.weight
    behind, sources = at(scratch, 0), at(scratch, scratch.shape[1])
    cost = gather(lines.squares, starts)
    source = filled_like(cost, 0.0)
    for x in range(length):
        own = gather(at(lines.squares, x * inner), starts)
        is_new = own < cost + weight * (x - source)
        cost, source = where(is_new, own, cost), where(is_new, x, source)
        store(behind, x * count, LANES, cost + weight * (x - source))
        if lines.indices.size:
            store(sources, x * count, LANES, source)
    cost = filled_like(cost, np.inf)
    source = filled_like(cost, length)
    for x in range(length - 1, -1, -1):
        own = gather(at(lines.squares, x * inner), starts)
        is_kept = cost + weight * (source - x) < own
        cost, source = where(is_kept, cost, own), where(is_kept, source, x)
        low, high = gather(at(behind, x * count), lanes), cost + weight * (source - x)
        scatter(at(lines.squares, x * inner), starts, minimum(low, high))
        if lines.indices.size:
            nearest = at(sources, x * count)
            scatter(nearest, lanes, where(high < low, source, gather(nearest, lanes)))


@helper
def _each_lane(numbers: Any) -> Any:
    return numbers[0], numbers[1], numbers[2], numbers[3], numbers[4], numbers[5], numbers[6], numbers[7]


@deferred_kernel
def _cones(lines: Lines, side_by_side: int, scratch: _ConeScratch, first: int, stop: int) -> None:
    """Spare lanes repeat the last line."""
    outer, length, _ = lines.shape
    lanes, starts = at(scratch.offsets, 0), at(scratch.offsets, LANES)
    sources, nearest = at(scratch.scans, scratch.scans.shape[1]), at(scratch.positions, 0)
    for line in range(first * side_by_side, stop * side_by_side, side_by_side):
        count = smaller(side_by_side, outer * lines.shape[2] - line)
        for k in range(LANES):
            lanes[k] = smaller(k, count - 1)
            starts[k] = _columns(lines, line + lanes[k], 1)[0]
        _lower_cones(lines, _each_lane(starts), _each_lane(lanes), count, scratch.scans)
        for k in range(count if lines.indices.size else 0):
            for x in range(length):
                nearest[x] = sources[x * count + k]
            _follow_nearest(lines, starts[k], nearest, at(nearest, length))


def scan_lines(image: Array, lines: Lines) -> None:
    outer, _, inner = lines.shape
    columns = min(_SCANNED_COLUMNS, inner if outer > 1 else -(-inner // worker_count()))

    def task(first: int, stop: int) -> None:
        _scan(as_input(image), lines, np.empty(columns), first, stop)

    run_ranges(task, outer * -(-inner // columns), lines.squares.size * _SCAN_SECONDS)


def _cone_lines(lines: Lines, room: int) -> None:
    length = lines.shape[1]
    side_by_side = max(1, min(LANES, lines.total, room // (3 * 8 * length * worker_count())))

    def task(first: int, stop: int) -> None:
        scans, positions = np.empty((2, length * side_by_side + LANES)), np.empty((2, length), np.int32)
        scratch = _ConeScratch(scans, np.empty((2, LANES), np.int64), positions)
        _cones(lines, side_by_side, scratch, first, stop)

    run_ranges(task, -(-lines.total // side_by_side), lines.squares.size * _SCAN_SECONDS)


def envelope_lines(lines: Lines, room: int) -> None:
    if lines.form == CONE:
        _cone_lines(lines, room)
        return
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
