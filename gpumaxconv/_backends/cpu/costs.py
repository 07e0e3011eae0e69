"""How long the CPU's kernels take. Measured on two AVX-512 cores; only the ratios matter."""

import math
from typing import Any

from gpumaxconv._backends.cpu import direct
from gpumaxconv._backends.cpu.llvm.tiles import REGISTER_BYTES, SLOTS
from gpumaxconv._backends.protocol import Costs, Pattern
from gpumaxconv._core.frame import Frame
from gpumaxconv._core.machine import worker_count
from gpumaxconv._core.types import Shape

COSTS = Costs(
    pass_call=6e-6,
    pass_entry=1.4e-9,
    fft_entry=4e-8,
    shifted_byte=1.2e-11,
    sample=6e-5,
    move=5e-11,
    uneven_sweep=1 << 20,
    sequences=64,
    trellis_pairs=3e7,
)
# Fitted to random shapes near the break-even point, against the direct kernel's STEP_SECONDS.
# Tuples go by rank. Building the tables is mostly serial.
_ENTRY_SECONDS = 2.5e-8
_CALL_SECONDS = {
    Pattern.CLUSTERED: (2.8e-3, 3.5e-3, 4e-3, 4e-3),
    Pattern.SCATTERED: (4e-3, 5e-3, 5e-3, 5e-3),
    Pattern.SPARSE: (4e-3, 5e-3, 5e-3, 5e-3),
}
# On one core, with 10,000 weights.
_OUTPUT_SECONDS = {
    Pattern.CLUSTERED: (0.8e-7, 1.8e-7, 4.5e-7, 5e-7),
    Pattern.SCATTERED: (2e-7, 2.8e-7, 4e-7, 5.7e-7),
    Pattern.SPARSE: (1.8e-7, 1.6e-7, 1.5e-7, 1.9e-7),
}
_INDEX_SLOWDOWN = 1.7
# The direct kernel skips most absent weights: its share of the usual time where 1 % are present, and
# the power of their density that this follows.
_SPARSE_DIRECT = (0.16, 0.25), (0.42, 0.5), (0.35, 0.3), (0.4, 0.3)
_DIRECT_WASTE = 1.0, 1.1, 1.5  # Shorter rows leave more of the direct kernel's tiles idle.


def _rank_row(shape: Shape) -> int:
    return min(max(sum(length > 1 for length in shape), 1), 4) - 1


def direct_seconds(frame: Frame, dtype: Any, indices: bool, density: float = 1.0) -> float:
    seconds = direct.core_seconds(frame, dtype, indices) / worker_count()
    if density == 1:
        return seconds
    share, power = _SPARSE_DIRECT[_rank_row(frame.item.shape)]
    return seconds * min(1.0, share * (max(density, 1e-3) / 0.01) ** power)


def search_seconds(item: Frame, indices: bool, pattern: Pattern) -> float:
    row, sizes = _rank_row(item.shape), (math.prod(item.a_shape), math.prod(item.b_shape))
    # More weights make a deeper search, but fewer leave noise without a sweep.
    weights = min(sizes) / 1e4
    depth = {Pattern.CLUSTERED: min(weights, 10) ** 0.2, Pattern.SCATTERED: 1.8 if weights < 0.41 else 1}.get(
        pattern, 1
    )
    per_output = _OUTPUT_SECONDS[pattern][row] * depth * (_INDEX_SLOWDOWN if indices else 1) / worker_count()
    return _CALL_SECONDS[pattern][row] + _ENTRY_SECONDS * sum(sizes) + per_output * item.size


def steps_per_pair(dtype: Any, indices: bool, rank: int) -> float:
    slowdown = (2.0 if indices else 1.0) * _DIRECT_WASTE[min(rank, len(_DIRECT_WASTE)) - 1]
    return slowdown * dtype.itemsize / 8 * (64 / REGISTER_BYTES) ** 0.5 / SLOTS
