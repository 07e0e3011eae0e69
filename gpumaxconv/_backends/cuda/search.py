"""The pruned search on the GPU."""

import itertools
import math

import numpy as np

from gpumaxconv._backends.cuda.kernels import Launcher, instance
from gpumaxconv._backends.pyramid import SLOTS, HeadStart, Search, safe_tolerances
from gpumaxconv._backends.tiling import COUNT, tile_steps
from gpumaxconv._frame import whole
from gpumaxconv._types import Box

_PROBED_TILES = 128


def fit_pyramids(launch: Launcher, search: Search) -> None:
    layout = search.layout
    levels, bases = launch.xp.asarray(layout.levels), launch.xp.asarray(layout.bases)
    for level, side in itertools.product(range(1, len(levels) - 1), range(2)):
        tables, nodes = (search.weights, search.signal)[side], layout.node_count(level, side)
        place = levels[level - 1 :], bases[level - 1 :], np.int32(len(layout.axes)), np.int32(side)
        name = instance("fit_nodes", tables.top.dtype)
        launch.over(name, nodes, *tables, tables.slopes.shape[1], *place, search.limits, nodes)


def search_tiles(launch: Launcher, search: Search, start: HeadStart, may_give_way: bool) -> list[Box]:
    xp, layout, (values, keys) = launch.xp, search.layout, start.result
    tiles = math.prod(layout.tile_grid)
    direct_steps = math.prod(tile_steps(row, 1) for row in layout.axes.tolist()) / SLOTS
    packed = xp.asarray(
        np.concatenate([x.ravel() for x in (layout.axes, layout.levels, layout.bases, layout.slots)])
    )
    work = xp.empty(tiles, "int64")
    arguments = (
        *search.weights,
        search.weights.slopes.shape[1],
        *search.signal,
        search.signal.slopes.shape[1],
        packed,
        np.int32(len(layout.axes)),
        np.int32(len(layout.levels) - 1),
        search.limits,
        *safe_tolerances(search.goal, values.dtype),
        values,
        work if keys is None else keys,
        work,
    )
    name = instance("search", values.dtype, search.goal)
    # Launches are cut as if nothing could be pruned, unless a probe knows better or waiting is forbidden.
    steps = direct_steps if search.goal.may_wait else 0
    if may_give_way and search.goal.may_wait:
        # A stride that is prime to the grid spreads the probe over rows and columns alike.
        stride = next(s for s in range(max(1, tiles // _PROBED_TILES), 0, -1) if math.gcd(s, tiles) == 1)
        probed = min(_PROBED_TILES, tiles)
        launch(name, (probed,), (SLOTS,), *arguments, stride // 2, stride)
        steps = int(work[:probed].sum()) * tiles / probed
        if steps > direct_steps:
            return [whole(tuple(layout.axes[:, COUNT].tolist()))]
    for first, stop in launch.stages(tiles, steps * SLOTS, "pruned", least=32 * launch.processors()):
        launch(name, (stop - first,), (SLOTS,), *arguments, first, 1)
    return []
