"""A hidden Markov model's recursion on the CPU: bounds and threads. See ../tables/trellis.py."""

from typing import Any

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
    Item,
    advance_item,
    backtrack_items,
    take_logarithms,
)
from gpumaxconv._backends.cpu.trellis_sums import make_scratch, make_sums, sum_item
from gpumaxconv._backends.plain import trellis as plain
from gpumaxconv._backends.tables.trellis import MARGIN, Chunk, Moves, Prepared
from gpumaxconv._core.machine import worker_count
from gpumaxconv._core.types import Array

# With no more, in each of a few stripes, testing a tile's sources costs as much as taking every move.
_FEW_MOVES, _MOST_STRIPES = 128, 3
_SHORTEST_STRIPE = 24
# NumPy's float64 logarithm is vectorised only for AVX-512.
VECTOR_LOGARITHMS_FROM = 1 << 15 if REGISTER_BYTES < 64 else np.inf
_ONE_KIND = np.empty(0, np.int64)
# Rough times, which only decide how threads share the work.
_STATE_SECONDS, _MOVE_SECONDS, _BACKWARD_MOVE_SECONDS = 8e-10, 1e-10, 2e-9


def logarithms(values: Array, out: Array) -> None:
    if out[0].size < max(VECTOR_LOGARITHMS_FROM, SLOTS):
        plain.logarithms(values, out)
        return
    for source, target in zip(values, out, strict=True):
        take_logarithms(as_input(np.ascontiguousarray(source, np.float64)), target.reshape(-1))


def _running_maxima(values: Array, width: int) -> Array:
    """Along each row. The width is a power of two."""
    for bit in range(width.bit_length() - 1):
        values = np.maximum(values[:, : -(1 << bit)], values[:, 1 << bit :])
    return values


def _bounds(moves: Moves, prune: bool) -> Bounds:
    count, gaps = len(moves.offsets), np.empty(0)
    table = tops = run_tops = stripe_tops = np.empty((len(moves.weights), 0))
    breaks = np.flatnonzero(np.diff(moves.offsets) > 1) + 1
    if prune and count > _FEW_MOVES * min(len(breaks) + 1, _MOST_STRIPES):
        places = moves.offsets - moves.offsets[0] + MARGIN
        table = np.full((len(moves.weights), places[-1] + 1 + MARGIN), -np.inf)
        table[:, places] = moves.weights
        tops = _running_maxima(table, TILE)[:, table.shape[1] - MARGIN - 1 :: -1].copy()
        run_tops = _running_maxima(tops, SLOTS)
    # Testing a short stripe costs as much as taking it.
    has_long_stripes = prune and count >= _SHORTEST_STRIPE * (len(breaks) + 1)
    stripes = np.array([0, *(breaks if has_long_stripes else ()), count])
    if tops.size or len(stripes) > 2:
        gaps = np.full(len(moves.states), np.inf)
        gaps[moves.positions] = -np.inf
    if count:
        stripe_tops = np.maximum.reduceat(moves.weights, stripes[:-1], axis=1)
    return Bounds(table, tops, run_tops, gaps, stripes, stripe_tops, moves.weights[:, ::-1].copy())


def prepare_moves(moves: Moves, prune: bool, sums: bool) -> Prepared:
    return Prepared(moves, make_sums(moves) if sums else _bounds(moves, prune))


def _advance_items(
    prepared: Prepared, chunk: Chunk, carry: Array, keep_messages: bool, items: range, stop: Array
) -> None:
    moves, tables = prepared
    length, spans = len(moves.states), chunk.spans.tolist()
    scratch: Any = (
        make_scratch(moves, tables)
        if chunk.log_sums is not None
        else np.empty(2 * length + length // SLOTS + 2)
    )
    if chunk.log_sums is None:
        scratch.fill(-np.inf)
    for number in items:
        if stop[0]:
            return
        steps = number, slice(*spans[number])
        kinds = _ONE_KIND if chunk.kinds is None else chunk.kinds[steps]
        item = Item(chunk.scores[steps], kinds, carry[number], keep_messages)
        if chunk.log_sums is None:
            advance_item(item, moves, tables, scratch, stop)
        else:
            sum_item(item, chunk.log_sums[steps], moves, tables, scratch, stop)


def advance(prepared: Prepared, chunk: Chunk, carry: Array, keep_messages: bool) -> None:
    items, seconds = (
        len(carry),
        chunk.scores.size * (_STATE_SECONDS + len(prepared.moves.offsets) * _MOVE_SECONDS),
    )
    shares = 1 if items == 1 else min(items, 8 * worker_count())

    def task(share: int, stop: Array) -> None:
        _advance_items(prepared, chunk, carry, keep_messages, range(share, items, shares), stop)

    run_tasks(task, shares, seconds, "viterbi")


def backtrack(prepared: Prepared, chunk: Chunk, path: Array, following: Array) -> None:
    moves = prepared.moves
    kinds = np.empty((len(path), 0), np.int64) if chunk.kinds is None else chunk.kinds

    def task(first: int, stop: int) -> None:
        tables = (array[first:stop] for array in (chunk.spans, kinds, path, following))
        backtrack_items(chunk.scores[first:stop], moves, *tables)

    run_ranges(task, len(path), path.size * len(moves.offsets) * _BACKWARD_MOVE_SECONDS)
