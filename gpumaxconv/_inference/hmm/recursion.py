"""The Viterbi recursion over a chunk of steps, and how long a chunk fits in memory."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpumaxconv._backends.protocol import Backend
from gpumaxconv._backends.tables.trellis import Chunk, make_moves
from gpumaxconv._core.budget import users_budget
from gpumaxconv._core.frame import Frame, make_frame
from gpumaxconv._core.options import Method
from gpumaxconv._core.problem import Objective, Problem, internal_call
from gpumaxconv._core.progress import progress
from gpumaxconv._core.stored import Stored
from gpumaxconv._core.types import Array, Shape
from gpumaxconv._engine.memory import too_little, usable
from gpumaxconv._engine.planner import Plan, make_plan
from gpumaxconv._engine.run import follow
from gpumaxconv._inference.hmm.model import Model
from gpumaxconv._methods.pnorm.power_sums import KeptSpectra

# The most scores in a chunk. It bounds the time between two looks at Ctrl-C.
_LONGEST_CHUNK = 1 << 25
_CHUNK_COPIES = 3  # Of a chunk, while it is converted to logarithms.
_STORED_COPIES = 2  # More, if it is read from a store.
_SPARE_ROWS = 16  # For the messages, the padded line of states and the moves.
_STEP_BYTES = 8  # For a step's state on the path, or its symbol.
_OVERHEAD_BYTES = 1 << 18
_CHECKPOINT_BYTES = 300  # Python's own objects.


@lru_cache(maxsize=16)
def step_frame(items: int, grid: Shape, kernel: Shape) -> Frame:
    return make_frame((items, *grid), (1, *kernel), "same", tuple(range(1, len(grid) + 1)))


class Recursion:
    """In one direction of time. The transition's moves point that way."""

    def __init__(self, log_transition: Array, grid: Shape, method: Method, backend: Backend) -> None:
        self._grid, self._method, self._backend = grid, method, backend
        self._kernel = backend.xp.ascontiguousarray(backend.take(log_transition))[None]
        moves = make_moves(log_transition, grid)
        self.moves = backend.prepare_moves(moves, prune=method != "direct")
        pairs = math.prod(grid) * len(moves.weights)
        self.in_kernel = isinstance(method, str) and pairs <= backend.costs.trellis_pairs
        self._budget = users_budget()
        self._spectra = KeptSpectra() if self._budget.limit is None else None
        self._planned: tuple[Frame, Plan] | None = None

    def _step(self, scores: Array) -> Array:
        """Each row's message. An approximation's plan does not depend on the scores, so it is kept."""
        backend, frame = self._backend, step_frame(len(scores), self._grid, self._kernel.shape[1:])
        objective = Objective(plus=True, may_wait=backend.costs.wait == 0)
        problem = Problem(scores.reshape(frame.a_shape), self._kernel, frame, objective)
        call = internal_call(problem, self._budget, self._method)._replace(kept=self._spectra)
        if isinstance(self._method, str) or self._planned is None or self._planned[0] != frame:
            self._planned = frame, make_plan(call, backend)
        return backend.take(follow(call, backend, self._planned[1]).values).reshape(len(scores), -1)

    def run(
        self, scores: Array, spans: Array, carry: Array, keep_messages: bool = False, is_last: bool = False
    ) -> None:
        """As in tables/trellis.py, with `spans` on the host. The last chunk spoils `carry`."""
        backend, xp = self._backend, self._backend.xp
        if self.in_kernel:
            backend.advance(self.moves, Chunk(scores, xp.asarray(spans)), carry, keep_messages)
            return
        first, stop = int(spans[:, 0].min()), int(spans[:, 1].max())
        rows, whole_batch = slice(None), (spans == [first, stop]).all()
        with progress(stop - first, "viterbi") as advance:
            for step in range(first, stop):
                if not whole_batch:
                    rows = xp.asarray(np.flatnonzero((spans[:, 0] <= step) & (step < spans[:, 1])))
                total = carry[rows] + scores[rows, step]
                scores[rows, step] = carry[rows] if keep_messages else total
                if len(total) and not (is_last and step == scores.shape[1] - 1):
                    carry[rows] = self._step(total)
                advance(1)


class Chunks(NamedTuple):
    groups: list[slice]  # Of batch items.
    steps: list[slice]
    keep: bool  # Whether all of a group's scores fit at once, or only each chunk's first message.


def _cut(length: int, step: int) -> list[slice]:
    return [slice(first, min(first + step, length)) for first in range(0, length, step)]


def plan_chunks(model: Model, backend: Backend, reserved: int = 0) -> Chunks:
    """A batch is cut along time before it is cut into fewer items than keep the back end busy.

    Memory is counted in *rows*, each of one item's scores at one step.
    """
    steps, states = model.steps, model.states
    row_bytes = 8 * states + _STEP_BYTES
    items = min(model.items, max(backend.costs.sequences, _LONGEST_CHUNK // (steps * states)))
    longest = min(steps, max(1, _LONGEST_CHUNK // (items * states)))
    rows_to_keep = steps + (_CHUNK_COPIES - 1) * longest + _SPARE_ROWS + steps // longest
    budget = users_budget()
    allowed = usable(budget, backend, items * row_bytes * rows_to_keep + _OVERHEAD_BYTES, reserved)
    overhead = _OVERHEAD_BYTES if allowed >= _OVERHEAD_BYTES * 4 else 0  # A tiny budget cannot cover it.
    rows = (allowed - overhead) // row_bytes
    if isinstance(source := model.sequences.source, Stored):
        rows = max(rows - source.read_bytes // row_bytes, rows // 2)
        rows = rows * _CHUNK_COPIES // (_CHUNK_COPIES + _STORED_COPIES)

    def rows_with_checkpoints(length: int) -> int:
        checkpoint_rows = 1 + _CHECKPOINT_BYTES / row_bytes
        return _CHUNK_COPIES * length + math.ceil(checkpoint_rows * steps / length) + _SPARE_ROWS

    length = max(1, round(math.sqrt(steps * (1 + _CHECKPOINT_BYTES / row_bytes) / _CHUNK_COPIES)))
    length = min(length, steps)
    least = rows_with_checkpoints(length)
    # Checkpoints double the work, which a device repays by running more than twice as many items at once.
    is_starved = backend.costs.wait > 0 and 2 * (rows // rows_to_keep) < min(items, rows // least)
    if rows_to_keep <= rows and not is_starved:
        return Chunks(_cut(model.items, min(items, rows // rows_to_keep)), _cut(steps, longest), keep=True)
    if least > rows:
        needed = min(least, rows_to_keep) * row_bytes
        raise too_little(needed, usable(budget, backend, needed, reserved), budget)
    group = min(items, rows // least)
    length = min(max(longest, length), length + (rows // group - least) // _CHUNK_COPIES)
    return Chunks(_cut(model.items, group), _cut(steps, length), keep=False)
