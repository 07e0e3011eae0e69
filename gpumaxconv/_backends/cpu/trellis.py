"""The Viterbi recursion with its time loop inside the kernel. See ../trellis.py."""

from typing import Any

import numpy as np

from gpumaxconv._backends.cpu.jit import helper, kernel
from gpumaxconv._backends.cpu.llvm.scalars import at, larger, parts, prefetch, smaller
from gpumaxconv._backends.cpu.llvm.tiles import (
    REGISTER_BYTES,
    ROWS,
    greatest,
    least,
    load_registers,
    maximum,
    store,
)
from gpumaxconv._backends.cpu.pool import run_ranges, run_tasks
from gpumaxconv._backends.trellis import Moves
from gpumaxconv._machine import worker_count
from gpumaxconv._types import Array

_LANES = REGISTER_BYTES // 8
_TILE = ROWS * _LANES
_GROUP = 32  # Moves that share one bound.
_PREFETCHED_STEPS = 3


@helper
def _take_moves(best: Any, moves: Moves, sources: Any, first: int, stop: int) -> Any:
    offsets, weights = at(moves.offsets, 0), at(moves.weights, 0)
    for move in range(first, stop):
        best = maximum(best, weights[move] + load_registers(sources, -offsets[move], _LANES))
    return best


@helper
def _bound_groups(
    moves: Moves, position: int, first: int, stop: int, tops: Any, peaks: Any, bounds: Any
) -> int:
    """Bound what each group of moves can bring to the tile at `position`. Returns the best group."""
    offsets, leader = at(moves.offsets, 0), first // _GROUP
    for group in range(first // _GROUP, parts(stop, _GROUP)):
        nearest, farthest = (
            offsets[larger(first, group * _GROUP)],
            offsets[smaller(stop, (group + 1) * _GROUP) - 1],
        )
        peak = -np.inf
        for tile in range((position - farthest) // _TILE, parts(position - nearest + _TILE, _TILE)):
            peak = larger(peak, peaks[tile])
        bounds[group] = tops[group] + peak
        leader = group if bounds[group] > bounds[leader] else leader
    return leader


@kernel
def _advance_item(
    moves: Moves,
    scores: Array,
    carry: Array,
    keep_messages: bool,
    tops: Array,
    scratch: Array,
    stop: Array,
) -> None:
    """`tops` holds each group's greatest weight, or nothing if every move is to be evaluated."""
    steps, states = scores.shape
    length, count, row = len(moves.states), len(moves.offsets), moves.row_length
    line, messages, peaks = at(scratch, 0), at(scratch, length), at(scratch, 2 * length)
    bounds, offsets, positions = at(peaks, length // _TILE + 1), at(moves.offsets, 0), at(moves.positions, 0)
    begin, end = positions[0], positions[states - 1] + 1
    for state in range(states):
        messages[positions[state]] = carry[state]

    for step in range(steps):
        if stop[0]:
            return
        for state in range(0, states, row):
            source, target = at(messages, positions[state]), at(line, positions[state])
            own = at(scores, step * states + state)
            done = 0
            while done + _TILE <= row:
                incoming = load_registers(source, done, _LANES)
                totals = incoming + load_registers(own, done, _LANES)
                store(target, done, _LANES, totals)
                store(own, done, _LANES, incoming if keep_messages else totals)
                done += _TILE
            for i in range(done, row):
                target[i] = score = source[i] + own[i]
                own[i] = source[i] if keep_messages else score
        for tile in range(begin // _TILE, parts(end, _TILE) if len(tops) else 0):
            peaks[tile] = greatest(load_registers(line, tile * _TILE, _LANES))

        first = last = 0
        for position in range(begin, end, _TILE):
            # With a narrow band, waiting for the next step's scores would take as long as this step.
            for i in range(0, _TILE, 8):
                prefetch(at(scores, (step + 1) * states + smaller(position - begin, states) + i))
            while first < count and offsets[first] <= position - end:
                first += 1
            while last < count and offsets[last] < position + _TILE - begin:
                last += 1
            best = load_registers(line, 0, _LANES)  # The margin, which is all -inf.
            if len(tops) == 0:
                best = _take_moves(best, moves, at(line, position), first, last)
            elif first < last:
                leader = _bound_groups(moves, position, first, last, at(tops, 0), peaks, bounds)
                low, high, worst = first // _GROUP, parts(last, _GROUP), -np.inf
                for turn in range(2 * larger(leader - low, high - leader) + 1):
                    group = leader + (turn + 1) // 2 * (1 if turn & 1 else -1)
                    if low <= group < high and bounds[group] > worst:
                        span = larger(first, group * _GROUP), smaller(last, (group + 1) * _GROUP)
                        best = _take_moves(best, moves, at(line, position), span[0], span[1])
                        worst = least(best)
            store(messages, position, _LANES, best)

    for state in range(states):
        carry[state] = messages[positions[state]]


@kernel
def _backtrack_items(moves: Moves, scores: Array, path: Array, following: Array) -> None:
    items, steps, states = scores.shape
    offsets, weights = at(moves.offsets, 0), at(moves.weights, 0)
    for item in range(items):
        state = following[item]
        for step in range(steps - 1, -1, -1):
            own, best, chosen = at(scores, (item * steps + step) * states), -np.inf, 0
            # A path seldom strays far in a few steps, and each step's scores would miss the cache.
            for i in range(-16, 17, 8):
                prefetch(at(own, state + i - _PREFETCHED_STEPS * states))
            if state < 0:
                for source in range(states):
                    if own[source] > best:
                        best, chosen = own[source], source
            else:
                sources = at(moves.states, moves.positions[state])
                for move in range(len(moves.offsets) - 1, -1, -1):
                    source = sources[-offsets[move]]
                    if source >= 0 and own[source] + weights[move] > best:
                        best, chosen = own[source] + weights[move], source
            path[item, step] = state = chosen


def advance(moves: Moves, scores: Array, carry: Array, keep_messages: bool, prune: bool) -> None:
    items, count, length = len(scores), len(moves.weights), len(moves.states)
    prune = prune and count > 3 * _GROUP
    tops = np.maximum.reduceat(moves.weights, np.arange(0, count, _GROUP)) if prune else np.empty(0)
    shares = 1 if items == 1 else min(items, 8 * worker_count())

    def task(share: int, stop: Array) -> None:
        scratch = np.full(2 * length + length // _TILE + 1 + len(tops), -np.inf)
        for item in range(share, items, shares):
            if not stop[0]:
                _advance_item(moves, scores[item], carry[item], keep_messages, tops, scratch, stop)

    run_tasks(task, shares, scores.size * (count + 8) * 1e-10, "viterbi")


def backtrack(moves: Moves, scores: Array, path: Array, following: Array) -> None:
    def task(first: int, stop: int) -> None:
        _backtrack_items(moves, scores[first:stop], path[first:stop], following[first:stop])

    run_ranges(task, len(scores), path.size * len(moves.weights) * 2e-9)
