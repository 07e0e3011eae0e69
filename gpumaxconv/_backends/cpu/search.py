"""The pruned search on the CPU: cut the outputs into boxes and share them among threads."""

import math

import numpy as np

from gpumaxconv._backends.cpu.llvm.tiles import REGISTER_BYTES, SLOTS
from gpumaxconv._backends.cpu.planes import tile_maxima
from gpumaxconv._backends.cpu.pool import run_tasks
from gpumaxconv._backends.cpu.search_bounds import STATE_ROWS, WALK_ROWS, Rules
from gpumaxconv._backends.cpu.search_kernel import Geometry, search_box
from gpumaxconv._backends.pyramid import (
    MAGNITUDE,
    PLACE,
    QUANTUM,
    SLACK,
    HeadStart,
    Search,
    safe_tolerances,
)
from gpumaxconv._backends.tiling import COUNT, OUT_STRIDE, SIGNAL, START, WEIGHTS
from gpumaxconv._encoding import INT_MAX
from gpumaxconv._frame import boxes, pairs_on_axis
from gpumaxconv._types import Array, Box, Shape

_BOXES = 32
_MOST_TILES = 4096
# The share of a box that is searched before the search has to show that it pays.
_TRIAL_SHARE = 0.025
# The lightest boxes, up to this share of the pairs, have no trial if all the others have passed theirs.
_TRUSTED_SHARE = 0.1
_DIRECT_WASTE = 1.0, 1.1, 1.5  # By rank: shorter rows leave more of the direct kernel's tiles idle.


def _box_step(grid: Shape) -> Shape:
    """Boxes keep long rows, along which each tile hands its winner to the next."""
    step = list(grid)
    most = min(max(math.prod(grid) // _BOXES, 16), _MOST_TILES)
    while math.prod(step) > most:
        axis = max(range(len(step)), key=lambda k: step[k] / (4 if k == len(step) - 1 else 1) * (step[k] > 1))
        step[axis] = -(-step[axis] // 2)
    return tuple(step)


def _rules(search: Search) -> tuple[Rules, Array]:
    dtype, goal, limits = search.weights.top.dtype, search.goal, search.limits.tolist()
    floats = np.finfo(dtype if dtype.kind == "f" else np.float64)
    atol, rtol = safe_tolerances(goal, dtype)
    numbers = np.array(
        [search.nothing, np.inf if dtype.kind == "f" else INT_MAX, atol, rtol, floats.tiny], dtype
    )
    slowdown = 2.0 if goal.indices else 1.0  # Relative to the search's own slowdown.
    slowdown *= _DIRECT_WASTE[min(len(search.layout.axes), len(_DIRECT_WASTE)) - 1]
    rules = Rules(
        plus=goal.plus,
        tolerant=atol + rtol > 0,
        slack=limits[SLACK],
        quantum=limits[QUANTUM],
        magnitude=limits[MAGNITUDE],
        underflow=float(floats.tiny) if goal.indices else 0.0,
        largest=float(floats.max),
        patience=math.inf,
        direct_rate=slowdown * dtype.itemsize / 8 * (64 / REGISTER_BYTES) ** 0.5,
    )
    return rules, numbers


def search_tiles(search: Search, start: HeadStart, may_give_way: bool) -> list[Box]:
    layout, (values, keys) = search.layout, start.result
    rank, depth, tile = len(layout.axes), len(layout.levels), layout.tile
    places = layout.slots[1, PLACE:]
    offsets = layout.axes[:, OUT_STRIDE] @ places
    shape = Geometry(*layout[:4], offsets, places.astype(np.float64), start.tilt)
    (rules, numbers), maxima = _rules(search), tile_maxima(search)
    ceilings = np.empty(0) if start.ceilings is None else start.ceilings.reshape(-1)
    outputs = values.reshape(-1), None if keys is None else keys.reshape(-1)
    rows = layout.axes.tolist()

    def outputs_of(box: Box) -> Box:
        axes = zip(box, tile, rows, strict=True)
        return tuple(slice(part.start * n, min(part.stop * n, row[COUNT])) for part, n, row in axes)

    def direct_steps(box: Box) -> float:
        axes = zip(outputs_of(box), rows, strict=True)
        counts = (pairs_on_axis(r[WEIGHTS], r[SIGNAL], r[START] + p.start, p.stop - p.start) for p, r in axes)
        return math.prod(counts) / SLOTS * rules.direct_rate

    work = [(direct_steps(box), box) for box in boxes(layout.tile_grid, _box_step(layout.tile_grid))]
    work.sort(key=lambda job: -job[0])
    abandoned: list[Box] = []
    steps_left = np.cumsum([steps for steps, _ in reversed(work)])[::-1]

    def task(number: int, stop: Array) -> None:
        steps, box = work[number]
        scratch = (
            np.zeros(SLOTS, values.dtype),
            np.zeros(SLOTS, np.int64),
            np.zeros(STATE_ROWS * rank + depth * SLOTS),
            np.zeros((WALK_ROWS + depth) * rank + 2 * depth, np.int64),
        )
        on_trial = may_give_way and (abandoned or steps_left[number] > _TRUSTED_SHARE * steps_left[0])
        own_rules = rules._replace(patience=max(_TRIAL_SHARE * steps, 2e4)) if on_trial else rules
        span = np.array([(part.start, part.stop - part.start) for part in box])
        tables = search.weights, search.signal, maxima
        if not search_box(*tables, shape, own_rules, numbers, span, ceilings, *outputs, scratch, stop):
            abandoned.append(outputs_of(box))

    run_tasks(task, len(work), steps_left[0] * 4e-9, "pruned")
    return abandoned
