"""The direct method on the GPU: choose a block's shape, chunks and splits for a frame, and launch."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.cuda import small_kernels
from gpumaxconv._backends.cuda.device import Device
from gpumaxconv._backends.cuda.kernels import MOST_BLOCKS, MOST_SPLITS, Launcher, instance, struct
from gpumaxconv._backends.tables.tiling import (
    COUNT,
    OUT_STRIDE,
    SIGNAL,
    SIGNAL_STRIDE,
    WEIGHTS,
    Axis,
    arrangements,
    as_table,
    axis_rows,
    merge_splits,
    tile_steps,
)
from gpumaxconv._core.config import current
from gpumaxconv._core.frame import Frame
from gpumaxconv._core.problem import Objective, Problem, Result
from gpumaxconv._core.types import Array

THREADS, RUN, WINDOW, CHUNK = 128, 9, 2560, 512
_BLOCK_SHAPES = [(THREADS // width, width) for width in (128, 64, 32, 16, 8, 4)] + [(1, 32), (4, 8)]
_BLOCKS_PER_PROCESSOR = 8
# Costs, in pairs of the tiled kernel. Estimated from instruction counts, not measured on a GPU.
_OUTPUT_PAIRS = 30  # Copying an output.
_STRIDED_OUTPUT_PAIRS = 120
_CHUNK_PAIRS = 10  # For each output, loading a chunk and its window.
_POINT_PAIRS = 8  # A pair of the points kernel.
_POINT_LINE_PAIRS = 200  # Starting a line of them.
_ONE_WARP_SLOWDOWN = 2  # One warp a block leaves too few of them resident to hide latency.
_BANKS = 32  # Of shared memory.
_WIDEST_CHUNK = 64  # If the weights have several rows, which then share the CHUNK.
_LEAST_THREAD_PAIRS = 16  # Fewer do not repay sharing an output among threads.
_INDEX_BYTES = 10  # Per output of a partial result: its index, and masks for merging it.
_BUDGET_PER_PARTIAL = 128  # Bytes of budget per partial output: eight times those of a value and an index.
_PLANE_BYTES = 24  # An entry in a small kernel's table of planes.


class Layout(NamedTuple):
    cost: float
    weights_are_b: bool
    rows: list[Axis]
    block: tuple[int, int] | None  # Threads along y and x, or None for the points kernel.
    special: Callable[[Launcher, Problem], Result] | None = None  # A kernel for just this kind of frame.


def _parts(count: int, size: int) -> int:
    """How many parts of this size cover `count`."""
    return -(-count // size)


def _tiled_cost(rows: list[Axis], block: tuple[int, int]) -> float:
    *leading, y, x = rows
    box_y, box_x = block[0], block[1] * RUN
    is_contiguous = x[SIGNAL_STRIDE] == 1 and x[OUT_STRIDE] == 1
    copying = _OUTPUT_PAIRS if is_contiguous else _STRIDED_OUTPUT_PAIRS
    boxes = _parts(y[COUNT], box_y) * _parts(x[COUNT], box_x)
    steps = tile_steps(y, box_y) * tile_steps(x, box_x) + copying * boxes
    slowdown = _ONE_WARP_SLOWDOWN if math.prod(block) < THREADS else 1
    return slowdown * box_y * box_x * steps * math.prod(tile_steps(row, 1) for row in leading)


@lru_cache(maxsize=512)
def choose_layout(frame: Frame, is_float: bool = True, indices: bool = False) -> Layout:
    rows = axis_rows(frame, weights_are_b=False)
    lines = math.prod(tile_steps(row, 1) for row in rows[:-1]) * rows[-1][COUNT]
    options = [Layout(_POINT_PAIRS * frame.pairs + _POINT_LINE_PAIRS * lines, False, rows, None)]
    options.append(Layout(small_kernels.items_cost(frame), False, rows, None, small_kernels.convolve_items))
    if is_float:
        stencil_cost = small_kernels.stencil_cost(frame, indices)
        options.append(Layout(stencil_cost, False, rows, None, small_kernels.convolve_stencil))
    for weights_are_b, rows in arrangements(frame):
        options += [Layout(_tiled_cost(rows, block), weights_are_b, rows, block) for block in _BLOCK_SHAPES]
    return min(options, key=lambda layout: layout.cost)


def _splits(device: Device, blocks: int, shares: int, room: int) -> int:
    """With too few blocks to fill the device, several share each one's pairs."""
    filling = _parts(_BLOCKS_PER_PROCESSOR * device.processors, blocks)
    return max(1, min(filling, shares, room, MOST_SPLITS))


