"""Judge from the pairs of three neighbouring outputs how well a search would do."""

import math
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gpumaxconv._backends.protocol import Pattern
from gpumaxconv._core.arrays import to_host
from gpumaxconv._core.frame import Frame, Piece, whole
from gpumaxconv._core.problem import Call, Objective, Problem
from gpumaxconv._core.types import Array

_MOST_BYTES = 1 << 25
_PAIR_BYTES = 64  # The sample's memory, per pair of one output.
_OUTPUTS = 3  # The fewest that show a zigzag.
_ENOUGH_PAIRS = 3000  # Of one output, per axis.
_TOP = 32  # The places of this many best pairs tell clustered from scattered.
_CLUSTERING = 8  # Clustered pairs lie at least this many times closer than evenly spread ones.
_CROWDED_SHARE = 0.3  # Of the pairs, too close to the best to be ruled out.
_SPARSE_SHARE = 0.04  # Of the entries, present.
_ROUNDING = 1e-12  # Relative to the best score.


class Finding(NamedTuple):
    pattern: Pattern
    density: float = 1.0


@lru_cache(maxsize=16)
def _central_piece(frame: Frame) -> Piece:
    """Three neighbouring outputs of the middle batch item."""
    last = frame.convolved_axes[-1]
    box = [slice(n // 2, n // 2 + 1) for n in frame.shape]
    box[last] = slice(box[last].start - 1, box[last].stop + 1)
    piece = frame.piece(tuple(box))
    assert piece is not None
    return piece


def _central_row(call: Call) -> Problem:
    """On the host."""
    piece = _central_piece(call.frame)
    row = piece.frame.item
    a, b, _, objective = call.restricted(piece).load(lambda array, _: to_host(array))
    return Problem(a.reshape(row.a_shape), b.reshape(row.b_shape), row, objective)


def _pairs(row: Problem, step: int) -> Array:
    """The pairs of one of the row's outputs. On the other axes, the operands hold just those that meet."""
    total = row.frame.start[-1] + step
    first = max(0, total - row.b.shape[-1] + 1)
    stop = min(row.a.shape[-1], total + 1)
    entries = row.a[..., first:stop]
    partners = np.flip(row.b[..., total - stop + 1 : total - first + 1])
    # Some of the pairs show the pattern as well as all do. An odd stride meets both halves of a comb.
    enough = _ENOUGH_PAIRS * entries.ndim
    odd_stride = (min(row.a.size, row.b.size) // enough) | 1
    entries, partners = entries[::odd_stride], partners[::odd_stride]
    combine = np.add if row.objective.plus else np.multiply
    return combine(entries, partners, dtype=np.float64).reshape(-1)


def _blur(bests: Array, best: float, objective: Objective) -> float:
    """No plane can tell scores apart that differ by less than rounding, or than the outputs zigzag."""
    left, middle, right = bests if objective.plus else np.log(bests)
    zigzag = abs(left - 2 * middle + right) / 2
    ties_are_exact = left == right or (objective.plus and best == np.floor(best))
    if objective.rtol or objective.atol:
        tolerated = objective.atol + objective.rtol * abs(best)
        return max(zigzag - (tolerated if objective.plus else tolerated / best), 0.0)
    if ties_are_exact:
        return zigzag
    # A product's relative error is an absolute one in its logarithm.
    magnitude = abs(middle) if objective.plus else abs(middle) + 1
    return zigzag + _ROUNDING * magnitude


def _dense_pattern(row: Problem) -> Pattern:
    profiles = [_pairs(row, step) for step in range(_OUTPUTS)]
    bests = np.array([profile.max() for profile in profiles])
    leader = 1 if bests[1] > bests[0] else 0
    pairs, best = profiles[leader], bests[leader]
    if np.count_nonzero(pairs != row.nothing) <= _TOP:
        return Pattern.CLUSTERED
    blur = _blur(bests, best, row.objective)
    near_best = best - blur if row.objective.plus else best * np.exp(-blur)
    if np.count_nonzero(pairs > near_best) > _CROWDED_SHARE * pairs.size:
        return Pattern.CROWDED
    top = sorted(pairs.argpartition(-_TOP)[-_TOP:].tolist())
    gaps = sorted(right - left for left, right in pairwise(top))
    median_gap = gaps[len(gaps) // 2]
    even_gap = pairs.size / _TOP
    return Pattern.SCATTERED if median_gap > even_gap / _CLUSTERING else Pattern.CLUSTERED


def sample_pattern(call: Call, room: float) -> Finding | None:
    """None where the sample would be too large."""
    item = call.frame.item
    most_pairs = math.prod(map(min, item.a_shape, item.b_shape))
    if item.shape[-1] < _OUTPUTS or _PAIR_BYTES * most_pairs > min(room, _MOST_BYTES):
        return None
    row = _central_row(call)
    density = max(np.count_nonzero(x != row.nothing) / x.size for x in (row.a, row.b))
    if density < _SPARSE_SHARE:
        return Finding(Pattern.SPARSE, density)
    with np.errstate(all="ignore"):
        return Finding(_dense_pattern(row))


def is_crowded(call: Call) -> bool:
    """For operands of any size, by a box from the middle of each."""
    frame = call.frame
    longest = int((_MOST_BYTES // _PAIR_BYTES) ** (1 / len(frame.convolved_axes)))
    middles = [
        tuple(slice(max(n - longest, 0) // 2, min((n + longest) // 2, n)) for n in shape)
        for shape in (frame.a_shape, frame.b_shape)
    ]
    piece = frame.piece(whole(frame.shape), *middles)
    found = sample_pattern(call.restricted(piece), math.inf) if piece else None
    return found is not None and found.pattern is Pattern.CROWDED
