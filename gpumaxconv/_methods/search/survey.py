"""Judge the scores from a sample: do they share a slope, look like noise, or lie on a grid of values?

The sample is counted where it lies, so that the host reads only a few numbers from a device.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpumaxconv._backends.tables.probes import (
    COMPLETE,
    COUNTS,
    FLANKED,
    HIGH,
    HIGH_NEIGHBOURS,
    OFF_GRID,
    PRESENT,
    PROBES,
    ROUGH,
    TIED,
    Probes,
)
from gpumaxconv._backends.tables.pyramid import Layout, Store
from gpumaxconv._core.types import Array

_SLOPE_RESIDUAL = 0.2  # A shared slope is removed if it leaves less than this of the scores' spread.
_FAR_FROM_SLOPED = 0.25  # Of the variance, explained axis by axis. Below it, no joint fit is worth making.
_RIDGE = 1e-6  # It keeps the fit solvable along an axis of length 1.
_ENOUGH_PROBES = 16
_SPARSE_SHARE = 0.1
_TIED_SHARE = 0.02  # With more of the entries at the very top, the search ends at once.
_SCATTERED_SHARE = 0.75  # If no more of the present entries have a present neighbour, they are scattered.
_CHANCE_DEVIATIONS = 2.5
_ROUGH_PHASES_SHARE = 0.15
_SHORTEST_PROBED = 9
_PROBED_ENTRIES = 2048  # A probe's far places span a box of about this many.
_LEAST_FAR = 4


class Survey(NamedTuple):
    """The first four have an entry for each item."""

    slopes: Array  # A rough fit to the probes, or 0 where that leaves much of their spread.
    is_noisy: Array  # A neighbourhood's best entries are scattered over it, and distinct.
    is_level: Array  # High scores do not gather in some places.
    is_dense: Array  # Enough entries have all their neighbours for the last to be trusted.
    is_stepped: bool = False  # In some item, every sampled score is a multiple of the finest step.


def unknown(items: int, layout: Layout) -> Survey:
    return Survey(np.zeros((items, len(layout.axes))), *np.zeros((3, items), bool))


def _side_probes(store: Store, phases: int) -> tuple[Array, Array]:
    lengths = np.array(store.shape)
    axes = [k for k in range(phases, len(lengths)) if lengths[k] >= _SHORTEST_PROBED]
    if not axes:
        axes = [int(lengths.argmax())]
    along = np.eye(len(lengths), dtype=np.int64)[np.resize(axes, PROBES)]
    distance = max(_LEAST_FAR, round(_PROBED_ENTRIES ** (1 / len(axes)) / 2))
    far = along * np.minimum(distance, lengths // 4)
    near = np.minimum(far, 1)
    here = np.random.default_rng(0).integers(far, lengths - far)
    spots = np.array([here, here - near, here + near, here - far, here + far])
    return store.base + spots @ store.strides, here.T


@lru_cache(maxsize=8)
def make_probes(layout: Layout) -> Probes:
    places, positions = zip(*(_side_probes(store, layout.phases) for store in layout.stores), strict=True)
    return Probes(np.array(places), np.array(positions, np.float64, order="C"))


def _rough_slopes(moments: Array) -> Array | float:
    """From the moments of the probes' positions and, last, their scores."""
    spread, cross, variance = moments[:-1, :-1], moments[:-1, -1], moments[-1, -1]
    explained_by_axis = cross @ (cross / (spread.diagonal() + 1))
    may_be_sloped = explained_by_axis >= _FAR_FROM_SLOPED * variance
    if not may_be_sloped:
        return 0.0
    ridge = np.diag(_RIDGE * (1 + spread.diagonal()))
    slopes = np.linalg.solve(spread + ridge, cross)
    return slopes if variance - cross @ slopes < _SLOPE_RESIDUAL**2 * variance else 0.0


def _is_noise(counts: list[float]) -> bool:
    if counts[PRESENT] < _SPARSE_SHARE * PROBES and counts[FLANKED] <= counts[PRESENT] / 2:
        return True
    if counts[TIED] > _TIED_SHARE * PROBES:
        return False
    if counts[COMPLETE] >= _ENOUGH_PROBES:
        return counts[ROUGH] > counts[COMPLETE] / 2
    return counts[FLANKED] <= _SCATTERED_SHARE * counts[PRESENT]


def _is_level(counts: list[float]) -> bool:
    by_chance = 2 * counts[HIGH] ** 2 / PROBES
    return counts[HIGH_NEIGHBOURS] <= by_chance + _CHANCE_DEVIATIONS * math.sqrt(by_chance + 1)


def judge(findings: Array, layout: Layout) -> Survey:
    """From the host's copy of what the back end found."""
    columns = len(layout.axes) + 1
    slopes, noisy, level, dense, stepped = np.zeros((len(findings), columns - 1)), [], [], [], []
    for item, item_findings in enumerate(findings.astype(np.float64)):
        sides = item_findings[: 2 * COUNTS].reshape(2, COUNTS).tolist()
        if all(counts[PRESENT] >= _ENOUGH_PROBES for counts in sides):
            slopes[item] = _rough_slopes(item_findings[2 * COUNTS :].reshape(columns, columns))
        # Each phase has its own level and its own kind, and a listing repays itself on those that are noise.
        has_rough_phases = layout.phases > 0 and all(
            counts[ROUGH] > _ROUGH_PHASES_SHARE * counts[COMPLETE] for counts in sides
        )
        noisy.append(has_rough_phases or all(map(_is_noise, sides)))
        level.append(layout.phases > 0 or all(map(_is_level, sides)))
        dense.append(layout.phases == 0 and all(counts[COMPLETE] >= _ENOUGH_PROBES for counts in sides))
        stepped.append(not any(counts[OFF_GRID] for counts in sides))
    return Survey(slopes, np.array(noisy), np.array(level), np.array(dense), any(stepped))
