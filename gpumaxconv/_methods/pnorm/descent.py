"""One descent of the ladder: which outputs are settled so far, and how an exponent's sums settle more."""

import functools
import math
from typing import Any

import numpy as np

from gpumaxconv._backends.protocol import PnormKernels
from gpumaxconv._backends.tables.contours import DONE, PENDING, Exponents
from gpumaxconv._core.arrays import first_greatest, reduce, to_host
from gpumaxconv._core.frame import Frame
from gpumaxconv._core.types import Array
from gpumaxconv._methods.pnorm.power_sums import least_length

# An item's pending outputs are evaluated exactly once they have at most this many pairs per padded
# entry, which costs less than one more FFT convolution.
THIN_PAIRS = 16
# A descent that may not ask the device whether it is done takes every exponent down to this exponent, where
# outputs some 25,000 below the peak's logarithm are stable, and evaluates the rest exactly.
LAST_BLIND_EXPONENT = 2.0**-10
_LONGEST_REMEMBERED = 4096  # Outputs along an axis. It keeps the cache of counts small.


def _count_pairs(a: int, b: int, start: int, count: int, xp: Any) -> Array:
    position = xp.arange(start, start + count)
    return (xp.minimum(position + 1, a) - xp.maximum(position - b + 1, 0)).astype("float32")


_remembered_pairs = functools.lru_cache(maxsize=16)(_count_pairs)


def _pairs_along(a: int, b: int, start: int, count: int, xp: Any) -> Array:
    if count > _LONGEST_REMEMBERED:
        return _count_pairs(a, b, start, count, xp)
    return xp.asarray(_remembered_pairs(a, b, start, count, np))


def _pairs_per_output(item: Frame, xp: Any) -> Array:
    axes = zip(item.a_shape, item.b_shape, item.start, item.shape, strict=True)
    counts, *later_axes = (_pairs_along(*axis, xp) for axis in axes)
    for along_axis in later_axes:
        counts = (counts[:, None] * along_axis).reshape(-1)
    return counts


class Descent:
    """Estimates are as in `Exponents`."""

    def __init__(
        self, logs: list[Array], item: Frame, unpaired: Array | None, backend: PnormKernels, bounds: bool
    ) -> None:
        xp = backend.xp
        shape = (max(map(len, logs)), item.size)
        self._logs, self._item, self._backend = logs, item, backend
        self._most_thin = THIN_PAIRS * least_length(item)
        self._state = xp.zeros(shape, "uint8") if unpaired is None else unpaired.astype("uint8") * DONE
        self.estimates = xp.full(shape, -math.inf, "float64")
        self.upper = xp.where(self._state == DONE, self.estimates, 0.0) if bounds else xp.empty((0, 0))
        self._pairs = _pairs_per_output(item, xp)

    def _exact_at(self, outputs: Array) -> Array:
        return self._backend.exact_at(self._logs[0], self._logs[1], self._item, outputs)

    def settle(
        self, ladder: tuple[float, float, int], sums: tuple[Array, Array, Array], affine: bool
    ) -> Array:
        """Settle the outputs that are stable on these exponents. Returns each item's pending pairs."""
        xp = self._backend.xp
        items = len(self._state)
        exponents = Exponents(*ladder, *sums, self._state, self.estimates, self.upper, self._pairs)
        ends, outputs, pending = self._backend.project(exponents)
        parts = ends.shape[1]
        if parts > 1:  # Each part of the outputs has its own two ends. Keep the least of each.
            by_end = ends.transpose(0, 2, 1).reshape(-1, parts)
            least = first_greatest(-by_end).reshape(-1, 1, 2)
            ends = xp.ascontiguousarray(xp.take_along_axis(ends, least, 1))
            outputs = xp.take_along_axis(outputs, least, 1)
            pending = reduce("sum", pending, 1)
        exact = self._exact_at(outputs.reshape(-1)) if affine else ends * xp.asarray(np.array([1.0, -1.0]))
        pending = pending.reshape(-1)
        # An item that is thin after some exponent takes no lower one.
        taken = xp.ones(len(ends), "bool")
        taken[items:] = pending[:-items] > self._most_thin
        self._backend.settle(exponents, ends, exact.reshape(-1), taken)
        return pending[-items:]

    def _finish_exactly(self, is_thin: Array) -> None:
        """The host waits to learn how many outputs there are."""
        outputs = self._backend.xp.flatnonzero((self._state == PENDING) & is_thin[:, None])
        if not len(outputs):
            return
        values = self._exact_at(outputs)
        self._state.reshape(-1)[outputs] = DONE
        for target in self.estimates, self.upper:
            if target.size:
                target.reshape(-1)[outputs] = values

    def _finish_blindly(self, is_thin: Array) -> None:
        """Without waiting: every output gets a thread, and most have nothing to do."""
        xp = self._backend.xp
        chosen = (self._state == PENDING) & is_thin[:, None]
        outputs = xp.where(chosen.reshape(-1), xp.arange(chosen.size), -1)
        values = self._exact_at(outputs).reshape(chosen.shape)
        xp.copyto(self._state, xp.full_like(self._state, DONE), where=chosen)
        for target in self.estimates, self.upper:
            if target.size:
                xp.copyto(target, values, where=chosen)

    def finish_thin_items(self, pending: Array, exponent: float, may_wait: bool) -> bool:
        """Returns whether the descent is over."""
        if not may_wait:
            is_last = exponent <= LAST_BLIND_EXPONENT
            self._finish_blindly(pending <= (math.inf if is_last else self._most_thin))
            return is_last
        is_thin = to_host(pending) <= self._most_thin
        if is_thin.any():
            self._finish_exactly(self._backend.take(is_thin))
        return bool(is_thin.all())
