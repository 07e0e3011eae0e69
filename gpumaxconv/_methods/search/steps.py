"""The least that a sum can gain, if every entry lies on a grid of values.

A pair then gains a whole step or nothing, which lets a plane rule out ties on a slope.
"""

import math
from typing import Any

import numpy as np

from gpumaxconv._core.arrays import reduce, to_host
from gpumaxconv._core.types import Array
from gpumaxconv._methods.search.survey import FINEST_STEP, sampled


def _whole_step(both: list[Array], xp: Any) -> Array:
    return xp.where(
        reduce("all", xp.floor(both[0]) == both[0]) & reduce("all", xp.floor(both[1]) == both[1]), 1.0, 0.0
    )


def common_step(
    both: list[Array], magnitude: Array, dtype: Any, phases: int, may_wait: bool, xp: Any
) -> Array:
    """A sample suggests the step, and every entry is checked against it. 0 if there is none."""
    step, origins = 0.0, []
    if may_wait:
        for sample in to_host(sampled(both, phases, xp)):
            real = sample[abs(sample) < 2.0**40]
            origins.append(float(real[0]) if len(real) else 0.0)
            units = ((real - origins[-1]) / FINEST_STEP).astype(np.int64)
            step = math.gcd(round(step / FINEST_STEP), int(np.gcd.reduce(units))) * FINEST_STEP
    if step in (0, 1):
        return _whole_step(both, xp)
    # The check must be exact, and so must every sum, or a rounded one could fall between two steps.
    unit = min(math.gcd(*(round(x / FINEST_STEP) for x in (step, 1, *origins))) * FINEST_STEP, 1.0)
    holds = magnitude < unit * 2.0 ** (np.finfo(dtype).nmant - 1 if dtype.kind == "f" else 51)
    for scores, origin in zip(both, origins, strict=True):
        holds = holds & reduce("all", xp.floor((scores - origin) / step) * step + origin == scores)
    return xp.where(holds, step, _whole_step(both, xp))
