"""Fill in the upper levels of the search's pyramids. See ../pyramid.py."""

import itertools
from functools import lru_cache
from typing import Any

import numpy as np

from gpumaxconv._backends.cpu.jit import helper, kernel
from gpumaxconv._backends.cpu.llvm.scalars import at, count_bits, divide, larger
from gpumaxconv._backends.cpu.llvm.tiles import (
    LANES,
    SLOTS,
    absolute,
    greatest,
    load,
    maximum,
    spread,
    store,
    to_bits,
    to_mask,
    total,
    where,
)
from gpumaxconv._backends.cpu.pool import run_ranges
from gpumaxconv._backends.pyramid import (
    EXTENT,
    FAN,
    FIRST,
    MAGNITUDE,
    SIGNAL_SIDE,
    SLOPE_GAIN,
    STRIDE,
    WIDTH,
    Layout,
    Search,
    Tables,
)
from gpumaxconv._core.types import Array


@lru_cache(maxsize=32)
def _groups(layout: Layout, level: int, side: int) -> tuple[Array, Array, Array]:
    """A node's children, a tile at a time: each tile's offset, its used slots and their distances.

    A window spans 2 * fan - 1 child windows on each axis, so it needs up to two tiles per axis.
    """
    fan, below, slots = layout.levels[level, :, FAN], layout.levels[level - 1], layout.slots
    shifts = np.array(list(itertools.product(*((0, f) if side and f > 1 else (0,) for f in fan.tolist()))))
    places = slots.places[level] + shifts[:, :, None]
    last = ((1 + side) * (fan - 1))[:, None]
    used = (places <= last).all(axis=1) & (slots.used[level] == 1)
    bits = np.packbits(used, axis=1, bitorder="little").view("<i8").astype(np.int64).ravel()
    return shifts @ below[:, STRIDE + side], bits, (places - last / 2) * below[:, WIDTH, None]


@helper
def _greatest_height(
    tables: Tables, children: int, groups: Any, rows: Any, reach: Array, slope: Any, scale: float
) -> float:
    """How high a plane of `scale` times `slope` must stand to clear every child."""
    offsets, used, distances = groups
    highest = spread(-np.inf)
    for group in range(len(offsets)):
        heights = load(tables.height, children + offsets[group], rows)
        for axis in range(len(reach)):
            tried = scale * slope[axis * tables.slopes.shape[1]]
            heights = heights - tried * load(distances, (group * len(reach) + axis) * SLOTS, LANES)
            if reach[axis] > 0:
                own = load(tables.slopes, axis * tables.slopes.shape[1] + children + offsets[group], rows)
                heights = heights + absolute(own - tried) * reach[axis]
        highest = maximum(highest, where(to_mask(used[group]), heights, -np.inf))
    return greatest(highest)


@kernel
def _fit_nodes(
    tables: Tables,
    levels: Array,
    bases: Array,
    side: int,
    groups: tuple[Array, Array, Array],
    rows: Array,
    reach: Array,
    magnitude: float,
    first: int,
    stop: int,
) -> None:
    """Fit a range of the nodes of levels[1] to their children in levels[0], which reach this far."""
    offsets, used, distances = groups
    rank, upper = tables.slopes.shape
    for number in range(first, stop):
        node, children, rest = bases[1, side], bases[0, side], number
        for axis in range(rank - 1, -1, -1):
            rest, place = divide(rest, levels[1, axis, EXTENT + side])
            place += levels[1, axis, FIRST + side]
            node += place * levels[1, axis, STRIDE + side]
            children += place * levels[1, axis, FAN] * levels[0, axis, STRIDE + side]

        top, sums, count = spread(tables.top[node]), spread(0.0), 0
        for group in range(len(offsets)):
            heights = load(tables.height, children + offsets[group], rows)
            real = to_mask(used[group]) & (heights > -np.inf)
            top = where(real, maximum(top, load(tables.top, children + offsets[group], rows)), top)
            sums = sums + where(real, heights, 0.0)
            count += count_bits(to_bits(real))
        if count == 0:
            continue
        tables.top[node] = greatest(top)
        mean, slope = total(sums) / count, at(tables.slopes, node)

        for axis in range(rank):
            x = xx = xy = inherited = spread(0.0)
            for group in range(len(offsets)):
                heights = load(tables.height, children + offsets[group], rows)
                real = to_mask(used[group]) & (heights > -np.inf)
                distance = where(real, load(distances, (group * rank + axis) * SLOTS, LANES), 0.0)
                x, xx = x + distance, xx + distance * distance
                xy = xy + distance * where(real, heights - mean, 0.0)
                if reach[axis] > 0:
                    own = load(tables.slopes, axis * upper + children + offsets[group], rows)
                    inherited = inherited + where(real, own, 0.0)
            moment = total(x)
            scatter = total(xx) - moment * moment / count
            fitted = total(xy) / scatter if scatter > 0.25 else total(inherited) / count
            # Any slope gives a true bound, but a wild one would outgrow the slack. NaN fails too.
            slope[axis * upper] = fitted if abs(fitted) * levels[1, axis, WIDTH] <= magnitude else 0.0

        flat = sloped = 0.0
        for scale in 0.0, 1.0:
            flat, sloped = sloped, _greatest_height(tables, children, groups, rows, reach, slope, scale)
        if flat - sloped > SLOPE_GAIN * larger(flat - mean, 0.0):
            tables.height[node] = sloped
        else:
            tables.height[node] = flat
            for axis in range(rank):
                slope[axis * upper] = 0.0


def _fit_level(search: Search, level: int, side: int) -> None:
    layout, tables = search.layout, (search.weights, search.signal)[side]
    both = slice(level - 1, level + 1)
    groups = _groups(layout, level, side)
    reach = (layout.levels[level - 1, :, WIDTH] - 1) * (1 + side) / 2
    arguments = tables, layout.levels[both], layout.bases[both], side, groups
    rows = (layout.slots.weight_offsets, layout.slots.signal_offsets)[side][level]
    count = layout.node_count(level, side)

    def task(first: int, stop: int) -> None:
        _fit_nodes(*arguments, rows, reach, search.limits[MAGNITUDE], first, stop)

    run_ranges(task, count, count * len(groups[0]) * 3e-7)


@kernel
def _widen(values: Array, distances: Array) -> None:
    """In place, for each distance in turn: values[i] = max(values[i], values[i + distance])."""
    for distance in distances:
        count = values.size - distance
        for i in range(0, count - SLOTS + 1, SLOTS):
            store(values, i, LANES, maximum(load(values, i, LANES), load(values, i + distance, LANES)))
        for i in range(larger(0, count - count % SLOTS), count):
            values[i] = larger(values[i], values[i + distance])


def _tile_maxima(search: Search) -> Array:
    """For each signal entry, the greatest value under a tile that starts there.

    It takes the place of the entries' scores, which nothing reads once the planes are fitted.
    """
    top, upper = search.signal.top, search.layout.stores[SIGNAL_SIDE].upper
    maxima = search.signal.height[upper:].view(top.dtype)[: top.size - upper]
    maxima[...] = top[upper:]
    _widen(maxima, np.array(search.layout.tile_doublings, np.int64))
    return maxima


def fit_pyramids(search: Search) -> Array:
    for level, side in itertools.product(range(1, len(search.layout.levels) - 1), range(2)):
        _fit_level(search, level, side)
    return _tile_maxima(search)
