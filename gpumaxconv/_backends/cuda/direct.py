"""The direct method on the GPU: choose a block's shape, chunks and splits for a frame, and launch."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpumaxconv._backends.cuda.kernels import MOST_SPLITS, Launcher, instance
from gpumaxconv._backends.tiling import (
    COUNT,
    OUT_STRIDE,
    SIGNAL_STRIDE,
    WEIGHTS,
    Axis,
    arrangements,
    as_table,
    axis_rows,
    merge_splits,
    tile_steps,
)
from gpumaxconv._frame import Frame
from gpumaxconv._problem import Goal, Problem, Result
from gpumaxconv._types import Array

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
def choose_layout(frame: Frame) -> Layout:
    rows = axis_rows(frame, weights_are_b=False)
    lines = math.prod(tile_steps(row, 1) for row in rows[:-1]) * rows[-1][COUNT]
    options = [Layout(_POINT_PAIRS * frame.pairs + _POINT_LINE_PAIRS * lines, False, rows, None)]
    for weights_are_b, rows in arrangements(frame):
        options += [Layout(_tiled_cost(rows, block), weights_are_b, rows, block) for block in _BLOCK_SHAPES]
    return min(options, key=lambda layout: layout.cost)


def _splits(launch: Launcher, blocks: int, shares: int, room: int) -> int:
    """With too few blocks to fill the device, several share each one's pairs."""
    return max(1, min(-(-_BLOCKS_PER_PROCESSOR * launch.processors() // blocks), shares, room, MOST_SPLITS))


def _allocate(
    launch: Launcher, splits: int, size: int, dtype: np.dtype[np.generic], goal: Goal
) -> list[Array]:
    return [launch.xp.empty((splits, size), dtype), launch.xp.empty((splits, size * goal.indices), "int64")]


def _merged(outputs: list[Array], goal: Goal) -> Result:
    return merge_splits(outputs[0], outputs[1] if goal.indices else None)


def evaluate_points(
    launch: Launcher, operands: list[Array], rows: list[Axis], goal: Goal, listed: Array | None, room: int
) -> Result:
    """Flat results at the `listed` outputs, or at all."""
    size = math.prod(row[COUNT] for row in rows) if listed is None else len(listed)
    reaches = [max(1, int(tile_steps(row, 1) / row[COUNT])) for row in rows]
    group = min(1 << max(0, reaches[-1].bit_length() - 5), THREADS)
    splits = _splits(launch, -(-size * group // THREADS), math.prod(reaches) // (16 * group), room)
    outputs, table = (
        _allocate(launch, splits, size, operands[0].dtype, goal),
        launch.xp.asarray(as_table(rows)),
    )
    name = instance("points", operands[0].dtype, goal)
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
    return _merged(outputs, goal)


def _evaluate_tiles(
    launch: Launcher, operands: list[Array], layout: Layout, block: tuple[int, int], goal: Goal, room: int
) -> Result:
    *leading, y, x = layout.rows
    box_y, box_x = block[0], block[1] * RUN
    # Padding by whole banks keeps the rows of a warp that spans several from colliding.
    chunk_x = min(x[WEIGHTS], CHUNK if y[WEIGHTS] == 1 else 64, (WINDOW // box_y - box_x) // 32 * 32)
    pitch = box_x + -(-chunk_x // 32) * 32
    chunk_y = min(y[WEIGHTS], CHUNK // chunk_x, WINDOW // pitch - box_y + 1)
    boxes = math.prod(row[COUNT] for row in leading) * -(-y[COUNT] // box_y) * -(-x[COUNT] // box_x)
    chunks = (
        math.prod(row[WEIGHTS] for row in leading) * -(-y[WEIGHTS] // chunk_y) * -(-x[WEIGHTS] // chunk_x)
    )
    size, splits = math.prod(row[COUNT] for row in layout.rows), _splits(launch, boxes, chunks, room)
    outputs, table = (
        _allocate(launch, splits, size, operands[0].dtype, goal),
        launch.xp.asarray(as_table(layout.rows)),
    )
    name, sizes = (
        instance("direct", operands[0].dtype, goal),
        map(np.int32, (len(layout.rows), chunk_y, chunk_x, pitch)),
    )
    arguments = *operands, *outputs, table, *sizes
    for first, stop in launch.stages(
        boxes, layout.cost, "direct", least=-(-2 * launch.processors() // splits)
    ):
        launch(name, (stop - first, splits), block[::-1], *arguments, first, size)
    return _merged(outputs, goal)


def direct(launch: Launcher, problem: Problem, spare_bytes: int) -> Result:
    a, b, frame, goal = problem
    layout = choose_layout(frame)
    operands, room = [b, a] if layout.weights_are_b else [a, b], spare_bytes // (16 * frame.size)
    if layout.block is None:
        flat = evaluate_points(launch, operands, layout.rows, goal, None, room)
    else:
        flat = _evaluate_tiles(launch, operands, layout, layout.block, goal, room)
    return Result(*(array.reshape(frame.shape) for array in flat if array is not None))


def exact_at(launch: Launcher, a: Array, b: Array, item: Frame, outputs: Array) -> Array:
    strides = [x.shape[1] if len(x) > 1 else 0 for x in (a, b)]
    items = [1, 1, 0, max(len(a), len(b)), 1, *strides, item.size, 0, 0]
    rows = [items, *axis_rows(item, weights_are_b=False)]
    return evaluate_points(launch, [a, b], rows, Goal(plus=True), outputs, item.size // len(outputs)).values
