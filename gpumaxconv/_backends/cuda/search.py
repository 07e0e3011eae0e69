"""The pruned search on the GPU."""

import itertools
import math

import numpy as np

from gpumaxconv._backends.cuda.kernels import WARP, Launcher, instance, struct
from gpumaxconv._backends.tables.pyramid import (
    SIGNAL_SIDE,
    WEIGHT_SIDE,
    Groups,
    Search,
    Tables,
    safe_tolerances,
)
from gpumaxconv._core.progress import progress
from gpumaxconv._core.types import Array

_WORST_SLOWDOWN = 3  # The most steps that a search can take, over those of `direct`.
_NEXT_TILE, _LAUNCH_STEPS = 0, 1  # In the row after the groups' tallies.


def _tables(tables: Tables) -> Array:
    return struct(*tables, tables.slopes.shape[2], tables.top.shape[1])


def fit_pyramids(launch: Launcher, search: Search) -> None:
    layout, dtype, rank = search.layout, search.signal.top.dtype, np.int32(len(search.layout.axes))
    tile_offsets = layout.slots.signal_offsets[1][layout.slots.used[1] == 1]
    levels, bases, offsets = launch.upload(layout.levels, layout.bases, tile_offsets)
    levels, bases = levels.reshape(len(layout.levels), -1), bases.reshape(len(layout.levels), -1)
    for level, side in itertools.product(range(1, len(levels) - 1), (WEIGHT_SIDE, SIGNAL_SIDE)):
        tables, nodes = _tables((search.weights, search.signal)[side]), layout.node_count(level, side)
        place = levels[level - 1 :], bases[level - 1 :], rank, np.int32(side)
        arguments = tables, *place, search.limits, nodes, search.items
        launch.over(instance("fit_nodes", dtype), WARP * search.items * nodes, *arguments)
    window = offsets, np.int32(len(offsets))
    name, entries = instance("tile_maxima", dtype), search.signal.top.size
    launch.over(name, entries, _tables(search.signal), *search.maxima, *window, search.items)


def search_tiles(launch: Launcher, search: Search, groups: Groups) -> Array:
    """Each warp takes the next tile of a list. A launch ends once it has done enough; the next goes on."""
    layout, objective, (values, keys, _) = search.layout, search.objective, search.result
    host_tally = np.zeros((len(groups.ends) + 1, 2), np.int64)
    *geometry, tiles, ends, allowances, tally = launch.upload(
        layout.axes,
        layout.levels,
        layout.bases,
        *layout.slots,
        groups.tiles,
        groups.ends,
        groups.allowances.view(np.int64),
        host_tally,
    )
    tally = tally.reshape(host_tally.shape)
    floats = np.finfo(values.dtype if values.dtype.kind == "f" else np.float64)
    launch_steps = launch.device.launch_seconds / launch.device.step_seconds
    is_cut = objective.may_wait and _WORST_SLOWDOWN * groups.direct_steps > launch_steps
    tolerances = safe_tolerances(objective, values.dtype)
    arguments = (
        _tables(search.weights),
        _tables(search.signal),
        *search.maxima,
        struct(*geometry, len(layout.axes), len(layout.levels) - 1),
        struct(search.limits, search.tilt, *tolerances, float(floats.tiny), float(floats.max)),
        struct(tiles, ends, allowances, tally, len(groups.ends), launch_steps if is_cut else math.inf),
        struct(values, 0 if keys is None else keys, search.ceilings, layout.frame.size, layout.tile_count),
    )
    name = instance("search", values.dtype, objective.plus, objective.indices)
    count, done, found = len(groups.tiles), 0, tally
    with progress(count, "pruned") as advance:
        while done < count:
            launch(name, (count - done,), (WARP,), *arguments)
            found = tally.get() if is_cut else tally
            reached = min(int(found[-1, _NEXT_TILE]), count) if is_cut else count
            advance(reached - done)
            done = reached
            if done < count:
                tally[-1, _LAUNCH_STEPS] = 0
    return found[:-1]