def _allocate(
    launch: Launcher, splits: int, size: int, dtype: np.dtype[np.generic], objective: Objective
) -> list[Array]:
    index_count = size if objective.indices else 0
    return [launch.xp.empty((splits, size), dtype), launch.xp.empty((splits, index_count), "int64")]


def _merged(outputs: list[Array], objective: Objective) -> Result:
    return merge_splits(outputs[0], outputs[1] if objective.indices else None)


def evaluate_points(
    launch: Launcher,
    operands: list[Array],
    rows: list[Axis],
    objective: Objective,
    listed: Array | None,
    room: int,
) -> Result:
    """Flat results at the `listed` outputs, or at all."""
    size = math.prod(row[COUNT] for row in rows) if listed is None else len(listed)
    reaches = [max(1, int(tile_steps(row, 1) / row[COUNT])) for row in rows]
    output_pairs = math.prod(reaches)
    # The threads that share an output's lines: a power of two.
    most_threads = max(1, reaches[-1] // _LEAST_THREAD_PAIRS)
    group = min(1 << (most_threads.bit_length() - 1), THREADS)
    shares = output_pairs // (_LEAST_THREAD_PAIRS * group)
    splits = _splits(launch.device, _parts(size * group, THREADS), shares, room)
    outputs = _allocate(launch, splits, size, operands[0].dtype, objective)
    table = launch.xp.asarray(as_table(rows))
    name = instance("points", operands[0].dtype, objective.plus, objective.indices)
    is_listed = listed is not None
    chosen = listed if is_listed else table  # Without a list, any pointer will do.
    arguments = *operands, *outputs, table, np.int32(len(rows)), chosen, is_listed, np.int32(group)
    # Listed outputs are few, or have few pairs.
    pairs = (
        0
        if is_listed
        else _POINT_PAIRS * size * output_pairs + _POINT_LINE_PAIRS * size * output_pairs // reaches[-1]
    )
    seconds = pairs * launch.device.pair_seconds(operands[0].dtype, objective.indices)
    for first, stop in launch.stages(size, seconds, "direct"):
        grid = _parts((stop - first) * group, THREADS), splits
        launch(name, grid, (THREADS,), *arguments, first, stop, size)
    return _merged(outputs, objective)


class Stages(NamedTuple):
    """A launch takes one of the `groups` of boxes, and one of the `shares` of their chunks."""

    groups: int
    shares: int


def plan_stages(device: Device, boxes: int, splits: int, chunks: int, launch_chunks: int) -> Stages:
    """Keep to `launch_chunks` with fewer boxes while those fill the device, and then with fewer turns."""
    filling = _parts(_BLOCKS_PER_PROCESSOR * device.processors, splits)
    turns = _parts(chunks, splits)  # Of a block's loop over its chunks.
    # Over all the boxes of a launch.
    allowed_turns = max(1, launch_chunks // splits)
    if allowed_turns < 2 * filling:
        groups = _parts(boxes, allowed_turns)
    else:
        whole_boxes = max(1, allowed_turns // turns)
        most_full_groups = max(1, boxes // filling)
        groups = min(_parts(boxes, whole_boxes), most_full_groups)
    groups = max(groups, _parts(boxes, MOST_BLOCKS))
    turns_per_box = allowed_turns // _parts(boxes, groups)
    return Stages(groups, _parts(turns, turns_per_box))


def _evaluate_tiles(
    launch: Launcher,
    operands: list[Array],
    layout: Layout,
    block: tuple[int, int],
    objective: Objective,
    room: int,
) -> Result:
    *leading, y, x = layout.rows
    box_y, box_x = block[0], block[1] * RUN
    # Padding by whole banks keeps the rows of a warp that spans several from colliding.
    spare_banks = (WINDOW // box_y - box_x) // _BANKS
    widest = CHUNK if y[WEIGHTS] == 1 else _WIDEST_CHUNK
    chunk_x = min(x[WEIGHTS], widest, spare_banks * _BANKS)
    pitch = box_x + _parts(chunk_x, _BANKS) * _BANKS
    chunk_y = min(y[WEIGHTS], CHUNK // chunk_x, WINDOW // pitch - box_y + 1)
    planes = math.prod(row[COUNT] for row in leading)
    boxes = planes * _parts(y[COUNT], box_y) * _parts(x[COUNT], box_x)
    # The most weights that meet a box.
    reach_y = min(y[WEIGHTS], y[SIGNAL] + box_y - 1)
    reach_x = min(x[WEIGHTS], x[SIGNAL] + box_x - 1)
    reach_planes = math.prod(min(row[WEIGHTS], row[SIGNAL]) for row in leading)
    chunks = reach_planes * _parts(reach_y, chunk_y) * _parts(reach_x, chunk_x)
    size = math.prod(row[COUNT] for row in layout.rows)
    splits = _splits(launch.device, boxes, chunks, room)
    outputs = _allocate(launch, splits, size, operands[0].dtype, objective)
    table = launch.xp.asarray(as_table(layout.rows))
    name = instance("direct", operands[0].dtype, objective.plus, objective.indices)
    arguments = *operands, *outputs, table, struct(len(layout.rows), chunk_y, chunk_x, pitch, size)
    chunk_pairs = box_y * box_x * (chunk_y * chunk_x + _CHUNK_PAIRS)
    launch_chunks = launch.device.launch_pairs(operands[0].dtype, objective.indices) // chunk_pairs
    groups, shares = plan_stages(launch.device, boxes, splits, chunks, launch_chunks)
    for number in launch.paced(groups * shares, "direct"):
        group, share = divmod(number, shares)
        first, stop = boxes * group // groups, boxes * (group + 1) // groups
        launch(name, (stop - first, splits), block[::-1], *arguments, struct(first, share, shares))
    return _merged(outputs, objective)


def _most_splits(device: Device, frame: Frame) -> int:
    """Partial results hold no more than a full device's blocks make, or an eighth of the budget."""
    outputs = _BLOCKS_PER_PROCESSOR * device.processors * THREADS * RUN
    room = 2 * outputs
    budget = current().max_memory
    if budget:
        room = min(room, budget // _BUDGET_PER_PARTIAL)
    return room // frame.size


def scratch_bytes(device: Device, frame: Frame, dtype: Any, indices: bool) -> int:
    layout = choose_layout(frame, dtype.kind == "f", indices)
    if layout.special:  # Padded weights, and a table of planes.
        weights = min(math.prod(frame.a_shape), math.prod(frame.b_shape))
        return 3 * dtype.itemsize * weights + _PLANE_BYTES * frame.items
    splits = min(
        _most_splits(device, frame),
        frame.pairs // (_LEAST_THREAD_PAIRS * frame.size),
        _BLOCKS_PER_PROCESSOR * device.processors,
    )
    if splits <= 1:
        return 0
    output_bytes = dtype.itemsize + _INDEX_BYTES if indices else dtype.itemsize
    return splits * frame.size * output_bytes


def direct(launch: Launcher, problem: Problem) -> Result:
    a, b, frame, objective = problem
    layout = choose_layout(frame, a.dtype.kind == "f", objective.indices)
    operands = [b, a] if layout.weights_are_b else [a, b]
    room = _most_splits(launch.device, frame)
    if layout.special:
        return layout.special(launch, problem)
    if layout.block is None:
        flat = evaluate_points(launch, operands, layout.rows, objective, None, room)
    else:
        flat = _evaluate_tiles(launch, operands, layout, layout.block, objective, room)
    return flat.map(lambda array: array.reshape(frame.shape))


def exact_at(launch: Launcher, a: Array, b: Array, item: Frame, outputs: Array) -> Array:
    strides = [x.shape[1] if len(x) > 1 else 0 for x in (a, b)]
    # A row of the axis table: the batch items, as a paired axis.
    items = [1, 1, 0, max(len(a), len(b)), 1, *strides, item.size, 0, 0]
    rows = [items, *axis_rows(item, weights_are_b=False)]
    room = item.size // len(outputs)
    return evaluate_points(launch, [a, b], rows, Objective(plus=True), outputs, room).values
