"""Exact search: skip the pairs whose bounds show that they cannot change the result."""

import math
from typing import Any

import numpy as np

from gpumaxconv._backends import pyramid
from gpumaxconv._backends.protocol import Backend
from gpumaxconv._backends.pyramid import SIGNAL_SIDE, WEIGHT_SIDE, Layout, Search, Tables, make_layout
from gpumaxconv._backends.tiling import OUT_KEY, START, WEIGHT_KEY, WEIGHTS
from gpumaxconv._frame import Frame, box_shape
from gpumaxconv._problem import Problem, Result, blank_result, shift_indices
from gpumaxconv._types import Array

# A bound is some dozens of operations on terms of up to ten times the scores' magnitude.
_SLACK_PER_MAGNITUDE = 1024 * float(np.finfo(np.float64).eps)
_LARGEST_MAGNITUDE = 1e290  # Beyond it planes could overflow, and only the exact bounds apply.
_SHORT_AXIS = 24


def scores(values: Array, plus: bool, xp: Any) -> Array:
    """A new float64 array in which pairs add, with -inf for "no pair"."""
    result = values.astype("float64")
    if not plus:
        with np.errstate(divide="ignore"):
            xp.log(result, out=result)
    return result


def _limits(problem: Problem, both: list[Array], xp: Any) -> Array:
    """The slack, the scores' magnitude and the least possible gain. They stay on the device."""
    dtype, goal = problem.a.dtype, problem.goal
    largest = [xp.maximum(x.max(), -xp.where(x > -math.inf, x, 0.0).min()) for x in both]
    a_size, b_size = (xp.clip(size, 0.0, _LARGEST_MAGNITUDE) for size in largest)
    magnitude = a_size + b_size + (0.0 if goal.plus else 1.0)
    # A pair that falls short by less than the dtype's rounding can still tie, and have the lower index.
    rounding = 4 * float(np.finfo(dtype).eps) if goal.indices and dtype.kind == "f" else 0.0
    slack = xp.where(magnitude < _LARGEST_MAGNITUDE, magnitude * (_SLACK_PER_MAGNITUDE + rounding), math.inf)
    quantum = 0.0 * magnitude
    if goal.plus and not goal.indices:
        # Whole numbers gain at least 1 or not at all, which lets a plane rule out ties on a slope.
        whole_numbers = (xp.floor(both[0]) == both[0]).all() & (xp.floor(both[1]) == both[1]).all()
        quantum = xp.where(whole_numbers, 1.0, quantum)
    return xp.stack([slack, magnitude, quantum])


def _tables(values: Array, heights: Array, side: int, layout: Layout, nothing: Any, xp: Any) -> Tables:
    store = layout.stores[side]
    order = (slice(None, None, -1 if side == WEIGHT_SIDE else 1),) * values.ndim
    top, height = xp.full(store.size, nothing, values.dtype), xp.full(store.size, -math.inf, "float64")
    store.entries_of(top)[...] = values[order][store.source_box]
    store.entries_of(height)[...] = heights[order][store.source_box]
    return Tables(top, height, xp.zeros((values.ndim, store.upper), "float64"))


def _keys_to_indices(keys: Array, layout: Layout, xp: Any) -> None:
    axes = layout.axes
    keys += int(axes[:, WEIGHT_KEY] @ (axes[:, WEIGHTS] - 1) + axes[:, OUT_KEY] @ axes[:, START])
    for axis, stride in enumerate(axes[:, OUT_KEY].tolist()):
        if stride:
            keys += (xp.arange(keys.shape[axis]) * stride).reshape(-1, *(1,) * (keys.ndim - 1 - axis))


def _search_item(problem: Problem, backend: Backend, may_give_way: bool) -> Result:
    xp, (a, b, frame, goal) = backend.xp, problem
    layout = make_layout(frame, _weights_are_b(frame), pyramid.FAN_OUT)
    operands = (b, a) if _weights_are_b(frame) else (a, b)
    both = [scores(operand, goal.plus, xp) for operand in operands]
    limits = _limits(problem, both, xp)
    start = backend.head_start(problem, operands, both, layout, limits)
    weights, signal = (
        _tables(operands[side], both[side], side, layout, problem.nothing, xp)
        for side in (WEIGHT_SIDE, SIGNAL_SIDE)
    )
    del both
    search = Search(layout, weights, signal, limits, goal, problem.nothing)
    backend.fit_pyramids(search)
    result, abandoned = start.result, backend.search(search, start, may_give_way)
    del search, weights, signal

    if goal.indices:
        _keys_to_indices(result.extra, layout, xp)
    pieces = [piece for box in abandoned if (piece := frame.piece(box))]
    if sum(piece.frame.pairs for piece in pieces) > 0.85 * frame.pairs:
        return backend.direct(problem)
    for piece in pieces:
        part = backend.direct(problem.restricted(piece))
        result.view(piece.out_box).assign(shift_indices(part, goal, piece.index_offset))
    return result


def _weights_are_b(frame: Frame) -> bool:
    return math.prod(frame.b_shape) <= math.prod(frame.a_shape)


def searched_axes(frame: Frame) -> list[int]:
    """The convolved axes that are longer than 1, ending on one that can fill a tile's lanes."""
    axes = [k for k in frame.convolved_axes if max(frame.a_shape[k], frame.b_shape[k]) > 1]
    axes = axes or frame.convolved_axes[-1:]

    def length(axis: int) -> int:
        return min(frame.a_shape[axis], frame.b_shape[axis], frame.shape[axis], _SHORT_AXIS)

    last = max(reversed(axes), key=length)
    return [axis for axis in axes if axis != last] + [last]


def working_bytes(frame: Frame, itemsize: int) -> int:
    item = frame.along(searched_axes(frame))
    tile = pyramid.tile_shape(
        item.b_shape if _weights_are_b(item) else item.a_shape, item.shape, pyramid.FAN_OUT
    )
    shapes = item.a_shape, item.b_shape
    entries = sum(map(math.prod, shapes))
    padded = sum(math.prod(n + 3 * (t - 1) for n, t in zip(shape, tile, strict=True)) for shape in shapes)
    # Scores and transposed copies; the sweep's sorted cells, or later the tables; one more result.
    return (8 + itemsize) * entries + max(56 * entries, (itemsize + 11) * padded) + (itemsize + 8) * item.size


def pruned(problem: Problem, backend: Backend, may_give_way: bool) -> Result:
    """Search each batch item. With `may_give_way`, outputs where that does not pay go to `direct`."""
    xp, frame = backend.xp, problem.frame
    axes = searched_axes(frame)
    order = [axis for axis in range(len(frame.shape)) if axis not in axes] + axes
    item = frame.along(axes)

    def solve(part: Problem) -> Result:
        a = xp.ascontiguousarray(part.a.transpose(order)).reshape(item.a_shape)
        b = xp.ascontiguousarray(part.b.transpose(order)).reshape(item.b_shape)
        found = _search_item(Problem(a, b, item, part.goal), backend, may_give_way)
        shape, back = [part.frame.shape[axis] for axis in order], np.argsort(order).tolist()
        return Result(
            *(xp.ascontiguousarray(x.reshape(shape).transpose(back)) for x in found if x is not None)
        )

    if frame.items == 1:
        return solve(problem)
    result = blank_result(xp, frame.shape, problem.a.dtype, problem.goal)
    for box, a_box, b_box in frame.item_boxes():
        shape = box_shape(box)
        part = Problem(problem.a[a_box], problem.b[b_box], frame._replace(shape=shape), problem.goal)
        result.view(box).assign(solve(part))
    return result
