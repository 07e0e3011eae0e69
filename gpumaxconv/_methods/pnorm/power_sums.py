"""FFT convolutions of the operands' powers, each with an allowance for its noise."""

import math
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.protocol import PnormKernels, Transform
from gpumaxconv._backends.tables.contours import EPS, NOISE_MARGIN
from gpumaxconv._core.arrays import reduce
from gpumaxconv._core.encoding import scores
from gpumaxconv._core.frame import Frame, contiguous_strides
from gpumaxconv._core.types import Array, Shape
from gpumaxconv._methods.pnorm.crops import Crop, crop_at, no_crop, profiles

LEAST_CROPPED = 1 << 13  # Padded entries. Tests lower it.
_LARGEST_CROP = 0.7  # As a share of the whole. A larger one would not repay its new buffers and plans.
_MOST_KEPT_BYTES = 1 << 26
_LONGEST_SHORT = 1 << 12  # Padded entries.
_ENTRY_SECONDS = 3e-8  # Roughly, per padded entry of a spectrum. It only decides whether to use threads.


@lru_cache(maxsize=16)
def _batch_first(batch: tuple[bool, ...]) -> tuple[list[int], list[int]]:
    """An order of the axes, and the one that undoes it."""
    order = sorted(range(len(batch)), key=lambda axis: not batch[axis])
    return order, np.argsort(order).tolist()


def as_rows(array: Array, frame: Frame, xp: Any) -> Array:
    """One row per batch item, or a single row if all items share it."""
    order, _ = _batch_first(frame.batch)
    batch_rank = sum(frame.batch)
    array = array.transpose(order)
    item_shape = array.shape[batch_rank:]
    size = math.prod(item_shape)
    if array.size > size:
        batch_shape = [frame.shape[axis] for axis in order[:batch_rank]]
        array = xp.broadcast_to(array, (*batch_shape, *item_shape))
    return xp.ascontiguousarray(array).reshape(-1, size)


def from_rows(rows: Array, frame: Frame, xp: Any) -> Array:
    order, back = _batch_first(frame.batch)
    array = rows.reshape([frame.shape[axis] for axis in order])
    return xp.ascontiguousarray(array.transpose(back))


class Scaled(NamedTuple):
    """Each row's logarithms less their maximum, which is `top`."""

    logs: Array
    top: Array


def scaled_logs(rows: Array, plus: bool, xp: Any, unit: Array | None = None) -> Scaled:
    logs = scores(rows, plus)
    if unit is not None:
        logs /= unit
    top = reduce("max", logs, 1)[:, None]
    top = xp.where(top > -math.inf, top, 0.0)
    logs -= top
    return Scaled(logs, top)


@lru_cache(maxsize=64)
def padded_shape(item: Frame) -> Shape:
    axes = zip(item.a_shape, item.b_shape, item.start, item.shape, strict=True)
    return tuple(max(a, b, start + count, a + b - 1 - start) for a, b, start, count in axes)


@lru_cache(maxsize=64)
def least_length(item: Frame) -> int:
    """Of a flattened transform."""
    padded = padded_shape(item)
    axes = zip(item.a_shape, item.b_shape, item.start, contiguous_strides(padded), strict=True)
    return max(math.prod(padded), 1 + sum((a + b - 2 - start) * stride for a, b, start, stride in axes))


class KeptSpectra:
    """For a run of calls that share their `b`: its spectra, and the transforms with their plans."""

    def __init__(self) -> None:
        self.scaled: Scaled | None = None
        self.transforms: dict[Shape, Transform] = {}
        self.spectra: dict[Any, tuple[Array, Array]] = {}
        self.room = _MOST_KEPT_BYTES


