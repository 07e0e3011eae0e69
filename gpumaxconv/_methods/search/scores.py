"""Scores, in which pairs add, and the slack that bounds on them need for rounding."""

import math
from typing import Any

import numpy as np

from gpumaxconv._backends.pyramid import Layout
from gpumaxconv._core.arrays import reduce
from gpumaxconv._core.problem import Problem
from gpumaxconv._core.types import Array

EPS = float(np.finfo(np.float64).eps)
LARGEST_MAGNITUDE = 1e140  # Beyond it planes and moments could overflow, and only the exact bounds apply.


def scores(values: Array, plus: bool, xp: Any) -> Array:
    """A new float64 array, with -inf for "no pair"."""
    if plus:
        floats = values.astype("float64")
        if values.dtype.kind == "i":
            xp.copyto(floats, -math.inf, where=values == np.iinfo(np.int64).min)
        return floats
    with np.errstate(divide="ignore"):
        return xp.log(values.astype("float64", copy=False))


def magnitude_of(both: list[Array], xp: Any) -> Array:
    """The most that a pair's two scores can measure together. It stays on the device."""
    total = 0.0
    for own in both:
        least = own.min() if xp is np else -math.inf
        if least == -math.inf:
            least = reduce("min", xp.where(own > -math.inf, own, 0.0))
        total += xp.minimum(xp.maximum(xp.maximum(reduce("max", own), -least), 0.0), LARGEST_MAGNITUDE)
    return total


def slack(problem: Problem, layout: Layout, original: Array, remaining: Array, xp: Any) -> Array:
    """From the magnitude of the scores and the slope taken out of them, and that of what remains.

    Logarithms and taking out the slope round at the first: 2 per axis and 4 more, in eps. Planes are made
    from the second. No slope times its node's width exceeds it, so a level's terms grow by that much per
    axis, and are summed in 2 roundings per axis: about 2 (rank * levels) ** 2, which is taken fourfold.
    """
    dtype, objective, rank = problem.a.dtype, problem.objective, len(layout.axes)
    # A pair that falls short by less than the dtype's rounding can still tie, and have the lower index.
    ties = 4 * float(np.finfo(dtype).eps) if objective.indices and dtype.kind == "f" else 0.0
    first = ((2 * rank + 6) * EPS + ties) * (original + (0.0 if objective.plus else 2.0))
    total = first + 8 * (rank * len(layout.levels)) ** 2 * EPS * remaining
    return xp.where(original < LARGEST_MAGNITUDE, total, math.inf)
