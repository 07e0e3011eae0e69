"""Every pair in plain NumPy: each weight against a shifted view of the padded signal."""

import itertools
import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._core.arrays import along
from gpumaxconv._core.encoding import pair
from gpumaxconv._core.frame import Frame, boxes, contiguous_strides, shrink_to_size
from gpumaxconv._core.problem import Problem, Result, blank_result, shift_indices
from gpumaxconv._core.progress import progress
from gpumaxconv._core.types import Box, Shape

MOST_PAIRS = 1 << 18  # At once. Tests lower it.
_MOST_OUTPUTS = 1 << 12
_CALL_SECONDS, _PAIR_SECONDS = 2e-5, 2e-9
LONG_SIGNAL = 1 << 11  # With this many entries, a pass for each weight repays its start. Tests lower it.
_PASS_OUTPUTS = 1 << 15  # They stay in the cache.
_PASS_SECONDS, _PASS_PAIR_SECONDS = 3e-6, 5e-10
_INDEX_SLOWDOWN = 3


class _Windows(NamedTuple):
    """A view with the weights' axes and then the outputs'. The first runs in the order of `a`'s indices."""

    weights_are_b: bool
    padded: Shape
    target: Box
    source: Box
    shape: Shape
    strides: Shape
    offset: int
    weight_order: Shape  # Puts the convolved axes first.
    weight_shape: Shape


@lru_cache(maxsize=64)
def _windows(frame: Frame) -> _Windows:
    item, convolved = frame.item, frame.convolved_axes
    weights_are_b = math.prod(item.b_shape) <= math.prod(item.a_shape)
    weights, signal = (frame.b_shape, frame.a_shape) if weights_are_b else (frame.a_shape, frame.b_shape)
    padded, target, source = [], [], []
    for batch, width, length, start, count in zip(frame.batch, weights, signal, *frame[2:4], strict=True):
        first, extent = (0, length) if batch else (start - width + 1, count + width - 1)
        padded.append(extent)
        source.append(slice(max(first, 0), min(first + extent, length)))
        target.append(slice(source[-1].start - first, source[-1].stop - first))
    strides, widths = contiguous_strides(tuple(padded)), [weights[axis] for axis in convolved]
    sign = 1 if weights_are_b else -1
    return _Windows(
        weights_are_b,
        tuple(padded),
        tuple(target),
        tuple(source),
        shape=(*widths, *frame.shape),
        strides=(
            *(sign * strides[k] for k in convolved),
            *(s if n > 1 else 0 for s, n in zip(strides, padded, strict=True)),
        ),
        offset=0 if weights_are_b else sum((weights[axis] - 1) * strides[axis] for axis in convolved),
        weight_order=(*convolved, *(axis for axis, batch in enumerate(frame.batch) if batch)),
        weight_shape=(*widths, *(n if batch else 1 for n, batch in zip(weights, frame.batch, strict=True))),
    )


@lru_cache(maxsize=64)
def _padded_pairs(frame: Frame) -> int:
    return math.prod(_windows(frame).shape)


def _goes_by_passes(frame: Frame) -> bool:
    signal = frame.a_shape if _windows(frame).weights_are_b else frame.b_shape
    return min(math.prod(signal), frame.size) >= LONG_SIGNAL


def seconds(frame: Frame, indices: bool) -> float:
    total = _PAIR_SECONDS * _padded_pairs(frame)
    if _goes_by_passes(frame):
        passes = _padded_pairs(frame) / min(frame.size, _PASS_OUTPUTS)
        total = _PASS_SECONDS * passes + _PASS_PAIR_SECONDS * frame.pairs
    return _CALL_SECONDS + total * (_INDEX_SLOWDOWN if indices else 1)


def scratch_bytes(frame: Frame, dtype: Any, indices: bool) -> int:
    return min(_padded_pairs(frame), MOST_PAIRS) * (3 * dtype.itemsize + 8 * indices)


def _all_at_once(problem: Problem) -> Result:
    a, b, frame, objective = problem
    view, size = _windows(frame), a.itemsize
    weights, signal = (b, a) if view.weights_are_b else (a, b)
    padded = np.empty(view.padded, a.dtype)
    padded.fill(problem.nothing)
    padded[view.target] = signal[view.source]
    windows = np.ndarray(view.shape, a.dtype, padded, view.offset * size, [s * size for s in view.strides])
    rank = len(view.shape) - a.ndim
    weights = weights.transpose(view.weight_order).reshape(view.weight_shape)
    if view.weights_are_b:
        weights = weights[(slice(None, None, -1),) * rank]
    pairs = pair(weights, windows, objective.plus).reshape(-1, *frame.shape)
    values = np.maximum.reduce(pairs)
    if not objective.indices:
        return Result(values)
    indices = np.zeros(frame.shape, np.int64)
    places = np.unravel_index(pairs.argmax(axis=0), view.shape[:rank])
    for axis, place, width in zip(frame.convolved_axes, places, view.shape, strict=False):
        corners = np.indices(frame.shape, sparse=True)[axis] + frame.start[axis] - width + 1
        indices += (place + corners * view.weights_are_b) * frame.index_strides[axis]
    return Result(values, indices)


