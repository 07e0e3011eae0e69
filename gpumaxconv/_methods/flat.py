"""Convolution with a constant operand: a running maximum of the other, one axis at a time.

Rounding is monotone, so pairing the maximum with the constant gives the maximum of the pairs exactly.
"""

import math
from typing import Any

import numpy as np

from gpumaxconv._backends.protocol import Backend, Costs
from gpumaxconv._frame import Frame
from gpumaxconv._problem import Problem, Result
from gpumaxconv._types import Array, Shape


def _running_maximum(
    array: Array, axis: int, width: int, start: int, count: int, fill: Any, xp: Any
) -> Array:
    """out[m] is the greatest of array[start + m - width + 1 : start + m + 1], found by doubling."""

    def along(first: int, stop: int) -> tuple[slice, ...]:
        return (slice(None),) * axis + (slice(first, stop),)

    offset, length = start - width + 1, count + width - 1
    first, stop = max(offset, 0), min(offset + length, array.shape[axis])
    padded = xp.empty((*array.shape[:axis], length, *array.shape[axis + 1 :]), array.dtype)
    padded[along(0, first - offset)] = padded[along(stop - offset, length)] = fill
    padded[along(first - offset, stop - offset)] = array[along(first, stop)]
    # Flat shifts keep every pass contiguous. What they carry across rows lands outside the result.
    current, spare = padded.reshape(-1), xp.empty(padded.size, array.dtype)
    stride, covered, live = math.prod(array.shape[axis + 1 :]), 1, padded.size
    while covered < width:
        step = min(covered, width - covered)
        live -= step * stride
        xp.maximum(current[:live], current[step * stride : step * stride + live], out=spare[:live])
        current, spare, covered = spare, current, covered + step
    return current.reshape(padded.shape)[along(0, count)]


def _shapes(frame: Frame, constant: int) -> tuple[Shape, Shape]:
    return (frame.a_shape, frame.b_shape) if constant else (frame.b_shape, frame.a_shape)


def _padded_size(frame: Frame, constant: int) -> int:
    axes = zip(*_shapes(frame, constant), frame.shape, frame.batch, strict=True)
    return math.prod(n if batch else max(n, count + width - 1) for n, width, count, batch in axes)


def working_bytes(frame: Frame, itemsize: int, constant: int) -> int:
    return 3 * itemsize * _padded_size(frame, constant)


def seconds(frame: Frame, itemsize: int, constant: int, costs: Costs) -> float:
    widths = _shapes(frame.item, constant)[1]
    passes = 2 + sum(2 + math.ceil(math.log2(width)) for width in widths)
    return passes * (costs.pass_call + costs.pass_entry * _padded_size(frame, constant) * itemsize / 8)


def flat(problem: Problem, backend: Backend, constant: int) -> Result:
    """`constant` is 0 if all of `a` is one value, and 1 if all of `b` is."""
    xp, frame = backend.xp, problem.frame
    maxima, weights = (problem.a, problem.b) if constant else (problem.b, problem.a)
    for axis in frame.convolved_axes:
        window = weights.shape[axis], frame.start[axis], frame.shape[axis]
        maxima = _running_maximum(maxima, axis, *window, problem.nothing, xp)
    values = xp.empty(frame.shape, maxima.dtype)
    with np.errstate(over="ignore", under="ignore"):
        (xp.add if problem.goal.plus else xp.multiply)(maxima, weights.reshape(-1)[:1], out=values)
    return Result(values)
