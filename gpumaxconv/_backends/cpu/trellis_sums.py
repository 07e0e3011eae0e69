"""The recursion that adds, with its time loop inside the kernel. See ../tables/trellis.py."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.cpu.jit import deferred_kernel, helper
from gpumaxconv._backends.cpu.primitives import (
    LANES,
    at,
    exponential,
    load_run,
    logarithm,
    maximum,
    minimum,
    prefetch,
    store,
    to_bits,
    where,
)
from gpumaxconv._backends.cpu.sums_kernel import (
    WINDOW,
    Scaled,
    scale_pieces,
    scale_windows,
    sum_run,
    total_of_windows,
)
from gpumaxconv._backends.cpu.trellis_kernel import (
    Item,
    add_messages,
    copy_ghosts,
    greatest_of,
    kind_at,
    of_kind,
)
from gpumaxconv._backends.tables.sums import RUN, Pieces, make_pieces, whole_runs
from gpumaxconv._backends.tables.trellis import MARGIN, Moves
from gpumaxconv._core.types import Array


class Sums(NamedTuple):
    """The moves as `sum_run` takes them, on a signal that starts at the line's MARGIN."""

    weights: Array  # [kind, move], last first.
    pieces: Pieces
    is_state: Array  # From the first state on.
    windows: int


def make_sums(moves: Moves) -> Sums:
    offsets = (moves.positions[0] - MARGIN - moves.offsets)[::-1]
    is_state = np.zeros(whole_runs(int(moves.positions[-1] - moves.positions[0]) + 1), np.uint8)
    is_state[moves.positions - moves.positions[0]] = 1
    # They hold every state, even one that no move leaves from.
    windows = (len(is_state) + int(offsets.max(initial=moves.positions[0] - MARGIN))) // RUN
    return Sums(moves.weights[:, ::-1].copy(), make_pieces(offsets), is_state, windows)


def make_scratch(moves: Moves, sums: Sums) -> tuple[Scaled, Scaled]:
    """The line of states, and the weights, whose logarithms' place holds the messages."""
    line = Scaled(
        np.full(len(moves.states), -np.inf), np.empty(sums.windows * WINDOW), np.empty(sums.windows)
    )
    sizes = len(moves.states), whole_runs(len(moves.offsets)), len(sums.pieces.offsets)
    return line, Scaled(*map(np.empty, sizes))


@helper
def _subtract_top(moves: Moves, length: int, line: Any) -> float:
    """Returns it. Of so many whole runs' positions from the first state. Ghosts become gaps."""
    for number in range(len(moves.ghosts)):
        line[at(moves.ghosts, number)[0]] = -np.inf
    scores = at(line, at(moves.positions, 0)[0])
    top = greatest_of(scores, length)
    for first in range(0, length if top > -np.inf else 0, RUN):
        store(scores, first, LANES, load_run(scores, first, LANES) - top)
    return top


@helper
def _with_floor(messages: Any, floor: float) -> Any:
    high, low = maximum(messages, floor), minimum(messages, floor)
    return where(low > -np.inf, high + logarithm(exponential(low - high) + 1.0), high)


@deferred_kernel
def sum_item(
    item: Item, log_sums: Array, moves: Moves, sums: Sums, scratch: tuple[Scaled, Scaled], stop: Array
) -> None:
    (steps, states), positions = item.scores.shape, at(moves.positions, 0)
    line, messages = at(scratch[0].logs, 0), at(scratch[1].logs, 0)
    signal = Scaled(at(line, MARGIN), at(scratch[0].mantissas, 0), at(scratch[0].tops, 0))
    for state in range(states):
        messages[positions[state]] = item.carry[state]

    for step in range(steps):
        if stop[0]:
            return
        kind, step_scores = kind_at(item.kinds, step), at(item.scores, step * states)
        add_messages(moves, step_scores, messages, line, item.keep_messages)
        top = _subtract_top(moves, len(sums.is_state), line)
        scale_windows(signal, sums.windows)
        log_sum = math.log(total_of_windows(signal, sums.windows)) if top > -np.inf else 0.0
        log_sums[step] = top + log_sum
        for state in range(0, 0 if item.keep_messages else states, moves.row_length):
            row, normalised = at(line, positions[state]), at(step_scores, state)
            for column in range(moves.row_length):
                normalised[column] = row[column] - log_sum
        if len(moves.ghosts):
            copy_ghosts(moves, line)
            scale_windows(signal, sums.windows)
        weights = Scaled(of_kind(sums.weights, kind), at(scratch[1].mantissas, 0), at(scratch[1].tops, 0))
        if step == 0 or item.kinds.size:
            scale_pieces(weights, sums.pieces)
        for run in range(len(sums.is_state) // RUN):
            prefetch(at(step_scores, states + run * RUN))
            is_state = load_run(sums.is_state, run * RUN, LANES) > 0
            if to_bits(is_state):
                found = sum_run(signal, weights, sums.pieces, run, is_state) - log_sum
                if len(moves.floors) and log_sums[step] > -np.inf:
                    found = _with_floor(found, at(moves.floors, kind)[0])
                store(messages, positions[0] + run * RUN, LANES, found)

    for state in range(states):
        item.carry[state] = messages[positions[state]]
