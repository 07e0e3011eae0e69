"""Predict a search's time on the CPU, from shapes and from the pairs of a few outputs."""

import math

import numpy as np

from gpumaxconv._backends.protocol import Sight
from gpumaxconv._frame import Frame
from gpumaxconv._machine import worker_count
from gpumaxconv._problem import Problem
from gpumaxconv._types import Array

# Measured with the direct kernel's STEP_SECONDS. Building the tables is mostly serial.
_CALL_SECONDS, _ENTRY_SECONDS, _OUTPUT_SECONDS = 2e-3, 3.5e-8, 1e-8
# On one core, for each output, by rank: where the best pairs lie together, and where they are scattered.
_CLUSTERED_SECONDS = 7e-8, 2.1e-7, 6e-7, 1.2e-6
_SCATTERED_SECONDS = 3.8e-7, 4.2e-7, 6e-7, 1.2e-6
_SPARSE_SECONDS = 1.5e-7
_INDEX_SLOWDOWN = 1.7
_TOP = 32
_CROWDED_SHARE, _SPARSE_SHARE = 0.3, 0.04


def search_seconds(item: Frame, indices: bool, sight: Sight) -> float:
    if sight is Sight.CROWDED:
        return math.inf
    rank = min(max(sum(length > 1 for length in item.shape), 1), 4)
    per_output = (_SCATTERED_SECONDS if sight is Sight.SCATTERED else _CLUSTERED_SECONDS)[rank - 1]
    if sight is Sight.SPARSE:
        per_output = _SPARSE_SECONDS
    per_output *= (_INDEX_SLOWDOWN if indices else 1) / worker_count()
    entries = math.prod(item.a_shape) + math.prod(item.b_shape)
    return _CALL_SECONDS + _ENTRY_SECONDS * entries + (_OUTPUT_SECONDS + per_output) * item.size


def _pairs(problem: Problem, step: int) -> Array:
    """The pairs of one of the row's outputs."""
    frame = problem.frame
    piece = frame.piece((*(slice(0, 1),) * (len(frame.shape) - 1), slice(step, step + 1)))
    assert piece is not None
    a, b = problem.a[piece.a_box], np.flip(problem.b[piece.b_box])
    return (np.add if problem.goal.plus else np.multiply)(a, b, dtype=np.float64).reshape(-1)


def look(row: Problem) -> Sight:
    """How the best pairs lie, around a row of three outputs."""
    plus = row.goal.plus
    with np.errstate(all="ignore"):
        profiles = [_pairs(row, step) for step in range(3)]
        pairs = max(profiles[:2], key=np.max)
        if all(np.count_nonzero(x != row.nothing) < _SPARSE_SHARE * x.size for x in (row.a, row.b)):
            return Sight.SPARSE
        if np.count_nonzero(pairs != row.nothing) <= _TOP:
            return Sight.CLUSTERED
        best, bests = pairs.max(), np.array([profile.max() for profile in profiles])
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
    top = np.sort(np.argpartition(pairs, -_TOP)[-_TOP:])
    return Sight.SCATTERED if np.median(np.diff(top)) > pairs.size / (8 * _TOP) else Sight.CLUSTERED
