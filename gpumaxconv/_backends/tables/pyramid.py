"""The tables of the pruned search, and where each node sits in them. Both back ends read these.

The weights are reversed, so that output m is the best of weights[i] with signal[m + i]. They are cut
into *leaves*, shaped like a tile of outputs, and up to 64 nodes of one level make a node of the next.
Level 0 is the entries. Node I of width w meets output node M only in *window* M + I: the 2w - 1 signal
entries from (M + I) * w on. Each node and window holds two bounds:

- its greatest value. Rounding is monotone, so this one is exact, and it can rule out ties;
- a plane above its *scores* (the values, or their logarithms under max-times), given by its height at
  the centre and a slope per axis. This one is far tighter on smooth data, and needs slack for rounding.
"""

import itertools
import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.tables.tiling import COUNT, SIGNAL, START, WEIGHT_KEY, WEIGHTS, axis_rows
from gpumaxconv._core.encoding import nothing
from gpumaxconv._core.forks import cached_property
from gpumaxconv._core.frame import Frame, box_shape, contiguous_strides
from gpumaxconv._core.problem import Objective, Result
from gpumaxconv._core.types import Array, Box, Shape

SLOTS = 64
# Slots are loaded in runs of consecutive entries. Runs of 4 let a volume's nodes be cubes, whose planes
# fit far more tightly than those of slabs.
RUN = 4
# The most children of a node, and so the most outputs in a tile. Tests shrink it.
FAN_OUT = SLOTS
WEIGHT_SIDE, SIGNAL_SIDE = 0, 1
# Fields of Layout.levels[level, axis]. Add a side to the last three. They are cuda/pyramid.cuh's struct.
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
# Under level noise, no plane would be lower than a level one, and STAYS_LEVEL spares fitting them.
SLACK, MAGNITUDE, QUANTUM, STAYS_LEVEL, LIMITS = range(5)
# A search's work is counted in steps of the direct kernel: one weight against one tile.
ENTRY_STEPS, LEAF_STEPS, NODE_STEPS, FLOOR_STEPS = 2, 32, 60, 90
# A floor is sloped only if its centre goes up this share of the way from the least score to the mean. Slopes
# fitted to noise would loosen every bound that they enter.
SLOPE_GAIN = 0.25
# A node keeps its least-squares plane if that comes down this share of the way from the top to the mean. Else
# low scores have pulled it off the high ones. Along each axis, so many times over, it is then turned until it
# rests on both halves of the node, and is kept if it comes down this share of its own rise.
SMOOTH_GAIN, TURNS, RISE_GAIN = 0.7, 2, 0.05
_LEAST_LEVELS = 3  # Entries, leaves and a root.
LEAST_SCATTER = 0.25  # Children whose squared distances sum to less all lie at one position.


