"""The tables of the pruned search, and where each node sits in them. Both back ends read these.

The weights are reversed, so that output m is the best of weights[i] with signal[m + i]. They are cut
into *leaves*, shaped like a tile of outputs, and up to 64 nodes of one level make a node of the next.
Level 0 is the entries. Node I of width w meets output node M only in *window* M + I: the 2w - 1 signal
entries from (M + I) * w on. Each node and window holds two bounds:

- its greatest value. Rounding is monotone, so this one is exact, and it can rule out ties;
- a plane above its *scores* (the values, or their logarithms under max-times), given by its height at
  the centre and a slope per axis. This one is far tighter on smooth data, and needs slack for rounding.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.tiling import COUNT, SIGNAL, START, WEIGHT_KEY, WEIGHTS, axis_rows
from gpumaxconv._core.frame import Frame, contiguous_strides
from gpumaxconv._core.problem import Objective, Result
from gpumaxconv._core.types import Array, Box, Shape

SLOTS, LANES = 64, 8
# The most children of a node, and so the most outputs in a tile. Tests shrink it.
FAN_OUT = SLOTS
WEIGHT_SIDE, SIGNAL_SIDE = 0, 1
# Fields of Layout.levels[level, axis]. Add a side to the last three. cuda/pyramid.cuh repeats them.
FAN, WIDTH, FIRST, EXTENT, STRIDE, LEVEL_FIELDS = 0, 1, 2, 4, 6, 8
LEVEL = np.dtype(
    [
        (name, np.int64)
        for name in [
            "fan",
            "width",
            "weight_first",
            "signal_first",
            "weight_extent",
            "signal_extent",
            "weight_stride",
            "signal_stride",
        ]
    ]
)
# Entries of Search.limits.
SLACK, MAGNITUDE, QUANTUM = range(3)
# A search's work is counted in steps of the direct kernel: one weight against one tile.
ENTRY_STEPS, LEAF_STEPS, NODE_STEPS, FLOOR_STEPS = 2, 32, 60, 90
# A node keeps a sloped plane only if its centre comes down this share of the way from the top to the
# mean. Slopes fitted to noise would loosen every bound that they enter.
SLOPE_GAIN = 0.25


class Store(NamedTuple):
    """One side's flat tables: the upper levels first, then the entries."""

    upper: int
    entries: Shape  # With padding.
    padded_box: Box  # Where the real entries go.
    source_box: Box  # Where they come from.

    @property
    def size(self) -> int:
        # A tile's lanes may read past the last entry.
        return self.upper + math.prod(self.entries) + SLOTS

    def entries_of(self, table: Array) -> Array:
        return table[self.upper : self.size - SLOTS].reshape(self.entries)[self.padded_box]


class Slots(NamedTuple):
    """[level, slot]: the children of a node. Each eighth slot starts a row of consecutive ones."""

    used: Array
    keys: Array  # The least within the child, relative to the node's corner.
    weight_offsets: Array
    signal_offsets: Array
    places: Array  # [level, axis, slot]


