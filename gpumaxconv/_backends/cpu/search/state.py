"""What the search's kernel is given, and the same as pointers, which compile much faster than arrays.

The current tile lives in scratch memory, which stays in L1. It would fill all of AVX2's registers.
"""

from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.cpu.jit import helper
from gpumaxconv._backends.cpu.primitives import at, record
from gpumaxconv._backends.tables.pyramid import MAGNITUDE, QUANTUM, SLACK, SLOTS, Tables
from gpumaxconv._core.types import Array

# The leaves that win at these slots of a tile, its corners and its centre, seed the next tile.
PROBES, PROBE_COUNT = 1 | 1 << 7 | 1 << 27 | 1 << 56 | -1 << 63, 5
SEEDS = 2 * PROBE_COUNT
# The current tile along one axis, the slope of its floor, and how many tiles it lies from the last.
SPOT = np.dtype(
    [
        ("corner", np.int64),
        ("centre", float),
        ("reach", float),
        ("slope", float),
        ("tilt", float),
        ("moved", np.int64),
    ]
)


class Rules(NamedTuple):
    plus: bool
    tolerant: bool
    underflow: float  # Taken off a product before its logarithm, where one that rounds to it would count.
    largest: float
    nothing: Any  # This and the rest have the values' dtype.
    greatest: Any
    atol: Any
    rtol: Any
    tiny: Any


class Geometry(NamedTuple):
    axes: Array
    levels: Array
    bases: Array
    used: Array  # [level]: a bit for each slot.
    keys: Array  # This and the next three are from `Slots`. Keys are floats here, which AVX2 compares faster.
    weight_offsets: Array
    signal_offsets: Array
    places: Array
    out_offsets: Array  # Of a tile's slots.
    tile_places: Array  # The same slots' positions, as floats.


class Batch(NamedTuple):
    """From a `Search`."""

    weights: Tables
    signal: Tables
    maxima: Array
    maxima_stride: int
    limits: Array
    tilt: Array


class Scratch(NamedTuple):
    spots: Array
    integers: Array
    floats: Array
    values: Array


def make_scratch(rank: int, depth: int, dtype: Any) -> Scratch:
    integers = np.zeros(2 * depth + (depth + 2) * rank + SEEDS + 2 * PROBE_COUNT * rank, np.int64)
    return Scratch(np.zeros(rank, SPOT), integers, np.zeros((depth + 3) * SLOTS), np.zeros(2 * SLOTS, dtype))


class Side(NamedTuple):
    top: Any
    height: Any
    slopes: Any
    upper: int


class Item(NamedTuple):
    weights: Side
    signal: Side
    maxima: Any  # Indexed as the signal's tables are.
    slack: float
    magnitude: float
    quantum: float
    offset: float  # Of the tilt, whose slopes are in the spots.
    is_tilted: bool


class Walk(NamedTuple):
    """The layout, the current tile, and where it has got to in the weights' pyramid."""

    rank: int
    axes: Any
    levels: Any  # [level, axis]
    bases: Any
    used: Any
    keys: Any
    weight_offsets: Any
    signal_offsets: Any
    places: Any
    out_offsets: Any
    tile_places: Any
    spots: Any
    pending: Any  # [level]: a bit for each child that may still be entered.
    tested: Any  # [level]: which fit of the floor those children have passed.
    positions: Any  # [level, axis]: the current node.
    seed_nodes: Any  # [seed]: those that this tile has visited.
    seeds: Any  # [probe, axis]: the leaves that won in the last tile,
    winners: Any  # and in this one.
    priorities: Any  # [level, slot]
    inside: Any  # [slot]: 1 for an output, and 0 beyond the window.
    scores: Any  # [slot]: what the floor has to stay under.
    best_keys: Any
    best: Any  # [slot]: the best pair so far. Beyond the window, nothing can beat it.
    leaf_best: Any  # [slot]: the current leaf's.


@helper
def _side_of(tables: Tables, item: int) -> Side:
    first, (_, rank, upper) = item * tables.top.shape[1], tables.slopes.shape
    return Side(
        at(tables.top, first), at(tables.height, first), at(tables.slopes, item * rank * upper), upper
    )


@helper
def enter_item(batch: Batch, number: int, walk: Walk) -> Item:
    limits, tilt = at(batch.limits, number * batch.limits.shape[1]), at(batch.tilt, number * (walk.rank + 1))
    is_tilted = False
    for axis in range(walk.rank):
        record(walk.spots, axis).tilt = tilt[axis]
        is_tilted |= tilt[axis] != 0
    signal = _side_of(batch.signal, number)
    maxima = at(batch.maxima, number * batch.maxima_stride - signal.upper)
    weights = _side_of(batch.weights, number)
    return Item(
        weights, signal, maxima, limits[SLACK], limits[MAGNITUDE], limits[QUANTUM], tilt[walk.rank], is_tilted
    )


@helper
def walk_of(geometry: Geometry, scratch: Scratch) -> Walk:
    rank, depth = len(geometry.axes), len(geometry.bases)
    seed_nodes = at(scratch.integers, 2 * depth + (depth + 2) * rank)
    tile_floats = at(scratch.floats, depth * SLOTS)
    return Walk(
        rank=rank,
        axes=at(geometry.axes, 0),
        levels=at(geometry.levels, 0),
        bases=at(geometry.bases, 0),
        used=at(geometry.used, 0),
        keys=at(geometry.keys, 0),
        weight_offsets=at(geometry.weight_offsets, 0),
        signal_offsets=at(geometry.signal_offsets, 0),
        places=at(geometry.places, 0),
        out_offsets=at(geometry.out_offsets, 0),
        tile_places=at(geometry.tile_places, 0),
        spots=at(scratch.spots, 0),
        pending=at(scratch.integers, 0),
        tested=at(scratch.integers, depth),
        positions=at(scratch.integers, 2 * depth),
        seed_nodes=seed_nodes,
        seeds=at(seed_nodes, SEEDS),
        winners=at(seed_nodes, SEEDS + PROBE_COUNT * rank),
        priorities=at(scratch.floats, 0),
        inside=tile_floats,
        scores=at(tile_floats, SLOTS),
        best_keys=at(tile_floats, 2 * SLOTS),
        best=at(scratch.values, 0),
        leaf_best=at(scratch.values, SLOTS),
    )
