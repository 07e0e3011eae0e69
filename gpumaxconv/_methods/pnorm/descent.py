"""One descent of the ladder: which outputs are settled so far, and how a rung's sums settle more."""

import functools
import math
from typing import Any

import numpy as np

from gpumaxconv._backends.contours import DONE, PENDING, STABLE_MARGIN, Contour, Rung
from gpumaxconv._backends.protocol import Backend
from gpumaxconv._core.arrays import first_greatest, reduce, to_host
from gpumaxconv._core.frame import Frame
from gpumaxconv._core.types import Array
from gpumaxconv._methods.pnorm.power_sums import least_length

# An item's pending outputs are evaluated exactly once they have at most this many pairs per padded
# entry, which costs less than one more FFT convolution.
THIN_PAIRS = 16
# A descent that may not ask the device whether it is done takes every rung down to this exponent, where
# outputs some 25,000 below the peak's logarithm are stable, and evaluates the rest exactly.
LAST_BLIND_EXPONENT = 2.0**-10


@functools.lru_cache(maxsize=64)
def _row_constants(exponent: float, rungs: int, items: int, outputs: int) -> Array:
    """For each rung and item: its exponent's share of the top one, its line's scale, and its first output."""
    shares = np.repeat(0.5 ** np.arange(rungs), items)
    firsts = np.tile(np.arange(items) * outputs, rungs)
    return np.stack([shares, np.minimum(exponent * shares, 1.0) / shares, firsts])[..., None]


def _count_pairs(a: int, b: int, start: int, count: int, xp: Any) -> Array:
    position = xp.arange(start, start + count)
    return (xp.minimum(position + 1, a) - xp.maximum(position - b + 1, 0)).astype("float32")


_remembered_pairs = functools.lru_cache(maxsize=16)(_count_pairs)


def _pairs_along(a: int, b: int, start: int, count: int, xp: Any) -> Array:
    if count > 4096:
        return _count_pairs(a, b, start, count, xp)
    return xp.asarray(_remembered_pairs(a, b, start, count, np))


