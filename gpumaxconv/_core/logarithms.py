"""Sums of numbers that are held as logarithms, in array code for either back end."""

import math

from gpumaxconv._core.arrays import namespace, reduce
from gpumaxconv._core.types import Array

_NEGLIGIBLE = 38.0  # A term that is so far below a sum, in the logarithm, is lost in its rounding.


LARGEST_PRECISE = 2.0**22  # A larger logarithm is rounded by more than 1e-9.


def less_its_top(logs: Array) -> Array:
    """Along the last axis, in a new array. Where no entry is finite, they stay as they are."""
    xp, tops = namespace(logs), reduce("max", logs.reshape(-1, logs.shape[-1]), 1)
    return logs - xp.where(xp.abs(tops) < math.inf, tops, 0.0).reshape(*logs.shape[:-1], 1)


def cutoff(terms: int) -> float:
    """So far below a sum, even that many terms together are lost in its rounding."""
    return _NEGLIGIBLE + math.log(max(terms, 1))


def log_sum(terms: Array, axis: int) -> Array:
    """log(sum(exp(terms))) along an axis."""
    xp = namespace(terms)
    tops = reduce("max", terms, axis)
    shifts = xp.where(xp.abs(tops) < math.inf, tops, 0.0)
    kept_shape = [1 if k == axis % terms.ndim else length for k, length in enumerate(terms.shape)]
    scaled = terms - shifts.reshape(kept_shape)
    return shifts + xp.log(reduce("sum", xp.exp(scaled, out=scaled), axis))


def add_logs(total: Array, other: Array) -> None:
    """In place."""
    namespace(total).logaddexp(total, other, out=total)
