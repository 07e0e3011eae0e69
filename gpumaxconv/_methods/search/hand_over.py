"""Search where that pays, and name the regions of outputs where evaluating every pair is faster.

A few tiles are searched first, as a trial. The rest follow by region, and each region may only take as
many steps as `direct` would. So a search that does not pay wastes little, and never more than once over.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpumaxconv._backends.protocol import SearchKernels
from gpumaxconv._backends.tables.pyramid import STEPS, Groups, Layout, Search
from gpumaxconv._backends.tables.tiling import COUNT, SIGNAL, START, WEIGHTS
from gpumaxconv._core.arrays import along, to_host
from gpumaxconv._core.frame import boxes
from gpumaxconv._core.types import Array, Box

_REGIONS = 32
_LEAST_TILES, _MOST_TILES = 32, 4096  # In a region.
_ELONGATION = 4  # Regions are this many times as long on the axis along which their tiles follow each other.
_TRIAL_STRIDE = 61  # In tiles. A prime is seldom in step with the rows of their grid.
_MOST_TRIALS = 256
_TRIAL_ALLOWANCE = 1.5  # Of `direct`'s steps, so that an easy tile can make up for a hard one.
_LIKELY_TRIAL_SHARE = 0.05  # Of `direct`'s steps, that a trial is expected to take.
# Every tile may take this many steps besides, so that those with few pairs are not handed over for nothing.
_FREE_STEPS = 800.0
# A trial that takes longer counts as failed, or one tile could hold a device for seconds.
_LONGEST_TRIAL = 2.0**21
# Of `direct`'s steps. A trial is a small sample, and a search that fails is paid for twice.
_PAYS_BELOW = 0.7


class _Regions(NamedTuple):
    boxes: list[Box]  # Of tiles.
    tiles: Array
    sizes: Array
    pairs: Array  # Of each of those tiles.


def _winding(numbers: Array) -> Array:
    """Flattened so that each entry is a neighbour of the last."""
    while numbers.ndim > 1:
        numbers = numbers.copy()
        numbers[1::2] = numbers[1::2, ::-1]
        numbers = numbers.reshape(-1, *numbers.shape[2:])
    return numbers


@lru_cache(maxsize=4)
def _regions(layout: Layout) -> _Regions:
    """A tile hands its winners to the next, so they wind to and fro along their thinnest axis."""
    grid, tile = layout.tile_grid, layout.tile
    most = min(max(math.prod(grid) // _REGIONS, _LEAST_TILES), _MOST_TILES)
    step = list(grid)
    order = sorted(range(len(grid)), key=lambda k: -tile[k] if tile[k] > 1 else -math.inf)  # Phases first.
    while math.prod(step) > most:
        lengths = [length / _ELONGATION if k == order[-1] else length for k, length in enumerate(step)]
        axis = max((k for k in range(len(step)) if step[k] > 1), key=lengths.__getitem__)
        step[axis] = -(-step[axis] // 2)
    numbers = np.arange(math.prod(grid)).reshape(grid)
    cuts = list(boxes(grid, tuple(step)))
    parts = [_winding(numbers[box].transpose(order)) for box in cuts]
    tiles = np.concatenate(parts)
    return _Regions(cuts, tiles, np.array([len(part) for part in parts]), _pairs_per_tile(layout)[tiles])


def _pairs_per_tile(layout: Layout) -> Array:
    pairs = np.ones(())
    for axis, (row, tile) in enumerate(zip(layout.axes.tolist(), layout.tile, strict=True)):
        corners = row[START] + np.arange(0, row[COUNT], tile)
        reaching = np.minimum(row[WEIGHTS], corners + tile) - np.maximum(0, corners - row[SIGNAL] + 1)
        pairs = pairs * along(reaching * min(tile, row[COUNT]), axis, len(layout.axes))
    return pairs.reshape(-1)


class _Schedule(NamedTuple):
    """For one item."""

    allowances: Array  # [region]: the steps that `direct` would take.
    trial_tiles: Array
    trial_steps: Array  # The same for each of those.
    trial_spans: Array  # [2, region]: the range of the trials that judge it. With none, it goes by the next.


@lru_cache(maxsize=4)
def _schedule(layout: Layout, steps_per_pair: float) -> _Schedule:
    regions = _regions(layout)
    steps = regions.pairs * steps_per_pair + _FREE_STEPS
    ends = np.cumsum(regions.sizes)
    starts = ends - regions.sizes
    stride = max(_TRIAL_STRIDE, len(steps) // _MOST_TRIALS) | 1
    chosen = np.arange(min(stride, len(steps)) // 2, len(steps), stride)
    first = np.minimum(np.searchsorted(chosen, starts), len(chosen) - 1)
    stop = np.maximum(np.searchsorted(chosen, ends), first + 1)
    trial_steps = np.minimum(steps[chosen], _LONGEST_TRIAL)
    allowances = np.add.reduceat(steps, starts)
    return _Schedule(allowances, regions.tiles[chosen], trial_steps, np.array([first, stop]))


def _of_every_item(tiles: Array, search: Search) -> Array:
    return (tiles + search.layout.tile_count * np.arange(search.items)[:, None]).reshape(-1)


def _trial(search: Search, schedule: _Schedule, backend: SearchKernels) -> tuple[Array, float]:
    """Whether each [item, region] passes, and the mean steps of a tile."""
    tiles = _of_every_item(schedule.trial_tiles, search)
    fair = schedule.trial_steps
    allowances = np.tile(_TRIAL_ALLOWANCE * fair, search.items)
    likely_steps = _LIKELY_TRIAL_SHARE * float(allowances.sum())
    groups = Groups(tiles, np.arange(1, len(tiles) + 1), allowances, likely_steps)  # One tile each.
    taken = to_host(backend.search_tiles(search, groups))[:, STEPS].reshape(search.items, -1)
    worthwhile = _FREE_STEPS + _PAYS_BELOW * (fair - _FREE_STEPS)
    excess = np.zeros((search.items, len(fair) + 1))
    np.cumsum(taken - worthwhile, axis=1, out=excess[:, 1:])
    first, stop = schedule.trial_spans
    return excess[:, stop] < excess[:, first], float(taken.mean())


def _outputs_of(box: Box, layout: Layout) -> Box:
    axes = zip(box, layout.tile, layout.frame.shape, strict=True)
    return tuple(slice(part.start * side, min(part.stop * side, count)) for part, side, count in axes)


def search_regions(search: Search, backend: SearchKernels, may_hand_over: bool) -> list[tuple[int, Box]]:
    """Complete the search's result, but for the items' boxes of outputs that are returned."""
    layout, regions = search.layout, _regions(search.layout)
    rate = backend.steps_per_pair(search.weights.top.dtype, search.objective.indices, len(layout.axes))
    schedule = _schedule(layout, rate)
    tiles = _of_every_item(regions.tiles, search)
    sizes = np.tile(regions.sizes, search.items)
    allowances = np.tile(schedule.allowances, search.items)
    if not may_hand_over:
        unlimited = allowances + np.inf
        backend.search_tiles(search, Groups(tiles, np.cumsum(sizes), unlimited, float(allowances.sum())))
        return []
    has_passed, tile_steps = _trial(search, schedule, backend)
    is_tried = has_passed.reshape(-1)
    is_done = is_tried.copy()
    if is_tried.any():
        allowances = allowances[is_tried]
        tried_tiles = tiles[np.repeat(is_tried, sizes)]
        ends, likely_steps = np.cumsum(sizes[is_tried]), tile_steps * len(tried_tiles)
        groups = Groups(tried_tiles, ends, allowances, float(allowances.sum()), likely_steps)
        is_done[is_tried] = to_host(backend.search_tiles(search, groups))[:, STEPS] <= allowances
    left = (divmod(number, len(regions.boxes)) for number in np.flatnonzero(~is_done).tolist())
    return [(item, _outputs_of(regions.boxes[region], layout)) for item, region in left]
