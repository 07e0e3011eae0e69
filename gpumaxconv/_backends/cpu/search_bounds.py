"""The plane test of the pruned search. See ../pyramid.py.

To compare planes, a tile gets one of its own, the *floor*, which lies under the scores to be beaten.
"""

from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.cpu.jit import helper
from gpumaxconv._backends.cpu.llvm.scalars import at, count_bits
from gpumaxconv._backends.cpu.llvm.tiles import (
    LANES,
    SLOTS,
    absolute,
    least,
    load,
    logarithm,
    maximum,
    minimum,
    to_float64,
    to_mask,
    total,
    where,
)
from gpumaxconv._backends.pyramid import (
    LEVEL_FIELDS,
    OFFSET,
    PLACE,
    SLOPE_GAIN,
    WIDTH,
    Tables,
)
from gpumaxconv._backends.tiling import FIELDS, START


class Rules(NamedTuple):
    plus: bool
    tolerant: bool
    slack: float
    quantum: float
    magnitude: float
    underflow: float  # Taken off a product before its logarithm, where one that rounds to it would count.
    largest: float
    patience: float  # The direct method's steps for the tiles so far, after which the search must pay.
    direct_rate: float  # Its steps per weight and tile.


# Entries of the `numbers` array, which has the values' dtype.
NOTHING, GREATEST, ATOL, RTOL, TINY = range(5)
# Rows of the `state` scratch array, one column per axis.
CENTRE, REACH, _SLOPE, STATE_ROWS = range(4)
# Rows of the `walk` scratch array, one column per axis. The last rows hold a node's position per level.
TILE, SEED, ROW_SEED, WALK_ROWS = range(4)


class Side(NamedTuple):
    """`Tables` as pointers. Passing arrays between helpers compiles much more slowly."""

    top: Any
    height: Any
    slopes: Any
    upper: int


class Grid(NamedTuple):
    """`Geometry` as pointers."""

    axes: Any
    levels: Any
    slots: Any
    bases: Any
    places: Any
    tilt: Any
    rank: int


@helper
def side_of(tables: Tables) -> Side:
    return Side(at(tables.top, 0), at(tables.height, 0), at(tables.slopes, 0), tables.slopes.shape[1])


@helper
def raised_by_tolerance(best: Any, numbers: Any, rules: Rules) -> Any:
    """What a pair has to beat."""
    if not rules.tolerant:
        return best
    gain = numbers[ATOL] + numbers[RTOL] * absolute(best)
    return where((best > numbers[NOTHING]) & (gain >= numbers[TINY]), best + gain, best)


@helper
def fit_floor(best: Any, targets: Any, valid: int, state: Any, grid: Grid, rules: Rules) -> Any:
    """Set the floor's slopes. Returns its height at the centre, and the least score."""
    rank = grid.rank
    scores = minimum(maximum(to_float64(targets), to_float64(best) + rules.quantum), rules.largest)
    if not rules.plus:
        scores = logarithm(scores - rules.underflow)
    for axis in range(rank):
        state[_SLOPE * rank + axis] = 0.0
        if grid.tilt[axis] != 0:
            corner = (
                grid.axes[axis * FIELDS + START] + state[CENTRE * rank + axis] - state[REACH * rank + axis]
            )
            scores = scores - grid.tilt[axis] * (load(grid.places, axis * SLOTS, LANES) + corner)
    mask = to_mask(valid)
    scores = where(mask, scores - rules.slack, np.inf)
    flat, count = least(scores), count_bits(valid)
    if not flat > -np.inf:
        return -np.inf, -np.inf
    excess = where(mask, scores - flat, 0.0)
    for axis in range(rank):
        reach = state[REACH * rank + axis]
        if reach > 0:
            distance = load(grid.places, axis * SLOTS, LANES) - reach
            slope = total(excess * distance) * 3 / (count * reach * (reach + 1))
            if abs(slope) * reach <= 4 * rules.magnitude:
                state[_SLOPE * rank + axis] = slope
                scores = scores - slope * distance
    sloped = least(scores)
    if (sloped - flat) * count > SLOPE_GAIN * total(excess):
        return sloped, flat
    for axis in range(rank):
        state[_SLOPE * rank + axis] = 0.0
    return flat, flat


@helper
def child_planes(
    weights: Side, signal: Side, grid: Grid, level: int, starts: Any, walk: Any, state: Any
) -> Any:
    """For each child, the most that its pairs can score at the tile's centre, seen along the floor."""
    rank = grid.rank
    rows = at(grid.slots, (level * (PLACE + rank) + OFFSET) * SLOTS)
    bound = load(weights.height, starts[0], rows) + load(signal.height, starts[1], at(rows, SLOTS))
    for axis in range(rank):
        width = at(grid.levels, ((level - 1) * rank + axis) * LEVEL_FIELDS)[WIDTH]
        reach = (width - 1) / 2
        off_centre = state[CENTRE * rank + axis] - (walk[TILE * rank + axis] & -width) - reach
        own = load(weights.slopes, axis * weights.upper + starts[0], rows)
        slope = load(signal.slopes, axis * signal.upper + starts[1], at(rows, SLOTS))
        mismatch = absolute(slope - state[_SLOPE * rank + axis]) * state[REACH * rank + axis]
        bound = bound + absolute(own + slope) * reach + slope * off_centre + mismatch
    return bound


@helper
def entry_planes(heights: Any, signal: Side, window: int, grid: Grid, state: Any) -> Any:
    """`child_planes` for a leaf's entries, which all share the leaf's window."""
    rank = grid.rank
    shared = signal.height[window]
    for axis in range(rank):
        slope, reach = at(signal.slopes, axis * signal.upper)[window], state[REACH * rank + axis]
        width = at(grid.levels, (rank + axis) * LEVEL_FIELDS)[WIDTH]
        shared += slope * (reach - (width - 1)) + abs(slope - state[_SLOPE * rank + axis]) * reach
        if slope != 0:
            heights = heights + slope * load(grid.places, axis * SLOTS, LANES)
    return heights + shared