def _meetings(frame: Frame, axis: int, weights_are_b: bool) -> list[tuple[Any, slice, slice, int]]:
    """Along an axis, each weight's position, its part of the signal and of the outputs, and its key."""
    if frame.batch[axis]:
        return [(slice(None), slice(None), slice(None), 0)]
    lengths = frame.a_shape[axis], frame.b_shape[axis]
    length, width = lengths if weights_are_b else lengths[::-1]
    count, start, stride = frame.shape[axis], frame.start[axis], frame.index_strides[axis]
    meetings = []
    # By rising index in `a`, so that the first pair keeps a tie.
    for weight in reversed(range(width)) if weights_are_b else range(width):
        shift = weight - start
        first, stop = max(shift, 0), min(length + shift, count)
        if first < stop:
            key = (-shift if weights_are_b else weight) * stride
            meetings.append(
                (slice(weight, weight + 1), slice(first - shift, stop - shift), slice(first, stop), key)
            )
    return meetings


def _pass_by_pass(problem: Problem) -> Result:
    a, b, frame, objective = problem
    weights_are_b, absent = _windows(frame).weights_are_b, problem.nothing
    weights, signal = (b, a) if weights_are_b else (a, b)
    result, scratch = blank_result(np, frame.shape, a.dtype, objective), np.empty(frame.shape, a.dtype)
    operation = np.add if objective.plus else np.multiply
    by_axis = [_meetings(frame, axis, weights_are_b) for axis in range(a.ndim)]
    for meeting in itertools.product(*by_axis):
        at_weight, source, target, keys = zip(*meeting, strict=True)
        weight, best = weights[at_weight], result.values[target]
        if weight.size == 1 and weight.item() == absent:
            continue
        if a.dtype.kind == "i":
            pairs = pair(signal[source], weight, objective.plus)
        else:
            pairs = operation(signal[source], weight, out=scratch[target])
        if objective.indices:
            np.copyto(result.indices[target], sum(keys), where=pairs > best)
        np.maximum(best, pairs, out=best)
    if objective.indices and weights_are_b:
        for axis, stride in enumerate(frame.index_strides):
            result.indices[...] += along(np.arange(frame.shape[axis]) * stride, axis, a.ndim)
    return result


def _weight_cuts(frame: Frame, outputs: Shape) -> list[tuple[Box | None, Box | None]]:
    """Boxes of `a` and `b` that have few enough pairs with a box of outputs."""
    cuts_b = _windows(frame).weights_are_b
    weights = frame.b_shape if cuts_b else frame.a_shape
    item = tuple(1 if batch else n for n, batch in zip(weights, frame.batch, strict=True))
    step = shrink_to_size(item, MOST_PAIRS // math.prod(outputs))
    step = tuple(n if batch else s for s, n, batch in zip(step, weights, frame.batch, strict=True))
    return [(None, cut) if cuts_b else (cut, None) for cut in boxes(weights, step)]


def direct(problem: Problem) -> Result:
    frame, objective = problem.frame, problem.objective
    if _padded_pairs(frame) <= MOST_PAIRS:
        return _all_at_once(problem)
    result = blank_result(np, frame.shape, problem.a.dtype, objective)
    by_passes = _goes_by_passes(frame)
    outputs = shrink_to_size(frame.shape, _PASS_OUTPUTS if by_passes else min(_MOST_OUTPUTS, MOST_PAIRS))
    cuts = [(None, None)] if by_passes else _weight_cuts(frame, outputs)
    solve = _pass_by_pass if by_passes else _all_at_once
    with progress(frame.size, "direct") as advance, np.errstate(all="ignore"):
        for box in boxes(frame.shape, outputs):
            for piece in filter(None, (frame.piece(box, *cut) for cut in cuts)):
                part = solve(problem.restricted(piece))
                result.view(piece.out_box).absorb(shift_indices(part, objective, piece.index_offset))
            advance(result.values[box].size)
    return result
