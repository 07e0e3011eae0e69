"""Operands that repeat, such as lattices, staircases and seasonal data, are searched by phase.

The search judges a tile of neighbouring outputs by its worst, so it stalls where they differ in kind.
Folding an axis of period P into (rows, P) and convolving along both brings like next to like. A pair
whose phases add up to P or more belongs to the next row.
"""

import math
from typing import Any

import numpy as np

from gpumaxconv._backends.protocol import Backend, Pattern
from gpumaxconv._core.arrays import reduce, to_host
from gpumaxconv._core.frame import Frame, whole
from gpumaxconv._core.problem import Call, Problem, Result, blank_result, shift_indices
from gpumaxconv._core.types import Array, Shape
from gpumaxconv._methods.periods import find_periods
from gpumaxconv._methods.search import pruned
from gpumaxconv._methods.solver import Context, Solver

LEAST_ADVANTAGE = 6  # Of an easy search over `direct`. Folding makes up to twice the outputs on each axis.
_INDEX_BYTES = 9  # An output's index, and a mask for merging it.


def _folded_shape(shape: Shape, periods: Shape) -> Shape:
    """Each axis becomes (rows, period)."""
    folded: list[int] = []
    for length, period in zip(shape, periods, strict=True):
        folded += [math.ceil(length / period), period]
    return tuple(folded)


def _folded_frame(frame: Frame, periods: Shape, shapes: list[Shape], skipped: Shape) -> Frame | None:
    """Every axis gains one for its phases. None if no pair reaches the window."""
    rows = []
    for axis, period in enumerate(periods):
        (a, a_phases), (b, b_phases) = (shape[2 * axis : 2 * axis + 2] for shape in shapes)
        batch, stride = frame.batch[axis], frame.index_strides[axis]
        if batch:
            first, stop = 0, frame.shape[axis]
        else:
            low = frame.start[axis] - skipped[axis]
            high = low + frame.shape[axis] - 1
            phases = a_phases + b_phases - 1
            first = max((low - phases) // period + 1, 0)
            stop = min(high // period + 1, a + b - 1)
        if first >= stop:
            return None
        rows += [
            (a, b, first, stop - first, batch, stride * period),
            (a_phases, b_phases, 0, a_phases + b_phases - 1, False, stride),
        ]
    return Frame(*zip(*rows, strict=True))


def _fold(operand: Array, periods: Shape, nothing: Any, xp: Any) -> tuple[Array, Shape]:
    """Returns also how many entries were skipped along each axis. Empty phases are left out at both ends."""
    shape = _folded_shape(operand.shape, periods)
    padded_shape = [rows * period for rows, period in zip(shape[::2], periods, strict=True)]
    padded = xp.full(padded_shape, nothing, operand.dtype)
    padded[whole(operand.shape)] = operand
    folded = padded.reshape(shape)
    row_axes = tuple(range(0, folded.ndim, 2))
    occupied = np.argwhere(to_host(reduce("any", folded != nothing, row_axes)))
    if len(occupied):
        first, last = occupied.min(axis=0), occupied.max(axis=0)
    else:
        first = last = np.zeros(operand.ndim, int)
    box = []
    for low, high in zip(first, last, strict=True):
        box += [slice(None), slice(low, high + 1)]
    return xp.ascontiguousarray(folded[tuple(box)]), tuple(first.tolist())


def _unfold_axis(
    result: Result, axis: int, period: int, first: int, count: int, problem: Problem, xp: Any
) -> Result:
    """Merge an axis of rows with the next, its phases. The window starts at merged entry `first`."""
    shape = result.values.shape
    before, after = shape[:axis], shape[axis + 2 :]
    rows, phases = shape[axis : axis + 2]
    lead: tuple[Any, ...] = (slice(None),) * axis
    if period == 1:
        only_phase: tuple[Any, ...] = (*lead, slice(None), 0)
        return result.view(only_phase)
    above = math.ceil(max(-first, 0) / period)  # Blank rows, if the window starts before the first.
    window_rows = math.ceil((first + count) / period)
    height = above + max(rows + 1, window_rows)
    merged = blank_result(xp, (*before, height, period, *after), problem.a.dtype, problem.objective)
    uncarried = result.view((*lead, slice(None), slice(period)))
    merged.view((*lead, slice(above, above + rows), slice(phases))).assign(uncarried)
    if phases > period:
        carried = result.view((*lead, slice(None), slice(period, None)))
        merged.view((*lead, slice(above + 1, above + rows + 1), slice(phases - period))).absorb(carried)
    flat = merged.map(lambda array: array.reshape(*before, -1, *after))
    start = first + above * period
    return flat.view((*lead, slice(start, start + count)))


def _phase_axes(periods: Shape) -> Shape:
    return tuple(range(1, 2 * len(periods), 2))


def _run(problem: Problem, periods: Shape, backend: Backend) -> Result:
    xp, frame, objective = backend.xp, problem.frame, problem.objective
    a, a_skipped = _fold(problem.a, periods, problem.nothing, xp)
    b, b_skipped = _fold(problem.b, periods, problem.nothing, xp)
    skipped = tuple(np.add(a_skipped, b_skipped).tolist())
    folded = _folded_frame(frame, periods, [a.shape, b.shape], skipped)
    if folded is None:
        return blank_result(xp, frame.shape, a.dtype, objective)
    result = pruned.pruned(Problem(a, b, folded, objective), backend, True, _phase_axes(periods))
    del a, b
    for axis, period in enumerate(periods):
        first = frame.start[axis] - skipped[axis] - folded.start[2 * axis] * period
        result = _unfold_axis(result, axis, period, first, frame.shape[axis], problem, xp)
    result = result.map(xp.ascontiguousarray)
    return shift_indices(result, objective, int(np.dot(a_skipped, frame.index_strides)))


def _fullest_frame(frame: Frame, periods: Shape) -> Frame:
    """Folded, if no phase is empty."""
    shapes = [_folded_shape(frame.a_shape, periods), _folded_shape(frame.b_shape, periods)]
    folded = _folded_frame(frame, periods, shapes, (0,) * len(periods))
    assert folded is not None
    return folded


def propose(call: Call, context: Context) -> Solver | None:
    frame, backend = call.frame, context.backend
    dtype, indices = call.encoding.dtype, call.objective.indices
    easy = backend.search_seconds(frame, indices, Pattern.CLUSTERED)
    if backend.direct_seconds(frame, dtype, indices) < LEAST_ADVANTAGE * easy:
        return None
    if not (context.is_readable(0) and context.is_readable(1)):
        return None
    if context.rival.seconds < easy:
        return None
    periods = find_periods(call, context)
    if max(periods) == 1:
        return None

    def working_bytes(block: Frame) -> int:
        folded = _fullest_frame(block, periods)
        operands = dtype.itemsize * (math.prod(folded.a_shape) + math.prod(folded.b_shape))
        result = dtype.itemsize * folded.size
        if indices:
            result += _INDEX_BYTES * folded.size
        searching = operands + pruned.working_bytes(folded, dtype, indices, backend, _phase_axes(periods))
        unfolding = 2 * result
        return result + max(searching, unfolding)

    seconds = easy * _fullest_frame(frame, periods).size / frame.size
    repeat = " x ".join(str(periods[axis]) for axis in frame.convolved_axes)
    reason = f"the operands repeat every {repeat} entries"
    return Solver(
        "pruned by phase",
        reason,
        seconds,
        working_bytes,
        lambda p: _run(p, periods, backend),
        "search",
        replaces_search=True,
    )
