"""The two tests of the pruned search. See ../pyramid.py.

To compare planes, a tile gets one of its own, the *floor*, which lies under the scores to be beaten.
"""

from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.cpu.jit import helper
from gpumaxconv._backends.cpu.llvm.scalars import at, count_bits, record
from gpumaxconv._backends.cpu.llvm.tiles import (
    LANES,
    SLOTS,
    absolute,
    combine,
    least,
    load,
    logarithm,
    maximum,
    minimum,
    to_bits,
    to_float64,
    to_mask,
    total,
    where,
)
from gpumaxconv._backends.cpu.search_state import Rules, Side, Walk
from gpumaxconv._backends.pyramid import SLOPE_GAIN


class Bar(NamedTuple):
    """What a pair has to beat somewhere in the tile."""

    worst: Any  # The least value, raised by the tolerance,
    worst_key: Any  # and the greatest key there.
    top_key: Any  # The greatest key anywhere.
    floor: float  # At the tile's centre.


class Children(NamedTuple):
    """Where a node's children start in the weights' table and in the signal's, and its corner's key."""

    weight_at: int
    signal_at: int
    key: int
    slots_at: int


@helper
def raised_by_tolerance(best: Any, rules: Rules) -> Any:
    if not rules.tolerant:
        return best
    gain = rules.atol + rules.rtol * absolute(best)
    return where((best > rules.nothing) & (gain >= rules.tiny), best + gain, best)


@helper
def fit_floor(best: Any, targets: Any, quantum: float, valid: int, walk: Walk, rules: Rules) -> Any:
    """Set the floor's slopes. Returns its height at the centre, and the least score."""
    scores = minimum(maximum(to_float64(targets), to_float64(best) + quantum), rules.largest)
    if not rules.plus:
        scores = logarithm(scores - rules.underflow)
    for axis in range(walk.rank):
        spot = record(walk.spots, axis)
        spot.slope = 0.0
        if walk.tilt[axis] != 0:
            corner = record(walk.axes, axis).start + spot.corner
            scores = scores - walk.tilt[axis] * (load(walk.tile_places, axis * SLOTS, LANES) + corner)
    mask = to_mask(valid)
    scores = where(mask, scores - (walk.tilt[walk.rank] + rules.slack), np.inf)
    flat, count = least(scores), count_bits(valid)
    if not flat > -np.inf:
        return -np.inf, -np.inf
    excess = where(mask, scores - flat, 0.0)
    for axis in range(walk.rank):
        spot = record(walk.spots, axis)
        if spot.reach > 0:
            distance = load(walk.tile_places, axis * SLOTS, LANES) - spot.reach
            slope = total(excess * distance) * 3 / (count * spot.reach * (spot.reach + 1))
            if abs(slope) * spot.reach <= rules.magnitude:
                spot.slope = slope
                scores = scores - slope * distance
    sloped = least(scores)
    if (sloped - flat) * count > SLOPE_GAIN * total(excess):
        return sloped, flat
    for axis in range(walk.rank):
        record(walk.spots, axis).slope = 0.0
    return flat, flat


@helper
def tops_beat(
    weights: Any, signal: Any, children: Children, walk: Walk, plus: bool, bar: Bar, keys: Any
) -> int:
    """The children whose greatest pair beats the tile's worst value, or ties it with a lower key."""
    partners = load(signal, children.signal_at, at(walk.signal_offsets, children.slots_at))
    tops = combine(
        plus, load(weights, children.weight_at, at(walk.weight_offsets, children.slots_at)), partners
    )
    gains = tops > bar.worst
    if keys is not None:
        lower = load(walk.keys, children.slots_at, LANES) + children.key < bar.worst_key
        gains = gains | ((tops == bar.worst) & lower)
    return to_bits(gains & (load(walk.used, children.slots_at, LANES) > 0))


@helper
def planes_fall_short(
    planes: Any, children: Children, walk: Walk, quantum: float, bar: Bar, keys: Any
) -> int:
    """With keys, the floor leaves out the quantum. Only a child that can win no tie has to gain it."""
    if keys is None:
        return to_bits(planes < bar.floor)
    loses_ties = load(walk.keys, children.slots_at, LANES) + children.key >= bar.top_key
    return to_bits(where(loses_ties, planes - quantum, planes) < bar.floor)


@helper
def child_planes(weights: Side, signal: Side, children: Children, level: int, walk: Walk) -> Any:
    """For each child, the most that its pairs can score at the tile's centre, seen along the floor."""
    own_rows, rows = at(walk.weight_offsets, children.slots_at), at(walk.signal_offsets, children.slots_at)
    bound = load(weights.height, children.weight_at, own_rows) + load(signal.height, children.signal_at, rows)
    for axis in range(walk.rank):
        width, spot = record(walk.levels, (level - 1) * walk.rank + axis).width, record(walk.spots, axis)
        reach = (width - 1) / 2
        off_centre = spot.centre - (spot.corner & -width) - reach
        own = load(weights.slopes, axis * weights.upper + children.weight_at, own_rows)
        slope = load(signal.slopes, axis * signal.upper + children.signal_at, rows)
        mismatch = absolute(slope - spot.slope) * spot.reach
        bound = bound + absolute(own + slope) * reach + slope * off_centre + mismatch
    return bound


@helper
def entry_planes(heights: Any, signal: Side, window: int, walk: Walk) -> Any:
    """`child_planes` for a leaf's entries, which all share the leaf's window."""
    shared = signal.height[window]
    for axis in range(walk.rank):
        slope, spot = signal.slopes[axis * signal.upper + window], record(walk.spots, axis)
        width = record(walk.levels, walk.rank + axis).width
        shared += slope * (spot.reach - (width - 1)) + abs(slope - spot.slope) * spot.reach
        if slope != 0:
            heights = heights + slope * load(walk.tile_places, axis * SLOTS, LANES)
    return heights + shared
