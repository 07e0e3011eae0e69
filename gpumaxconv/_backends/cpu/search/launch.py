"""Share out the search's groups of tiles among threads."""

from functools import lru_cache
from typing import Any

import numpy as np

from gpumaxconv._backends.cpu.pool import run_tasks
from gpumaxconv._backends.cpu.search.kernel import Tiles, search_groups
from gpumaxconv._backends.cpu.search.state import Batch, Geometry, Rules, make_scratch
from gpumaxconv._backends.tables.pyramid import LEVEL, Groups, Layout, Search, safe_tolerances
from gpumaxconv._backends.tables.tiling import OUT_STRIDE, as_records
from gpumaxconv._core.encoding import INT_MAX, nothing
from gpumaxconv._core.machine import worker_count
from gpumaxconv._core.problem import Objective
from gpumaxconv._core.types import Array

_TASKS_PER_WORKER = 16
_LEAST_TASK_SECONDS = 4e-4  # Each task holds the GIL for 50 us as it starts.
_BALANCED_TASK_SECONDS = 1e-2  # Of `direct`'s time, of which a search takes a fraction.
_LEAST_TILE_SECONDS, _STEP_SECONDS = 5e-7, 2e-9


@lru_cache(maxsize=16)
def _rules(objective: Objective, dtype: np.dtype[Any]) -> Rules:
    floats = np.finfo(dtype if dtype.kind == "f" else np.float64)
    atol, rtol = safe_tolerances(objective, dtype)
    return Rules(
        plus=objective.plus,
        tolerant=atol + rtol > 0,
        underflow=float(floats.tiny) if objective.indices else 0.0,
        largest=float(floats.max),
        nothing=nothing(dtype, objective.plus),
        greatest=dtype.type(np.inf if dtype.kind == "f" else INT_MAX),
        atol=dtype.type(atol),
        rtol=dtype.type(rtol),
        tiny=dtype.type(floats.tiny),
    )


@lru_cache(maxsize=16)
def _geometry(layout: Layout) -> Geometry:
    slots = layout.slots
    return Geometry(
        axes=as_records(layout.axes),
        levels=as_records(layout.levels, LEVEL),
        bases=layout.bases,
        used=np.packbits(slots.used, axis=1, bitorder="little").view("<i8").astype(np.int64).ravel(),
        keys=slots.keys.astype(np.float64),
        weight_offsets=slots.weight_offsets,
        signal_offsets=slots.signal_offsets,
        places=slots.places,
        out_offsets=layout.axes[:, OUT_STRIDE] @ slots.places[1],
        tile_places=slots.places[1].astype(np.float64),
    )


def search_tiles(search: Search, groups: Groups) -> Array:
    layout, count = search.layout, len(groups.ends)
    values = search.result.values.reshape(len(search.limits), -1)
    keys = None if search.result.indices is None else search.result.indices.reshape(values.shape)
    tally = np.zeros((count, 2), np.int64)
    arguments = (
        Batch(search.weights, search.signal, *search.maxima, search.limits, search.tilt),
        _geometry(layout),
        _rules(search.objective, values.dtype),
        Tiles(
            groups.tiles,
            groups.ends,
            groups.allowances,
            layout.tile_count,
            search.ceilings.reshape(-1),
            tally,
        ),
    )
    least_seconds = _LEAST_TILE_SECONDS * len(groups.tiles)
    seconds = max(least_seconds, _STEP_SECONDS * groups.direct_steps)
    likely_seconds = min(seconds, least_seconds + _STEP_SECONDS * groups.likely_steps)
    busy_workers = min(worker_count(), 1 + int(likely_seconds / _LEAST_TASK_SECONDS))
    tasks_per_worker = min(_TASKS_PER_WORKER, 1 + int(seconds / busy_workers / _BALANCED_TASK_SECONDS))
    parts = min(count, busy_workers * tasks_per_worker)

    def task(part: int, stop: Array) -> None:
        scratch = make_scratch(len(layout.axes), len(layout.levels), values.dtype)
        search_groups(*arguments, values, keys, scratch, (part, parts), stop)

    run_tasks(task, parts, seconds, "pruned")
    return tally
