"""A tile's way through the weights' pyramid: where it is, and which node or leaf comes next."""

from typing import Any

import numpy as np

from gpumaxconv._backends.cpu.jit import helper
from gpumaxconv._backends.cpu.primitives import (
    LANES,
    PART,
    SLOTS,
    at,
    count_bits,
    divide,
    larger,
    load_part,
    lowest_bit,
    parts,
    record,
    smaller,
    to_bits,
)
from gpumaxconv._backends.cpu.search.bounds import Children
from gpumaxconv._backends.cpu.search.state import PROBE_COUNT, PROBES, Walk

_NO_LEAF = -(1 << 62)  # A position outside every pyramid, however a seed shifts it.


@helper
def place_tile(number: int, walk: Walk) -> tuple[int, int]:
    """The tile's offset in the result, and its present slots."""
    out_at, valid = 0, walk.used[1]
    for axis in range(walk.rank - 1, -1, -1):
        row, spot = record(walk.axes, axis), record(walk.spots, axis)
        width = record(walk.levels, walk.rank + axis).width
        number, place = divide(number, parts(row.count, width))
        extent = smaller(width, row.count - place * width)
        spot.moved = place - (spot.corner >> lowest_bit(width))
        spot.corner, spot.reach = place * width, (extent - 1) / 2
        spot.centre = spot.corner + spot.reach
        for first in range(0, SLOTS if extent < width else 0, PART):
            valid &= ~(to_bits(load_part(walk.tile_places, axis * SLOTS + first, LANES) >= extent) << first)
        out_at += spot.corner * row.out_stride
    for k in range(PROBE_COUNT * walk.rank):
        walk.seeds[k] = walk.winners[k]
    return out_at, valid


@helper
def forget_winners(walk: Walk) -> None:
    """Under a tolerance, seeds and slopes affect the result. It must not depend on a thread's past groups."""
    for axis in range(walk.rank):
        record(walk.spots, axis).slope = 0.0
    for k in range(PROBE_COUNT * walk.rank):
        walk.winners[k] = _NO_LEAF


@helper
def enter_seed(number: int, walk: Walk) -> None:
    """The last tile's winning leaves come first, and then those that meet the same signal as they did."""
    is_shifted = number >= PROBE_COUNT
    seed = at(walk.seeds, (number - PROBE_COUNT if is_shifted else number) * walk.rank)
    for axis in range(walk.rank):
        shift = record(walk.spots, axis).moved if is_shifted else 0
        walk.positions[walk.rank + axis] = seed[axis] - shift


@helper
def was_seeded(leaf: int, seeds: int, walk: Walk) -> bool:
    found = False
    for earlier in range(seeds):
        found |= leaf == walk.seed_nodes[earlier]
    return found


@helper
def note_winner(gains: int, walk: Walk) -> None:
    """The current leaf has improved these slots."""
    gains &= PROBES
    while gains:
        slot = 1 << lowest_bit(gains)
        winner, gains = at(walk.winners, count_bits(PROBES & (slot - 1)) * walk.rank), gains ^ slot
        for axis in range(walk.rank):
            winner[axis] = walk.positions[walk.rank + axis]


@helper
def children_of(level: int, walk: Walk) -> Children:
    """Of this level's current node."""
    weight_at, signal_at, key = walk.bases[2 * level - 2], walk.bases[2 * level - 1], 0
    for axis in range(walk.rank):
        below = record(walk.levels, (level - 1) * walk.rank + axis)
        child = walk.positions[level * walk.rank + axis] * record(walk.levels, level * walk.rank + axis).fan
        weight_at += child * below.weight_stride
        signal_at += (
            child + (record(walk.spots, axis).corner >> lowest_bit(below.width))
        ) * below.signal_stride
        key -= child * below.width * record(walk.axes, axis).weight_key
    return Children(weight_at, signal_at, np.float64(key), level * SLOTS)


@helper
def find_leaf(walk: Walk) -> tuple[int, int]:
    """The current leaf's place in its table and its window's in the other, or -1 if it misses the tile."""
    node, window = walk.bases[2], walk.bases[3]
    for axis in range(walk.rank):
        leaves, leaf = record(walk.levels, walk.rank + axis), walk.positions[walk.rank + axis]
        place = leaf + (record(walk.spots, axis).corner >> lowest_bit(leaves.width))
        if not (0 <= leaf < leaves.weight_extent and 0 <= place - leaves.signal_first < leaves.signal_extent):
            return -1, -1
        node += leaf * leaves.weight_stride
        window += place * leaves.signal_stride
    return node, window


@helper
def _highest(priorities: Any, slots: int, prefers_last: bool) -> int:
    """With a constant preference, a slot costs one conditional move."""
    best = lowest_bit(slots)
    highest = priorities[best]
    while slots:
        slot = lowest_bit(slots)
        slots &= slots - 1
        is_better = priorities[slot] >= highest if prefers_last else priorities[slot] > highest
        best = slot if is_better else best
        highest = larger(highest, priorities[slot])
    return best


@helper
def enter_best_child(level: int, walk: Walk) -> None:
    """The pending child with the highest plane, and then the lowest key, becomes its level's current node."""
    priorities, prefers_last = at(walk.priorities, level * SLOTS), record(walk.axes, 0).weight_key >= 0
    if prefers_last:
        slot = _highest(priorities, walk.pending[level], True)
    else:
        slot = _highest(priorities, walk.pending[level], False)
    walk.pending[level] ^= 1 << slot
    position = at(walk.positions, level * walk.rank)
    for axis in range(walk.rank):
        fan = record(walk.levels, level * walk.rank + axis).fan
        position[axis - walk.rank] = (
            position[axis] * fan + walk.places[(level * walk.rank + axis) * SLOTS + slot]
        )
    walk.pending[level - 1], walk.tested[level - 1] = -1, -1
