"""The search from end to end: survey, slope, sweep, pyramids, and the hand-over to `direct`."""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from itertools import islice
from typing import Any

import numpy as np

from gpumaxconv._backends import pyramid
from gpumaxconv._backends.cells import footprint_shape
from gpumaxconv._backends.protocol import Backend
from gpumaxconv._backends.pyramid import SIGNAL_SIDE, WEIGHT_SIDE, Layout, Search, Tables, make_layout
from gpumaxconv._core.advice import warn
from gpumaxconv._core.frame import Frame, box_shape
from gpumaxconv._core.machine import worker_count
from gpumaxconv._core.problem import Problem, Result, blank_result, shift_indices
from gpumaxconv._core.types import Array, Box, Shape
from gpumaxconv._methods.search import sweep
from gpumaxconv._methods.search.hand_over import search_regions
from gpumaxconv._methods.search.keys import keys_to_indices
from gpumaxconv._methods.search.scores import magnitude_of, scores, slack
from gpumaxconv._methods.search.slope import remove_slope
from gpumaxconv._methods.search.steps import common_step
from gpumaxconv._methods.search.survey import Survey, survey

SLOW_SECONDS = 10.0  # A longer hand-over gets a warning, if a tolerance would avoid it.
_SHORT_AXIS = 24
_SHORT_ITEM = 1 << 17  # Outputs. The stages of a search with no more are too brief to share among threads.


def _tables(values: Array, heights: Array, side: int, layout: Layout, nothing: Any, xp: Any) -> Tables:
    store = layout.stores[side]
    order = (slice(None, None, -1 if side == WEIGHT_SIDE else 1),) * values.ndim
    top, height = xp.full(store.size, nothing, values.dtype), xp.full(store.size, -math.inf, "float64")
    store.entries_of(top)[...] = values[order][store.source_box]
    store.entries_of(height)[...] = heights[order][store.source_box]
    return Tables(top, height, xp.zeros((values.ndim, store.upper), "float64"))


def _weights_are_b(frame: Frame) -> bool:
    return math.prod(frame.b_shape) <= math.prod(frame.a_shape)


def _prepare(problem: Problem, backend: Backend, phases: int) -> Search:
    xp, (a, b, frame, objective) = backend.xp, problem
    layout = make_layout(frame, _weights_are_b(frame), pyramid.FAN_OUT, phases)
    operands, seconds = (b, a) if _weights_are_b(frame) else (a, b), (a.size + b.size) * 3e-9
    both = backend.concurrently([partial(scores, x, objective.plus, xp) for x in operands], seconds)
    original = remaining = magnitude_of(both, xp)
    found = survey(both, original, phases, xp) if objective.may_wait else Survey(stepped=True)
    quantum = 0.0 * original
    if objective.plus and found.stepped:
        quantum = common_step(both, original, a.dtype, phases, objective.may_wait, xp)
    tilt = xp.zeros(a.ndim + 1)
    if found.sloped:
        tilt, removed = remove_slope(both, xp)
        original, remaining = original + removed, magnitude_of(both, xp)
    limits = xp.stack([slack(problem, layout, original, remaining, xp), remaining, quantum])

    result, ceilings = blank_result(xp, frame.shape, a.dtype, objective), xp.zeros(0)
    if found.noisy and operands[0].size >= max(
        sweep.LEAST_WEIGHTS, 0 if found.even else backend.costs.uneven_sweep
    ):
        ceilings = sweep.sweep(problem, operands, both, layout, phases, remaining, result, backend)
    sides = [
        partial(_tables, operands[k], both[k], k, layout, problem.nothing, xp)
        for k in (WEIGHT_SIDE, SIGNAL_SIDE)
    ]
    weights, signal = backend.concurrently(sides, seconds)
    return Search(layout, weights, signal, limits, tilt, ceilings, result, objective, problem.nothing)


def _slow_job_warning(problem: Problem, backend: Backend) -> Callable[[float], None]:
    """To call with the share of an item's pairs that is about to be handed over. It warns once at most."""
    dtype, objective = problem.a.dtype, problem.objective
    is_quiet = bool(objective.rtol or objective.atol)

    def consider(share: float) -> None:
        nonlocal is_quiet
        seconds = share * backend.direct_seconds(problem.frame, dtype, objective.indices)
        if seconds > SLOW_SECONDS and not is_quiet:
            is_quiet, rtol = True, 1e-12 if dtype.itemsize == 8 else 1e-5
            warn(
                f"most pairs cannot be ruled out, so this exact result may take {seconds:.0f} s; if they "
                f"differ only by rounding, as under a shared slope, maxconvolve with rtol={rtol:g} is fast",
                RuntimeWarning,
            )

    return consider


def _hand_over(
    problem: Problem,
    result: Result,
    regions: list[Box],
    backend: Backend,
    on_hand_over: Callable[[float], None],
) -> Result:
    frame = problem.frame
    pieces = [piece for box in regions if (piece := frame.piece(box))]
    share = sum(piece.frame.pairs for piece in pieces) / frame.pairs
    on_hand_over(share)
    if share > 0.85:
        return backend.direct(problem)
    for piece in pieces:
        part = backend.direct(problem.restricted(piece))
        result.view(piece.out_box).assign(shift_indices(part, problem.objective, piece.index_offset))
    return result


