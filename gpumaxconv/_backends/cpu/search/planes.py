"""Fill in the upper levels of the search's pyramids. See ../../tables/pyramid.py."""

import itertools
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.cpu.jit import helper, kernel
from gpumaxconv._backends.cpu.pool import run_ranges
from gpumaxconv._backends.cpu.primitives import (
    LANES,
    PART,
    absolute,
    at,
    divide,
    greatest,
    larger,
    least,
    load_part,
    maximum,
    record,
    smaller,
    store,
    total,
    where,
)
from gpumaxconv._backends.tables.pyramid import (
    EXTENT,
    FAN,
    FIRST,
    LEAST_SCATTER,
    MAGNITUDE,
    RISE_GAIN,
    RUN,
    SIGNAL_SIDE,
    SMOOTH_GAIN,
    STAYS_LEVEL,
    STRIDE,
    TURNS,
    WEIGHT_SIDE,
    WIDTH,
    Layout,
    Search,
    Tables,
)
from gpumaxconv._core.types import Array

_PART_SECONDS, _WIDENING_SECONDS = 5e-8, 3e-9
_NODE_AXIS = np.dtype(
    [(name, np.int64) for name in ["first", "extent", "stride", "child_stride"]]
    + [("width", float), ("reach", float)]
)


class _Level(NamedTuple):
    """A node's children, a part at a time. A window has 2 * fan - 1 child windows on each axis."""

    axes: Array  # Records of _NODE_AXIS. `reach` is a child's, from its centre.
    base: int
    child_base: int
    offsets: Array  # [part, slot]: consecutive in each RUN.
    used: Array  # [part, slot]: 1 or 0.
    distances: Array  # [axis, part, slot]: from the node's centre.


@lru_cache(maxsize=32)
def _level(layout: Layout, level: int, side: int) -> _Level:
    nodes, below = layout.levels[level], layout.levels[level - 1]
    fan = nodes[:, FAN]
    spans = fan if side == WEIGHT_SIDE else 2 * fan - 1
    run_starts = itertools.product(*map(range, spans[:-1].tolist()), range(0, spans[-1], RUN))
    places = np.repeat(np.array(list(run_starts)), RUN, axis=0)
    places[:, -1] += np.arange(len(places)) % RUN
    used = places[:, -1] < spans[-1]
    padding = -len(places) % PART
    places, used = np.pad(places, [(0, padding), (0, 0)]), np.pad(used, (0, padding))
    child_widths = below[:, WIDTH]
    reach = (child_widths - 1) / 2 if side == WEIGHT_SIDE else child_widths - 1
    columns = (
        nodes[:, FIRST + side],
        nodes[:, EXTENT + side],
        nodes[:, STRIDE + side],
        fan * below[:, STRIDE + side],
    )
    return _Level(
        axes=np.array(list(zip(*columns, nodes[:, WIDTH], reach, strict=True)), _NODE_AXIS),
        base=int(layout.bases[level, side]),
        child_base=int(layout.bases[level - 1, side]),
        offsets=places @ below[:, STRIDE + side],
        used=used.astype(np.float64),
        distances=np.ascontiguousarray(((places - (spans - 1) / 2) * child_widths).T),
    )


@helper
def _fit_slope(heights: Any, child_slopes: Any, level: _Level, axis: int, mean: float, count: float) -> float:
    """By least squares, or from the children's own slopes if they do not spread along this axis."""
    distances = at(level.distances, axis * len(level.used))
    moment = scatter = covariance = inherited = 0.0
    for first in range(0, len(level.used), PART):
        child_heights = load_part(heights, first, LANES)
        x = where(child_heights > -np.inf, load_part(distances, first, LANES), 0.0)
        moment += total(x)
        scatter += total(x * x)
        covariance += total(x * where(child_heights > -np.inf, child_heights - mean, 0.0))
    scatter -= moment * moment / count
    if scatter > LEAST_SCATTER:
        return covariance / scatter
    if record(level.axes, axis).reach > 0:
        for first in range(0, len(level.used), PART):
            is_present = load_part(heights, first, LANES) > -np.inf
            inherited += total(where(is_present, load_part(child_slopes, 0, at(level.offsets, first)), 0.0))
    return inherited / count


@helper
def _clearance(
    heights: Any, child_slopes: Any, slopes: Any, upper: int, level: _Level, scale: float
) -> float:
    """How high a plane with `scale` times the node's slopes must stand to clear every child.

    What it takes to clear each is written after the heights.
    """
    highest = -np.inf
    for first in range(0, len(level.used), PART):
        lifted = load_part(heights, first, LANES)
        for axis in range(len(level.axes)):
            slope, reach = scale * slopes[axis * upper], record(level.axes, axis).reach
            lifted = lifted - slope * load_part(level.distances, axis * len(level.used) + first, LANES)
            if reach > 0:
                mismatch = load_part(child_slopes, axis * upper, at(level.offsets, first)) - slope
                lifted = lifted + absolute(mismatch) * reach
        store(heights, len(level.used) + first, LANES, lifted)
        highest = larger(highest, greatest(lifted))
    return highest


@helper
def _turn(lifts: Any, level: _Level, axis: int) -> float:
    """The further slope that levels the highest child of each half of the node. The lifts follow it."""
    distances = at(level.distances, axis * len(level.used))
    low_top = high_top = low_place = -np.inf
    high_place = np.inf
    for first in range(0, len(level.used), PART):
        x, part = load_part(distances, first, LANES), load_part(lifts, first, LANES)
        low_top = larger(low_top, greatest(where(x < 0.0, part, -np.inf)))
        high_top = larger(high_top, greatest(where(x > 0.0, part, -np.inf)))
    if smaller(low_top, high_top) == -np.inf:
        return 0.0
    for first in range(0, len(level.used), PART):
        x, part = load_part(distances, first, LANES), load_part(lifts, first, LANES)
        low_place = larger(low_place, greatest(where((x < 0.0) & (part == low_top), x, -np.inf)))
        high_place = smaller(high_place, least(where((x > 0.0) & (part == high_top), x, np.inf)))
    slope = (high_top - low_top) / (high_place - low_place)
    for first in range(0, len(level.used), PART):
        store(
            lifts, first, LANES, load_part(lifts, first, LANES) - slope * load_part(distances, first, LANES)
        )
    return slope


