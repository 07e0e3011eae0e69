"""The direct method on the CPU: choose tiles, boxes and threads for a frame, and run the kernel."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpumaxconv._backends.cpu import small_items
from gpumaxconv._backends.cpu.direct_kernel import NARROW, Sizes, convolve_boxes
from gpumaxconv._backends.cpu.direct_tiles import SPAN_FIELDS
from gpumaxconv._backends.cpu.jit import as_input
from gpumaxconv._backends.cpu.pool import NEVER_STOP, WORTH_THREADS_SECONDS, run_tasks
from gpumaxconv._backends.cpu.primitives import REGISTER_BYTES, ROWS, SLOTS, WINDOW_PITCH_BYTES
from gpumaxconv._backends.tables.tiling import (
    COUNT,
    OUT_STRIDE,
    SIGNAL_STRIDE,
    WEIGHTS,
    Axis,
    arrangements,
    as_records,
    as_table,
    merge_splits,
    tile_steps,
)
from gpumaxconv._core.frame import Frame
from gpumaxconv._core.machine import worker_count
from gpumaxconv._core.problem import Problem, Result
from gpumaxconv._core.types import Array

STEP_SECONDS = 6.5e-9  # One weight against one tile, on a shared 2 GHz core.
INDEX_SLOWDOWN = 2.5
_INTEGER_SLOWDOWN = 3
# Overheads, in steps.
_TILE_STEPS = 6  # Per tile and chunk.
_CHUNK_STEPS = 40
_COPY_STEPS = 0.06  # Per value copied without a stride.
_STRIDED_STEPS = 0.3  # Per value copied with one.
_NARROW_EXTRA_OUTPUTS = 4  # The overhead of a narrow row, as so many more outputs.
# Smaller boxes copy more, but a job that deserves threads needs enough boxes to share out.
_ENOUGH_BOXES = 48
_NARROWEST_BOX = 8  # In tiles.
# A long job is cut into brief parts, which keeps threads evenly busy.
_LONGEST_UNCUT_SECONDS = 0.1
_PARTS_PER_SECOND = 500
_PARTS_PER_WORKER = 4
_INDEX_BYTES = 10  # Per output of a partial result: its index, and masks for merging it.
_SPLIT_OUTPUTS = 1 << 14  # Per thread, in all the partial results together.


class Blocking(NamedTuple):
    """The largest box, in tiles, and the largest chunk, in weights.

    A tile's window then stays in L1. A row of a box and one of a chunk must fit in WINDOW_PITCH_BYTES.
    """

    box: tuple[int, int] = (4, 32)
    chunk: tuple[int, int] = (32, 64)
    folded_box: int = 32
    folded_chunk: int = 1024


BLOCKING = Blocking()


class Layout(NamedTuple):
    weights_are_b: bool
    axes: Array
    sizes: Sizes
    boxes: int
    scratch: int
    integers: int
    seconds: float


def _tile_shape(rows: list[Axis], lanes: int) -> tuple[int, int]:
    y = rows[-2]
    folded = y[COUNT] == 1 and y[WEIGHTS] == 1
    return (1, ROWS * lanes) if folded else (ROWS, lanes)


def _steps(rows: list[Axis], lanes: int) -> float:
    *leading, y, x = rows
    tile_y, tile_x = _tile_shape(rows, lanes)
    tiles = math.ceil(y[COUNT] / tile_y) * math.ceil(x[COUNT] / tile_x)
    is_contiguous = x[SIGNAL_STRIDE] == 1 and x[OUT_STRIDE] == 1
    per_value = _COPY_STEPS if is_contiguous else _STRIDED_STEPS
    overhead = _CHUNK_STEPS + tiles * (_TILE_STEPS + ROWS * lanes * per_value)
    steps = tile_steps(y, tile_y) * tile_steps(x, tile_x)
    if tile_y == 1 and x[COUNT] <= NARROW and x[WEIGHTS] >= SLOTS:
        steps *= 2 * (x[COUNT] + _NARROW_EXTRA_OUTPUTS) / SLOTS
    per_plane = steps + overhead
    return per_plane * math.prod(tile_steps(row, 1) for row in leading)


def _even_share(length: int, most: int, multiple: int) -> int:
    """The least multiple that cuts `length` into as few parts as `most` does."""
    parts = math.ceil(length / most)
    return math.ceil(length / parts / multiple) * multiple


@lru_cache(maxsize=64)
def choose_layout(frame: Frame, itemsize: int, blocking: Blocking) -> Layout:
    lanes = REGISTER_BYTES // itemsize
    costed = ((_steps(rows, lanes), weights_are_b, rows) for weights_are_b, rows in arrangements(frame))
    steps, weights_are_b, rows = min(costed, key=lambda option: option[0])
    *leading, y, x = rows
    tile_y, tile_x = _tile_shape(rows, lanes)
    folded = tile_y == 1
    most_y, most_x = (1, blocking.folded_box) if folded else blocking.box
    chunk_y, chunk_x = (1, blocking.folded_chunk) if folded else blocking.chunk
    chunk_y = min(chunk_y, y[WEIGHTS])
    chunk_x = math.ceil(min(chunk_x, x[WEIGHTS]) / lanes) * lanes
    seconds = steps * STEP_SECONDS
    planes = math.prod(row[COUNT] for row in leading)
    while True:
        box_y = _even_share(y[COUNT], most_y * tile_y, tile_y)
        box_x = _even_share(x[COUNT], most_x * tile_x, tile_x)
        boxes = planes * math.ceil(y[COUNT] / box_y) * math.ceil(x[COUNT] / box_x)
        if boxes >= _ENOUGH_BOXES or most_x <= _NARROWEST_BOX or seconds < WORTH_THREADS_SECONDS:
            break
        most_x //= 2
    pitch = box_x + chunk_x + 2 * SLOTS if folded else WINDOW_PITCH_BYTES // itemsize
    sizes = Sizes(box_y, box_x, chunk_y, chunk_x, int(folded), lanes, pitch)
    # As `convolve_boxes` lays them out. Whole tiles are written, so each part may overrun by SLOTS.
    window = (box_y + chunk_y - 1) * pitch
    scratch = 1 + box_y * box_x + chunk_y * chunk_x + window + 3 * SLOTS
    integers = len(rows) + SPAN_FIELDS * max(chunk_y, chunk_x) + SLOTS
    return Layout(weights_are_b, as_records(as_table(rows)), sizes, boxes, scratch, integers, seconds)


def core_seconds(frame: Frame, dtype: np.dtype[np.generic], indices: bool) -> float:
    slowdown = INDEX_SLOWDOWN if indices else 1
    if dtype.kind == "i":
        slowdown *= _INTEGER_SLOWDOWN
    return choose_layout(frame, dtype.itemsize, BLOCKING).seconds * slowdown


def _splits(layout: Layout, frame: Frame, workers: int) -> int:
    """With too few boxes to go round, threads share out the weights, each share into a result of its own."""
    for_two_tasks_each = math.ceil(2 * workers / layout.boxes)
    room = 1 + workers * _SPLIT_OUTPUTS // frame.size
    return min(workers, for_two_tasks_each, room)


def _parts(layout: Layout, workers: int, seconds: float) -> int:
    """Into how many ranges the boxes are cut."""
    if workers == 1 and seconds < _LONGEST_UNCUT_SECONDS:
        return 1
    wanted = max(_PARTS_PER_WORKER * workers, int(seconds * _PARTS_PER_SECOND))
    return min(layout.boxes, wanted)


def _integers(layout: Layout, indices: bool) -> int:
    """A task's integer scratch. With indices, each output of a box also has a key."""
    keys = layout.sizes.box_y * layout.sizes.box_x if indices else 0
    return layout.integers + keys


