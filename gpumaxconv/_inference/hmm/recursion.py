"""The recursion over a chunk of steps, and how long a chunk fits in memory."""

import math
from typing import NamedTuple

import numpy as np

from gpumaxconv._backends.protocol import Backend
from gpumaxconv._backends.tables.sums import RUN
from gpumaxconv._backends.tables.trellis import Band, Chunk, make_moves
from gpumaxconv._core.arrays import reduce
from gpumaxconv._core.budget import users_budget
from gpumaxconv._core.forks import cached_property
from gpumaxconv._core.frame import Frame
from gpumaxconv._core.options import Method
from gpumaxconv._core.problem import Objective, Problem, internal_call
from gpumaxconv._core.progress import progress
from gpumaxconv._core.stored import Stored
from gpumaxconv._core.types import Array
from gpumaxconv._engine.memory import too_little, usable
from gpumaxconv._engine.planner import Plan, make_plan
from gpumaxconv._engine.run import follow
from gpumaxconv._inference.hmm.model import Model
from gpumaxconv._inference.hmm.sequences import within
from gpumaxconv._inference.hmm.transition import in_two_stages
from gpumaxconv._methods.pnorm.power_sums import KeptSpectra
from gpumaxconv._methods.sums.items import stacked_frame

# The most scores in a chunk. It bounds the time between two looks at Ctrl-C.
_LONGEST_CHUNK = 1 << 25
_CHUNK_COPIES = 3  # Of a chunk, while it is converted to logarithms.
_STORED_COPIES = 2  # More, if it is read from a store.
_SPARE_ROWS = 16  # For the messages, the padded line of states and the moves.
_STEP_BYTES = 8  # For a step's state on the path, or its symbol.
_FURTHER_STEP_BYTES = 16  # For its kind of move and its sum, where there are any.
_STEP_TOLERANCE = 4e-10  # Normalising may double it.
_OVERHEAD_BYTES = 1 << 18
_CHECKPOINT_BYTES = 300  # Python's own objects.


def normalise(logs: Array, backend: Backend) -> Array:
    """Take the logarithm of its sum out of each row of a C-order matrix, and return those."""
    tops = reduce("max", logs, 1)
    logs -= backend.xp.where(tops > -math.inf, tops, 0.0)[:, None]
    # The square of the roots' norm is the sum, which a row of -inf leaves tiny but not 0.
    log_sums = 2 * backend.xp.log(backend.powers(logs, 0.5)[1])
    logs -= log_sums[:, None]
    return tops + log_sums


