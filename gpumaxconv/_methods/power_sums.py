"""FFT convolutions of the operands' powers, each with an allowance for its noise.

A tensor is transformed as one long vector whose rows are padded so far that what wraps around, or
carries into the next row, lands outside the window. One 1-D transform then serves every rank.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.contours import EPS, NOISE_MARGIN
from gpumaxconv._backends.protocol import Backend, Transform
from gpumaxconv._frame import Frame, contiguous_strides, whole
from gpumaxconv._methods.pruned import scores
from gpumaxconv._types import Array, Shape


def _batch_first(frame: Frame) -> list[int]:
    return sorted(range(len(frame.batch)), key=lambda axis: not frame.batch[axis])


def as_rows(array: Array, frame: Frame, xp: Any) -> Array:
    """One row per batch item, or a single row if all items share it."""
    order, count = _batch_first(frame), sum(frame.batch)
    array = array.transpose(order)
    size = math.prod(array.shape[count:])
    if array.size > size:
        array = xp.broadcast_to(array, (*(frame.shape[axis] for axis in order[:count]), *array.shape[count:]))
    return xp.ascontiguousarray(array).reshape(-1, size)


def from_rows(rows: Array, frame: Frame, xp: Any) -> Array:
    order = _batch_first(frame)
    array = rows.reshape([frame.shape[axis] for axis in order])
    return xp.ascontiguousarray(array.transpose(np.argsort(order).tolist()))


class Scaled(NamedTuple):
    """Each row's logarithms less their maximum, which is `top`."""

    logs: Array
    top: Array


def scaled_logs(rows: Array, plus: bool, xp: Any, unit: float = 1.0) -> Scaled:
    logs = scores(rows, plus, xp)
    if unit != 1:
        logs /= unit
    top = logs.max(axis=1, keepdims=True)
    top = xp.where(top > -math.inf, top, 0.0)
    logs -= top
    return Scaled(logs, top)


def padded_shape(item: Frame) -> Shape:
    axes = zip(item.a_shape, item.b_shape, item.start, item.shape, strict=True)
    return tuple(max(a, b, start + count, a + b - 1 - start) for a, b, start, count in axes)


def least_length(item: Frame) -> int:
    padded = padded_shape(item)
    axes = zip(item.a_shape, item.b_shape, item.start, contiguous_strides(padded), strict=True)
    return max(math.prod(padded), 1 + sum((a + b - 2 - start) * stride for a, b, start, stride in axes))


def _tensors(rows: Array, padded: Shape) -> Array:
    return rows[:, : math.prod(padded)].reshape(len(rows), *padded)


class Embedding:
    """A reusable zero-padded buffer that takes rows of tensors of one shape to their spectra."""

    def __init__(self, rows: int, shape: Shape, padded: Shape, transform: Transform, xp: Any) -> None:
        self._transform = transform
        self._buffer = xp.zeros((rows, transform.length), "float64")
        self._content = _tensors(self._buffer, padded)[(slice(None), *whole(shape))]

    def fill(self, rows: Array) -> None:
        self._content[...] = rows.reshape(self._content.shape)

    def spectra(self) -> Array:
        return self._transform.forward(self._buffer)


def window(signals: Array, padded: Shape, start: Shape, shape: Shape) -> Array:
    box = (slice(first, first + count) for first, count in zip(start, shape, strict=True))
    return _tensors(signals, padded)[(slice(None), *box)]


class PowerSums:
    def __init__(self, logs: list[Array], item: Frame, backend: Backend) -> None:
        self._logs, self._item, self._backend = logs, item, backend
        self._padded, self._transform = padded_shape(item), backend.transform(least_length(item))
        self._embeddings = [
            Embedding(len(rows), shape, self._padded, self._transform, backend.xp)
            for rows, shape in zip(logs, (item.a_shape, item.b_shape), strict=True)
        ]

    def _convolve(self, fill: Callable[[int], None]) -> Array:
        def spectra(operand: int) -> Array:
            fill(operand)
            return self._embeddings[operand].spectra()

        seconds = max(map(len, self._logs)) * self._transform.length * 3e-8
        both = self._backend.concurrently([partial(spectra, 0), partial(spectra, 1)], seconds)
        both.sort(key=len)
        both[1] *= both[0]
        del both[0]
        signals = self._transform.inverse(both.pop())
        return window(signals, self._padded, self._item.start, self._item.shape)

    def compute(self, exponent: float, out: Array) -> Array:
        """Fill (items, outputs) `out`. Returns each item's allowance for noise."""
        norms = {}

        def fill(operand: int) -> None:
            powers, norms[operand] = self._backend.powers(self._logs[operand], exponent)
            self._embeddings[operand].fill(powers)

        out.reshape(-1, *self._item.shape)[...] = self._convolve(fill)
        return NOISE_MARGIN * EPS * norms[0] * norms[1]

    def unpaired(self) -> Array | None:
        """Which outputs have no pair at all, or None if every one has."""
        real = [logs > -math.inf for logs in self._logs]
        if bool(real[0].all() & real[1].all()):
            return None
        counts = self._convolve(lambda operand: self._embeddings[operand].fill(real[operand]))
        return (counts < 0.5).reshape(-1, self._item.size)
