"""FFT convolutions of the operands' powers, each with an allowance for its noise."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.contours import EPS, NOISE_MARGIN
from gpumaxconv._backends.protocol import Backend
from gpumaxconv._frame import Frame, contiguous_strides
from gpumaxconv._methods.crops import Crop, crop_at, no_crop, profiles
from gpumaxconv._methods.pruned import scores
from gpumaxconv._types import Array, Shape

LEAST_CROPPED = 1 << 13  # Padded entries. Tests lower it.
_LARGEST_CROP = 0.7  # As a share of the whole. A larger one would not repay its new buffers and plans.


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


def scaled_logs(rows: Array, plus: bool, xp: Any, unit: Array | None = None) -> Scaled:
    logs = scores(rows, plus, xp)
    if unit is not None:
        logs /= unit
    top = logs.max(axis=1, keepdims=True)
    top = xp.where(top > -math.inf, top, 0.0)
    logs -= top
    return Scaled(logs, top)


def padded_shape(item: Frame) -> Shape:
    axes = zip(item.a_shape, item.b_shape, item.start, item.shape, strict=True)
    return tuple(max(a, b, start + count, a + b - 1 - start) for a, b, start, count in axes)


def least_length(item: Frame) -> int:
    """Of a flattened transform."""
    padded = padded_shape(item)
    axes = zip(item.a_shape, item.b_shape, item.start, contiguous_strides(padded), strict=True)
    return max(math.prod(padded), 1 + sum((a + b - 2 - start) * stride for a, b, start, stride in axes))


class _Convolver:
    """FFT convolutions of functions of the cropped logarithms."""

    def __init__(self, logs: list[Array], item: Frame, crop: Crop, backend: Backend) -> None:
        self.crop, self._backend, frame = crop, backend, crop.frame
        self._transform = backend.transform(padded_shape(frame), least_length(frame))
        self._logs = [
            backend.xp.ascontiguousarray(rows.reshape(-1, *shape)[(slice(None), *box)])
            for rows, shape, box in zip(logs, (item.a_shape, item.b_shape), crop.operands, strict=True)
        ]
        self._window = tuple(slice(x, x + n) for x, n in zip(frame.start, frame.shape, strict=True))
        self._seconds = max(map(len, logs)) * least_length(frame) * 3e-8

    def __call__(self, function: Callable[[int, Array], Array]) -> Array:
        def spectra(operand: int) -> Array:
            logs = self._logs[operand]
            return self._transform.forward(function(operand, logs.reshape(len(logs), -1)).reshape(logs.shape))

        both = self._backend.concurrently([partial(spectra, 0), partial(spectra, 1)], self._seconds)
        both.sort(key=len)
        both[1] *= both[0]
        del both[0]
        return self._transform.inverse(both.pop(), self._window)


class PowerSums:
    """Exponents should come in roughly falling order. Cropping waits for a device at each new power of 2."""

    def __init__(self, logs: list[Array], item: Frame, backend: Backend, may_wait: bool = True) -> None:
        self._logs, self._item, self._backend, self._may_wait = logs, item, backend, may_wait
        self._convolver: _Convolver | None = None
        crops = may_wait and max(map(len, logs)) * least_length(item) >= LEAST_CROPPED
        self._profiles = profiles(logs, item) if crops else []
        self._crop, self._crop_serves_from = no_crop(item), math.inf if crops else 0.0

    def _convolver_for(self, crop: Crop) -> _Convolver:
        if self._convolver is None or self._convolver.crop != crop:
            self._convolver = None  # Its buffers go before the new ones come.
            self._convolver = _Convolver(self._logs, self._item, crop, self._backend)
        return self._convolver

    def _widen_crop(self, exponent: float) -> None:
        self._crop_serves_from = 2.0 ** math.floor(math.log2(exponent))
        self._crop = crop_at(self._crop_serves_from, self._profiles, self._item, self._backend.xp)
        if least_length(self._crop.frame) > _LARGEST_CROP * least_length(self._item):
            self._crop, self._crop_serves_from = no_crop(self._item), 0.0

    def compute(self, exponent: float, out: Array) -> Array:
        """Fill (items, outputs) `out`. Returns each item's allowance for noise."""
        norms = {}

        def powers(operand: int, logs: Array) -> Array:
            values, norms[operand] = self._backend.powers(logs, exponent)
            return values

        if exponent < self._crop_serves_from:
            self._widen_crop(exponent)
        if self._crop.frame.shape != self._item.shape:
            out[...] = 0.0
        sums = self._convolver_for(self._crop)(powers)
        out.reshape(-1, *self._item.shape)[(slice(None), *self._crop.outputs)] = sums
        return NOISE_MARGIN * EPS * norms[0] * norms[1]

    def unpaired(self) -> Array | None:
        """Which outputs have no pair at all. It may be None if every one has."""
        if self._may_wait and bool((self._logs[0].min() > -math.inf) & (self._logs[1].min() > -math.inf)):
            return None
        counts = self._convolver_for(no_crop(self._item))(
            lambda _, logs: (logs > -math.inf).astype("float64")
        )
        return (counts < 0.5).reshape(-1, self._item.size)
