"""The pruned search on the CPU: share out groups of tiles among threads."""

import numpy as np

from gpumaxconv._backends.cpu.pool import run_tasks
from gpumaxconv._backends.cpu.search_kernel import Tiles, search_groups
from gpumaxconv._backends.cpu.search_state import PROBE_COUNT, SEEDS, SPOT, Geometry, Rules, Scratch
from gpumaxconv._backends.pyramid import (
    LEVEL,
    MAGNITUDE,
    QUANTUM,
    SLACK,
    SLOTS,
    Groups,
    Search,
    safe_tolerances,
)
from gpumaxconv._backends.tiling import OUT_STRIDE, as_records
from gpumaxconv._core.encoding import INT_MAX
from gpumaxconv._core.machine import worker_count
from gpumaxconv._core.types import Array

_TASKS_PER_WORKER = 16


def _rules(search: Search) -> Rules:
    dtype, objective, limits = search.weights.top.dtype, search.objective, search.limits.tolist()
    floats = np.finfo(dtype if dtype.kind == "f" else np.float64)
    atol, rtol = safe_tolerances(objective, dtype)
    return Rules(
        plus=objective.plus,
        tolerant=atol + rtol > 0,
        slack=limits[SLACK],
        quantum=limits[QUANTUM],
        magnitude=limits[MAGNITUDE],
        underflow=float(floats.tiny) if objective.indices else 0.0,
        largest=float(floats.max),
        nothing=search.nothing,
        greatest=dtype.type(np.inf if dtype.kind == "f" else INT_MAX),
        atol=dtype.type(atol),
        rtol=dtype.type(rtol),
        tiny=dtype.type(floats.tiny),
    )


def search_tiles(search: Search, maxima: Array, groups: Groups) -> Array:
    layout, (values, keys) = search.layout, search.result
    rank, depth, places = len(layout.axes), len(layout.levels), layout.slots.places[1]
    geometry = Geometry(
        as_records(layout.axes),
        as_records(layout.levels, LEVEL),
        layout.bases,
        layout.slots,
        layout.axes[:, OUT_STRIDE] @ places,
        places.astype(np.float64),
        search.tilt,
    )
    count = len(groups.ends)
    tiles = Tiles(*groups[:3], search.ceilings.reshape(-1), np.zeros((count, 2), np.int64))
    arguments = search.weights, search.signal, maxima, geometry, _rules(search), tiles
    outputs = values.reshape(-1), None if keys is None else keys.reshape(-1)
    # A tile takes some microseconds at least, and at worst what the direct kernel would.
    seconds = max(2e-6 * len(groups.tiles), 4e-9 * min(groups.direct_steps, groups.allowances.sum()))
    parts = min(count, _TASKS_PER_WORKER * worker_count(), 1 + int(seconds / 4e-4))

    def task(part: int, stop: Array) -> None:
        scratch = Scratch(
            np.zeros(rank, SPOT),
            np.zeros((depth + 2) * rank + 2 * depth, np.int64),
            np.zeros(SEEDS + 2 * PROBE_COUNT * rank, np.int64),
            np.zeros(depth * SLOTS),
            np.zeros(SLOTS, values.dtype),
            np.zeros(SLOTS, np.int64),
        )
        search_groups(*arguments, (part, parts), *outputs, scratch, stop)

    run_tasks(task, parts, seconds, "pruned")
    return tiles.tally
