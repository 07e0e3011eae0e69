"""The Viterbi recursion with its time loop inside the kernel. See ../tables/trellis.py."""

from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.cpu.jit import deferred_kernel, helper
from gpumaxconv._backends.cpu.primitives import (
    LANES,
    REGISTER_BYTES,
    ROWS,
    SLOTS,
    absorb_four_rows,
    at,
    count_bits,
    filled_like,
    greatest,
    larger,
    least,
    load,
    load_registers,
    logarithm,
    lowest_bit,
    maximum,
    parts,
    prefetch,
    smaller,
    store,
    to_bits,
)
from gpumaxconv._backends.tables.trellis import MARGIN, Moves
from gpumaxconv._core.types import Array

_LANES = REGISTER_BYTES // 8
TILE, _BAND = ROWS * _LANES, 4 * _LANES
_PREFETCHED_STEPS = 3
_RUN_SHIFT = SLOTS.bit_length() - 1  # From a position to its run's number.
_PREFETCHED_STATES, _STATES_PER_LINE = 16, 8  # To each side, and in a line of the cache.


class Bounds(NamedTuple):
    """For ruling out sources, one by one if there are `tops`, or else a stripe of moves at a time.

    Those that depend on weights have a row for each kind.
    """

    table: Array  # The weight of every offset from the first to the last, between two MARGINs of -inf.
    tops: Array  # The greatest weight from a source into a tile, from the farthest source on the left.
    run_tops: Array  # The greatest of each run of SLOTS of those.
    gaps: Array  # Along the line: -inf at a state, and inf elsewhere.
    stripes: Array  # Where each run of neighbouring moves starts, and where the last ends.
    stripe_tops: Array  # The greatest weight of each.
    backwards: Array  # The moves' weights, last first.


class Item(NamedTuple):
    """One item's part of a chunk."""

    scores: Array
    kinds: Array  # Empty for the only kind.
    carry: Array
    keep_messages: bool


class _Tile(NamedTuple):
    position: int  # On the line.
    first: int  # The range of the moves that reach it.
    stop: int
    kind: int


@helper
def of_kind(table: Array, kind: int) -> Any:
    return at(table, kind * table.shape[1])


@helper
def kind_at(kinds: Array, step: int) -> int:
    return at(kinds, step)[0] if kinds.size else 0


@helper
def greatest_of(values: Any, count: int) -> float:
    best, done = -np.inf, count // SLOTS * SLOTS
    if done:
        tile = load(values, 0, LANES)
        for first in range(SLOTS, done, SLOTS):
            tile = maximum(tile, load(values, first, LANES))
        best = greatest(tile)
    for i in range(done, count):
        best = larger(best, values[i])
    return best


@deferred_kernel
def take_logarithms(values: Array, out: Array) -> None:
    """The last tile overlaps the one before, since masked loads and stores are slow on AMD's cores."""
    for start in range(0, len(values), SLOTS):
        first = smaller(start, len(values) - SLOTS)
        store(out, first, LANES, logarithm(load(values, first, LANES)))


@helper
def _take_moves(
    best: Any, moves: Moves, bounds: Bounds, sources: Any, first: int, stop: int, kind: int
) -> Any:
    """Neighbouring moves go a band at a time, which shares the loads that would otherwise set the pace."""
    offsets, weights, move = at(moves.offsets, 0), of_kind(moves.weights, kind), first
    while move + _BAND <= stop:
        last = move + _BAND - 1
        if offsets[last] - offsets[move] == _BAND - 1:
            band_weights = at(of_kind(bounds.backwards, kind), len(moves.offsets) - 1 - last)
            best = absorb_four_rows(
                best, True, band_weights, _LANES, at(sources, -offsets[last]), _LANES, _LANES
            )
            move += _BAND
        else:
            best = maximum(best, weights[move] + load_registers(sources, -offsets[move], _LANES))
            move += 1
    for rest in range(move, stop):
        best = maximum(best, weights[rest] + load_registers(sources, -offsets[rest], _LANES))
    return best


@helper
def _stripe(number: int, moves: Moves, bounds: Bounds, peaks: Any, tile: _Tile) -> tuple[int, int, float]:
    """Its moves that reach the tile, and the most that they bring."""
    offsets, ends = at(moves.offsets, 0), at(bounds.stripes, number)
    first, stop = larger(tile.first, ends[0]), smaller(tile.stop, ends[1])
    top = -np.inf
    if first < stop:
        corner = tile.position - moves.begin
        first_source = larger(corner - offsets[stop - 1], 0)
        last_source = smaller(corner + TILE - offsets[first], moves.length) - 1
        for run in range(first_source >> _RUN_SHIFT, (last_source >> _RUN_SHIFT) + 1):
            top = larger(top, peaks[run])
    return first, stop, top + of_kind(bounds.stripe_tops, tile.kind)[number]


