"""The undecided steps of a sequence that is decoded as it arrives. All of it is on the host.

The *survivors* at a step are the states that some possible state of the newest step descends from.
`trace_survivors` appends new steps, and decides those that are older than the lag or have one survivor.
To trace a lone step is to find all its sources, which gives its messages too. So it may come without them.
"""

from typing import NamedTuple

import numpy as np

from gpumaxconv._backends.tables.trellis import Moves
from gpumaxconv._core.types import Array

UNKNOWN, NO_LAG = -1, 1 << 62
DEAD, OVERFLOWN = -1, -2  # In the place of a step's best state.


class Steps(NamedTuple):
    """A row for each step, with room for more."""

    scores: Array  # [step, state], normalised for the move that follows.
    sources: Array  # [step, state]: the best predecessor, once it has been needed.
    survivors: Array  # Their number, when they were last traced.
    best: Array  # The best state, had the sequence ended there.
    best_scores: Array
    path: Array  # The decided states.
    scratch: Array  # [2, state]. Its second row is all 0 between uses.

    @classmethod
    def blank(cls, steps: int, states: int) -> "Steps":
        survivors, best, path = np.zeros((3, steps), np.int64)
        rows = np.empty((steps, states)), np.empty((steps, states), np.int32)
        return cls(*rows, survivors, best, np.empty(steps), path, np.zeros((2, states), np.int32))

    def moved(self, first: int, stop: int, room: int) -> "Steps":
        """New arrays that begin with these steps."""
        new = Steps.blank(room, self.scores.shape[1])
        for target, source in zip(new[:-1], self[:-1], strict=True):
            target[: stop - first] = source[first:stop]
        return new


def scratch_lines(moves: Moves) -> Array:
    """A line of scores, one of the states' numbers, one for their predecessors and one for their messages."""
    scores = np.full(len(moves.states), -np.inf)
    return np.stack([scores, moves.states, moves.states, scores])


class Arrivals(NamedTuple):
    messages: Array  # [step, state], or empty.
    likelihoods: Array
    log_totals: Array  # [state]
    lines: Array  # From `scratch_lines`.
    first: int  # The first undecided row,
    row: int  # and the row for the first of these steps.
    lag: int
