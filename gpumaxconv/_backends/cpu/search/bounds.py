"""The two tests of the pruned search. See ../../tables/pyramid.py.

To compare planes, a tile gets one of its own, the *floor*, which lies under the scores to be beaten.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.cpu.jit import helper
from gpumaxconv._backends.cpu.primitives import (
    LANES,
    PART,
    PART_BITS,
    SLOTS,
    absolute,
    at,
    combine,
    greatest,
    larger,
    least,
    load_part,
    logarithm,
    maximum,
    minimum,
    multiply_add,
    record,
    smaller,
    store,
    to_bits,
    to_float64,
    total,
    where,
)
from gpumaxconv._backends.cpu.search.state import Item, Rules, Walk
from gpumaxconv._backends.tables.pyramid import SLOPE_GAIN


class Bar(NamedTuple):
    """What a pair has to beat somewhere in the tile."""

    worst: Any  # The least value, raised by the tolerance,
    worst_key: float  # and the greatest key there.
    top_key: float  # The greatest key anywhere.
    floor: float  # At the tile's centre.


class Children(NamedTuple):
    """Where a node's children start in the weights' table and in the signal's, and its corner's key."""

    weight_at: int
    signal_at: int
    key: float
    slots_at: int


@helper
def _targets(first: int, walk: Walk, rules: Rules) -> Any:
    """A part of the tile, raised by the tolerance."""
    best = load_part(walk.best, first, LANES)
    if not rules.tolerant:
        return best
    gain = rules.atol + rules.rtol * absolute(best)
    return where((best > rules.nothing) & (gain >= rules.tiny), best + gain, best)


@helper
def raise_bar(floor: float, walk: Walk, rules: Rules, keys: Any) -> Bar:
    worst, worst_key, top_key = rules.greatest, -np.inf, -np.inf
    for first in range(0, SLOTS, PART):
        worst = smaller(worst, least(_targets(first, walk, rules)))
    if keys is not None:
        for first in range(0, SLOTS, PART):
            part_keys = load_part(walk.best_keys, first, LANES)
            top_key = larger(top_key, greatest(part_keys))
            if worst > rules.nothing:
                worst_key = larger(
                    worst_key,
                    greatest(where(load_part(walk.best, first, LANES) == worst, part_keys, -np.inf)),
                )
    return Bar(worst, worst_key, top_key, floor)


@helper
def clears_ceiling(bar: Bar, ceiling: float, item: Item, rules: Rules) -> bool:
    """Whether the tile is final. With no tilt, its worst value tells, and no floor has to be fitted."""
    if item.is_tilted or ceiling == np.inf or not bar.worst > rules.nothing:
        return False
    score = smaller(np.float64(bar.worst), rules.largest)
    if not rules.plus:
        score = math.log(larger(score - rules.underflow, 0.0))
    return score - (item.offset + item.slack) >= ceiling


@helper
def _write_scores(quantum: float, item: Item, walk: Walk, rules: Rules) -> float:
    """What a pair must score at each output, with the tilt and the slack taken out. Returns the least."""
    lowest = np.inf
    for first in range(0, SLOTS, PART):
        stepped = to_float64(load_part(walk.best, first, LANES)) + quantum
        scores = minimum(maximum(to_float64(_targets(first, walk, rules)), stepped), rules.largest)
        if not rules.plus:
            scores = logarithm(scores - rules.underflow)
        for axis in range(walk.rank if item.is_tilted else 0):
            spot = record(walk.spots, axis)
            corner = record(walk.axes, axis).start + spot.corner
            scores = scores - spot.tilt * (load_part(walk.tile_places, axis * SLOTS + first, LANES) + corner)
        scores = where(
            load_part(walk.inside, first, LANES) > 0.0, scores - (item.offset + item.slack), np.inf
        )
        store(walk.scores, first, LANES, scores)
        lowest = smaller(lowest, least(scores))
    return lowest


@helper
def _excess(first: int, flat: float, walk: Walk) -> Any:
    scores = load_part(walk.scores, first, LANES)
    return where(scores < np.inf, scores - flat, 0.0)


@helper
def _distances(axis: int, first: int, walk: Walk) -> Any:
    """From the tile's centre."""
    return load_part(walk.tile_places, axis * SLOTS + first, LANES) - record(walk.spots, axis).reach


@helper
def fit_floor(quantum: float, outputs: int, item: Item, walk: Walk, rules: Rules) -> tuple[float, float]:
    """Set the floor's slopes. Returns its height at the centre, and the least score."""
    flat = _write_scores(quantum, item, walk, rules)
    if flat > -np.inf:
        for axis in range(walk.rank):
            spot, moment = record(walk.spots, axis), 0.0
            for first in range(0, SLOTS, PART):
                moment += total(_excess(first, flat, walk) * _distances(axis, first, walk))
            # Least squares over evenly spaced outputs. With only one, it is NaN, which fails the test.
            slope = moment * 3 / (outputs * spot.reach * (spot.reach + 1))
            spot.slope = slope if abs(slope) * spot.reach <= item.magnitude else 0.0
        sloped, excess = np.inf, 0.0
        for first in range(0, SLOTS, PART):
            excess += total(_excess(first, flat, walk))
            scores = load_part(walk.scores, first, LANES)
            for axis in range(walk.rank):
                scores = scores - record(walk.spots, axis).slope * _distances(axis, first, walk)
            sloped = smaller(sloped, least(scores))
        if (sloped - flat) * outputs > SLOPE_GAIN * excess:
            return sloped, flat
    for axis in range(walk.rank):
        record(walk.spots, axis).slope = 0.0
    return flat, flat


