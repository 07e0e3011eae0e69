"""The recursion of a hidden Markov model in plain NumPy. See ../tables/trellis.py."""

import numpy as np

from gpumaxconv._backends.tables.survivors import DEAD, OVERFLOWN, UNKNOWN, Arrivals, Steps
from gpumaxconv._backends.tables.trellis import Chunk, Moves, Prepared
from gpumaxconv._core.logarithms import log_sum
from gpumaxconv._core.types import Array


def logarithms(values: Array, out: Array) -> None:
    with np.errstate(divide="ignore"):
        np.log(values, out=out, dtype=np.float64)


def prepare_moves(moves: Moves, prune: bool, sums: bool) -> Prepared:
    return Prepared(moves)


def _kinds(chunk: Chunk) -> Array:
    return np.broadcast_to(0, chunk.scores.shape[:2]) if chunk.kinds is None else chunk.kinds


def advance(prepared: Prepared, chunk: Chunk, carry: Array, keep_messages: bool) -> None:
    moves, kinds, sums = prepared.moves, _kinds(chunk), chunk.log_sums is not None
    sources = moves.states[moves.positions - moves.offsets[:, None]]
    line = np.full(carry.shape[1] + 1, -np.inf)  # A move from off the grid finds the last entry.
    total = line[:-1]
    for item, (first, stop) in enumerate(chunk.spans.tolist()):
        for step in range(first, stop):
            row, kind = chunk.scores[item, step], kinds[item, step]
            np.add(carry[item], row, out=total)
            top = log_sum(total, 0) if sums else total.max() if len(moves.floors) else 0.0
            if sums:
                chunk.log_sums[item, step] = top
                total -= top if top > -np.inf else 0.0
                top = 0.0 if top > -np.inf else top
            row[...] = carry[item] if keep_messages else total
            terms = line[sources] + moves.weights[kind, :, None]
            message = log_sum(terms, 0) if sums and len(terms) else terms.max(axis=0, initial=-np.inf)
            if len(moves.floors):
                message = (np.logaddexp if sums else np.maximum)(message, top + moves.floors[kind])
            carry[item] = message


def _predecessors(moves: Moves, kind: int, row: Array, states: Array) -> Array:
    """The lowest wins a tie."""
    sources = moves.states[moves.positions[states] - moves.offsets[:, None]]
    scores = np.where(sources < 0, -np.inf, row[sources] + moves.weights[kind, :, None])
    if len(moves.floors):
        jumps = row + moves.floors[kind]
        sources = np.vstack([sources, np.full(len(states), jumps.argmax())])
        scores = np.vstack([scores, np.full(len(states), jumps.max())])
    is_best = (scores == scores.max(axis=0, initial=-np.inf)) & (sources >= 0)
    return sources.min(axis=0, where=is_best, initial=len(row) - 1)


def backtrack(prepared: Prepared, chunk: Chunk, path: Array, following: Array) -> None:
    kinds = _kinds(chunk)
    for item, state in enumerate(following[:, None]):
        for step in reversed(range(*chunk.spans[item])):
            row = chunk.scores[item, step]
            is_last = state[0] < 0
            state = (
                row.argmax()[None]
                if is_last
                else _predecessors(prepared.moves, kinds[item, step], row, state)
            )
            path[item, step] = state[0]


def _sources_of(moves: Moves, steps: Steps, row: int, states: Array) -> Array:
    unknown = states[steps.sources[row, states] == UNKNOWN]
    if len(unknown):
        steps.sources[row, unknown] = _predecessors(moves, 0, steps.scores[row - 1], unknown)
    return steps.sources[row, states]


def _decide(moves: Moves, steps: Steps, states: Array, last: int, first: int) -> None:
    """From one state at the last row, back to the first."""
    for row in range(last, first, -1):
        steps.path[row], states = states[0], _sources_of(moves, steps, row, states)
    steps.path[first] = states[0]


def trace_survivors(moves: Moves, steps: Steps, arrivals: Arrivals) -> int:
    messages, likelihoods, log_totals, _, first, start, lag = arrivals
    if not len(messages):
        messages = steps.scores[start - 1 : start].copy()
        advance(Prepared(moves), Chunk(np.zeros_like(messages)[None], np.array([[0, 1]])), messages, False)
    stop, endings = start + len(messages), messages + likelihoods
    new, tops = slice(start, stop), endings.max(axis=1)
    steps.scores[new], steps.sources[new] = messages + (likelihoods - log_totals), UNKNOWN
    steps.survivors[new], steps.best_scores[new] = 0, tops
    is_sound = (tops < np.inf) & (steps.scores[new].max(axis=1) < np.inf)
    steps.best[new] = np.where(is_sound, np.where(tops > -np.inf, endings.argmax(axis=1), DEAD), OVERFLOWN)
    if steps.best[new].min() < 0:
        return -1
    for row in range(first, stop - lag):
        _decide(moves, steps, steps.best[row + lag][None], row + lag, row)
    first, states = max(first, stop - lag), np.flatnonzero(steps.scores[stop - 1] > -np.inf)
    for row in range(stop - 1, first - 1, -1):
        if len(states) == 1:
            _decide(moves, steps, states, row, first)
            return row + 1
        if len(states) == steps.survivors[row] or row == first:
            break
        steps.survivors[row] = len(states)
        states = np.unique(_sources_of(moves, steps, row, states))
    return first
