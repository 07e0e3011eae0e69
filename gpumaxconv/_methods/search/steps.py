"""The least that a sum can gain, if every entry lies on a grid of values.

A pair then gains a whole step or nothing, which lets a plane rule out ties on a slope.
"""

import math
from typing import Any

import numpy as np

from gpumaxconv._backends.tables.probes import FINEST_STEP, Probes
from gpumaxconv._backends.tables.pyramid import Tables
from gpumaxconv._core.arrays import namespace, reduce, to_host
from gpumaxconv._core.types import Array

_LARGEST_SAMPLED = 2.0**40  # In finest steps, it still fits int64 with room to spare.


def whole_steps(sides: tuple[Tables, Tables]) -> Array:
    """Per item, 1 if every score is a whole number, and else 0."""
    xp = namespace(sides[0].height)
    weights, signal = (reduce("all", xp.floor(side.height) == side.height, 1) for side in sides)
    return (weights & signal).astype("float64")


def _suggested_steps(samples: Array) -> tuple[Array, Array]:
    """From [side, item, sample]: each item's step, and a score of each side, all in finest steps."""
    is_usable = abs(samples) < _LARGEST_SAMPLED
    units = np.where(is_usable, samples / FINEST_STEP, 0).astype(np.int64)
    first_usable = is_usable.argmax(axis=2)
    origins = np.take_along_axis(units, first_usable[..., None], 2)
    distances = np.where(is_usable, units - origins, 0)
    return np.gcd.reduce(distances, axis=(0, 2)), origins[..., 0]


def _is_on_grid(scores: Array, origin: Array, step: Array, xp: Any) -> Array:
    """Per item, whether rounding down to the grid changes no score."""
    rounded = scores - origin
    rounded /= step
    xp.floor(rounded, out=rounded)
    rounded *= step
    rounded += origin
    return reduce("all", rounded == scores, 1)


def common_steps(sides: tuple[Tables, Tables], probes: Probes, magnitudes: Array, dtype: Any) -> Array:
    """Per item, or 0 if there is none. A sample suggests it, and every entry is checked against that."""
    xp = namespace(magnitudes)
    one = round(1 / FINEST_STEP)  # The number 1, in finest steps.
    samples = [
        side.height.take(xp.asarray(places.ravel()), 1)
        for side, places in zip(sides, probes.places, strict=True)
    ]
    steps, origins = _suggested_steps(to_host(xp.stack(samples)))
    if np.isin(steps, (0, one)).all():
        return whole_steps(sides)
    steps = np.where(steps == 0, one, steps)
    # The check must be exact, and so must every sum, or a rounded one could fall between two steps.
    lowest_bits = np.gcd(np.gcd(steps, one), np.gcd(*origins)) * FINEST_STEP
    float_type = dtype if dtype.kind == "f" else np.float64
    digits = np.finfo(float_type).nmant - 1
    exact_below = lowest_bits * math.ldexp(1, digits)
    holds = magnitudes < xp.asarray(exact_below)
    step = xp.asarray(steps[:, None] * FINEST_STEP)
    for side, origin in zip(sides, xp.asarray(origins[..., None] * FINEST_STEP), strict=True):
        holds &= _is_on_grid(side.height, origin, step, xp)
    return xp.where(holds, step[:, 0], whole_steps(sides))
