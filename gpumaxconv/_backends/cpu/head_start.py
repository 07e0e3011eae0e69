"""A cheap look at the scores, and the two steps before the search that it can call for."""

import math
from functools import lru_cache

import numpy as np

from gpumaxconv._backends.cpu.sweep import sweep
from gpumaxconv._backends.pyramid import MAGNITUDE, SLACK, HeadStart, Layout
from gpumaxconv._problem import Problem, blank_result
from gpumaxconv._types import Array, Shape

_SAMPLES = 512
_TILT_RESIDUAL = 0.2  # A shared slope is removed if it leaves less than this of the scores' spread.
_ROUGH = 0.5  # In noise, neighbours differ by at least this share of what distant entries do.
_TIED = 0.02  # With more than this share of the entries at the very top, the search ends at once.
LEAST_SWEPT = 4096  # Weights. Tests lower it.


@lru_cache(maxsize=64)
def _sample_positions(shape: Shape) -> Array:
    return np.random.default_rng(0).integers(0, shape, (_SAMPLES, len(shape)))


def _slope_moments(scores: Array) -> Array:
    """Per axis, the numerator and the denominator of the least-squares slope."""
    real = scores > -np.inf
    centred = np.where(real, scores - np.mean(scores, where=real), 0.0)
    moments = []
    for axis, length in enumerate(scores.shape):
        others = tuple(k for k in range(scores.ndim) if k != axis)
        counts, position = real.sum(axis=others), np.arange(length)
        distance = position - (counts * position).sum() / counts.sum()
        moments.append(((centred.sum(axis=others) * distance).sum(), (counts * distance**2).sum()))
    return np.transpose(moments)


def _shared_tilt(both: list[Array]) -> Array:
    """The slope that dominates both operands, or zeros. All pairs of an output gain alike from it."""
    none = np.zeros(both[0].ndim)
    positions, samples = [], []
    for scores in both:
        position = _sample_positions(scores.shape)
        sample = scores[tuple(position.T)]
        real = sample > -np.inf
        if real.sum() < 16:
            return none
        positions.append(position[real] - position[real].mean(axis=0))
        samples.append(sample[real] - sample[real].mean())
    x, y = np.concatenate(positions), np.concatenate(samples)
    rough_tilt = np.linalg.lstsq(x.T @ x, x.T @ y, rcond=None)[0]
    if not (y - x @ rough_tilt).std() < _TILT_RESIDUAL * y.std():
        return none
    # What is left may be a millionth of the slope's range, so only a fit to every entry will do.
    numerator, denominator = _slope_moments(both[0]) + _slope_moments(both[1])
    return numerator / np.maximum(denominator, 1)


def _is_noise(scores: Array, slack: float) -> bool:
    """Whether the best entries of a neighbourhood are scattered over it, and distinct."""
    position = _sample_positions(scores.shape)
    here = scores[tuple(position.T)]
    distance = max(4, round(2048 ** (1 / scores.ndim) / 2))
    axis = np.eye(scores.ndim, dtype=np.int64)[np.arange(_SAMPLES) % scores.ndim]
    near, far = (scores[tuple(((position + step * axis) % scores.shape).T)] for step in (1, distance))
    real = here > -np.inf
    if real.mean() < 0.1 and (near[real] > -np.inf).sum() <= real.sum() / 2:
        return True
    real &= (near > -np.inf) & (far > -np.inf)
    if not real.any() or (here >= here.max() - slack).mean() > _TIED:
        return False
    here, near, far = here[real], near[real], far[real]
    return bool(np.median(abs(here - near)) > _ROUGH * np.median(abs(here - far)))


def head_start(
    problem: Problem, operands: tuple[Array, Array], both: list[Array], layout: Layout, limits: Array
) -> HeadStart:
    result = blank_result(np, problem.frame.shape, problem.a.dtype, problem.goal)
    if not limits[SLACK] < 1e100:
        return HeadStart(result, np.zeros(both[0].ndim))
    tilt = _shared_tilt(both)
    if tilt.any():
        for scores in both:
            for axis, length in enumerate(scores.shape):
                scores -= (tilt[axis] * np.arange(length)).reshape(-1, *(1,) * (scores.ndim - 1 - axis))
        added = abs(tilt) @ np.add(both[0].shape, both[1].shape)
        limits[SLACK] *= 1 + added / max(limits[MAGNITUDE], math.ulp(0))
        limits[MAGNITUDE] += added
    if both[0].size < LEAST_SWEPT or not all(_is_noise(scores, limits[SLACK]) for scores in both):
        return HeadStart(result, tilt)
    ceilings, error = sweep(problem, operands, both, layout, result)
    return HeadStart(result, tilt, ceilings + (error * limits[MAGNITUDE] + 1e-300))
