"""The Viterbi recursion on the CPU: bounds and threads for its kernels. See ../tables/trellis.py."""

import numpy as np

from gpumaxconv._backends.cpu.jit import as_input
from gpumaxconv._backends.cpu.pool import run_ranges, run_tasks
from gpumaxconv._backends.cpu.primitives import (
    REGISTER_BYTES,
    SLOTS,
)
from gpumaxconv._backends.cpu.trellis_kernel import (
    TILE,
    Bounds,
    advance_item,
    backtrack_items,
    take_logarithms,
)
from gpumaxconv._backends.plain import trellis as plain
from gpumaxconv._backends.tables.trellis import MARGIN, Chunk, Moves, Prepared
from gpumaxconv._core.machine import worker_count
from gpumaxconv._core.types import Array

# With no more, in each of a few stripes, testing a tile's sources costs as much as taking every move.
_FEW_MOVES, _MOST_STRIPES = 128, 3
_SHORTEST_STRIPE = 24
# NumPy's float64 logarithm is vectorised only for AVX-512.
VECTOR_LOGARITHMS_FROM = 1 << 15 if REGISTER_BYTES < 64 else np.inf
# Rough times, which only decide how threads share the work.
_STATE_SECONDS, _MOVE_SECONDS, _BACKWARD_MOVE_SECONDS = 8e-10, 1e-10, 2e-9


def logarithms(values: Array, out: Array) -> None:
    if out[0].size < max(VECTOR_LOGARITHMS_FROM, SLOTS):
        plain.logarithms(values, out)
        return
    for source, target in zip(values, out, strict=True):
        take_logarithms(as_input(np.ascontiguousarray(source, np.float64)), target.reshape(-1))


def _running_maxima(values: Array, width: int) -> Array:
    """The width is a power of two."""
    for bit in range(width.bit_length() - 1):
        values = np.maximum(values[: -(1 << bit)], values[1 << bit :])
    return values


def _bounds(moves: Moves, prune: bool) -> Bounds:
    count, tops, run_tops, gaps = len(moves.weights), np.empty(0), np.empty(0), np.empty(0)
    breaks = np.flatnonzero(np.diff(moves.offsets) > 1) + 1
    if prune and count > _FEW_MOVES * min(len(breaks) + 1, _MOST_STRIPES):
        tops = _running_maxima(moves.table, TILE)[len(moves.table) - MARGIN - 1 :: -1].copy()
        run_tops = _running_maxima(tops, SLOTS)
    # Testing a short stripe costs as much as taking it.
    stripes = np.array(
        [0, *(breaks if prune and count >= _SHORTEST_STRIPE * (len(breaks) + 1) else ()), count]
    )
    if len(tops) or len(stripes) > 2:
        gaps = np.where(moves.states < 0, np.inf, -np.inf)
    stripe_tops = np.maximum.reduceat(moves.weights, stripes[:-1]) if count else np.empty(0)
    return Bounds(tops, run_tops, gaps, stripes, stripe_tops, moves.weights[::-1].copy())


def prepare_moves(moves: Moves, prune: bool) -> Prepared:
    return Prepared(moves, _bounds(moves, prune))


def advance(prepared: Prepared, chunk: Chunk, carry: Array, keep_messages: bool) -> None:
    moves, bounds = prepared
    scores, spans = chunk.scores, chunk.spans.tolist()
    shares = 1 if len(scores) == 1 else min(len(scores), 8 * worker_count())

    def task(share: int, stop: Array) -> None:
        scratch = np.full(2 * len(moves.states) + len(moves.states) // SLOTS + 2, -np.inf)
        for item in range(share, len(scores), shares):
            if not stop[0]:
                advance_item(
                    moves,
                    scores[item, slice(*spans[item])],
                    carry[item],
                    keep_messages,
                    bounds,
                    scratch,
                    stop,
                )

    run_tasks(task, shares, scores.size * (_STATE_SECONDS + len(moves.weights) * _MOVE_SECONDS), "viterbi")


def backtrack(prepared: Prepared, chunk: Chunk, path: Array, following: Array) -> None:
    moves, _ = prepared

    def task(first: int, stop: int) -> None:
        backtrack_items(moves, *(array[first:stop] for array in (*chunk, path, following)))

    run_ranges(task, len(path), path.size * len(moves.weights) * _BACKWARD_MOVE_SECONDS)
