"""Judge the scores from a sample: do they share a slope, look like noise, or lie on a grid of values?

The sample is reduced where it lies, so that the host reads only a few numbers from a device.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._core.arrays import to_host
from gpumaxconv._core.frame import contiguous_strides
from gpumaxconv._core.types import Array, Shape
from gpumaxconv._methods.search.scores import EPS, LARGEST_MAGNITUDE

_SAMPLES = 256
_SLOPE_RESIDUAL = 0.2  # A shared slope is removed if it leaves less than this of the scores' spread.
_TIED = 0.02  # With more than this share of the entries at the very top, the search ends at once.
FINEST_STEP = 2.0**-10


class Survey(NamedTuple):
    sloped: bool = False
    noisy: bool = False  # The best entries of a neighbourhood are scattered over it, and distinct.
    even: bool = False  # Its level varies less than the noise does.
    stepped: bool = False  # Every sampled score is a multiple of FINEST_STEP.


@lru_cache(maxsize=8)
def _probes(shape: Shape, phases: int) -> tuple[Array, Array]:
    """[5, sample] flat indices of an entry, two neighbours and two distant ones; [axis, sample] positions."""
    lengths = np.array(shape)
    axes = [k for k in range(phases, len(shape)) if shape[k] >= 9] or [int(lengths.argmax())]
    along = np.eye(len(shape), dtype=np.int64)[np.resize(axes, _SAMPLES)]
    far = along * np.minimum(max(4, round(2048 ** (1 / len(axes)) / 2)), lengths // 4)
    position, near = np.random.default_rng(0).integers(far, lengths - far), np.minimum(far, 1)
    spots = np.array([position, position - near, position + near, position - far, position + far])
    return spots @ contiguous_strides(shape), position.T.astype(np.float64)


def sampled(both: list[Array], phases: int, xp: Any) -> Array:
    """[operand, 5, sample]"""
    return xp.stack([own.reshape(-1).take(xp.asarray(_probes(own.shape, phases)[0])) for own in both])


def _is_sloped(moments: Array) -> bool:
    """From the moments of the sample's positions and, last, its scores."""
    spread, cross = moments[:-1, :-1], moments[:-1, -1]
    if cross @ (cross / (spread.diagonal() + 1)) < 0.25 * moments[-1, -1]:  # Far from it, axis by axis.
        return False
    explained = cross @ np.linalg.solve(spread + 1e-9 * (1 + spread.max()) * np.eye(len(cross)), cross)
    return bool(moments[-1, -1] - explained < _SLOPE_RESIDUAL**2 * moments[-1, -1])


def _is_noise(real: float, flanked: float, complete: float, rough: float, tied: float) -> bool:
    if real < 0.1 * _SAMPLES and flanked <= real / 2:
        return True
    if tied > _TIED * _SAMPLES:
        return False
    return rough > complete / 2 if complete >= 16 else flanked <= 0.75 * real


def survey(both: list[Array], magnitude: Array, phases: int, xp: Any) -> Survey:
    samples = sampled(both, phases, xp)
    is_real = samples > -math.inf
    real, complete = is_real[:, 0], is_real.all(axis=1)
    values = xp.where(is_real & (magnitude < LARGEST_MAGNITUDE), samples, 0.0)
    here, rounding = values[:, 0], 1024 * EPS * magnitude
    # Second differences, which a slope does not change.
    bends = xp.abs(values[:, 1::2] + values[:, 2::2] - 2 * here[:, None])
    rough = complete & (bends[:, 0] > 0.5 * bends[:, 1] + rounding)
    top = samples[:, 0].max(axis=1, keepdims=True)
    tied = samples[:, 0] >= top - rounding
    # High entries whose neighbours are about as high: where there are many, the level matters most.
    high = complete & (here * real.sum(axis=1, keepdims=True) > here.sum(axis=1, keepdims=True))
    uneven = ((high & (bends[:, 0] < 0.2 * (top - here))).sum(axis=1) * 2 > high.sum(axis=1)).sum()
    counts = xp.stack([real, real & is_real[:, 1], complete, rough, tied], axis=1).sum(axis=2)
    fine = here / FINEST_STEP
    positions = xp.asarray(np.array([_probes(own.shape, phases)[1] for own in both]))
    columns = xp.concatenate([positions, here[:, None]], axis=1) * real[:, None]
    columns = (columns - columns.sum(axis=2, keepdims=True) / xp.maximum(counts[:, :1, None], 1)) * real[
        :, None
    ]
    moments = (columns[:, :, None] * columns[:, None]).sum(axis=(0, 3))
    off_grid = (xp.floor(fine) != fine).sum()
    found = to_host(
        xp.concatenate(
            [
                counts.reshape(-1),
                xp.stack([off_grid + 1e9 * (magnitude >= LARGEST_MAGNITUDE), uneven]),
                moments.reshape(-1),
            ]
        )
    )
    if found[10] >= 1e9:
        return Survey()
    first, second = found[:5].tolist(), found[5:10].tolist()
    sloped = min(first[0], second[0]) >= 16 and _is_sloped(found[12:].reshape(moments.shape))
    # Each phase has its own level and its own kind, and a sweep repays itself on those that are noise.
    some_phases = phases > 0 and all(rough > 0.15 * complete for _, _, complete, rough, _ in (first, second))
    return Survey(
        sloped=sloped,
        even=sloped or phases > 0 or not found[11],
        noisy=some_phases or (_is_noise(*first) and _is_noise(*second)),
        stepped=not found[10],
    )
