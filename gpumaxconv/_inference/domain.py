"""The numbers that a convolution tree computes in, chosen so that no partial result wraps or underflows."""

import math
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._core.encoding import FLOAT32, FLOAT64, INT64, INT_MAX, Encoding, nothing, result_dtype
from gpumaxconv._core.semiring import Semiring
from gpumaxconv._core.types import Array
from gpumaxconv._inference.factors import Factors

_MOST_INTEGER_LOG = 44.0  # A product with a greater logarithm is beyond int64.


class Summary(NamedTuple):
    """Of the scores that one entry from each of some factors can make."""

    dtypes: frozenset[np.dtype[Any]]
    whole: bool  # Every entry is a whole number.
    magnitude: Any  # The greatest, exactly, if they are.
    lowest: float = 0.0  # Under max-times, the logarithms of the least and the greatest partial product.
    highest: float = 0.0

    def joined(self, other: "Summary", plus: bool) -> "Summary":
        magnitude = self.magnitude + other.magnitude if plus else self.magnitude * other.magnitude
        logs = self.lowest + other.lowest, self.highest + other.highest
        return Summary(self.dtypes | other.dtypes, self.whole and other.whole, magnitude, *logs)


def summarise(factors: Factors, plus: bool) -> Summary:
    values = factors.values
    whole = values.dtype.kind != "f" or bool((np.floor(values) == values).all())
    least, greatest = (factors.per_factor(operation, values) for operation in (np.minimum, np.maximum))
    if plus:
        sizes = map(max, map(abs, least.tolist()), map(abs, greatest.tolist()))
        return Summary(factors.dtypes, whole, sum(map(int, sizes)) if whole else math.inf)
    lowest, highest = (
        float(np.log(bound(x.astype(np.float64), 1.0)).sum())
        for bound, x in ((np.minimum, least), (np.maximum, greatest))
    )
    exact = whole and highest < _MOST_INTEGER_LOG
    return Summary(
        factors.dtypes,
        whole,
        math.prod(map(int, greatest[greatest > 1])) if exact else math.inf,
        lowest,
        highest,
    )


class Domain(NamedTuple):
    dtype: np.dtype[Any]
    plus: bool
    negated: bool
    logs: bool = False  # Max-times, run as max-plus on logarithms.

    @property
    def nothing(self) -> Any:
        return nothing(self.dtype, self.plus)

    def encode(self, array: Array) -> Array:
        """A new host array."""
        array = array.astype(self.dtype, order="C")
        with np.errstate(divide="ignore"):
            return np.log(array) if self.logs else -array if self.negated else array

    def decode(self, array: Array, dtype: np.dtype[Any]) -> Array:
        """A new host array."""
        with np.errstate(over="ignore", under="ignore"):
            array = np.exp(array) if self.logs else array.copy()
            return Encoding(self.dtype, dtype, self.negated).decode(array)


def choose_domain(summary: Summary, semiring: Semiring, exact: bool) -> tuple[Domain, np.dtype[Any]]:
    """The domain, and the dtype of the results."""
    all_integers = all(dtype.kind != "f" for dtype in summary.dtypes)
    dtype = result_dtype(*[INT64 if all_integers else reduce(np.promote_types, summary.dtypes)] * 2, exact)
    if dtype == INT64 and summary.magnitude > INT_MAX:
        raise OverflowError(
            f"the {'sum' if semiring.plus else 'product'} of the factors' extremes exceeds int64; "
            "convert the factors to float64"
        )
    if exact and summary.whole and summary.magnitude <= 1 << 24:
        return Domain(FLOAT32, semiring.plus, semiring.negated), dtype
    if dtype == INT64:
        return Domain(
            FLOAT64 if summary.magnitude <= 1 << 53 else INT64, semiring.plus, semiring.negated
        ), dtype
    if semiring.plus:
        return Domain(dtype, True, semiring.negated), dtype
    if exact and max(-summary.lowest, summary.highest) < 0.9 * -math.log(np.finfo(dtype).tiny):
        return Domain(dtype, False, False), dtype
    return Domain(FLOAT64, True, False, logs=True), dtype
