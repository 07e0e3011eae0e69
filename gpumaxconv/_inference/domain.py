"""The numbers that a convolution tree computes in, chosen so that no partial result wraps or underflows."""

import math
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._arrays import namespace
from gpumaxconv._encoding import FLOAT64, INT64, INT_MAX, Encoding, nothing, result_dtype
from gpumaxconv._semiring import Semiring, checked_extremes
from gpumaxconv._types import Array


class Summary(NamedTuple):
    dtype: np.dtype[Any]
    largest: Any  # The greatest magnitude; infinite ones count.
    smallest: float  # Under max-times, the least entry that is not 0, or 1 if that is less.


def summarise(array: Array, name: str, semiring: Semiring) -> Summary:
    least, greatest = checked_extremes(array, name, semiring)
    smallest = 1.0
    if not semiring.plus and array.dtype.kind == "f":
        smallest = least or float(namespace(array).where(array > 0, array, 1).min())
    return Summary(array.dtype, max(abs(least), abs(greatest)), min(smallest, 1.0))


class Domain(NamedTuple):
    dtype: np.dtype[Any]
    plus: bool
    negated: bool
    logs: bool  # Max-times, run as max-plus on logarithms.

    @property
    def nothing(self) -> Any:
        return nothing(self.dtype, self.plus)

    def encode(self, array: Array) -> Array:
        """A new array: the tree must not change when its factors do."""
        array = array.astype(self.dtype, order="C")
        with np.errstate(divide="ignore"):
            return namespace(array).log(array) if self.logs else -array if self.negated else array

    def decode(self, array: Array, dtype: np.dtype[Any]) -> Array:
        with np.errstate(over="ignore", under="ignore"):
            array = namespace(array).exp(array) if self.logs else array
        return Encoding(self.dtype, dtype, self.negated).decode(array)


def choose_domain(summaries: list[Summary], semiring: Semiring, exact: bool) -> tuple[Domain, np.dtype[Any]]:
    """The domain, and the dtype of the results."""
    promoted = reduce(np.promote_types, {summary.dtype for summary in summaries})
    all_integers = all(summary.dtype.kind != "f" for summary in summaries)
    dtype = result_dtype(*[INT64 if all_integers else promoted] * 2, exact)
    if dtype == INT64:
        sizes = [int(summary.largest) for summary in summaries]
        magnitude = sum(sizes) if semiring.plus else math.prod(max(size, 1) for size in sizes)
        if magnitude > INT_MAX:
            raise OverflowError(
                f"the {'sum' if semiring.plus else 'product'} of the factors' extremes exceeds int64; "
                "convert the factors to float64"
            )
        return Domain(
            FLOAT64 if magnitude <= 1 << 53 else INT64, semiring.plus, semiring.negated, False
        ), dtype
    if semiring.plus:
        return Domain(dtype, True, semiring.negated, False), dtype
    lowest = sum(math.log(summary.smallest) for summary in summaries)
    highest = sum(math.log(max(summary.largest, 1)) for summary in summaries)
    if exact and max(-lowest, highest) < 0.9 * -math.log(np.finfo(dtype).tiny):
        return Domain(dtype, False, False, False), dtype
    return Domain(FLOAT64, True, False, True), dtype
