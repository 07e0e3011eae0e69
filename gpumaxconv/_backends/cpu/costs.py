"""How long the CPU's kernels take. Only the ratios matter."""

import math
from typing import Any

from gpumaxconv._backends.cpu import direct
from gpumaxconv._backends.cpu.primitives import REGISTER_BYTES, SLOTS
from gpumaxconv._backends.protocol import Costs, Pattern
from gpumaxconv._core.frame import Frame
from gpumaxconv._core.machine import worker_count
from gpumaxconv._core.types import Shape

COSTS = Costs(
    pass_call=6e-6,
    pass_entry=1.4e-9,
    fft_entry=4e-8,
    term=3e-11,
    shifted_byte=1.2e-11,
    wait=0.0,
    sample=6e-5,
    move=5e-11,
    visit=3e-9,
    floods=True,
    index_map=3e-9,
    envelope_entry=1e-8,
    envelope_lines=2,
    uneven_listing=1 << 20,
    sequences=64,
    trellis_pairs=3e7,
)
# For one dtype of each family of kernels, with Numba's import.
COMPILE_SECONDS = {
    "direct": 2.0,
    "search": 5.0,
    "listing": 1.5,
    "filter": 1.5,
    "sparse": 1.5,
    "distances": 1.5,
    "trellis": 2.0,
    "pnorm": 2.0,
    "sums": 1.5,
    "small": 0.8,
}

# Fitted near the break-even point, on the scale of the direct kernel's STEP_SECONDS. Tuples go by rank.
_ENTRY_SECONDS = 1.5e-8
_CALL_SECONDS = {
    Pattern.CLUSTERED: (1.1e-3, 3e-3, 3e-3, 3e-3),
    Pattern.SCATTERED: (1.4e-3, 3.6e-3, 3.6e-3, 3.6e-3),
    Pattern.SPARSE: (1.9e-3, 2.5e-3, 2.5e-3, 2.5e-3),
}
_FURTHER_ITEM_SECONDS = 4e-4, 1.6e-3, 2e-3, 2e-3  # Of a batch. A small tensor spends them on its borders.
# On one core, with `_USUAL_WEIGHTS` weights.
_OUTPUT_SECONDS = {
    Pattern.CLUSTERED: (1.25e-7, 2.4e-7, 4.8e-7, 6e-7),
    Pattern.SCATTERED: (2.2e-7, 2.8e-7, 3.4e-7, 5.7e-7),
    Pattern.SPARSE: (1.8e-7, 1.6e-7, 1.5e-7, 1.9e-7),
}
_USUAL_WEIGHTS = 1e4
_DEPTH_POWER, _DEEPEST = 0.2, 1.6  # More weights make a deeper search.
_LISTED_WEIGHTS, _UNLISTED_SLOWDOWN = 2048, 2.0  # Fewer leave noise without a listing.
_INDEX_SLOWDOWN = 1.7
# The direct kernel skips most absent weights: its share of the usual time where 1 % are present, and
# the power of their density that this follows.
_SPARSE_DIRECT = (0.16, 0.25), (0.42, 0.5), (0.35, 0.3), (0.4, 0.3)
_DIRECT_WASTE = 1.0, 1.1, 1.5  # Shorter rows leave more of the direct kernel's tiles idle.
_USUAL_DENSITY, _LEAST_DENSITY = 0.01, 1e-3  # Below the least, finding the weights takes most of the time.


def _rank_row(shape: Shape) -> int:
    return min(max(sum(length > 1 for length in shape), 1), 4) - 1


def direct_seconds(frame: Frame, dtype: Any, indices: bool, density: float = 1.0) -> float:
    seconds = direct.core_seconds(frame, dtype, indices) / worker_count()
    if density == 1:
        return seconds
    share, power = _SPARSE_DIRECT[_rank_row(frame.item.shape)]
    return seconds * min(1.0, share * (max(density, _LEAST_DENSITY) / _USUAL_DENSITY) ** power)


def _slowdown(weights: int, pattern: Pattern) -> float:
    if pattern is Pattern.CLUSTERED:
        return float(min((weights / _USUAL_WEIGHTS) ** _DEPTH_POWER, _DEEPEST))
    return _UNLISTED_SLOWDOWN if pattern is Pattern.SCATTERED and weights < _LISTED_WEIGHTS else 1.0


def search_seconds(frame: Frame, indices: bool, pattern: Pattern) -> float:
    item = frame.item
    row, sizes = _rank_row(item.shape), (math.prod(item.a_shape), math.prod(item.b_shape))
    per_output = _OUTPUT_SECONDS[pattern][row] * _slowdown(min(sizes), pattern) / worker_count()
    if indices:
        per_output *= _INDEX_SLOWDOWN
    fixed = _CALL_SECONDS[pattern][row] + _FURTHER_ITEM_SECONDS[row] * (frame.items - 1)
    return fixed + frame.items * (_ENTRY_SECONDS * sum(sizes) + per_output * item.size)


def steps_per_pair(dtype: Any, indices: bool, rank: int) -> float:
    slowdown = (2.0 if indices else 1.0) * _DIRECT_WASTE[min(rank, len(_DIRECT_WASTE)) - 1]
    return slowdown * dtype.itemsize / 8 * (64 / REGISTER_BYTES) ** 0.5 / SLOTS
