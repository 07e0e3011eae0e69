"""Flat filters on the GPU. See flat.cu and ../tables/shifts.py."""

import math
from typing import Any

import numpy as np

from gpumaxconv._backends.cuda.kernels import WARP, Launcher, instance, struct
from gpumaxconv._backends.cuda.tiles import THREADS, Tiling, tiled_program, tiling_of
from gpumaxconv._backends.tables.shifts import FlatFilter, Front, Program
from gpumaxconv._core.config import current
from gpumaxconv._core.types import Array, Shape

# A table's bytes: small enough for several blocks to a multiprocessor, and the most in shared memory.
# Tests lower them.
TABLE_BYTES = 12 << 10, 19 << 10
MOST_SHIFTS = SHIFT_SLOTS = 256  # Of one step, and the room for them. Tests lower the first.
LONG_RUN = 8
_SPARE_ENTRIES = LONG_RUN * WARP
_MOST_SHARED_GROWTH = 6  # Of a table over its tile. With more, one large table in global memory is quicker.
_MOST_SCRATCH_BYTES = 1 << 27
_SCRATCH_SHARE = 0.25  # Of a budget.
_SPREAD_THREADS = 1024
_FRONT_STEP_SECONDS = 5e-6  # Two barriers, and three reads of which each waits for the last.


def _tiling(shape: Shape, span: Shape, itemsize: int) -> tuple[Tiling, bool]:
    """With whether its tables lie in shared memory."""
    for size, most_growth in zip(TABLE_BYTES, (2, _MOST_SHARED_GROWTH), strict=True):
        tiling = tiling_of(shape, span, size // itemsize)
        is_lean = tiling.entries <= most_growth * math.prod(tiling.tile) or tiling.tiles == 1
        if is_lean and tiling.entries * itemsize <= TABLE_BYTES[-1]:
            return tiling, True
    room = min(_MOST_SCRATCH_BYTES, _SCRATCH_SHARE * (current().max_memory or math.inf))
    return tiling_of(shape, span, int(room // (2 * itemsize))), False


def filter_bytes(shape: Shape, span: Shape, itemsize: int) -> int:
    tiling, is_shared = _tiling(shape, span, itemsize)
    return 8 * sum(tiling.table) + (0 if is_shared else 2 * itemsize * (tiling.entries + _SPARE_ENTRIES))


def _short_steps(program: Program) -> Program:
    """Only steps that gather can be long, and those may be taken in parts."""
    parts = [
        min(count - done, MOST_SHIFTS) if count > 0 else count
        for count in program.counts.tolist()
        for done in range(0, max(count, 1), MOST_SHIFTS)
    ]
    return program._replace(counts=np.array(parts))


def _take_steps(
    launch: Launcher,
    job: FlatFilter,
    tiling: Tiling,
    arguments: tuple[Any, ...],
    offsets: Array,
    tiles: range,
) -> None:
    """With a launch for each step of each tile."""
    image, out, axes, fill, has_nan = arguments
    program = _short_steps(tiled_program(job, tiling))
    table, spare = launch.xp.empty((2, tiling.entries + _SPARE_ENTRIES), image.dtype)
    blocks = -(-min(launch.device.resident_threads, tiling.entries) // THREADS)
    grid = (blocks,), (THREADS,)
    for tile in tiles:
        launch(instance("load_tile", image.dtype), *grid, image, table, axes, fill, has_nan, tile)
        live, first, joins = tiling.entries, 0, False
        for count in program.counts.tolist():
            gathers, stop = count > 0, first + abs(count)
            live -= 0 if gathers else int(program.offsets[stop - 1])
            step = offsets[first:stop], np.int32(stop - first), joins, job.greatest, 0 if gathers else live
            launch(
                instance("step_tile", image.dtype), *grid, table, out if gathers else spare, axes, *step, tile
            )
            table, spare = (table, spare) if gathers else (spare, table)
            first, joins = stop, joins or gathers


def filter_flat(launch: Launcher, job: FlatFilter, image: Array, out: Array, fill: Any) -> Any:
    if image.dtype == bool:
        image, out = image.view("uint8"), out.view("uint8")
    tiling, is_shared = _tiling(out.shape, job.span, image.itemsize)
    axes, edges, offsets, counts = launch.kept(job, tiling, lambda: _short_steps(tiled_program(job, tiling)))
    entries = tiling.entries + _SPARE_ENTRIES
    axes, fill = struct(axes, edges, image.ndim, entries), image.dtype.type(fill)
    has_nan = launch.xp.zeros((), "int32") if image.dtype.kind == "f" else None
    steps = struct(offsets, counts, len(counts), int(job.greatest))
    seconds = tiling.tiles * entries * len(offsets) * launch.device.pair_seconds(image.dtype)
    for first, stop in launch.stages(tiling.tiles, seconds, "filter"):
        if not is_shared:
            _take_steps(launch, job, tiling, (image, out, axes, fill, has_nan), offsets, range(first, stop))
            continue
        name, shared_bytes = (
            instance("filter_tiles", image.dtype),
            tiling.axes_bytes + 2 * entries * image.itemsize,
        )
        launch(
            name,
            (stop - first,),
            (THREADS,),
            image,
            out,
            axes,
            steps,
            fill,
            has_nan,
            first,
            shared_bytes=shared_bytes,
        )
    return False if has_nan is None else has_nan


def spread(launch: Launcher, front: Front, most_steps: int, most_cells: int) -> None:
    count = np.int32(len(front.offsets))
    tables = front.cells, front.queue, front.state, front.offsets
    pause_steps = int(launch.device.launch_seconds / _FRONT_STEP_SECONDS) + 1
    launch("spread", (1,), (_SPREAD_THREADS,), *tables, count, most_steps, most_cells, pause_steps)