def _search_item(
    problem: Problem, backend: Backend, on_hand_over: Callable[[float], None] | None, phases: int
) -> Result:
    search = _prepare(problem, backend, phases)
    result, layout = search.result, search.layout
    regions = search_regions(search, backend, on_hand_over is not None and problem.objective.may_wait)
    del search
    if problem.objective.indices:
        keys_to_indices(result.extra, layout.axes, backend.xp)
    return _hand_over(problem, result, regions, backend, on_hand_over) if regions and on_hand_over else result


@lru_cache(maxsize=64)
def _searched_axes(frame: Frame, phase_axes: Shape) -> tuple[list[int], int]:
    """The convolved axes that are longer than 1, and how many of them are phases.

    Phases come first, and last an axis that can fill a tile's lanes.
    """
    long = [k for k in frame.convolved_axes if max(frame.a_shape[k], frame.b_shape[k]) > 1]
    axes = [k for k in long if k not in phase_axes] or [
        k for k in frame.convolved_axes if k not in phase_axes
    ][-1:]

    def length(axis: int) -> int:
        return min(frame.a_shape[axis], frame.b_shape[axis], frame.shape[axis], _SHORT_AXIS)

    last, phases = max(reversed(axes), key=length), [k for k in long if k in phase_axes]
    return [*phases, *(axis for axis in axes if axis != last), last], len(phases)


def _items_at_once(frame: Frame, backend: Backend) -> int:
    return min(frame.items, worker_count()) if backend.xp is np and frame.item.size <= _SHORT_ITEM else 1


def working_bytes(frame: Frame, dtype: Any, indices: bool, backend: Backend, phase_axes: Shape = ()) -> int:
    (axes, phases), itemsize = _searched_axes(frame, phase_axes), dtype.itemsize
    item = frame.along(axes)
    shapes = (item.b_shape, item.a_shape) if _weights_are_b(item) else (item.a_shape, item.b_shape)
    entries, result = sum(map(math.prod, shapes)), (itemsize + 8 * indices) * item.size
    tile = pyramid.tile_shape(shapes[0], item.shape, pyramid.FAN_OUT, phases)
    padded = sum(math.prod(n + 3 * (t - 1) for n, t in zip(shape, tile, strict=True)) for shape in shapes)
    # A device also keeps the maxima under tiles twice over, and sorts with a copy.
    remote = backend.xp is not np
    stages = [32 * entries, (itemsize * (1 + 2 * remote) + 11) * padded + 4 * item.size]
    if math.prod(shapes[0]) >= sweep.LEAST_WEIGHTS:
        cell = sweep.cell_shape(*shapes, phases)
        cells = math.prod(cell) * sum(math.prod(sweep.cell_grid(shape, cell)) for shape in shapes)
        per_thread = max(
            math.prod(footprint_shape(cell)) * (itemsize + 8 * indices), 12 * min(cells, 1 << 15)
        )
        threads = 1 if remote else min(worker_count(), 1 + cells // 4096)
        stages.append((20 + 2 * itemsize + 32 * remote) * cells + threads * per_thread + item.size)
    stages.append(backend.direct_bytes(item, dtype, indices) + result)
    transposed = axes != list(range(len(frame.shape)))
    small = min(1 << 17, (16 if remote else 64) * entries)  # The survey, and the layout's tables.
    one = 8 * entries + max(stages) + transposed * (itemsize * entries + result) + small
    return one * _items_at_once(frame, backend)


def pruned(problem: Problem, backend: Backend, may_hand_over: bool, phase_axes: Shape = ()) -> Result:
    """Search each batch item. Neighbours along `phase_axes` are unlike, and are kept apart."""
    xp, frame = backend.xp, problem.frame
    axes, phases = _searched_axes(frame, phase_axes)
    on_hand_over = _slow_job_warning(problem, backend) if may_hand_over else None
    if axes == list(range(len(frame.shape))):
        return _search_item(problem, backend, on_hand_over, phases)
    order = [axis for axis in range(len(frame.shape)) if axis not in axes] + axes
    item, back = frame.along(axes), np.argsort(order).tolist()

    def solve(part: Problem) -> Result:
        a = xp.ascontiguousarray(part.a.transpose(order)).reshape(item.a_shape)
        b = xp.ascontiguousarray(part.b.transpose(order)).reshape(item.b_shape)
        found = _search_item(Problem(a, b, item, part.objective), backend, on_hand_over, phases)
        shape = [part.frame.shape[axis] for axis in order]
        return Result(*(x.reshape(shape).transpose(back) for x in found if x is not None))

    if frame.items == 1:
        return Result(*(xp.ascontiguousarray(x) for x in solve(problem) if x is not None))
    result = blank_result(xp, frame.shape, problem.a.dtype, problem.objective)

    def solve_into(box: Box, a_box: Box, b_box: Box) -> None:
        own = frame._replace(shape=box_shape(box))
        result.view(box).assign(solve(Problem(problem.a[a_box], problem.b[b_box], own, problem.objective)))

    tasks = (partial(solve_into, *boxes) for boxes in frame.item_boxes())
    at_once = _items_at_once(frame, backend)
    while some := list(islice(tasks, 1 if at_once == 1 else 8 * at_once)):
        if len(some) > 1:
            backend.concurrently(some, math.inf)
        else:
            some[0]()
    return result