@helper
def _take_stripes(best: Any, moves: Moves, bounds: Bounds, line: Any, peaks: Any, tile: _Tile) -> Any:
    """The most promising stripe comes first, and the others only if they may still gain."""
    count = bounds.stripe_tops.shape[1]
    leader, highest = 0, -np.inf
    for number in range(count if count > 1 else 0):
        top = _stripe(number, moves, bounds, peaks, tile)[2]
        leader = number if top > highest else leader
        highest = larger(highest, top)
    first, stop = tile.first, tile.stop
    for turn in range(count):
        if count > 1:
            number = leader + turn if leader + turn < count else leader + turn - count
            first, stop, top = _stripe(number, moves, bounds, peaks, tile)
            worst = least(maximum(best, load_registers(bounds.gaps, tile.position, _LANES)))
            if not top > worst:
                continue
        best = _take_moves(best, moves, bounds, at(line, tile.position), first, stop, tile.kind)
    return best


@helper
def _run_top(peaks: Any, run_tops: Any, begin: int, run: int) -> float:
    """The most that the run of sources from this position brings to a tile. It may straddle two peaks."""
    first, last = run - begin, run - begin + SLOTS - 1
    return larger(peaks[first >> _RUN_SHIFT], peaks[last >> _RUN_SHIFT]) + run_tops[run]


@helper
def _take_sources(best: Any, moves: Moves, bounds: Bounds, line: Any, peaks: Any, tile: _Tile) -> Any:
    """Take the most promising source, then all that may still gain.

    Also returns whether it gave up, because more may gain than the tile has moves.
    """
    nearest, farthest = at(moves.offsets, 0)[0], at(moves.offsets, len(moves.offsets) - 1)[0]
    begin, position, most = moves.begin, tile.position, tile.stop - tile.first
    first = larger(begin, position - farthest)
    stop = smaller(begin + moves.length, position + TILE - nearest)
    runs = parts(stop - first, SLOTS)
    # These three are indexed by a source's position, the last one negated.
    tops = at(of_kind(bounds.tops, tile.kind), farthest - position)
    run_tops = at(of_kind(bounds.run_tops, tile.kind), farthest - position)
    weights = at(of_kind(bounds.table, tile.kind), MARGIN + position - nearest)
    home, worst, highest = 0, -np.inf, -np.inf
    for number in range(runs):
        top = _run_top(peaks, run_tops, begin, first + SLOTS * number)
        home = number if top > highest else home
        highest = larger(highest, top)
    for turn in range(runs + 1):
        # The most promising run comes first, and again as the first of all.
        step = larger(turn - 1, 0)
        run = first + SLOTS * (home + step if home + step < runs else runs - 1 - step)
        if _run_top(peaks, run_tops, begin, run) <= worst:
            continue
        promise = load(line, run, LANES) + load(tops, run, LANES)
        sources = to_bits(promise > worst)
        if sources == 0:
            continue
        if turn == 0:
            sources = 1 << lowest_bit(to_bits(promise == greatest(promise)))
        most -= count_bits(sources)
        if most < 0:
            return best, True
        while sources:
            source = run + lowest_bit(sources)
            sources &= sources - 1
            best = maximum(best, line[source] + load_registers(weights, -source, _LANES))
        worst = least(maximum(best, load_registers(bounds.gaps, position, _LANES)))
    return best, False


@helper
def add_messages(moves: Moves, step_scores: Any, messages: Any, line: Any, keep_messages: bool) -> None:
    row = moves.row_length
    for state in range(0, len(moves.positions), row):
        position = at(moves.positions, state)[0]
        source, target = at(messages, position), at(line, position)
        scores = at(step_scores, state)
        done = 0
        while done + TILE <= row:
            incoming = load_registers(source, done, _LANES)
            totals = incoming + load_registers(scores, done, _LANES)
            store(target, done, _LANES, totals)
            store(scores, done, _LANES, incoming if keep_messages else totals)
            done += TILE
        for i in range(done, row):
            target[i] = score = source[i] + scores[i]
            scores[i] = source[i] if keep_messages else score


