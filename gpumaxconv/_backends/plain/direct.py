"""Every pair in plain NumPy: each weight against a shifted view of the padded signal."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._core.encoding import pair
from gpumaxconv._core.frame import Frame, boxes, contiguous_strides, shrink_to_size
from gpumaxconv._core.problem import Problem, Result, blank_result, shift_indices
from gpumaxconv._core.progress import progress
from gpumaxconv._core.types import Box, Shape

MOST_PAIRS = 1 << 16  # At once. Tests lower it.
_MOST_OUTPUTS = 1 << 12
_CALL_SECONDS, _PAIR_SECONDS = 2e-5, 3e-9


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


def seconds(frame: Frame) -> float:
    return _CALL_SECONDS + _PAIR_SECONDS * _padded_pairs(frame)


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


def direct(problem: Problem) -> Result:
    frame, objective = problem.frame, problem.objective
    if _padded_pairs(frame) <= MOST_PAIRS:
        return _all_at_once(problem)
    result = blank_result(np, frame.shape, problem.a.dtype, objective)
    cuts_b, outputs = (
        _windows(frame).weights_are_b,
        shrink_to_size(frame.shape, min(_MOST_OUTPUTS, MOST_PAIRS)),
    )
    weights = frame.b_shape if cuts_b else frame.a_shape
    item = tuple(1 if batch else n for n, batch in zip(weights, frame.batch, strict=True))
    step = shrink_to_size(item, MOST_PAIRS // math.prod(outputs))
    step = tuple(n if batch else s for s, n, batch in zip(step, weights, frame.batch, strict=True))
    with progress(frame.size, "direct") as advance:
        for box in boxes(frame.shape, outputs):
            for cut in boxes(weights, step):
                if piece := frame.piece(box, *((None, cut) if cuts_b else (cut, None))):
                    part = _all_at_once(problem.restricted(piece))
                    result.view(piece.out_box).absorb(shift_indices(part, objective, piece.index_offset))
            advance(result.values[box].size)
    return result