def scratch_bytes(frame: Frame, dtype: np.dtype[np.generic], indices: bool) -> int:
    layout = choose_layout(frame, dtype.itemsize, BLOCKING)
    workers = worker_count() if layout.seconds * INDEX_SLOWDOWN > WORTH_THREADS_SECONDS else 1
    output_bytes = dtype.itemsize + _INDEX_BYTES if indices else dtype.itemsize
    per_worker = layout.scratch * dtype.itemsize + 8 * _integers(layout, indices)
    splits = _splits(layout, frame, workers)
    partial_results = splits * frame.size * output_bytes if splits > 1 else 0
    short_items = small_items.scratch_bytes(frame, dtype.itemsize) if small_items.suits(frame, indices) else 0
    return max(short_items, workers * per_worker + partial_results)


def direct(problem: Problem) -> Result:
    a, b, frame, objective = problem
    if frame.batch[0] and small_items.suits(frame, objective.indices):
        return small_items.convolve(problem)
    layout = choose_layout(frame, a.itemsize, BLOCKING)
    weights, signal = (as_input(b), as_input(a)) if layout.weights_are_b else (as_input(a), as_input(b))
    seconds = layout.seconds * (INDEX_SLOWDOWN if objective.indices else 1)
    workers = worker_count() if seconds > WORTH_THREADS_SECONDS else 1
    splits = 1 if workers == 1 else _splits(layout, frame, workers)
    parts = _parts(layout, workers, seconds)
    values = np.empty((splits, *frame.shape), a.dtype)
    indices = np.empty(values.shape, np.int64) if objective.indices else None

    def task(number: int, stop: Array) -> None:
        part, split = divmod(number, splits)
        first_box = layout.boxes * part // parts
        stop_box = layout.boxes * (part + 1) // parts
        scratch = np.empty(layout.scratch, a.dtype)
        scratch[0] = problem.nothing
        convolve_boxes(
            weights,
            signal,
            values[split].reshape(-1),
            None if indices is None else indices[split].reshape(-1),
            layout.axes,
            layout.sizes,
            objective.plus,
            (first_box, stop_box, split, splits),
            scratch,
            np.empty(_integers(layout, objective.indices), np.int64),
            stop,
        )

    if seconds <= WORTH_THREADS_SECONDS:
        task(0, NEVER_STOP)
    else:
        run_tasks(task, parts * splits, seconds, "direct")
    return Result(values[0]) if splits == 1 and indices is None else merge_splits(values, indices)