@helper
def copy_ghosts(moves: Moves, line: Any) -> None:
    ghosts, states, positions = at(moves.ghosts, 0), at(moves.states, 0), at(moves.positions, 0)
    for number in range(len(moves.ghosts)):
        line[ghosts[number]] = line[positions[states[ghosts[number]]]]


@deferred_kernel
def advance_item(item: Item, moves: Moves, bounds: Bounds, scratch: Array, stop: Array) -> None:
    scores, carry = item.scores, item.carry
    steps, states = scores.shape
    count, offsets, positions = len(moves.offsets), at(moves.offsets, 0), at(moves.positions, 0)
    line, messages = at(scratch, 0), at(scratch, len(moves.states))
    peaks = at(messages, len(moves.states))
    begin, end = moves.begin, moves.begin + moves.length
    for state in range(states):
        messages[positions[state]] = carry[state]

    for step in range(steps):
        if stop[0]:
            return
        kind, jump = kind_at(item.kinds, step), -np.inf
        add_messages(moves, at(scores, step * states), messages, line, item.keep_messages)
        copy_ghosts(moves, line)
        if len(moves.floors):
            jump = greatest_of(at(line, begin), moves.length) + at(moves.floors, kind)[0]
        for run in range(parts(end - begin, SLOTS) if len(bounds.gaps) else 0):
            peaks[run] = greatest(load(line, begin + run * SLOTS, LANES))
        first = last = 0
        for position in range(positions[0], positions[states - 1] + 1, TILE):
            # With a narrow band, waiting for the next step's scores would take as long as this step.
            for i in range(0, TILE, 8):
                prefetch(at(scores, (step + 1) * states + smaller(position - begin, states) + i))
            while first < count and offsets[first] <= position - end:
                first += 1
            while last < count and offsets[last] < position + TILE - begin:
                last += 1
            best, takes_all = filled_like(load_registers(line, 0, _LANES), jump), True
            tile = _Tile(position, first, last, kind)
            if bounds.tops.size and first < last:
                best, takes_all = _take_sources(best, moves, bounds, line, peaks, tile)
            if takes_all:
                best = _take_stripes(best, moves, bounds, line, peaks, tile)
            store(messages, position, _LANES, best)

    for state in range(states):
        carry[state] = messages[positions[state]]


class Choice(NamedTuple):
    score: float
    state: int


@helper
def best_state(scores: Any, states: int, weight: float) -> Choice:
    """The lowest whose score, plus the weight, rounds to the best."""
    best, state = greatest_of(scores, states) + weight, 0
    while state + SLOTS <= states and not to_bits(load(scores, state, LANES) + weight == best):
        state += SLOTS
    while state < states - 1 and scores[state] + weight != best:
        state += 1
    return Choice(best, state)


@helper
def best_jump(moves: Moves, kind: int, scores: Any) -> Choice:
    if len(moves.floors):
        return best_state(scores, len(moves.positions), at(moves.floors, kind)[0])
    return Choice(-np.inf, len(moves.floors))


@helper
def predecessor(moves: Moves, kind: int, scores: Any, state: int, jump: Choice) -> int:
    """The lowest wins a tie."""
    offsets, weights, reach = at(moves.offsets, 0), of_kind(moves.weights, kind), at(moves.reach, 2 * state)
    sources, best, chosen = at(moves.states, at(moves.positions, state)[0]), jump.score, jump.state
    for move in range(reach[1] - 1, reach[0] - 1, -1):
        source = sources[-offsets[move]]
        if source >= 0:
            score = scores[source] + weights[move]
            chosen = source if (score > best) | ((score == best) & (source < chosen)) else chosen
            best = larger(best, score)
    return chosen


@deferred_kernel
def backtrack_items(
    scores: Array, moves: Moves, spans: Array, kinds: Array, path: Array, following: Array
) -> None:
    items, steps, states = scores.shape
    for item in range(items):
        state = following[item]
        for step in range(at(spans, 2 * item)[1] - 1, at(spans, 2 * item)[0] - 1, -1):
            step_scores, kind = (
                at(scores, (item * steps + step) * states),
                kind_at(kinds, item * steps + step),
            )
            # A path seldom strays far in a few steps, and each step's scores would miss the cache.
            for i in range(-_PREFETCHED_STATES, _PREFETCHED_STATES + 1, _STATES_PER_LINE):
                prefetch(at(step_scores, state + i - _PREFETCHED_STEPS * states))
            if state < 0:
                state = best_state(step_scores, states, 0.0).state
            else:
                state = predecessor(moves, kind, step_scores, state, best_jump(moves, kind, step_scores))
            path[item, step] = state