@helper
def _tops_beat(
    weights: Any, signal: Any, children: Children, first: int, walk: Walk, plus: bool, bar: Bar, keys: Any
) -> int:
    """Of a part's children, those whose greatest pair beats the worst value, or ties it with a lower key."""
    slots_at = children.slots_at + first
    weight_tops = load_part(weights, children.weight_at, at(walk.weight_offsets, slots_at))
    tops = combine(
        plus, weight_tops, load_part(signal, children.signal_at, at(walk.signal_offsets, slots_at))
    )
    if keys is None:
        return to_bits(tops > bar.worst)
    gains, ties = to_bits(tops > bar.worst), to_bits(tops == bar.worst)
    if ties:
        gains |= ties & to_bits(load_part(walk.keys, slots_at, LANES) < bar.worst_key - children.key)
    return gains


@helper
def _fall_short(
    planes: Any, children: Children, first: int, quantum: float, walk: Walk, bar: Bar, keys: Any
) -> int:
    """With keys, the floor leaves out the quantum. Only a child that can win no tie has to gain it."""
    if keys is not None:  # noqa: SIM102  Numba prunes this branch only if it stands alone.
        if quantum > 0:
            loses_ties = load_part(walk.keys, children.slots_at + first, LANES) >= bar.top_key - children.key
            planes = where(loses_ties, planes - quantum, planes)
    return to_bits(planes < bar.floor)


@helper
def _child_planes(children: Children, first: int, level: int, item: Item, walk: Walk) -> Any:
    """For a part's children, the most that their pairs can score at the tile's centre, along the floor."""
    weights, signal = item.weights, item.signal
    weight_rows, rows = (
        at(walk.weight_offsets, children.slots_at + first),
        at(walk.signal_offsets, children.slots_at + first),
    )
    bound = load_part(weights.height, children.weight_at, weight_rows) + load_part(
        signal.height, children.signal_at, rows
    )
    for axis in range(walk.rank):
        width, spot = record(walk.levels, (level - 1) * walk.rank + axis).width, record(walk.spots, axis)
        reach = (width - 1) / 2
        off_centre = spot.centre - (spot.corner & -width) - reach
        weight_slope = load_part(weights.slopes, axis * weights.upper + children.weight_at, weight_rows)
        slope = load_part(signal.slopes, axis * signal.upper + children.signal_at, rows)
        bound = multiply_add(reach, absolute(weight_slope + slope), multiply_add(off_centre, slope, bound))
        bound = multiply_add(spot.reach, absolute(slope - spot.slope), bound)
    return bound


@helper
def test_children(
    children: Children, level: int, item: Item, walk: Walk, rules: Rules, bar: Bar, keys: Any
) -> None:
    """Keep those that pass both tests pending, and note their planes as priorities."""
    pending, passed = walk.pending[level] & walk.used[level], 0
    for first in range(0, SLOTS, PART):
        survivors = pending >> first & PART_BITS
        if survivors:
            survivors &= _tops_beat(
                item.weights.top, item.signal.top, children, first, walk, rules.plus, bar, keys
            )
        if survivors:
            planes = _child_planes(children, first, level, item, walk)
            store(walk.priorities, level * SLOTS + first, LANES, planes)
            passed |= (
                survivors & ~_fall_short(planes, children, first, item.quantum, walk, bar, keys)
            ) << first
    walk.pending[level] = passed


@helper
def promising_entries(
    children: Children, window: int, item: Item, walk: Walk, rules: Rules, bar: Bar, keys: Any
) -> int:
    """Those of a leaf that pass both tests. They all share the leaf's window, and so its plane."""
    signal, failed = item.signal, 0
    shared = signal.height[window]
    for axis in range(walk.rank):
        slope, spot = signal.slopes[axis * signal.upper + window], record(walk.spots, axis)
        width = record(walk.levels, walk.rank + axis).width
        shared += slope * (spot.reach - (width - 1)) + abs(slope - spot.slope) * spot.reach
    for first in range(0, SLOTS, PART):
        planes = (
            load_part(item.weights.height, children.weight_at, at(walk.weight_offsets, SLOTS + first))
            + shared
        )
        for axis in range(walk.rank):
            slope = signal.slopes[axis * signal.upper + window]
            planes = multiply_add(slope, load_part(walk.tile_places, axis * SLOTS + first, LANES), planes)
        failed |= _fall_short(planes, children, first, item.quantum, walk, bar, keys) << first
    survivors, passed = walk.used[1] & ~failed, 0
    if not survivors:  # A branch for each part would be mispredicted more often.
        return survivors
    for first in range(0, SLOTS, PART):
        beats = _tops_beat(item.weights.top, item.maxima, children, first, walk, rules.plus, bar, keys)
        passed |= beats << first
    return survivors & passed
