"""What the search's kernel is given, and the same as pointers, which compile much faster than arrays."""

from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.cpu.jit import helper
from gpumaxconv._backends.cpu.llvm.scalars import at
from gpumaxconv._backends.pyramid import Slots, Tables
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
        ("moved", np.int64),
    ]
)


class Rules(NamedTuple):
    plus: bool
    tolerant: bool
    slack: float
    quantum: float
    magnitude: float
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
    slots: Slots
    out_offsets: Array  # Of a tile's slots.
    tile_places: Array  # The same slots' positions, as floats.
    tilt: Array


class Scratch(NamedTuple):
    spots: Array
    integers: Array
    seeds: Array
    priorities: Array
    spill: Array
    key_spill: Array


class Side(NamedTuple):
    top: Any
    height: Any
    slopes: Any
    upper: int


class Walk(NamedTuple):
    """The layout, and where the current tile has got to in the weights' pyramid."""

    rank: int
    axes: Any
    levels: Any  # [level, axis]
    bases: Any
    used: Any  # This and the next four are `Slots`.
    keys: Any
    weight_offsets: Any
    signal_offsets: Any
    places: Any
    tile_places: Any
    tilt: Any
    spots: Any
    positions: Any  # [level, axis]: the current node.
    pending: Any  # [level]: a bit for each child that may still be entered.
    tested: Any  # [level]: which fit of the floor those children have passed.
    priorities: Any  # [level, slot]
    seed_nodes: Any  # [seed]: those that this tile has visited.
    seeds: Any  # [probe, axis]: the leaves that won in the last tile,
    winners: Any  # and in this one.


@helper
def side_of(tables: Tables) -> Side:
    return Side(at(tables.top, 0), at(tables.height, 0), at(tables.slopes, 0), tables.slopes.shape[1])


@helper
def walk_of(geometry: Geometry, scratch: Scratch) -> Walk:
    rank, depth, slots = len(geometry.axes), len(geometry.bases), geometry.slots
    return Walk(
        rank,
        at(geometry.axes, 0),
        at(geometry.levels, 0),
        at(geometry.bases, 0),
        at(slots.used, 0),
        at(slots.keys, 0),
        at(slots.weight_offsets, 0),
        at(slots.signal_offsets, 0),
        at(slots.places, 0),
        at(geometry.tile_places, 0),
        at(geometry.tilt, 0),
        at(scratch.spots, 0),
        at(scratch.integers, 2 * depth),
        at(scratch.integers, 0),
        at(scratch.integers, depth),
        at(scratch.priorities, 0),
        at(scratch.seeds, 0),
        at(scratch.seeds, SEEDS),
        at(scratch.seeds, SEEDS + PROBE_COUNT * rank),
    )
