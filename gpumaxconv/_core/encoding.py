"""The map between the user's numbers and the ones that kernels see.

Kernels maximise sums or products of float32, float64 or int64. Min-plus is negated. Integers run in
the narrowest float that holds every result exactly, because floats vectorise best. Wider ones are
centred, which keeps the least int64 free to mean "no pair".
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._core.arrays import namespace
from gpumaxconv._core.semiring import Extremes, Semiring
from gpumaxconv._core.types import Array

FLOAT32, FLOAT64, INT64 = np.dtype(np.float32), np.dtype(np.float64), np.dtype(np.int64)
INT_MIN, INT_MAX = -(1 << 63), (1 << 63) - 1
EXACT_UP_TO = {FLOAT32: 1 << 24, FLOAT64: 1 << 53}  # Every whole number up to this size is a float.


@lru_cache
def result_dtype(a: np.dtype[Any], b: np.dtype[Any], exact: bool = True) -> np.dtype[Any]:
    if a.kind != "f" and b.kind != "f":
        return INT64 if exact else FLOAT64
    return FLOAT32 if np.promote_types(a, b).itemsize <= 4 else FLOAT64


@lru_cache
def nothing(dtype: np.dtype[Any], plus: bool) -> Any:
    """The kernels' "no pair": it absorbs in a pair and loses every comparison."""
    return dtype.type((INT_MIN if dtype.kind == "i" else -np.inf) if plus else 0)


def _wrapped(value: int) -> int:
    return (value - INT_MIN) % (1 << 64) + INT_MIN


class Encoding(NamedTuple):
    dtype: np.dtype[Any]
    result_dtype: np.dtype[Any]
    negated: bool
    shifts: tuple[int, int] = (0, 0)

    def encode(self, array: Array, operand: int) -> Array:
        """A C-contiguous array for the kernels. It is `array` itself where nothing has to change."""
        shift = self.shifts[operand]
        if not self.negated and not shift:
            return array.astype(self.dtype, order="C", copy=False)
        array = array.astype(self.dtype, order="C")
        if self.negated:
            namespace(array).negative(array, out=array)
        if shift:
            array += _wrapped(shift)
        return array

    def decode(self, values: Array) -> Array:
        """The user's result, made in place where the dtype allows."""
        if any(self.shifts):
            values += _wrapped(-sum(self.shifts))
        if self.negated:
            namespace(values).subtract(0, values, out=values)
        if self.dtype == self.result_dtype:
            return values
        with np.errstate(over="ignore"):
            return values.astype(self.result_dtype)


def _centring_shifts(a: Extremes, b: Extremes) -> tuple[int, int]:
    shifts = [-((x.least + x.greatest) // 2) for x in (a, b)]
    if a.greatest + b.greatest + sum(shifts) > INT_MAX:
        # The results span all of int64. Take the last step from an operand that can spare it.
        spans = [x.greatest - x.least for x in (a, b)]
        shifts[spans.index(max(spans) if max(spans) == INT_MAX - INT_MIN else min(spans))] -= 1
    return shifts[0], shifts[1]


def integer_encoding(a: Extremes, b: Extremes, semiring: Semiring) -> Encoding:
    """Raises OverflowError where the extremes' sum or product leaves int64."""
    a, b = (Extremes(int(x.least), int(x.greatest)) for x in (a, b))
    for x, y in zip(a, b, strict=True):
        if not INT_MIN <= (x + y if semiring.plus else x * y) <= INT_MAX:
            raise OverflowError(
                f"{x} {'+' if semiring.plus else '*'} {y} does not fit in int64; "
                "scale the inputs down, or convert them to float64"
            )
    a_size, b_size = max(map(abs, a)), max(map(abs, b))
    magnitude = a_size + b_size if semiring.plus else a_size * b_size
    for dtype in FLOAT32, FLOAT64:
        if magnitude <= EXACT_UP_TO[dtype]:
            return Encoding(dtype, INT64, semiring.negated)
    if semiring.negated:
        a, b = (Extremes(-x.greatest, -x.least) for x in (a, b))
    return Encoding(INT64, INT64, semiring.negated, _centring_shifts(a, b) if semiring.plus else (0, 0))


def pair(x: Array, y: Any, plus: bool) -> Array:
    """The semiring's product of encoded values, as the kernels form it."""
    if plus and x.dtype.kind == "i":
        return namespace(x).where((x == INT_MIN) | (y == INT_MIN), INT_MIN, x + y)
    with np.errstate(over="ignore", under="ignore"):
        return x + y if plus else x * y


def scores(values: Array, plus: bool) -> Array:
    """In a new float64 array, such that pairs add. "No pair" is -inf."""
    xp = namespace(values)
    if not plus:
        return xp.log(values.astype("float64", copy=False))
    floats = values.astype("float64")
    if values.dtype.kind == "i":
        xp.copyto(floats, -np.inf, where=values == INT_MIN)
    return floats
