"""Scores, in which pairs add, and the slack that bounds on them need for rounding."""

import math
from typing import Any

import numpy as np

from gpumaxconv._backends.tables.pyramid import Layout
from gpumaxconv._core.problem import Objective
from gpumaxconv._core.types import Array

_EPS = float(np.finfo(np.float64).eps)
# Subnormal scores round absolutely. And with no slack, a bound that only ties would end a search.
_LEAST_SLACK = float(np.finfo(np.float64).tiny)
LARGEST_MAGNITUDE = 1e140  # Beyond it planes and moments could overflow, and only the exact bounds apply.


def slack(
    objective: Objective, dtype: Any, layout: Layout, original: Array, remaining: Array, xp: Any
) -> Array:
    """Per item, from the magnitude of the scores and the slope taken out of them, and that of what remains.

    Logarithms and taking out the slope round at the first: 2 per axis and 4 more, in eps. Planes are made
    from the second. No slope times its node's width exceeds it, so a level's terms grow by that much per
    axis, and are summed in 2 roundings per axis: about 2 (rank * levels) ** 2, which is taken fourfold.
    That also covers the few roundings of a listing's thresholds.
    """
    rank = len(layout.axes)
    # A pair that falls short by less than the dtype's rounding can still tie, and have the lower index.
    ties = 4 * float(np.finfo(dtype).eps) if objective.indices and dtype.kind == "f" else 0.0
    scoring_error = (2 * rank + 6) * _EPS + ties
    plane_error = 8 * (rank * len(layout.levels)) ** 2 * _EPS
    # A product's own rounding is absolute in its logarithm.
    scored = original + (_LEAST_SLACK / scoring_error if objective.plus else 2.0)
    rounding = scoring_error * scored + plane_error * remaining
    return xp.where(original < LARGEST_MAGNITUDE, rounding, math.inf)
