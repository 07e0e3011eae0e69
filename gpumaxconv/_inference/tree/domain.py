"""The numbers that a convolution tree computes in, chosen so that no partial result wraps or underflows."""

import math
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._core.encoding import (
    EXACT_UP_TO,
    FLOAT32,
    FLOAT64,
    INT64,
    INT_MAX,
    Encoding,
    nothing,
    result_dtype,
)
from gpumaxconv._core.problem import Objective
from gpumaxconv._core.semiring import Semiring
from gpumaxconv._core.types import Array
from gpumaxconv._inference.tree.factors import Factors

_MOST_INTEGER_LOG = 44.0  # A product with a greater logarithm is beyond int64.
_SAFE_RANGE = 0.9  # The share of a float's exponents that products may use, clear of underflow.


class Summary(NamedTuple):
    """Of the scores that one entry from each of some factors can make."""

    dtypes: frozenset[np.dtype[Any]]
    whole: bool  # Every entry is a whole number.
    magnitude: Any  # The greatest, exactly, if they are.
    lowest: float = 0.0  # Under max-times, the logarithms of the least and the greatest partial product.
    highest: float = 0.0
    # Under a plus semiring, the logarithm to base 2 of the most that any partial sum can gain.
    gain_bits: float = -math.inf
    factor_count: int = 1

    def joined(self, other: "Summary", plus: bool) -> "Summary":
        magnitudes = self.magnitude, other.magnitude
        combine = sum if plus else math.prod
        # Beside an infinity, the other may be an integer too large to convert to a float.
        magnitude = math.inf if math.inf in magnitudes else combine(magnitudes)
        logs = self.lowest + other.lowest, self.highest + other.highest
        gain_bits = float(np.logaddexp2(self.gain_bits, other.gain_bits))
        dtypes, whole = self.dtypes | other.dtypes, self.whole and other.whole
        return Summary(dtypes, whole, magnitude, *logs, gain_bits, self.factor_count + other.factor_count)


def summarise(factors: Factors, semiring: Semiring) -> Summary:
    values = factors.values
    whole = values.dtype.kind != "f" or bool((np.floor(values) == values).all())
    least, greatest = (factors.per_factor(operation, values) for operation in (np.minimum, np.maximum))
    if semiring.plus:
        sizes = map(max, map(abs, least.tolist()), map(abs, greatest.tolist()))
        magnitude = sum(map(int, sizes)) if whole else math.inf
        gains = -least.astype(np.float64) if semiring.negated else greatest.astype(np.float64)
        count = max(len(gains), 1)
        gain_bits = float(np.log2((np.maximum(gains, 0) / count).sum())) + math.log2(count)
        return Summary(factors.dtypes, whole, magnitude, gain_bits=gain_bits, factor_count=count)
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
    logs: bool = False  # Products, run as sums of logarithms.
    scale: float = 1.0  # A power of two by which sums are kept finite.
    sums: bool = False  # Alternatives are added up, in logarithms.

    def objective(self, tolerance: float) -> Objective:
        """The tolerance is on the scores under a plus semiring, and else on their logarithms."""
        if self.plus:
            return Objective(True, atol=tolerance * self.scale, sums=self.sums)
        return Objective(False, rtol=-math.expm1(-tolerance))

    @property
    def nothing(self) -> Any:
        return nothing(self.dtype, self.plus)

    def encode(self, array: Array) -> Array:
        """A new host array."""
        array = array.astype(self.dtype, order="C")
        if self.logs:
            return np.log(array)
        if self.scale != 1:
            array *= self.scale
        return -array if self.negated else array

    def converted(self, scores: Array, source: "Domain") -> Array:
        """Feasible scores from a domain that is no wider."""
        scores = scores.astype(self.dtype)
        if self.logs and not source.logs:
            return np.log(scores)
        return scores if self.scale == source.scale else scores * (self.scale / source.scale)

    def decode(self, array: Array, dtype: np.dtype[Any]) -> Array:
        """A new host array."""
        array = np.exp(array) if self.logs else array.copy()
        if self.scale != 1:
            array /= self.scale
        return Encoding(self.dtype, dtype, self.negated).decode(array)


def _summing_domain(summary: Summary, dtype: np.dtype[Any], negated: bool) -> Domain:
    """A sum that overflowed would meet "no pair" as NaN, or come back as a finite number that is wrong."""
    floats = np.finfo(dtype)
    # A smaller gain is lost in the rounding of the greatest float.
    harmless_bits = floats.maxexp - floats.nmant - 2
    if summary.gain_bits < harmless_bits:
        return Domain(dtype, True, negated)
    if dtype == FLOAT32:
        return Domain(FLOAT64, True, negated)
    return Domain(dtype, True, negated, scale=2.0 ** -(2 * summary.factor_count).bit_length())


def choose_domain(summary: Summary, semiring: Semiring, exact: bool) -> tuple[Domain, np.dtype[Any]]:
    """The domain, and the dtype of the results."""
    exact = exact and not semiring.sums
    all_integers = all(dtype.kind != "f" for dtype in summary.dtypes)
    dtype = result_dtype(*[INT64 if all_integers else reduce(np.promote_types, summary.dtypes)] * 2, exact)
    if semiring.sums:
        if semiring.plus and _summing_domain(summary, FLOAT64, False).scale != 1:
            raise OverflowError("these logarithms could add up beyond float64; subtract a constant from them")
        return Domain(FLOAT64, True, False, logs=not semiring.plus, sums=True), dtype
    if dtype == INT64 and summary.magnitude > INT_MAX:
        raise OverflowError(
            f"the {'sum' if semiring.plus else 'product'} of the factors' extremes exceeds int64; "
            "convert the factors to float64"
        )
    if exact and summary.whole and summary.magnitude <= EXACT_UP_TO[FLOAT32]:
        return Domain(FLOAT32, semiring.plus, semiring.negated), dtype
    if dtype == INT64:
        held = FLOAT64 if summary.magnitude <= EXACT_UP_TO[FLOAT64] else INT64
        return Domain(held, semiring.plus, semiring.negated), dtype
    if semiring.plus:
        return _summing_domain(summary, dtype, semiring.negated), dtype
    if exact and max(-summary.lowest, summary.highest) < _SAFE_RANGE * -math.log(np.finfo(dtype).tiny):
        return Domain(dtype, False, False), dtype
    return Domain(FLOAT64, True, False, logs=True), dtype
