"""Search where that pays, and name the regions of outputs where evaluating every pair is faster.

A few tiles are searched first, as a trial. The rest follow by region, and each region may only take as
many steps as `direct` would. So a search that does not pay wastes little, and never more than once over.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpumaxconv._backends.protocol import Backend
from gpumaxconv._backends.pyramid import STEPS, Groups, Layout, Search
from gpumaxconv._backends.tiling import COUNT, SIGNAL, START, WEIGHTS
from gpumaxconv._core.arrays import along, to_host
from gpumaxconv._core.frame import boxes
from gpumaxconv._core.types import Array, Box

_REGIONS, _LEAST_TILES, _MOST_TILES = 32, 32, 4096
_TRIAL_STRIDE, _MOST_TRIALS = 61, 256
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
    step, most = list(grid), min(max(math.prod(grid) // _REGIONS, _LEAST_TILES), _MOST_TILES)
    order = sorted(range(len(grid)), key=lambda k: -tile[k] if tile[k] > 1 else -math.inf)  # Phases first.
    while math.prod(step) > most:
        axis = max(range(len(step)), key=lambda k: step[k] / (4 if k == order[-1] else 1) * (step[k] > 1))
        step[axis] = -(-step[axis] // 2)
    numbers, cuts = np.arange(math.prod(grid)).reshape(grid), list(boxes(grid, tuple(step)))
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


def _passes_trial(search: Search, maxima: Array, regions: _Regions, steps: Array, backend: Backend) -> Array:
    """Per region. One without a trial tile of its own goes by the next."""
    stride = max(_TRIAL_STRIDE, len(steps) // _MOST_TRIALS) | 1
    chosen = np.arange(min(stride, len(steps)) // 2, len(steps), stride)
    fair = np.minimum(steps[chosen], _LONGEST_TRIAL)
    groups = Groups(
        regions.tiles[chosen], np.arange(1, len(chosen) + 1), 1.5 * fair, 0.05 * float(fair.sum())
    )
    taken = to_host(backend.search_tiles(search, maxima, groups))[:, STEPS]
    excess = np.concatenate([[0], np.cumsum(taken - _FREE_STEPS - _PAYS_BELOW * (fair - _FREE_STEPS))])
    ends = np.cumsum(regions.sizes)
    first = np.minimum(np.searchsorted(chosen, ends - regions.sizes), len(chosen) - 1)
    return excess[np.maximum(np.searchsorted(chosen, ends), first + 1)] < excess[first]


def search_regions(search: Search, backend: Backend, may_hand_over: bool) -> list[Box]:
    """Complete the search's result, but for the boxes of outputs that are returned."""
    layout, maxima = search.layout, backend.fit_pyramids(search)
    regions, rate = (
        _regions(layout),
        backend.steps_per_pair(maxima.dtype, search.objective.indices, len(layout.axes)),
    )
    steps, ends = regions.pairs * rate + _FREE_STEPS, np.cumsum(regions.sizes)
    allowances = np.add.reduceat(steps, ends - regions.sizes)
    if not may_hand_over:
        backend.search_tiles(
            search, maxima, Groups(regions.tiles, ends, allowances + np.inf, float(steps.sum()))
        )
        return []
    done = _passes_trial(search, maxima, regions, steps, backend)
    if done.any():
        tiles, allowances = regions.tiles[np.repeat(done, regions.sizes)], allowances[done]
        groups = Groups(tiles, np.cumsum(regions.sizes[done]), allowances, float(allowances.sum()))
        done[done.copy()] = to_host(backend.search_tiles(search, maxima, groups))[:, STEPS] <= allowances
    counts = layout.axes[:, COUNT].tolist()
    return [
        tuple(
            slice(part.start * n, min(part.stop * n, count))
            for part, n, count in zip(box, layout.tile, counts, strict=True)
        )
        for box, is_done in zip(regions.boxes, done.tolist(), strict=True)
        if not is_done
    ]