@dataclass(frozen=True, eq=False)  # Hashed by identity, so that what is derived from one can be cached.
class Layout:
    axes: Array  # As in tiling.py.
    levels: Array
    slots: Slots
    bases: Array  # [level, side]: a node is at this plus the dot product of its position and STRIDE.
    stores: tuple[Store, Store]

    @cached_property
    def tile(self) -> Shape:
        return tuple(self.levels[1, :, FAN].tolist())

    @cached_property
    def tile_grid(self) -> Shape:
        return tuple((-(-self.axes[:, COUNT] // self.levels[1, :, FAN])).tolist())

    @cached_property
    def tile_doublings(self) -> list[int]:
        """Distances in the signal's table by which a maximum doubles its reach until it covers a tile."""
        axes = zip(self.levels[0, :, STRIDE + SIGNAL_SIDE].tolist(), self.tile, strict=True)
        return [stride << k for stride, extent in axes for k in range(extent.bit_length() - 1)]

    def node_count(self, level: int, side: int) -> int:
        return int(self.levels[level, :, EXTENT + side].prod())


class Tables(NamedTuple):
    top: Array
    height: Array
    slopes: Array  # [axis, node], for the upper levels.


class Search(NamedTuple):
    layout: Layout
    weights: Tables
    signal: Tables
    limits: Array
    tilt: Array  # The slope per axis, and then the offset, that were taken out of the pairs' scores.
    ceilings: Array  # Per tile: no pair that is still unseen scores more than this. It may be empty.
    result: Result  # True pairs or "no pair". Indices are keys: -WEIGHT_KEY times reversed positions.
    objective: Objective
    nothing: Any


class Groups(NamedTuple):
    """Tiles to search, on the host. A group is left unfinished once its steps exceed its allowance."""

    tiles: Array  # Numbered in C order, group after group.
    ends: Array
    allowances: Array  # float64, and infinite where there is no limit.
    direct_steps: float  # Of all these tiles.


# Columns of the tally that a search keeps per group. Tests are of a bound, or of a pair.
STEPS, TESTS = range(2)


def _choose_fan(width: list[int], lengths: list[Shape], fan_out: int) -> list[int]:
    """Keep nodes near square, growing them along the axes that are still longer, by each of `lengths`."""
    fan = [1] * len(width)

    def slots(doubled: int) -> int:
        grown = [2 * f if axis == doubled else f for axis, f in enumerate(fan)]
        return math.prod(grown[:-1]) * max(grown[-1], LANES)

    for length in lengths:
        while math.prod(fan) < fan_out:
            open_axes = [k for k, n in enumerate(length) if width[k] * fan[k] < n and slots(k) <= SLOTS]
            if not open_axes:
                break
            fan[min(open_axes, key=lambda k: (width[k] * fan[k], -k))] *= 2
    return fan


def without_phases(shape: Shape, phases: int) -> Shape:
    """Neighbours along the leading `phases` axes are unlike, so nodes should not span them."""
    return (1,) * phases + tuple(shape[phases:])


def tile_shape(weights: Shape, outputs: Shape, fan_out: int, phases: int = 0) -> list[int]:
    useful = tuple(min(length, 2 * count) for length, count in zip(weights, outputs, strict=True))
    lengths = [without_phases(shape, phases) for shape in (useful, weights, outputs)]
    return _choose_fan([1] * len(weights), lengths, fan_out)


def _slot_table(fan: list[int], strides: list[Shape], child_width: Array, key_strides: Array) -> Slots:
    places = np.zeros((len(fan), SLOTS), np.int64)
    grid = np.indices((*fan[:-1], max(fan[-1], LANES))).reshape(len(fan), -1)
    places[:, : grid.shape[1]] = grid
    used = (np.arange(SLOTS) < grid.shape[1]) & (places[-1] < fan[-1])
    least_key = (key_strides * child_width) @ places + np.minimum(key_strides * (child_width - 1), 0).sum()
    weight_offsets, signal_offsets = np.array(strides) @ places
    return Slots(used, least_key, weight_offsets, signal_offsets, places)


@lru_cache(maxsize=16)
def make_layout(frame: Frame, weights_are_b: bool, fan_out: int, phases: int = 0) -> Layout:
    """The layout for a frame without batch axes."""
    axes = np.array(axis_rows(frame, weights_are_b), np.int64)
    lengths, counts = axes[:, WEIGHTS], axes[:, COUNT]
    shift = axes[:, START] - lengths + 1  # From a window's position to the signal's own.
    low, high = np.maximum(0, -shift), np.minimum(counts + lengths - 1, axes[:, SIGNAL] - shift)

    fans, widths = [[1] * len(axes)], [np.ones(len(axes), np.int64)]
    fans.append(tile_shape(tuple(lengths), tuple(counts), fan_out, phases))
    widths.append(np.array(fans[-1]))
    while len(fans) < 3 or (widths[-1] < lengths).any():
        fans.append(
            _choose_fan(
                widths[-1].tolist(), [without_phases(tuple(lengths), phases), tuple(lengths)], fan_out
            )
        )
        widths.append(widths[-1] * fans[-1])

    levels = np.zeros((len(fans), len(axes), LEVEL_FIELDS), np.int64)
    levels[..., FAN], levels[..., WIDTH] = fans, widths
    width = levels[..., WIDTH]
    levels[..., EXTENT + WEIGHT_SIDE] = -(-lengths // width)
    levels[..., FIRST + SIGNAL_SIDE] = np.maximum(0, -((2 * width - 2 - low) // width))
    levels[..., EXTENT + SIGNAL_SIDE] = (high - 1) // width + 1 - levels[..., FIRST + SIGNAL_SIDE]

    bases, stores = np.zeros((len(fans), 2), np.int64), []
    for side, first_real, stop_real in (WEIGHT_SIDE, 0 * low, lengths), (SIGNAL_SIDE, low, high):
        size = upper = 0
        # A level holds all children of the level above, so that a search needs no bounds checks.
        for level in range(len(fans) - 2, -1, -1):
            parents, fan = levels[level + 1], levels[level + 1, :, FAN]
            origin = parents[:, FIRST + side] * fan
            shape = tuple(((parents[:, EXTENT + side] + side * (fan > 1)) * fan).tolist())
            levels[level, :, STRIDE + side] = contiguous_strides(shape)
            bases[level, side] = size - origin @ levels[level, :, STRIDE + side]
            upper, size = size, size + math.prod(shape) + LANES
        padded = tuple(map(slice, (first_real - origin).tolist(), (stop_real - origin).tolist()))
        source = tuple(map(slice, (first_real + side * shift).tolist(), (stop_real + side * shift).tolist()))
        stores.append(Store(upper, shape, padded, source))

    tables = []
    for level in range(1, len(fans)):
        strides = [tuple(levels[level - 1, :, STRIDE + side]) for side in (WEIGHT_SIDE, SIGNAL_SIDE)]
        tables.append(_slot_table(fans[level], strides, widths[level - 1], -axes[:, WEIGHT_KEY]))
    # Entries have no children, so level 0 only keeps its place.
    slots = Slots._make(np.array(column, np.int64) for column in zip(tables[0], *tables, strict=True))
    return Layout(axes, levels, slots, bases, (stores[0], stores[1]))


def safe_tolerances(objective: Objective, dtype: np.dtype[Any]) -> tuple[float, float]:
    """An absolute and a relative gain that a pair must promise before it is worth evaluating.

    The guarantee is relative to the exact value, which may be nearer zero than the one found, hence the
    division. Rounding the sum of a value and its gain adds half an ulp, which at worst doubles the gain.
    """
    if dtype.kind != "f":
        return 0.0, 0.0
    share = (0.9 if objective.rtol > 32 * np.finfo(dtype).eps else 0.49) / (1 + objective.rtol)
    return min(objective.atol * share, 1e30), objective.rtol * share
