"""The direct method on the GPU: choose a block's shape, chunks and splits for a frame, and launch."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.cuda import kernels, small_kernels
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

# As in direct.cu and points.cu.
THREADS, RUN, WINDOW, CHUNK = 128, 9, 2560, 512
_BLOCK_SHAPES = [(THREADS // width, width) for width in (128, 64, 32, 16, 8, 4)] + [(1, 32), (4, 8)]
_BLOCKS_PER_PROCESSOR = 8
# Costs, in pairs of the tiled kernel. Estimated from instruction counts, not measured on a GPU.
_OUTPUT_PAIRS, _STRIDED_OUTPUT_PAIRS, _POINT_PAIRS, _POINT_LINE_PAIRS = 30, 120, 8, 200


class Layout(NamedTuple):
    cost: float
    weights_are_b: bool
    rows: list[Axis]
    block: tuple[int, int] | None  # Threads along y and x, or None for the points kernel.
    special: Callable[[Launcher, Problem], Result] | None = None  # A kernel for just this kind of frame.


def _tiled_cost(rows: list[Axis], block: tuple[int, int]) -> float:
    *leading, y, x = rows
    box_y, box_x = block[0], block[1] * RUN
    copying = _OUTPUT_PAIRS if x[SIGNAL_STRIDE] == x[OUT_STRIDE] == 1 else _STRIDED_OUTPUT_PAIRS
    steps = tile_steps(y, box_y) * tile_steps(x, box_x) + copying * -(-y[COUNT] // box_y) * -(
        -x[COUNT] // box_x
    )
    # One warp a block leaves too few of them resident to hide latency.
    sparse = 2 if math.prod(block) < THREADS else 1
    return sparse * box_y * box_x * steps * math.prod(tile_steps(row, 1) for row in leading)


@lru_cache(maxsize=512)
def choose_layout(frame: Frame, float_values: bool = True) -> Layout:
    """`float_values` says that the dtype is a float, and that no indices are wanted."""
    rows = axis_rows(frame, weights_are_b=False)
    lines = math.prod(tile_steps(row, 1) for row in rows[:-1]) * rows[-1][COUNT]
    options = [Layout(_POINT_PAIRS * frame.pairs + _POINT_LINE_PAIRS * lines, False, rows, None)]
    options.append(Layout(small_kernels.items_cost(frame), False, rows, None, small_kernels.convolve_items))
    if float_values:
        options.append(
            Layout(small_kernels.stencil_cost(frame), False, rows, None, small_kernels.convolve_stencil)
        )
    for weights_are_b, rows in arrangements(frame):
        options += [Layout(_tiled_cost(rows, block), weights_are_b, rows, block) for block in _BLOCK_SHAPES]
    return min(options, key=lambda layout: layout.cost)


def _splits(device: Device, blocks: int, shares: int, room: int) -> int:
    """With too few blocks to fill the device, several share each one's pairs."""
    return max(1, min(-(-_BLOCKS_PER_PROCESSOR * device.processors // blocks), shares, room, MOST_SPLITS))


def _allocate(
    launch: Launcher, splits: int, size: int, dtype: np.dtype[np.generic], objective: Objective
) -> list[Array]:
    return [
        launch.xp.empty((splits, size), dtype),
        launch.xp.empty((splits, size * objective.indices), "int64"),
    ]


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
    group = min(1 << max(0, reaches[-1].bit_length() - 5), THREADS)
    splits = _splits(launch.device, -(-size * group // THREADS), math.prod(reaches) // (16 * group), room)
    outputs, table = (
        _allocate(launch, splits, size, operands[0].dtype, objective),
        launch.xp.asarray(as_table(rows)),
    )
    name = instance("points", operands[0].dtype, objective.plus, objective.indices)
    chosen = table if listed is None else listed, listed is not None, np.int32(group)
    # Listed outputs are few, or have few pairs.
    for first, stop in launch.stages(
        size, _POINT_PAIRS * size * math.prod(reaches) * (listed is None), "direct"
    ):
        grid = -(-(stop - first) * group // THREADS), splits
        launch(
            name,
            grid,
            (THREADS,),
            *operands,
            *outputs,
            table,
            np.int32(len(rows)),
            *chosen,
            first,
            stop,
            size,
        )
    return _merged(outputs, objective)


class Stages(NamedTuple):
    """A launch takes one of the `groups` of boxes, and one of the `shares` of their chunks."""

    groups: int
    shares: int


def plan_stages(device: Device, boxes: int, splits: int, chunks: int, chunk_pairs: int) -> Stages:
    """Keep under the cap with fewer boxes while those fill the device, and then with fewer chunks."""
    filling = -(-_BLOCKS_PER_PROCESSOR * device.processors // splits)
    turns = -(-chunks // splits)  # Of a block's loop over its chunks.
    allowed = max(
        1, kernels.PAIRS_PER_LAUNCH // (chunk_pairs * splits)
    )  # Turns, over all the boxes of a launch.
    if allowed < 2 * filling:
        groups = -(-boxes // allowed)
    else:
        groups = min(-(-boxes // max(1, allowed // turns)), max(1, boxes // filling))
    groups = max(groups, -(-boxes // MOST_BLOCKS))
    return Stages(groups, -(-turns // (allowed // -(-boxes // groups))))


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
    chunk_x = min(x[WEIGHTS], CHUNK if y[WEIGHTS] == 1 else 64, (WINDOW // box_y - box_x) // 32 * 32)
    pitch = box_x + -(-chunk_x // 32) * 32
    chunk_y = min(y[WEIGHTS], CHUNK // chunk_x, WINDOW // pitch - box_y + 1)
    boxes = math.prod(row[COUNT] for row in leading) * -(-y[COUNT] // box_y) * -(-x[COUNT] // box_x)
    reaches = [min(row[WEIGHTS], row[SIGNAL] + extra) for row, extra in ((y, box_y - 1), (x, box_x - 1))]
    chunks = (
        math.prod(min(row[WEIGHTS], row[SIGNAL]) for row in leading)
        * -(-reaches[0] // chunk_y)
        * -(-reaches[1] // chunk_x)
    )
    size, splits = math.prod(row[COUNT] for row in layout.rows), _splits(launch.device, boxes, chunks, room)
    outputs, table = (
        _allocate(launch, splits, size, operands[0].dtype, objective),
        launch.xp.asarray(as_table(layout.rows)),
    )
    name = instance("direct", operands[0].dtype, objective.plus, objective.indices)
    arguments = *operands, *outputs, table, struct(len(layout.rows), chunk_y, chunk_x, pitch, size)
    groups, shares = plan_stages(launch.device, boxes, splits, chunks, box_y * box_x * chunk_y * chunk_x)
    for number in launch.paced(groups * shares, "direct"):
        group, share = divmod(number, shares)
        first, stop = boxes * group // groups, boxes * (group + 1) // groups
        launch(name, (stop - first, splits), block[::-1], *arguments, struct(first, share, shares))
    return _merged(outputs, objective)


def _most_splits(device: Device, frame: Frame) -> int:
    """Partial results hold no more than a full device's blocks make, or an eighth of the budget."""
    outputs = _BLOCKS_PER_PROCESSOR * device.processors * THREADS * RUN
    return min(2 * outputs, (current().max_memory or 256 * outputs) // 128) // frame.size


def scratch_bytes(device: Device, frame: Frame, dtype: Any, indices: bool) -> int:
    layout = choose_layout(frame, dtype.kind == "f" and not indices)
    if layout.special:  # Padded weights, and a table of planes.
        return frame.items * 24 + 3 * dtype.itemsize * min(math.prod(frame.a_shape), math.prod(frame.b_shape))
    splits = min(
        _most_splits(device, frame),
        frame.pairs // (16 * frame.size),
        _BLOCKS_PER_PROCESSOR * device.processors,
    )
    return (splits > 1) * splits * frame.size * (dtype.itemsize + 10 * indices)


def direct(launch: Launcher, problem: Problem) -> Result:
    a, b, frame, objective = problem
    layout = choose_layout(frame, a.dtype.kind == "f" and not objective.indices)
    operands, room = [b, a] if layout.weights_are_b else [a, b], _most_splits(launch.device, frame)
    if layout.special:
        return layout.special(launch, problem)
    if layout.block is None:
        flat = evaluate_points(launch, operands, layout.rows, objective, None, room)
    else:
        flat = _evaluate_tiles(launch, operands, layout, layout.block, objective, room)
    return Result(*(array.reshape(frame.shape) for array in flat if array is not None))


def exact_at(launch: Launcher, a: Array, b: Array, item: Frame, outputs: Array) -> Array:
    strides = [x.shape[1] if len(x) > 1 else 0 for x in (a, b)]
    items = [1, 1, 0, max(len(a), len(b)), 1, *strides, item.size, 0, 0]
    rows = [items, *axis_rows(item, weights_are_b=False)]
    return evaluate_points(
        launch, [a, b], rows, Objective(plus=True), outputs, item.size // len(outputs)
    ).values
