"""Take a slope that both operands share out of their scores. All pairs of an output gain alike from it."""

import math
from typing import Any

import numpy as np

from gpumaxconv._core.arrays import along, reduce
from gpumaxconv._core.types import Array


def _marginals(array: Array) -> list[Array]:
    axes = range(array.ndim)
    return [
        reduce("sum", array, tuple(k for k in axes if k != axis)) if array.ndim > 1 else array
        for axis in axes
    ]


def _moments(scores: Array, xp: Any) -> tuple[Array, list[tuple[Array, Array, Array]]]:
    """The mean score, and per axis the mean position and the terms of the least-squares slope."""
    if xp is np and scores.min() > -math.inf:
        counts, count = [scores.size / length for length in scores.shape], scores.size
    else:
        real = scores > -math.inf
        scores, counts, count = (
            xp.where(real, scores, 0.0),
            _marginals(real),
            xp.maximum(reduce("sum", real), 1),
        )
    mean, found = reduce("sum", scores) / count, []
    for sums, weight in zip(_marginals(scores), counts, strict=True):
        distance = xp.arange(len(sums), dtype="float64")
        centre = reduce("sum", weight * distance) / count
        distance -= centre
        found.append(
            (
                centre,
                reduce("sum", (sums - weight * mean) * distance),
                reduce("sum", weight * distance * distance),
            )
        )
    return mean, found


def remove_slope(both: list[Array], xp: Any) -> tuple[Array, Array]:
    """In place. Returns the slope per axis followed by the offset, and the most that they amount to.

    What is left may be a millionth of the slope's range, so only a fit to every entry will do.
    """
    (a_mean, a_axes), (b_mean, b_axes) = (_moments(scores, xp) for scores in both)
    slopes = [(a[1] + b[1]) / xp.maximum(a[2] + b[2], 1.0) for a, b in zip(a_axes, b_axes, strict=True)]
    offset = size = 0.0
    for scores, mean, axes in (both[0], a_mean, a_axes), (both[1], b_mean, b_axes):
        own = mean - sum(slope * axis[0] for slope, axis in zip(slopes, axes, strict=True))
        offset, size = offset + own, size + xp.abs(own)
        for axis, (slope, length) in enumerate(zip(slopes, scores.shape, strict=True)):
            line = xp.arange(length, dtype="float64")
            line *= slope
            if axis == 0:
                line += own
            scores -= along(line, axis, scores.ndim)
            size = size + xp.abs(slope) * length
    return xp.stack([*slopes, offset]), size
