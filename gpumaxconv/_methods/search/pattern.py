"""Judge from the pairs of three neighbouring outputs how well a search would do."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gpumaxconv._backends.protocol import Pattern
from gpumaxconv._core.arrays import to_host
from gpumaxconv._core.problem import Call, Problem
from gpumaxconv._core.types import Array

_MOST_BYTES = 1 << 25
_TOP, _ENOUGH_PAIRS = 32, 8192
_CROWDED_SHARE, _SPARSE_SHARE = 0.3, 0.04


class Finding(NamedTuple):
    pattern: Pattern
    density: float = 1.0


def _central_row(call: Call) -> Problem:
    """Three neighbouring outputs of the middle batch item, on the host."""
    frame, last = call.frame, call.frame.convolved_axes[-1]
    box = tuple(slice(n // 2 - (k == last), n // 2 + 1 + (k == last)) for k, n in enumerate(frame.shape))
    piece = frame.piece(box)
    assert piece is not None
    row, (a, b, _, objective) = piece.frame.item, call.restricted(piece).load(lambda array, _: to_host(array))
    return Problem(a.reshape(row.a_shape), b.reshape(row.b_shape), row, objective)


def _pairs(row: Problem, step: int) -> Array:
    """The pairs of one of the row's outputs. On the other axes, the operands hold just those that meet."""
    total = row.frame.start[-1] + step
    first, stop = max(0, total - row.b.shape[-1] + 1), min(row.a.shape[-1], total + 1)
    own, partners = row.a[..., first:stop], np.flip(row.b[..., total - stop + 1 : total - first + 1])
    # Some of a tensor's slices show the pattern as well as all do.
    some = slice(None, None, min(row.a.size, row.b.size) // _ENOUGH_PAIRS | 1 if own.ndim > 1 else 1)
    combine = np.add if row.objective.plus else np.multiply
    return combine(own[some], partners[some], dtype=np.float64).reshape(-1)


def _dense_pattern(row: Problem) -> Pattern:
    plus, profiles = row.objective.plus, [_pairs(row, step) for step in range(3)]
    bests = np.array([profile.max() for profile in profiles])
    leader = int(bests[1] > bests[0])
    pairs, best = profiles[leader], bests[leader]
    if np.count_nonzero(pairs != row.nothing) <= _TOP:
        return Pattern.CLUSTERED
    bests = bests if plus else np.log(bests)
    # No plane can tell pairs apart that differ by less than rounding, or than the outputs zigzag.
    zigzag = abs(bests[0] - 2 * bests[1] + bests[2]) / 2
    exact_ties = bests[0] == bests[2] or (plus and best == np.floor(best))
    rounding = (
        0 if exact_ties or row.objective.rtol or row.objective.atol else 1e-12 * (abs(bests[1]) + (not plus))
    )
    blur = zigzag + rounding
    if (
        np.count_nonzero(pairs > (best - blur if plus else best * np.exp(-blur)))
        > _CROWDED_SHARE * pairs.size
    ):
        return Pattern.CROWDED
    top = sorted(pairs.argpartition(-_TOP)[-_TOP:].tolist())
    median_gap = sorted(right - left for left, right in pairwise(top))[_TOP // 2 - 1]
    return Pattern.SCATTERED if median_gap > pairs.size / (8 * _TOP) else Pattern.CLUSTERED


def sample_pattern(call: Call, room: float) -> Finding | None:
    """None where the sample would be too large."""
    item = call.frame.item
    if item.shape[-1] < 3 or 64 * math.prod(map(min, item.a_shape, item.b_shape)) > min(room, _MOST_BYTES):
        return None
    row = _central_row(call)
    density = max(np.count_nonzero(x != row.nothing) / x.size for x in (row.a, row.b))
    if density < _SPARSE_SHARE:
        return Finding(Pattern.SPARSE, density)
    with np.errstate(all="ignore"):
        return Finding(_dense_pattern(row))
