"""The forward pass over a model, a chunk of steps at a time, and the way back along the best path."""

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, TypeVar

import numpy as np

from gpumaxconv._backends.protocol import Backend
from gpumaxconv._backends.tables.trellis import Band, Chunk
from gpumaxconv._core.arrays import reduce, to_host
from gpumaxconv._core.frame import make_frame
from gpumaxconv._core.options import Method
from gpumaxconv._core.progress import progress
from gpumaxconv._core.types import Array
from gpumaxconv._engine.memory import untouched_bytes
from gpumaxconv._engine.placement import place, run_on
from gpumaxconv._inference.errors import InfeasibleError
from gpumaxconv._inference.hmm.model import Model
from gpumaxconv._inference.hmm.recursion import Chunks, Recursion, plan_chunks

T = TypeVar("T")

_MOST_RUNS, _LEAST_RUN = 32, 1 << 17  # Of a chunk's scores, for threads to share.
_SCORE_SECONDS = 3e-9  # Of taking one logarithm.
_STEP_TRANSFORMS, _TRANSFORM_PASSES = 20, 20  # Of an approximate step, and the overhead of each.


def _runs(steps: int, scores: int) -> list[slice]:
    """The first run is short, because nothing else can start until it is written."""
    count = min(scores // _LEAST_RUN, _MOST_RUNS)
    if count == 0:
        return [slice(0, steps)]
    ends = sorted({0, steps, *(steps * (4 * k + 1) // (4 * count + 1) for k in range(count))})
    return list(itertools.starmap(slice, itertools.pairwise(ends)))


def no_path(step: int, which: str = "") -> InfeasibleError:
    return InfeasibleError(
        f"no path is possible{which}: every state has probability 0 at step {step}; "
        "widen the transition, or give the likelihood or the prior a small floor"
    )


class Decoder:
    def __init__(
        self, model: Model, method: Method, backend: Backend, reserved: int = 0, sums: bool = False
    ) -> None:
        model = model.on(backend)
        self.model, self.backend, self.sums = model, backend, sums
        self.band = model.transitions.band(sums, takes_floor=isinstance(method, str))
        self.forward = Recursion(self.band, method, backend, sums)
        self.chunks: Chunks = plan_chunks(model, backend, reserved, sums)

    def progress(self) -> AbstractContextManager[Callable[[float], object]]:
        """Counts chunks. A single one shows its own progress."""
        count = len(self.chunks.groups) * len(self.chunks.steps)
        return progress(2 * count, "viterbi") if count > 1 else nullcontext(lambda _: None)

    def _unwritten_scores(self, group: slice, steps: slice) -> tuple[Array, list[slice], list[Any]]:
        """An array, runs of its steps, and the task that writes each run."""
        length = steps.stop - steps.start
        scores = self.backend.xp.empty((group.stop - group.start, length, self.model.states), "float64")
        runs = _runs(length, scores.size) if self.backend.costs.wait == 0 else [slice(0, length)]
        run_steps = [slice(steps.start + run.start, steps.start + run.stop) for run in runs]
        write = partial(self.model.write_scores, group, backend=self.backend)
        tasks = [partial(write, part, scores[:, run]) for part, run in zip(run_steps, runs, strict=True)]
        return scores, runs, tasks

    def spans(self, group: slice, steps: slice) -> Array:
        """On the host: the steps of this chunk that each item has."""
        spans = np.zeros((group.stop - group.start, 2), np.int64)
        np.maximum(np.minimum(self.model.lengths[group], steps.stop) - steps.start, 0, out=spans[:, 1])
        return spans

    def seen_scores(self, group: slice, steps: slice) -> Array:
        scores, _, tasks = self._unwritten_scores(group, steps)
        self.backend.concurrently(tasks, scores.size * _SCORE_SECONDS)
        return scores

    def chunk(self, scores: Array, group: slice, steps: slice) -> Chunk:
        log_sums = self.backend.xp.zeros(scores.shape[:2], "float64") if self.sums else None
        return Chunk(scores, self.spans(group, steps), self.model.kinds_of(group, steps), log_sums)

    def advance_chunk(self, group: slice, steps: slice, carry: Array) -> Chunk:
        chunk = self.chunk(self.seen_scores(group, steps), group, steps)
        self.forward.run(chunk, carry, is_last=steps.stop == self.model.steps)
        return chunk

    def advance(self, group: slice, steps: slice, carry: Array) -> Array:
        if not (self.forward.in_kernel and len(carry) == 1):
            return self.advance_chunk(group, steps, carry).scores
        # One sequence's recursion leaves the other cores idle, so they take the logarithms ahead of it.
        scores, runs, tasks = self._unwritten_scores(group, steps)
        for number in self.backend.ahead(tasks):
            run = runs[number]
            run_steps = slice(steps.start + run.start, steps.start + run.stop)
            self.forward.run(self.chunk(scores[:, run], group, run_steps), carry)
        return scores

    def first_messages(self, group: slice) -> Array:
        carry = self.backend.xp.empty((group.stop - group.start, self.model.states), "float64")
        carry[...] = self.backend.take(self.model.log_prior)
        return carry

    def _forward_pass(self, group: slice) -> Iterator[tuple[slice, Array, Array]]:
        carry = self.first_messages(group)
        for steps in self.chunks.steps:
            yield steps, carry.copy(), self.advance(group, steps, carry)

    def worst_ending(self, group: slice, steps: slice, scores: Array, so_far: Any) -> Any:
        """The least best score of the items that end in this chunk or before."""
        xp, lengths = self.backend.xp, self.model.lengths[group]
        ending = np.flatnonzero((steps.start < lengths) & (lengths <= steps.stop))
        if not len(ending):
            return so_far
        last = scores[xp.asarray(ending), xp.asarray(lengths[ending] - 1 - steps.start)]
        return xp.minimum(so_far, reduce("min", reduce("max", last, 1)))

    def forward_pass(self, group: slice) -> Iterator[tuple[slice, Array, Array]]:
        """Each chunk with its first message and its forward scores."""
        worst = math.inf
        for steps, message, scores in self._forward_pass(group):
            worst = self.worst_ending(group, steps, scores, worst)
            if steps.stop == self.model.steps and worst == -math.inf:
                raise self.dead_end(group)
            yield steps, message, scores

    def dead_end(self, group: slice) -> InfeasibleError:
        lengths = self.model.lengths[group]
        first_dead = np.full(len(lengths), self.model.steps)
        for steps, _, scores in self._forward_pass(group):
            is_dead = to_host(reduce("max", scores, 2)) == -math.inf
            dead_in_chunk = np.where(
                is_dead.any(axis=1), steps.start + is_dead.argmax(axis=1), self.model.steps
            )
            first_dead = np.minimum(first_dead, dead_in_chunk)
        item = int((first_dead < lengths).argmax())
        step = first_dead[item]
        index = [int(i) for i in np.unravel_index(group.start + item, self.model.batch or (1,))]
        which = f" for batch item {index}" if self.model.batch else ""
        return no_path(int(step), which)


def new_result(model: Model, backend: Backend, columns: int, dtype: str) -> tuple[Array, Any]:
    """[item, step, column] where the user wants it, and the function that brings a chunk there."""
    shape = model.items, model.steps, columns
    if backend.xp is model.destination.xp:
        return backend.xp.empty(shape, dtype), backend.take
    return np.empty(shape, dtype), to_host


def best_paths(model: Model, method: Method, backend: Backend) -> Array:
    """[item, step, axis], with the flat states in the first column."""
    path, move = new_result(model, backend, len(model.grid), "int64")
    xp, decoder = backend.xp, Decoder(model, method, backend, untouched_bytes(path, backend))
    with decoder.progress() as advance:
        for group in decoder.chunks.groups:
            saved = []
            for steps, message, scores in decoder.forward_pass(group):
                saved.append((steps, message, scores if decoder.chunks.keep else None))
                advance(1)
            following = xp.full(group.stop - group.start, -1, "int64")
            while saved:
                steps, message, scores = saved.pop()
                scores = decoder.advance(group, steps, message) if scores is None else scores
                part = xp.full(scores.shape[:2], -1, "int64")
                backend.backtrack(decoder.forward.moves, decoder.chunk(scores, group, steps), part, following)
                path[group, steps, 0] = move(part)
                following = part[:, 0].copy()
                advance(1)
    return path


def step_seconds(model: Model, band: Band, method: Method, backend: Backend, sums: bool) -> float:
    costs, axes = backend.costs, tuple(range(1, len(model.grid) + 1))
    step = make_frame((model.items, *model.grid), (1, *band.weights.shape[1:]), "same", axes)
    if isinstance(method, str):
        # However few the pairs, each step follows the last.
        seconds = step.pairs * (costs.term if sums else costs.move)
        return max(backend.serial_seconds(model.items, seconds), costs.pass_call / 2)
    return _STEP_TRANSFORMS * (_TRANSFORM_PASSES * costs.pass_call + step.size * costs.fft_entry)


def decode(
    model: Model, method: Method, task: Callable[[Model, Method, Backend], T], sums: bool = False
) -> T:
    band = model.transitions.band(False, takes_floor=isinstance(method, str))

    def seconds(backend: Backend) -> float:
        return model.steps * step_seconds(model, band, method, backend, sums)

    transfer = 8 * model.items * model.steps * model.states
    placement = place("posterior" if sums else "viterbi", model.destination.xp, seconds, transfer)
    return run_on(placement, lambda backend: task(model, method, backend))