@helper
def _fit_plane(
    heights: Any, child_slopes: Any, slopes: Any, upper: int, level: _Level, magnitude: float
) -> float:
    """Set the node's slopes, and return its height."""
    count = mean = 0.0
    for first in range(0, len(level.used), PART):
        child_heights = load_part(heights, first, LANES)
        count += total(where(child_heights > -np.inf, load_part(level.used, first, LANES), 0.0))
        mean += total(where(child_heights > -np.inf, child_heights, 0.0))
    mean /= count
    for axis in range(len(level.axes)):
        fitted = _fit_slope(heights, at(child_slopes, axis * upper), level, axis, mean, count)
        # Any slope gives a true bound, but a wild one would outgrow the slack. NaN fails too.
        slopes[axis * upper] = fitted if abs(fitted) * record(level.axes, axis).width <= magnitude else 0.0
    flat = _clearance(heights, child_slopes, slopes, upper, level, 0.0)
    sloped = _clearance(heights, child_slopes, slopes, upper, level, 1.0)
    if flat - sloped > SMOOTH_GAIN * larger(flat - mean, 0.0):
        return sloped
    if sloped > flat:
        for axis in range(len(level.axes)):
            slopes[axis * upper] = 0.0
        _clearance(heights, child_slopes, slopes, upper, level, 0.0)
    rise = 0.0
    for _ in range(TURNS):
        rise = 0.0
        for axis in range(len(level.axes)):
            slopes[axis * upper] += _turn(at(heights, len(level.used)), level, axis)
            rise += abs(slopes[axis * upper]) * record(level.axes, axis).width
    sloped = _clearance(heights, child_slopes, slopes, upper, level, 1.0)
    if rise <= magnitude and flat - sloped > RISE_GAIN * rise:
        return sloped
    for axis in range(len(level.axes)):
        slopes[axis * upper] = 0.0
    return flat


@kernel
def _fit_nodes(
    tables: Tables, level: _Level, limits: Array, nothing: Any, heights: Array, share: Any
) -> None:
    size, (_, rank, upper) = tables.top.shape[1], tables.slopes.shape
    for number in range(share[0], share[1]):
        node, children, item = level.base, level.child_base, number
        for axis in range(rank - 1, -1, -1):
            node_axis = record(level.axes, axis)
            item, place = divide(item, node_axis.extent)
            node += (node_axis.first + place) * node_axis.stride
            children += (node_axis.first + place) * node_axis.child_stride
        tops, scores = at(tables.top, item * size), at(tables.height, item * size)
        top, height = nothing, -np.inf
        for first in range(0, len(level.used), PART):
            rows, is_used = at(level.offsets, first), load_part(level.used, first, LANES) > 0.0
            top = larger(top, greatest(where(is_used, load_part(tops, children, rows), nothing)))
            part = where(is_used, load_part(scores, children, rows), -np.inf)
            store(heights, first, LANES, part)
            height = larger(height, greatest(part))
        item_limits = at(limits, item * limits.shape[1])
        if height > -np.inf and not item_limits[STAYS_LEVEL]:
            slopes = at(tables.slopes, item * rank * upper)
            magnitude = item_limits[MAGNITUDE]
            height = _fit_plane(
                at(heights, 0), at(slopes, children), at(slopes, node), upper, level, magnitude
            )
        tops[node], scores[node] = top, height


def _fit_level(search: Search, number: int, side: int) -> None:
    level, tables = _level(search.layout, number, side), (search.weights, search.signal)[side]
    count = len(tables.top) * search.layout.node_count(number, side)

    def task(first: int, stop: int) -> None:
        _fit_nodes(tables, level, search.limits, search.nothing, np.empty(2 * len(level.used)), (first, stop))

    run_ranges(task, count, count * len(level.used) / PART * _PART_SECONDS)


@kernel
def _widen(
    top: Array, maxima: Array, maxima_stride: int, upper: int, distances: Array, first: int, stop: int
) -> None:
    """For each distance in turn: values[i] = max(values[i], values[i + distance])."""
    count = top.shape[1] - upper
    for item in range(first, stop):
        source, target = at(top, item * top.shape[1] + upper), at(maxima, item * maxima_stride)
        for turn in range(len(distances)):
            distance, x = at(distances, turn)[0], 0
            while x + distance + PART <= count:
                store(
                    target,
                    x,
                    LANES,
                    maximum(load_part(source, x, LANES), load_part(source, x + distance, LANES)),
                )
                x += PART
            for rest in range(x, count):
                target[rest] = larger(source[rest], source[smaller(rest + distance, count - 1)])
            source = target


def fit_pyramids(search: Search) -> None:
    layout, top = search.layout, search.signal.top
    for level, side in itertools.product(range(1, len(layout.levels) - 1), (WEIGHT_SIDE, SIGNAL_SIDE)):
        _fit_level(search, level, side)
    upper, distances = layout.stores[SIGNAL_SIDE].upper, np.array(layout.tile_doublings or [0], np.int64)

    def task(first: int, stop: int) -> None:
        _widen(top, *search.maxima, upper, distances, first, stop)

    run_ranges(task, len(top), top.size * _WIDENING_SECONDS)
