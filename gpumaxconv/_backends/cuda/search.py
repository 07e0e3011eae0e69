"""The pruned search on the GPU."""

import itertools
import math

import numpy as np

from gpumaxconv._backends.cuda import kernels
from gpumaxconv._backends.cuda.kernels import Launcher, instance, struct
from gpumaxconv._backends.pyramid import SIGNAL_SIDE, SLOTS, Groups, Search, Tables, safe_tolerances
from gpumaxconv._core.progress import progress
from gpumaxconv._core.types import Array

WARP = 32
_WARPS_PER_PROCESSOR = 16
_WORST_SLOWDOWN = 3  # The most steps that a search can take, over those of `direct`.


def fit_pyramids(launch: Launcher, search: Search) -> Array:
    xp, layout = launch.xp, search.layout
    levels, bases = (
        table.reshape(len(layout.levels), -1) for table in launch.upload(layout.levels, layout.bases)
    )
    for level, side in itertools.product(range(1, len(levels) - 1), range(2)):
        tables, nodes = (search.weights, search.signal)[side], layout.node_count(level, side)
        place = levels[level - 1 :], bases[level - 1 :], np.int32(len(layout.axes)), np.int32(side)
        name = instance("fit_nodes", tables.top.dtype)
        launch.over(name, nodes, *tables, tables.slopes.shape[1], *place, search.limits, nodes)
    maxima = search.signal.top[layout.stores[SIGNAL_SIDE].upper :]
    for distance in layout.tile_doublings:
        maxima = xp.concatenate([xp.maximum(maxima[:-distance], maxima[distance:]), maxima[-distance:]])
    return maxima


def _tables(tables: Tables) -> Array:
    return struct(*tables, tables.slopes.shape[1])


def search_tiles(launch: Launcher, search: Search, maxima: Array, groups: Groups) -> Array:
    """Warps take tiles from a common list. A launch ends once it has done enough; the next goes on."""
    xp, layout, (values, keys) = launch.xp, search.layout, search.result
    *geometry, tiles, ends = launch.upload(
        layout.axes, layout.levels, layout.bases, *layout.slots, groups.tiles, groups.ends
    )
    allowances, tally = xp.asarray(groups.allowances), xp.zeros((len(groups.ends) + 1, 2), "int64")
    floats, objective = np.finfo(values.dtype if values.dtype.kind == "f" else np.float64), search.objective
    most = kernels.PAIRS_PER_LAUNCH / SLOTS
    is_cut = objective.may_wait and _WORST_SLOWDOWN * groups.direct_steps > most
    arguments = (
        _tables(search.weights),
        _tables(search.signal),
        maxima,
        struct(*geometry, len(layout.axes), len(layout.levels) - 1),
        struct(
            search.limits,
            search.tilt,
            *safe_tolerances(objective, values.dtype),
            float(floats.tiny),
            float(floats.max),
        ),
        struct(tiles, ends, allowances, tally, len(groups.ends), most if is_cut else math.inf),
        struct(values, 0 if keys is None else keys, search.ceilings),
    )
    name, count, done = (
        instance("search", values.dtype, objective.plus, objective.indices),
        len(groups.tiles),
        0,
    )
    with progress(count, "pruned") as advance:
        while done < count:
            launch(
                name,
                (min(count - done, _WARPS_PER_PROCESSOR * launch.device.processors),),
                (WARP,),
                *arguments,
            )
            reached = min(int(tally[-1, 0]), count) if is_cut else count
            advance(reached - done)
            if (done := reached) < count:
                tally[-1, 1] = 0
    return tally[:-1]
