"""Forward and backward passes, which start from both ends at once. The second to reach a step finishes it."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np

from gpumaxconv._backends.protocol import Backend
from gpumaxconv._backends.tables.trellis import Chunk
from gpumaxconv._core.arrays import reduce, to_host
from gpumaxconv._core.budget import users_budget
from gpumaxconv._core.logarithms import LARGEST_PRECISE
from gpumaxconv._core.options import Method
from gpumaxconv._core.progress import progress
from gpumaxconv._core.types import Array
from gpumaxconv._engine.memory import untouched_bytes
from gpumaxconv._inference.hmm.decoder import Decoder, new_result, step_seconds
from gpumaxconv._inference.hmm.model import Model
from gpumaxconv._inference.hmm.recursion import Recursion, cut, normalise

_LONGEST_TURN_SECONDS = 0.1  # Ctrl-C reaches the other thread only between two turns.
_SHORTEST_TURN_SECONDS = 2e-4  # Less would not repay a thread.
_USUAL_STEP = 100  # The most that an ordinary step adds to the size of the log evidence.
_LEAST_SCORES = 1 << 14  # Of an item, in a chunk that is cut to stay in the cache. Each item costs a call.


class _Passes:
    """Over one group of items."""

    def __init__(self, decoder: Decoder, group: slice, result: Array, move: Callable[[Array], Array]) -> None:
        self._decoder, self._group, self._result, self._move = decoder, group, result, move
        self._carry = decoder.first_messages(group)
        self._backward_carry = decoder.backend.xp.zeros(self._carry.shape, "float64")
        self.worst_ending: Any = math.inf
        self.log_evidence: Any = 0.0

    def _keep(self, steps: slice, scores: Array, is_second: bool) -> None:
        backend, stored = self._decoder.backend, self._result[self._group, steps]
        if is_second and not self._decoder.sums:
            stored += self._move(scores)
            return
        if is_second:
            scores = backend.xp.ascontiguousarray(scores + backend.take(stored))
            normalise(scores.reshape(-1, scores.shape[2]), backend)
        stored[...] = self._move(scores)

    def forward(self, steps: slice, is_second: bool, is_filtered: bool = False) -> None:
        decoder, group = self._decoder, self._group
        scores, _, _, log_sums = decoder.advance_chunk(group, steps, self._carry)
        self.worst_ending = decoder.worst_ending(group, steps, scores, self.worst_ending)
        if log_sums is not None:
            self.log_evidence = self.log_evidence + reduce("sum", log_sums, 1)
        if is_filtered and decoder.model.totals is not None:
            decoder.model.divide_by_totals(group, steps, scores, decoder.backend, undo=True)
            normalise(scores.reshape(-1, scores.shape[2]), decoder.backend)
        self._keep(steps, scores, is_second)

    def backward(self, recursion: Recursion, steps: slice, is_second: bool) -> None:
        decoder, group = self._decoder, self._group
        scores = decoder.backend.xp.ascontiguousarray(decoder.seen_scores(group, steps)[:, ::-1])
        _, spans, _, log_sums = decoder.chunk(scores, group, steps)
        arriving = decoder.model.kinds_of(group, slice(steps.start - 1, steps.stop - 1))
        kinds = None if arriving is None else arriving[:, ::-1].copy()
        chunk = Chunk(scores, scores.shape[1] - spans[:, ::-1], kinds, log_sums)
        recursion.run(chunk, self._backward_carry, keep_messages=True, is_last=steps.start == 0)
        self._keep(steps, scores[:, ::-1], is_second)


def _chunks(decoder: Decoder, seconds: float) -> list[slice]:
    """Given the time of one group's step. They are no longer than the budget's."""
    model, backend = decoder.model, decoder.backend
    length = decoder.chunks.steps[0].stop
    if backend.costs.wait == 0 and model.steps * seconds > 2 * _SHORTEST_TURN_SECONDS:
        cached = backend.cached_entries // (decoder.chunks.groups[0].stop * model.states)
        length = min(
            length, max(cached, 1 + _LEAST_SCORES // model.states), 1 + int(_LONGEST_TURN_SECONDS / seconds)
        )
        length = math.ceil(model.steps / (2 * math.ceil(model.steps / (2 * length))))  # For an even number.
    return cut(model.steps, length)


def marginals(
    model: Model, method: Method, backend: Backend, sums: bool = False, smooth: bool = True
) -> tuple[Array, Array]:
    """[item, step, state], and for sums each item's evidence."""
    result, move = new_result(model, backend, model.states, "float64")
    decoder = Decoder(model, method, backend, untouched_bytes(result, backend), sums)
    backward = Recursion(decoder.band.reversed(), method, backend, sums)
    groups, log_evidence = decoder.chunks.groups, backend.xp.empty(model.items if sums else 0, "float64")
    seconds = step_seconds(model, decoder.band, method, backend, sums) / len(groups)
    chunks = _chunks(decoder, seconds)
    turns = len(groups) * len(chunks)
    with progress(turns, "marginals") if turns > 1 else nullcontext(lambda _: None) as advance:
        for group in groups:
            passes = _Passes(decoder, group, result, move)
            for steps, late_steps in zip(chunks, reversed(chunks), strict=True):
                has_met = steps.start > late_steps.start
                tasks = [partial(passes.forward, steps, smooth and has_met, not smooth)]
                if smooth:
                    tasks.append(
                        partial(passes.backward, backward, late_steps, has_met or steps == late_steps)
                    )
                # A budget has room for one chunk at a time.
                if steps != late_steps and users_budget().limit is None:
                    backend.concurrently(tasks, len(tasks) * seconds * (steps.stop - steps.start))
                else:
                    for task in tasks:
                        task()
                advance(1)
            if passes.worst_ending == -math.inf:
                raise decoder.dead_end(group)
            if sums:
                log_evidence[group] = passes.log_evidence
    for item in np.flatnonzero(model.lengths < model.steps).tolist():
        result[item, model.lengths[item] :] = -math.inf
    return result, log_evidence


def posteriors(model: Model, method: Method, backend: Backend, smooth: bool) -> tuple[Array, Array]:
    """The evidence shows whether huge logarithms have cost the marginals their digits."""
    found, log_evidence = marginals(model, method, backend, True, smooth)
    if model.is_log and abs(to_host(log_evidence)).max() > LARGEST_PRECISE + _USUAL_STEP * model.steps:
        del found
        found, _ = marginals(model.centred(), method, backend, True, smooth)
    return found, log_evidence
