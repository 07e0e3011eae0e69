"""Predict a search's time on the CPU, from shapes and from the pairs of a few outputs."""

import math
from itertools import pairwise

import numpy as np

from gpumaxconv._backends.protocol import Sight
from gpumaxconv._frame import Frame
from gpumaxconv._machine import worker_count
from gpumaxconv._problem import Problem
from gpumaxconv._types import Array, Shape

# Fitted to random shapes near the break-even point, against the direct kernel's STEP_SECONDS.
# Tuples go by rank. Building the tables is mostly serial.
_ENTRY_SECONDS = 2.5e-8
_CALL_SECONDS = {
    Sight.CLUSTERED: (4e-3, 6e-3, 6e-3, 6e-3),
    Sight.SCATTERED: (6e-3, 8e-3, 6e-3, 6e-3),
    Sight.SPARSE: (6e-3, 8e-3, 6e-3, 6e-3),
}
# On one core, with 10,000 weights.
_OUTPUT_SECONDS = {
    Sight.CLUSTERED: (1.1e-7, 1.5e-7, 3.1e-7, 5e-7),
    Sight.SCATTERED: (4.1e-7, 4e-7, 4.5e-7, 5.7e-7),
    Sight.SPARSE: (2.2e-7, 2.4e-7, 1.9e-7, 1.9e-7),
}
_INDEX_SLOWDOWN = 1.7
# The direct kernel skips most absent weights: its share of the usual time where 1 % are present, and
# the power of their density that this follows.
_SPARSE_DIRECT = (0.16, 0.25), (0.42, 0.5), (0.35, 0.3), (0.4, 0.3)
_TOP = 32
_CROWDED_SHARE, _SPARSE_SHARE = 0.3, 0.04


def _rank_row(shape: Shape) -> int:
    return min(max(sum(length > 1 for length in shape), 1), 4) - 1


def search_seconds(item: Frame, indices: bool, sight: Sight) -> float:
    if sight is Sight.CROWDED:
        return math.inf
    row, sizes = _rank_row(item.shape), (math.prod(item.a_shape), math.prod(item.b_shape))
    depth = 1.0 if sight is Sight.SPARSE else min(min(sizes) / 1e4, 10) ** 0.2
    per_output = _OUTPUT_SECONDS[sight][row] * depth * (_INDEX_SLOWDOWN if indices else 1) / worker_count()
    return _CALL_SECONDS[sight][row] + _ENTRY_SECONDS * sum(sizes) + per_output * item.size


def _pairs(row: Problem, step: int) -> Array:
    """The pairs of one of the row's outputs. On the other axes, the operands hold just those that meet."""
    total = row.frame.start[-1] + step
    first, stop = max(0, total - row.b.shape[-1] + 1), min(row.a.shape[-1], total + 1)
    partners = np.flip(row.b[..., total - stop + 1 : total - first + 1])
    combine = np.add if row.goal.plus else np.multiply
    return combine(row.a[..., first:stop], partners, dtype=np.float64).reshape(-1)


def _dense_sight(row: Problem) -> Sight:
    plus, profiles = row.goal.plus, [_pairs(row, step) for step in range(3)]
    bests = np.array([profile.max() for profile in profiles])
    leader = int(bests[1] > bests[0])
    pairs, best = profiles[leader], bests[leader]
    if np.count_nonzero(pairs != row.nothing) <= _TOP:
        return Sight.CLUSTERED
    bests = bests if plus else np.log(bests)
    # No plane can tell pairs apart that differ by less than rounding, or than the outputs zigzag.
    zigzag = abs(bests[0] - 2 * bests[1] + bests[2]) / 2
    exact_ties = bests[0] == bests[2] or (plus and best == np.floor(best))
    rounding = 0 if exact_ties or row.goal.rtol or row.goal.atol else 1e-12 * (abs(bests[1]) + (not plus))
    blur = zigzag + rounding
    if (
        np.count_nonzero(pairs > (best - blur if plus else best * np.exp(-blur)))
        > _CROWDED_SHARE * pairs.size
    ):
        return Sight.CROWDED
    top = sorted(pairs.argpartition(-_TOP)[-_TOP:].tolist())
    median_gap = sorted(right - left for left, right in pairwise(top))[_TOP // 2 - 1]
    return Sight.SCATTERED if median_gap > pairs.size / (8 * _TOP) else Sight.CLUSTERED


def look(row: Problem) -> tuple[Sight, float]:
    density = max(np.count_nonzero(x != row.nothing) / x.size for x in (row.a, row.b))
    if density < _SPARSE_SHARE:
        share, power = _SPARSE_DIRECT[_rank_row(row.a.shape)]
        return Sight.SPARSE, share * (max(density, 1e-3) / 0.01) ** power
    with np.errstate(all="ignore"):
        return _dense_sight(row), 1.0
