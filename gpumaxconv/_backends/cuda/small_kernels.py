"""Two special cases of the direct method: a small kernel on images, and a batch of short vectors."""

import math

import numpy as np

from gpumaxconv._backends.cuda import kernels
from gpumaxconv._backends.cuda.device import PAIR_INSTRUCTIONS
from gpumaxconv._backends.cuda.kernels import MOST_SPLITS, STENCIL_SIDES, Launcher, instance, struct
from gpumaxconv._core.frame import Frame, contiguous_strides
from gpumaxconv._core.problem import Problem, Result

COLUMN, STENCIL_WARPS, ITEM_RUN = 16, 4, 8
_LONGEST_ITEM = 128
# Instructions per thread in the SASS: outside the loop, and in each turn beyond the arithmetic.
_STENCIL_SETUP, _ITEM_SETUP, _ITEM_TURN = 130, 90, 85
_PATCH_SETUP = 12
_WARP, _ITEM_THREADS = 32, 128
_MOST_WEIGHTS = 400  # A larger kernel reads its window from memory too often, and cannot be split.
_MOST_PLANE_ENTRIES = 1 << 30  # The stencil's offsets are int32.


def _weights_are_b(frame: Frame) -> bool:
    return math.prod(frame.b_shape[-2:]) <= math.prod(frame.a_shape[-2:])


def _patch_instructions(rows: int, columns: int, side: int) -> int:
    loads = (COLUMN + side - 1) * (side + 2) + side * (side + 2)
    return -(-rows // side) * -(-columns // side) * (2 * COLUMN * side * side + loads + _PATCH_SETUP)


def stencil_side(rows: int, columns: int) -> int:
    return min(STENCIL_SIDES, key=lambda side: _patch_instructions(rows, columns, side))


def stencil_cost(frame: Frame, indices: bool) -> float:
    """In pairs of the tiled kernel. Infinite unless just the last two axes are convolved."""
    if len(frame.shape) < 2 or frame.convolved_axes != [len(frame.shape) - 2, len(frame.shape) - 1]:
        return math.inf
    rows, columns = (frame.b_shape if _weights_are_b(frame) else frame.a_shape)[-2:]
    # Indices take one patch, and only the smallest leaves registers for them.
    if indices and (max(rows, columns) > STENCIL_SIDES[0] or not _weights_are_b(frame)):
        return math.inf
    height, width = frame.shape[-2:]
    threads = frame.items * math.ceil(height / COLUMN) * math.ceil(width / _WARP) * _WARP
    instructions = _STENCIL_SETUP + _patch_instructions(rows, columns, stencil_side(rows, columns))
    cost = threads * instructions / PAIR_INSTRUCTIONS
    plane = max(math.prod(shape[-2:]) for shape in (frame.a_shape, frame.b_shape, frame.shape))
    fits_the_grid = max(frame.items, height // (COLUMN * STENCIL_WARPS) + 1) <= MOST_SPLITS
    is_small = plane < _MOST_PLANE_ENTRIES and rows * columns <= _MOST_WEIGHTS
    return cost if fits_the_grid and is_small else math.inf


def convolve_stencil(launch: Launcher, problem: Problem) -> Result:
    xp, (a, b, frame, objective) = launch.xp, problem
    weights, signal = (b, a) if _weights_are_b(frame) else (a, b)
    rows, columns = weights.shape[-2:]
    side = stencil_side(rows, columns)
    if rows % side or columns % side:
        patches = -(-rows // side) * side, -(-columns // side) * side
        padded = xp.full((*weights.shape[:-2], *patches), problem.nothing, a.dtype)
        padded[..., -rows:, -columns:] = weights
        weights = padded
    indices = xp.empty(frame.shape if objective.indices else 0, "int64")
    values, positions = xp.empty(frame.shape, a.dtype), np.indices(frame.shape[:-2]).reshape(-1, frame.items)
    strides = [
        np.multiply(contiguous_strides(x.shape), np.greater(x.shape, 1))[:-2]
        for x in (weights, signal, values)
    ]
    (planes,) = launch.upload((np.array(strides) @ positions).T)
    height, width = frame.shape[-2:]
    corner = frame.start[-2] - rows + 1, frame.start[-1] - columns + 1
    shape = struct(*weights.shape[-2:], *signal.shape[-2:], height, width, *corner)
    name, bands = (
        instance("stencil", a.dtype, objective.plus, objective.indices, side),
        -(-height // (COLUMN * STENCIL_WARPS)),
    )
    item_seconds = (
        stencil_cost(frame, objective.indices)
        * launch.device.pair_seconds(a.dtype, objective.indices)
        / frame.items
    )
    for first_item, stop_item in launch.stages(frame.items, frame.items * item_seconds, "direct"):
        items = stop_item - first_item
        arguments = weights, signal, values, indices, planes[3 * first_item :], shape
        for first, stop in launch.stages(bands, items * item_seconds, "direct"):
            grid = -(-width // _WARP), stop - first, items
            launch(name, grid, (_WARP, STENCIL_WARPS), *arguments, np.int32(first))
    return Result(values, indices if objective.indices else None)


def item_turns(frame: Frame) -> int:
    """Of the loop in small_items.cu, for the run that has most."""
    a, b, start, count = (column[-1] for column in frame[:4])
    totals = range(start, start + count, ITEM_RUN)
    return max(-(-(min(a, total + ITEM_RUN) - max(0, total - b + 1)) // ITEM_RUN) for total in totals)


def items_cost(frame: Frame) -> float:
    """In pairs of the tiled kernel. Infinite unless just the last axis is convolved."""
    is_shared_or_paired = all(
        math.prod(shape[:-1]) in (1, frame.items) for shape in (frame.a_shape, frame.b_shape)
    )
    lengths = frame.a_shape[-1], frame.b_shape[-1], frame.shape[-1]
    if (
        frame.convolved_axes != [len(frame.shape) - 1]
        or not is_shared_or_paired
        or max(lengths) > _LONGEST_ITEM
    ):
        return math.inf
    if frame.items > kernels.MOST_BLOCKS:
        return math.inf
    per_thread = _ITEM_SETUP + item_turns(frame) * (2 * ITEM_RUN**2 + _ITEM_TURN)
    return frame.items * -(-frame.shape[-1] // ITEM_RUN) * per_thread / PAIR_INSTRUCTIONS


def convolve_items(launch: Launcher, problem: Problem) -> Result:
    xp, (a, b, frame, objective) = launch.xp, problem
    values, indices = (
        xp.empty(frame.shape, a.dtype),
        xp.empty(frame.shape if objective.indices else 0, "int64"),
    )
    runs = -(-frame.shape[-1] // ITEM_RUN)
    name = instance("small_items", a.dtype, objective.plus, objective.indices)
    block = runs, min(_ITEM_THREADS // runs, frame.items)
    strides = [x.shape[-1] if x.size > x.shape[-1] else 0 for x in (a, b)]  # A lone item is shared.
    seconds = items_cost(frame) * launch.device.pair_seconds(a.dtype, objective.indices)
    for first, stop in launch.stages(frame.items, seconds, "direct"):
        items = struct(first, stop, a.shape[-1], b.shape[-1], frame.start[-1], frame.shape[-1], *strides)
        launch(name, (-(-(stop - first) // block[1]),), block, a, b, values, indices, items)
    return Result(values, indices if objective.indices else None)
