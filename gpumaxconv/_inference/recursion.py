"""The Viterbi recursion over a stretch of steps, and how long a stretch fits in memory."""

import math
from typing import NamedTuple

from gpumaxconv._backends.protocol import Backend
from gpumaxconv._backends.trellis import make_moves
from gpumaxconv._engine import execute
from gpumaxconv._frame import Frame, make_frame
from gpumaxconv._inference.model import Model
from gpumaxconv._job import internal_job
from gpumaxconv._options import Method
from gpumaxconv._problem import Goal
from gpumaxconv._progress import progress
from gpumaxconv._scale.memory import budget, too_little
from gpumaxconv._types import Array, Shape

# The most scores in a stretch. It bounds the time between two looks at Ctrl-C.
_LONGEST_STRETCH = 1 << 25
_NARROW_MOVES = 128


def step_frame(items: int, grid: Shape, kernel: Shape) -> Frame:
    return make_frame((items, *grid), (1, *kernel), "same", tuple(range(1, len(grid) + 1)))


class Recursion:
    """In one direction of time. The transition's moves point that way."""

    def __init__(self, log_transition: Array, grid: Shape, method: Method, backend: Backend) -> None:
        self._grid, self._method, self._backend = grid, method, backend
        self._kernel = backend.xp.ascontiguousarray(backend.take(log_transition))[None]
        self.moves = make_moves(log_transition, grid).on(backend.xp)
        pairs = math.prod(grid) * len(self.moves.weights)
        self._in_kernel = isinstance(method, str) and pairs <= backend.costs.trellis_pairs
        self.is_narrow = self._in_kernel and len(self.moves.weights) <= _NARROW_MOVES

    def run(self, scores: Array, carry: Array, keep_messages: bool = False, is_last: bool = False) -> None:
        """As in _backends/trellis.py. After the last stretch, `carry` is undefined."""
        if self._in_kernel:
            self._backend.advance(self.moves, scores, carry, keep_messages, prune=self._method != "direct")
            return
        items, steps, _ = scores.shape
        frame, goal = step_frame(items, self._grid, self._kernel.shape[1:]), Goal(plus=True, may_wait=False)
        with progress(steps, "viterbi") as advance:
            for step in range(steps):
                total = carry + scores[:, step]
                scores[:, step] = carry if keep_messages else total
                if not (is_last and step == steps - 1):
                    job = internal_job(total.reshape(frame.a_shape), self._kernel, frame, goal, self._method)
                    carry[...] = self._backend.take(execute(job, self._backend).values).reshape(items, -1)
                advance(1)


class Stretches(NamedTuple):
    groups: list[slice]  # Of batch items.
    steps: list[slice]
    keep: bool  # Whether all of a group's scores fit at once, or only each stretch's first message.


def _cut(length: int, step: int) -> list[slice]:
    return [slice(first, min(first + step, length)) for first in range(0, length, step)]


def plan_stretches(model: Model, backend: Backend, reserved: int = 0) -> Stretches:
    steps, items, row = model.steps, model.items, 8 * model.states
    spare = 16  # Rows for the messages, the padded line of states and the moves.
    longest = min(steps, max(1, _LONGEST_STRETCH // model.states))
    # A stretch may exist three times over while it is converted to logarithms.
    rows = budget(backend, items * row * (steps + 2 * longest + spare), reserved) // row
    if steps + 2 * longest + spare <= rows:
        group = min(rows // (steps + 2 * longest + spare), max(1, _LONGEST_STRETCH * 8 // (row * longest)))
        return Stretches(_cut(items, group), _cut(steps, longest), keep=True)
    length = max(1, round(math.sqrt(steps / 3)))
    least = 3 * length + math.ceil(steps / length) + spare
    if least > rows:
        raise too_little(least * row, budget(backend, least * row, reserved))
    group = min(items, rows // least)
    length = min(longest, length + (rows // group - least) // 3)
    return Stretches(_cut(items, group), _cut(steps, length), keep=False)
