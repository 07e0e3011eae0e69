"""Deciding steps as they arrive. See ../tables/survivors.py."""

from typing import Any

import numpy as np

from gpumaxconv._backends.cpu.jit import deferred_kernel, helper
from gpumaxconv._backends.cpu.primitives import (
    LANES,
    at,
    copy,
    filled_like,
    larger,
    load_run,
    maximum,
    minimum,
    store,
    where,
)
from gpumaxconv._backends.cpu.trellis_kernel import Choice, best_jump, best_state, copy_ghosts, predecessor
from gpumaxconv._backends.tables.sums import RUN
from gpumaxconv._backends.tables.survivors import DEAD, OVERFLOWN, UNKNOWN, Arrivals, Steps
from gpumaxconv._backends.tables.trellis import Moves
from gpumaxconv._core.types import Array

_FEW_SURVIVORS = 8  # With fewer than one state in so many, their predecessors are found one by one.


@helper
def _append(moves: Moves, steps: Steps, arrivals: Arrivals, step: int) -> bool:
    """Returns whether some state is possible, and none has overflowed."""
    states, row, totals = steps.scores.shape[1], arrivals.row + step, at(arrivals.log_totals, 0)
    messages, seen = at(arrivals.messages, step * states), at(arrivals.likelihoods, step * states)
    scores, sources = at(steps.scores, row * states), at(steps.sources, row * states)
    if len(arrivals.messages):
        for state in range(states):
            sources[state] = UNKNOWN
    else:
        before = at(scores, -states)
        _find_all_sources(moves, before, best_jump(moves, 0, before), arrivals.lines, sources)
        messages = at(arrivals.lines, 3 * arrivals.lines.shape[1])
        for state in range(states):
            messages[state] = messages[moves.positions[state]]
    overflows = 0  # An overflow that meets a forbidden state leaves NaN, which no maximum would show.
    for state in range(states):
        scores[state] = messages[state] + seen[state]
        overflows += not scores[state] < np.inf
    score, best = best_state(scores, states, 0.0)
    for state in range(states):
        scores[state] = messages[state] + (seen[state] - totals[state])
        overflows += not scores[state] < np.inf
    steps.survivors[row], steps.best_scores[row] = 0, score
    steps.best[row] = OVERFLOWN if overflows else DEAD if score == -np.inf else best
    return steps.best[row] >= 0


@helper
def _decide(moves: Moves, steps: Steps, state: int, last: int, first: int) -> None:
    """From a state at the last row, back to the first."""
    states = steps.scores.shape[1]
    for row in range(last, first, -1):
        steps.path[row] = state
        sources, before = at(steps.sources, row * states), at(steps.scores, (row - 1) * states)
        if sources[state] == UNKNOWN:
            sources[state] = predecessor(moves, 0, before, state, best_jump(moves, 0, before))
        state = sources[state] + 0  # Which widens it.
    steps.path[first] = state


@helper
def _find_all_sources(moves: Moves, before: Any, jump: Choice, lines: Array, sources: Any) -> None:
    """As `predecessor`, for every state."""
    line, numbers = at(lines, 0), at(lines, lines.shape[1])
    found, messages = at(lines, 2 * lines.shape[1]), at(lines, 3 * lines.shape[1])
    positions, offsets, weights = at(moves.positions, 0), at(moves.offsets, 0), at(moves.weights, 0)
    for state in range(0, len(moves.positions), moves.row_length):
        copy(at(line, positions[state]), at(before, state), moves.row_length)
    copy_ghosts(moves, line)
    for position in range(positions[0], positions[len(moves.positions) - 1] + 1, RUN):
        best = filled_like(load_run(line, position, LANES), jump.score)
        for move in range(len(moves.offsets)):
            best = maximum(best, weights[move] + load_run(line, position - offsets[move], LANES))
        lowest = where(best == jump.score, filled_like(best, jump.state), np.inf)
        for move in range(len(moves.offsets)):
            wins = weights[move] + load_run(line, position - offsets[move], LANES) == best
            lowest = minimum(lowest, where(wins, load_run(numbers, position - offsets[move], LANES), np.inf))
        store(found, position, LANES, lowest)
        store(messages, position, LANES, best)
    for state in range(len(moves.positions)):
        sources[state] = found[positions[state]]


@helper
def _step_back(moves: Moves, steps: Steps, lines: Array, row: int, count: int) -> int:
    """Replace this many survivors, in the scratch, with their predecessors. Returns the number of those."""
    states, found = steps.scores.shape[1], 0
    survivors, is_found = at(steps.scratch, 0), at(steps.scratch, states)
    sources, before = at(steps.sources, row * states), at(steps.scores, (row - 1) * states)
    jump = best_jump(moves, 0, before)
    if count * _FEW_SURVIVORS > states and sources[survivors[0]] == UNKNOWN:
        _find_all_sources(moves, before, jump, lines, sources)
    for number in range(count):
        state = np.int64(survivors[number])
        if sources[state] == UNKNOWN:
            sources[state] = predecessor(moves, 0, before, state, jump)
        survivors[found] = source = sources[state]
        found += 1 - is_found[source]
        is_found[source] = 1
    for number in range(found):
        is_found[survivors[number]] = 0
    return found


@deferred_kernel
def _trace(undecided: Array, moves: Moves, steps: Steps, arrivals: Arrivals) -> bool:
    states, stop = steps.scores.shape[1], arrivals.row + len(arrivals.likelihoods)
    for step in range(len(arrivals.likelihoods)):
        if not _append(moves, steps, arrivals, step):
            return False
    undecided[0] = first = larger(arrivals.first, stop - arrivals.lag)
    for row in range(arrivals.first, first):
        _decide(moves, steps, steps.best[row + arrivals.lag], row + arrivals.lag, row)
    survivors, newest, count = at(steps.scratch, 0), at(steps.scores, (stop - 1) * states), 0
    for state in range(states):
        survivors[count] = state
        count += newest[state] > -np.inf
    for row in range(stop - 1, first - 1, -1):
        if count == 1:
            _decide(moves, steps, np.int64(survivors[0]), row, first)
            undecided[0] = row + 1
        # Survivors only die out, so with as many as before, nothing further back has changed.
        if count == 1 or count == steps.survivors[row] or row == first:
            break
        steps.survivors[row] = count
        count = _step_back(moves, steps, arrivals.lines, row, count)
    return True


def trace_survivors(moves: Moves, steps: Steps, arrivals: Arrivals) -> int:
    undecided = np.empty(1, np.int64)
    return undecided.item() if _trace(undecided, moves, steps, arrivals) else -1