class Descent:
    """Estimates are as in a `Rung`."""

    def __init__(
        self, logs: list[Array], item: Frame, unpaired: Array | None, backend: Backend, bounds: bool
    ) -> None:
        xp, shape = backend.xp, (max(map(len, logs)), item.size)
        self._logs, self._item, self._backend = logs, item, backend
        self._most_thin = THIN_PAIRS * least_length(item)
        self._state = xp.zeros(shape, "uint8") if unpaired is None else unpaired.astype("uint8") * DONE
        self.estimates = xp.full(shape, -math.inf, "float64")
        self.upper = xp.where(self._state == DONE, self.estimates, 0.0) if bounds else xp.empty((0, 0))
        self._pairs = functools.reduce(
            lambda counts, along: (counts[:, None] * along).reshape(-1),
            (_pairs_along(*axis, xp) for axis in zip(*item[:4], strict=True)),
        )

    def rung(self, exponent: float, steps: int, order: int, sums: Array, slots: Array, noise: Array) -> Rung:
        found = self._state, self.estimates, self.upper, self._pairs
        return Rung(exponent, exponent / steps, order, sums, slots, noise, *found)

    def _exact_at(self, outputs: Array) -> Array:
        return self._backend.exact_at(self._logs[0], self._logs[1], self._item, outputs)

    def _lines(self, contour: Contour, exponent: float) -> Array:
        """Per row, the line through the exact values of the least and the greatest fresh estimate."""
        xp, (ends, outputs, _), items = self._backend.xp, contour, len(self._state)
        if ends.shape[1] > 1:
            least = first_greatest(-ends.transpose(0, 2, 1).reshape(-1, ends.shape[1])).reshape(-1, 1, 2)
            ends, outputs = xp.take_along_axis(ends, least, 1), xp.take_along_axis(outputs, least, 1)
        constants = xp.asarray(_row_constants(exponent, len(ends) // items, items, self._item.size))
        shares, scales, outputs = constants[0], constants[1], outputs[:, 0]
        if items > 1:
            outputs = xp.where(outputs < 0, -1, outputs + constants[2].astype("int64"))
        # A row with no fresh estimate gets infinities here, and nothing reads its line.
        y = xp.exp(scales * shares * self._exact_at(outputs.reshape(-1)).reshape(-1, 2))
        x = xp.exp(scales * ends[:, 0, :1])
        run = xp.exp(-scales * ends[:, 0, 1:]) - x
        return xp.concatenate(
            [x, y[:, :1], (y[:, 1:] - y[:, :1]) / xp.where(run > 0, run, 1.0), scales], axis=1
        )

    def settle(self, rung: Rung, affine: bool) -> Array:
        """Settle the outputs that are stable on this rung. Returns each item's pending pairs."""
        contour, xp = self._backend.project(rung), self._backend.xp
        if affine:
            lines = self._lines(contour, rung.exponent)
        else:
            scales = _row_constants(rung.exponent, len(rung.state) // len(self._state), len(self._state), 0)[
                1
            ]
            lines = xp.asarray(np.hstack([np.tile([0.0, 0.0, 1.0], (len(scales), 1)), scales]))
        self._backend.settle(rung, lines)
        return reduce("sum", contour.pending, 1)

    def settle_stack(self, top: Rung, affine: bool) -> Array:
        """`settle` for several rungs, whose sums are [slot, rung, item, output]. The result is the same.

        Halving the exponent is the same as halving the logarithms, so the lower rungs can pass for further
        batch items of the top one. Each is given the outputs that are stable on it and on none above.
        """
        xp, (slots, count, items, outputs) = self._backend.xp, top.sums.shape
        numbers = xp.arange(count, dtype="int8")[:, None, None]
        is_noise = top.sums[-1] < STABLE_MARGIN * top.noise[-1][..., None]
        # Each output's rung: `count` if it has none here, and -1 if it is settled.
        first = xp.maximum(numbers, is_noise * np.int8(count)).min(axis=0)
        xp.copyto(first, np.int8(-1), where=self._state != PENDING)
        pending = reduce("sum", (first > numbers) * self._pairs, 2)
        # An item that is thin after some rung takes no lower one.
        last = xp.minimum((pending > self._most_thin).sum(axis=0), count - 1)
        xp.copyto(first, np.int8(-1), where=first > last[:, None])
        stack = top._replace(
            sums=top.sums.reshape(slots, -1, outputs),
            noise=top.noise.reshape(slots, -1),
            state=((first != numbers) * np.uint8(DONE)).reshape(-1, outputs),
            estimates=xp.zeros((count * items, outputs)),
        )
        self.settle(stack, affine)
        factors = xp.asarray(2.0 ** np.arange(count)).take(xp.maximum(first, 0))
        estimates = stack.estimates.reshape(count, items, outputs).sum(axis=0) * factors
        xp.copyto(self.estimates, estimates, where=first >= 0)
        xp.copyto(self._state, np.uint8(DONE), where=first >= 0)
        return pending[-1]

    def _finish_exactly(self, is_thin: Array) -> None:
        """The host waits to learn how many outputs there are."""
        outputs = self._backend.xp.flatnonzero((self._state == PENDING) & is_thin[:, None])
        values = self._exact_at(outputs)
        self._state.reshape(-1)[outputs] = DONE
        for target in self.estimates, self.upper:
            if target.size:
                target.reshape(-1)[outputs] = values

    def _finish_blindly(self, is_thin: Array) -> None:
        """Without waiting: every output gets a thread, and most have nothing to do."""
        xp, chosen = self._backend.xp, (self._state == PENDING) & is_thin[:, None]
        values = self._exact_at(xp.where(chosen.reshape(-1), xp.arange(chosen.size), -1)).reshape(
            chosen.shape
        )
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