@dataclass(frozen=True, eq=False)
class Store:
    """One side's flat tables: the upper levels first, then the entries."""

    upper: int
    entries: Shape  # With padding.
    padded_box: Box  # Where the present entries go.
    is_reversed: bool

    @cached_property
    def size(self) -> int:
        """In whole tiles, with one to spare, since a tile's lanes may read past the last entry."""
        return (-(-(self.upper + math.prod(self.entries)) // SLOTS) + 1) * SLOTS

    @cached_property
    def shape(self) -> Shape:
        """The operand's."""
        return box_shape(self.padded_box)

    @cached_property
    def strides(self) -> Array:
        """An operand's entry is at `base` plus the dot product of these with its position."""
        return np.multiply(contiguous_strides(self.entries), -1 if self.is_reversed else 1)

    @cached_property
    def base(self) -> int:
        corner = [part.stop - 1 if self.is_reversed else part.start for part in self.padded_box]
        return self.upper + int(np.dot(corner, contiguous_strides(self.entries)))

    @cached_property
    def grid(self) -> Array:
        """For the kernels: the shape and then its size, and the strides and then the base."""
        return np.array([[*self.shape, math.prod(self.shape)], [*self.strides, self.base]])

    def operands(self, table: Array, batch: Shape) -> Array:
        """A view of an [item, entry] table, shaped like a batch of operands."""
        entries = table[:, self.upper : self.upper + math.prod(self.entries)].reshape(*batch, *self.entries)
        order = slice(None, None, -1 if self.is_reversed else 1)
        return entries[(..., *self.padded_box)][(..., *[order] * len(self.entries))]


class Slots(NamedTuple):
    """[level, slot]: the children of a node. Each RUN of slots is consecutive in the tables."""

    used: Array
    keys: Array  # The least within the child, relative to the node's corner.
    weight_offsets: Array
    signal_offsets: Array
    places: Array  # [level, axis, slot]


@dataclass(frozen=True, eq=False)  # Hashed by identity, so that what is derived from one can be cached.
class Layout:
    frame: Frame  # One item's.
    weights_are_b: bool
    phases: int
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
    def tile_count(self) -> int:
        return math.prod(self.tile_grid)

    @cached_property
    def tile_doublings(self) -> list[int]:
        """Distances in the signal's table by which a maximum doubles its reach until it covers a tile."""
        axes = zip(self.levels[0, :, STRIDE + SIGNAL_SIDE].tolist(), self.tile, strict=True)
        return [stride << k for stride, extent in axes for k in range(extent.bit_length() - 1)]

    def node_count(self, level: int, side: int) -> int:
        return int(self.levels[level, :, EXTENT + side].prod())


class Tables(NamedTuple):
    top: Array  # [item, node]
    height: Array
    slopes: Array  # [item, axis, node], for the upper levels.


class Search(NamedTuple):
    """Of a batch of items that share a layout. Every array has a first axis of items."""

    layout: Layout
    weights: Tables
    signal: Tables
    limits: Array
    tilt: Array  # The slope per axis, and then the offset, that were taken out of the pairs' scores.
    ceilings: Array  # Per tile: no pair that is still unseen scores more than this. It may be empty.
    result: Result  # True pairs or "no pair". Indices are keys: -WEIGHT_KEY times reversed positions.
    objective: Objective

    @property
    def items(self) -> int:
        return len(self.limits)

    @property
    def nothing(self) -> Any:
        return nothing(self.weights.top.dtype, self.objective.plus)

    @property
    def maxima(self) -> tuple[Array, int]:
        """For each signal entry, the greatest value under a tile that starts there; and the items' stride.

        They take the place of the entries' scores, which nothing reads once the planes are fitted.
        """
        top, height, _ = self.signal
        scores = height.reshape(-1)[self.layout.stores[SIGNAL_SIDE].upper :]
        return scores.view(top.dtype), height.shape[1] * height.itemsize // top.itemsize


class Groups(NamedTuple):
    """Tiles to search, on the host. A group is left unfinished once its steps exceed its allowance."""

    tiles: Array  # Numbered in C order, item after item. A group's are of one item.
    ends: Array
    allowances: Array  # float64, and infinite where there is no limit.
    direct_steps: float  # That all these tiles would take there, or fewer if they are likely to be quick.
    likely_steps: float = math.inf  # That their search will take, if a trial has shown it.


# Columns of the tally that a search keeps per group. Tests are of a bound, or of a pair.
STEPS, TESTS = range(2)


def _choose_fan(width: list[int], lengths: list[Shape], fan_out: int) -> list[int]:
    """Keep nodes near square, growing them along the axes that are still longer, by each of `lengths`."""
    fan = [1] * len(width)

    def slots(doubled: int) -> int:
        grown = [2 * f if axis == doubled else f for axis, f in enumerate(fan)]
        return math.prod(grown[:-1]) * max(grown[-1], RUN)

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


@lru_cache(maxsize=64)
def tile_shape(weights: Shape, outputs: Shape, fan_out: int, phases: int = 0) -> Shape:
    useful = tuple(min(length, 2 * count) for length, count in zip(weights, outputs, strict=True))
    lengths = [without_phases(shape, phases) for shape in (useful, weights, outputs)]
    return tuple(_choose_fan([1] * len(weights), lengths, fan_out))


def _slot_table(fan: list[int], strides: list[Shape], child_width: Array, key_strides: Array) -> Slots:
    places = np.zeros((len(fan), SLOTS), np.int64)
    grid = np.indices((*fan[:-1], max(fan[-1], RUN))).reshape(len(fan), -1)
    places[:, : grid.shape[1]] = grid
    used = (np.arange(SLOTS) < grid.shape[1]) & (places[-1] < fan[-1])
    least_key = (key_strides * child_width) @ places + np.minimum(key_strides * (child_width - 1), 0).sum()
    weight_offsets, signal_offsets = np.array(strides) @ places
    return Slots(used, least_key, weight_offsets, signal_offsets, places)


def most_entries(weights: Shape, signal: Shape, tile: Shape) -> int:
    """In both stores. The weights are padded to whole leaves, and the signal to whole windows."""
    padded_weights = math.prod(length + side - 1 for length, side in zip(weights, tile, strict=True))
    return padded_weights + math.prod(
        length + 4 * (side - 1) for length, side in zip(signal, tile, strict=True)
    )


def _level_table(axes: Array, fan_out: int, phases: int, low: Array, high: Array) -> Array:
    """All but the strides. The signal lies from `low` to `high`, in the windows' positions."""
    lengths = tuple(axes[:, WEIGHTS].tolist())
    fans = [[1] * len(axes), tile_shape(lengths, tuple(axes[:, COUNT].tolist()), fan_out, phases)]
    widths = [np.array(fan) for fan in fans]
    while len(fans) < _LEAST_LEVELS or (widths[-1] < lengths).any():
        fans.append(_choose_fan(widths[-1].tolist(), [without_phases(lengths, phases), lengths], fan_out))
        widths.append(widths[-1] * fans[-1])
    width = np.array(widths)
    levels = np.zeros((len(fans), len(axes), LEVEL_FIELDS), np.int64)
    levels[..., FAN], levels[..., WIDTH] = fans, width
    levels[..., EXTENT + WEIGHT_SIDE] = -(-axes[:, WEIGHTS] // width)
    window_length = 2 * width - 1
    first_window = np.maximum(0, -((window_length - 1 - low) // width))
    levels[..., FIRST + SIGNAL_SIDE] = first_window
    levels[..., EXTENT + SIGNAL_SIDE] = (high - 1) // width + 1 - first_window
    return levels


def _lay_out_side(levels: Array, bases: Array, side: int, low: Array, high: Array) -> Store:
    """Fill in its strides and bases, from the top level down."""
    size = upper = 0
    for level in reversed(range(len(levels) - 1)):
        # A level holds all children of the level above, so that a search needs no bounds checks.
        parents = levels[level + 1]
        fan, extent = parents[:, FAN], parents[:, EXTENT + side]
        if side == SIGNAL_SIDE:
            extent = np.where(fan > 1, extent + 1, extent)  # A window reaches into the next one's children.
        origin, shape = parents[:, FIRST + side] * fan, tuple((extent * fan).tolist())
        levels[level, :, STRIDE + side] = contiguous_strides(shape)
        bases[level, side] = size - origin @ levels[level, :, STRIDE + side]
        upper, size = size, size + math.prod(shape) + RUN
    padded_box = tuple(map(slice, (low - origin).tolist(), (high - origin).tolist()))
    return Store(upper, shape, padded_box, is_reversed=side == WEIGHT_SIDE)


@lru_cache(maxsize=16)
def make_layout(frame: Frame, weights_are_b: bool, fan_out: int, phases: int = 0) -> Layout:
    """For a frame without batch axes, in which every entry reaches some output."""
    axes = np.array(axis_rows(frame, weights_are_b), np.int64)
    low = axes[:, WEIGHTS] - 1 - axes[:, START]
    high = low + axes[:, SIGNAL]
    levels = _level_table(axes, fan_out, phases, low, high)
    bases = np.zeros((len(levels), 2), np.int64)
    weights = _lay_out_side(levels, bases, WEIGHT_SIDE, np.zeros_like(low), axes[:, WEIGHTS])
    signal = _lay_out_side(levels, bases, SIGNAL_SIDE, low, high)
    tables = []
    for below, level in itertools.pairwise(levels):
        strides = [tuple(below[:, STRIDE + side]) for side in (WEIGHT_SIDE, SIGNAL_SIDE)]
        tables.append(_slot_table(level[:, FAN].tolist(), strides, below[:, WIDTH], -axes[:, WEIGHT_KEY]))
    # Entries have no children, so level 0 only keeps its place.
    slots = Slots._make(np.array(column, np.int64) for column in zip(tables[0], *tables, strict=True))
    return Layout(frame, weights_are_b, phases, axes, levels, slots, bases, (weights, signal))


_NEGLIGIBLE_ULPS = 32  # Beside a tolerance of more, rounding is negligible.
# Of a tolerance, the share that is used: most of it, or under half where rounding could double a gain.
_USUAL_SHARE, _SHARE_NEAR_ROUNDING = 0.9, 0.49
_LARGEST_ATOL = 1e30  # It has to be finite in float32.


def safe_tolerances(objective: Objective, dtype: np.dtype[Any]) -> tuple[float, float]:
    """An absolute and a relative gain that a pair must promise before it is worth evaluating.

    The guarantee is relative to the exact value, which may be nearer zero than the one found, hence the
    division. Rounding the sum of a value and its gain adds half an ulp, which at worst doubles the gain.
    """
    if dtype.kind != "f":
        return 0.0, 0.0
    rounding_is_negligible = objective.rtol > _NEGLIGIBLE_ULPS * np.finfo(dtype).eps
    share = (_USUAL_SHARE if rounding_is_negligible else _SHARE_NEAR_ROUNDING) / (1 + objective.rtol)
    return min(objective.atol * share, _LARGEST_ATOL), objective.rtol * share