class Recursion:
    """In one direction of time. The band's moves point that way."""

    def __init__(self, band: Band, method: Method, backend: Backend, sums: bool = False) -> None:
        self._budget = users_budget()
        stages = in_two_stages(band) if sums and self._budget.limit is None else None
        self._has_stages, band = stages is not None, stages or band
        self._band, self._method, self._backend, self._sums = band, method, backend, sums
        # A run of sums is quickest within one row, which long rows can afford.
        moves = make_moves(band, RUN if sums and band.grid[-1] >= 3 * RUN else 1)
        pairs = math.prod(band.grid) * len(moves.offsets)
        self.in_kernel = isinstance(method, str) and pairs <= backend.costs.trellis_pairs
        self.moves = backend.prepare_moves(moves, method != "direct" and self.in_kernel, sums)
        self._spectra = KeptSpectra() if self._budget.limit is None and len(band.weights) == 1 else None
        self._planned: tuple[Frame, Plan] | None = None

    @cached_property
    def _tables(self) -> tuple[Array, Array, Array]:
        """The weights, the floors and the states with their ghosts, on the back end."""
        band, take = self._band, self._backend.take
        return take(np.ascontiguousarray(band.weights)), take(band.floors), take(band.states_with_ghosts())

    def _convolve(self, signal: Array, weights: Array) -> Array:
        """An approximation's plan does not depend on the scores, so it is kept."""
        backend, band = self._backend, self._band
        start = tuple((band.reach * np.add(band.wraps, 1)).tolist())
        frame = stacked_frame(signal.shape, weights.shape, start, band.grid)
        objective = Objective(plus=True, may_wait=backend.costs.wait == 0)
        if self._sums:
            objective = Objective(plus=True, atol=_STEP_TOLERANCE, sums=True)
        call = internal_call(Problem(signal, weights, frame, objective), self._budget, self._method)
        call = call._replace(kept=self._spectra)
        if isinstance(self._method, str) or self._planned is None or self._planned[0] != frame:
            self._planned = frame, make_plan(call, backend)
        return backend.take(follow(call, backend, self._planned[1]).values).reshape(len(signal), -1)

    def _messages(self, scores: Array, kinds: Array | None) -> Array:
        """From [item, state], which a sum has normalised. `kinds` are on the back end."""
        xp, band, (weights, floors, extended) = self._backend.xp, self._band, self._tables
        weights, floors = (
            table[:1] if kinds is None or not len(table) else table.take(kinds, axis=0)
            for table in (weights, floors)
        )
        signal = scores.take(extended, axis=1) if any(band.wraps) else scores.reshape(-1, *band.grid)
        messages = self._convolve(signal, weights)
        if not len(floors):
            return messages
        tops = reduce("max", scores, 1)
        if self._sums:
            return xp.logaddexp(messages, xp.where(tops > -math.inf, floors, tops)[:, None])
        return xp.maximum(messages, (tops + floors)[:, None])

    def run(self, chunk: Chunk, carry: Array, keep_messages: bool = False, is_last: bool = False) -> None:
        """As in tables/trellis.py. The last chunk spoils `carry`."""
        if self._has_stages:
            self._run_stages(chunk, carry, keep_messages)
        elif self.in_kernel:
            self._backend.advance(self.moves, chunk, carry, keep_messages)
        else:
            self._step_by_step(chunk, carry, keep_messages, is_last)

    def _run_stages(self, chunk: Chunk, carry: Array, keep_messages: bool) -> None:
        """The second stage is a further step, at which nothing is observed."""
        xp, (items, steps, states) = self._backend.xp, chunk.scores.shape
        scores, log_sums = (
            xp.zeros((items, 2 * steps, states), "float64"),
            xp.zeros((items, 2 * steps), "float64"),
        )
        scores[:, ::2] = chunk.scores
        kinds = np.zeros((items, steps), np.int64) if chunk.kinds is None else chunk.kinds
        staged = Chunk(scores, 2 * chunk.spans, (2 * kinds[..., None] + [0, 1]).reshape(items, -1), log_sums)
        if self.in_kernel:
            self._backend.advance(self.moves, staged, carry, keep_messages)
        else:
            self._step_by_step(staged, carry, keep_messages, False)
        # What the second stage has taken out belongs to the next step.
        chunk.scores[...], chunk.log_sums[...] = scores[:, ::2], log_sums[:, ::2]
        is_followed = within(chunk.spans[:, 1] - 1, slice(0, steps - 1), xp)
        chunk.log_sums[:, 1:] += xp.where(is_followed, log_sums[:, 1:-1:2], 0.0)
        carry += log_sums[:, -1:]

    def _step_by_step(self, chunk: Chunk, carry: Array, keep_messages: bool, is_last: bool) -> None:
        (scores, spans, _, log_sums), xp = chunk, self._backend.xp
        kinds = None if chunk.kinds is None else self._backend.take(chunk.kinds)
        first, stop = int(spans[:, 0].min()), int(spans[:, 1].max())
        rows, whole_batch = slice(None), (spans == [first, stop]).all()
        with progress(stop - first, "viterbi") as advance:
            for step in range(first, stop):
                if not whole_batch:
                    rows = xp.asarray(np.flatnonzero((spans[:, 0] <= step) & (step < spans[:, 1])))
                total = carry[rows] + scores[rows, step]
                if log_sums is not None and len(total):
                    log_sums[rows, step] = normalise(total, self._backend)
                scores[rows, step] = carry[rows] if keep_messages else total
                if len(total) and not (is_last and step == scores.shape[1] - 1):
                    carry[rows] = self._messages(total, None if kinds is None else kinds[rows, step])
                advance(1)


class Chunks(NamedTuple):
    groups: list[slice]  # Of batch items.
    steps: list[slice]
    keep: bool  # Whether all of a group's scores fit at once, or only each chunk's first message.


def cut(length: int, step: int) -> list[slice]:
    return [slice(first, min(first + step, length)) for first in range(0, length, step)]


def plan_chunks(model: Model, backend: Backend, reserved: int = 0, sums: bool = False) -> Chunks:
    """A batch is cut along time before it is cut into fewer items than keep the back end busy.

    Memory is counted in *rows*, each of one item's scores at one step.
    """
    steps, states = model.steps, model.states
    row_bytes = 8 * states + _STEP_BYTES + (_FURTHER_STEP_BYTES if sums or model.kinds is not None else 0)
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
        return Chunks(cut(model.items, min(items, rows // rows_to_keep)), cut(steps, longest), keep=True)
    if least > rows:
        needed = min(least, rows_to_keep) * row_bytes
        raise too_little(needed, usable(budget, backend, needed, reserved), budget)
    group = min(items, rows // least)
    length = min(max(longest, length), length + (rows // group - least) // _CHUNK_COPIES)
    return Chunks(cut(model.items, group), cut(steps, length), keep=False)