class _Convolver:
    """FFT convolutions of powers of the cropped operands. Exponent 0 stands for their supports."""

    def __init__(
        self, logs: list[Array], item: Frame, crop: Crop, backend: PnormKernels, kept: KeptSpectra | None
    ) -> None:
        self.crop, self._backend = crop, backend
        frame = crop.frame
        # A crop follows the other operand, so it would seldom come again.
        self._kept = kept if frame == item else None
        padded = padded_shape(frame)
        transforms = self._kept.transforms if self._kept else {}
        if padded not in transforms:
            transforms[padded] = backend.transform(padded, least_length(frame))
        self._transform = transforms[padded]
        self._logs = [
            backend.xp.ascontiguousarray(rows.reshape(-1, *shape)[(slice(None), *box)])
            for rows, shape, box in zip(logs, (item.a_shape, item.b_shape), crop.operands, strict=True)
        ]
        self._window = tuple(slice(x, x + n) for x, n in zip(frame.start, frame.shape, strict=True))
        self._seconds = max(map(len, logs)) * least_length(frame) * _ENTRY_SECONDS

    def _spectra(self, operand: int, exponent: float | tuple[float, ...]) -> tuple[Array, Array]:
        """A row for each item, or for each of several exponents and each item."""
        logs = self._logs[operand]
        if exponent == 0:
            return self._transform.forward((logs > -math.inf).astype("float64")), None
        if isinstance(exponent, tuple):
            scaled = self._backend.xp.asarray(np.array(exponent)[:, None]) * logs.reshape(-1)
            logs = scaled.reshape(-1, *logs.shape[1:])
            exponent = 1.0
        powers, norms = self._backend.powers(logs.reshape(len(logs), -1), exponent)
        return self._transform.forward(powers.reshape(logs.shape)), norms

    def _kept_spectra(self, exponent: float | tuple[float, ...]) -> tuple[Array, Array]:
        kept = self._kept
        assert kept is not None
        if exponent in kept.spectra:
            return kept.spectra[exponent]
        spectra, norms = self._spectra(1, exponent)
        if spectra.nbytes < kept.room:
            kept.spectra[exponent] = spectra, norms
            kept.room -= spectra.nbytes
        return spectra, norms

    def stacked(self, exponents: tuple[float, ...]) -> tuple[Array, Array]:
        """The sums of all these exponents from one transform, and the products of the operands' norms."""
        a, a_norms = self._spectra(0, exponents)
        b, b_norms = self._kept_spectra(exponents)
        count, length = len(exponents), a.shape[1]
        a = a.reshape(count, -1, length)
        a *= b.reshape(count, -1, length)
        norms = a_norms.reshape(count, -1) * b_norms.reshape(count, -1)
        return self._transform.inverse(a.reshape(-1, length), self._window), norms

    def __call__(self, exponent: float) -> tuple[Array, Array, Array]:
        """The sums, and both operands' 2-norms."""
        if self._kept:
            a, a_norms = self._spectra(0, exponent)
            b, b_norms = self._kept_spectra(exponent)
        else:
            tasks = [partial(self._spectra, operand, exponent) for operand in (0, 1)]
            (a, a_norms), (b, b_norms) = self._backend.concurrently(tasks, self._seconds)
            if len(a) < len(b):  # The product goes into the one that has a row for each item.
                a, b = b, a
        a *= b
        del b
        return self._transform.inverse(a, self._window), a_norms, b_norms


class PowerSums:
    """Exponents should come in roughly falling order. Cropping waits for a device at each new power of 2."""

    def __init__(
        self,
        logs: list[Array],
        item: Frame,
        backend: PnormKernels,
        may_wait: bool = True,
        kept: KeptSpectra | None = None,
    ) -> None:
        self._kept = kept
        self._logs, self._item, self._backend, self._may_wait = logs, item, backend, may_wait
        self._convolver: _Convolver | None = None
        self._items = max(map(len, logs))
        entries = self._items * least_length(item)
        crops = may_wait and entries >= LEAST_CROPPED
        self.is_short = kept is not None and entries <= _LONGEST_SHORT
        self._profiles = profiles(logs, item) if crops else []
        self._crop = no_crop(item)
        self._crop_serves_from = math.inf if crops else 0.0  # A lower exponent needs a new crop.

    def _convolver_for(self, crop: Crop) -> _Convolver:
        if self._convolver is None or self._convolver.crop != crop:
            self._convolver = None  # Its buffers go before the new ones come.
            self._convolver = _Convolver(self._logs, self._item, crop, self._backend, self._kept)
        return self._convolver

    def _widen_crop(self, exponent: float) -> None:
        self._crop_serves_from = 2.0 ** math.floor(math.log2(exponent))
        self._crop = crop_at(self._crop_serves_from, self._profiles, self._item, self._backend.xp)
        if least_length(self._crop.frame) > _LARGEST_CROP * least_length(self._item):
            self._crop, self._crop_serves_from = no_crop(self._item), 0.0

    def blank(self, count: int) -> tuple[Array, Array]:
        """Room for this many sums, and for their allowances."""
        xp, shape = self._backend.xp, (count, self._items)
        return xp.empty((*shape, self._item.size), "float64"), xp.empty(shape, "float64")

    def compute_all(self, exponents: tuple[float, ...]) -> tuple[Array, Array]:
        """As `blank`, but filled. Only if `is_short`."""
        sums, norms = self._convolver_for(no_crop(self._item)).stacked(exponents)
        return self._backend.xp.ascontiguousarray(sums).reshape(*norms.shape, -1), NOISE_MARGIN * EPS * norms

    def compute(self, exponent: float, out: Array) -> Array:
        """Fill (items, outputs) `out`. Returns each item's allowance for noise."""
        if exponent < self._crop_serves_from:
            self._widen_crop(exponent)
        if self._crop.frame.shape != self._item.shape:
            out[...] = 0.0
        sums, a_norms, b_norms = self._convolver_for(self._crop)(exponent)
        out.reshape(-1, *self._item.shape)[(slice(None), *self._crop.outputs)] = sums
        return NOISE_MARGIN * EPS * a_norms * b_norms

    def unpaired(self) -> Array | None:
        """Which outputs have no pair at all. It may be None if every one has."""
        if self._may_wait:
            a_is_present, b_is_present = (reduce("min", logs) > -math.inf for logs in self._logs)
            if a_is_present & b_is_present:
                return None
        counts, _, _ = self._convolver_for(no_crop(self._item))(0.0)
        return (counts < 0.5).reshape(-1, self._item.size)
