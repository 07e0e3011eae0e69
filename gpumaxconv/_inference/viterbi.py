"""The best path, and the max-marginals, of a hidden Markov model whose transitions are additive."""

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._arrays import namespace, to_host
from gpumaxconv._backends.protocol import Backend
from gpumaxconv._backends.selection import choose_backend, run_on
from gpumaxconv._inference.errors import InfeasibleError
from gpumaxconv._inference.model import Model, make_model
from gpumaxconv._inference.recursion import Recursion, Stretches, plan_stretches, step_frame
from gpumaxconv._options import Method, parse_method
from gpumaxconv._progress import progress
from gpumaxconv._scale.memory import require_room
from gpumaxconv._types import Array

_MOST_RUNS, _LEAST_RUN = 32, 1 << 17  # Of a stretch's scores, for threads to share.


class ViterbiResult(NamedTuple):
    path: Any
    log_prob: Any


def _runs(steps: int, scores: int) -> list[slice]:
    """The first run is short, because nothing else can start until it is written."""
    count = min(scores // _LEAST_RUN, _MOST_RUNS)
    if count == 0:
        return [slice(0, steps)]
    ends = sorted({0, steps, *(steps * (4 * k + 1) // (4 * count + 1) for k in range(count))})
    return list(itertools.starmap(slice, itertools.pairwise(ends)))


class _Decoder:
    def __init__(self, model: Model, method: Method, backend: Backend, reserved: int = 0) -> None:
        if model.observations is not None:
            model = model._replace(likelihood=backend.take(model.likelihood))
        if model.log_totals is not None:
            model = model._replace(log_totals=backend.take(model.log_totals))
        self.model, self.method, self.backend = model, method, backend
        self.forward = Recursion(model.log_transition, model.grid, method, backend)
        self.stretches: Stretches = plan_stretches(model, backend, reserved)

    def progress(self) -> AbstractContextManager[Callable[[float], object]]:
        """Counts stretches. A single one shows its own progress."""
        count = len(self.stretches.groups) * len(self.stretches.steps)
        return progress(2 * count, "viterbi") if count > 1 else nullcontext(lambda _: None)

    def _unwritten_scores(self, group: slice, steps: slice) -> tuple[Array, list[slice], list[Any]]:
        """An array, runs of its steps, and the task that writes each run."""
        length = steps.stop - steps.start
        scores = self.backend.xp.empty((group.stop - group.start, length, self.model.states), "float64")
        runs = _runs(length, scores.size) if self.backend.xp is np else [slice(0, length)]
        own = [slice(steps.start + run.start, steps.start + run.stop) for run in runs]
        write = partial(self.model.write_scores, group, backend=self.backend)
        tasks = [partial(write, part, scores[:, run]) for part, run in zip(own, runs, strict=True)]
        return scores, runs, tasks

    def own_scores(self, group: slice, steps: slice) -> Array:
        scores, _, tasks = self._unwritten_scores(group, steps)
        self.backend.concurrently(tasks, scores.size * 3e-9)
        return scores

    def advance(self, group: slice, steps: slice, carry: Array) -> Array:
        if not (self.forward.is_narrow and len(carry) == 1):
            scores = self.own_scores(group, steps)
            self.forward.run(scores, carry, is_last=steps.stop == self.model.steps)
            return scores
        # The logarithms take as long as this recursion, which leaves the other cores idle.
        scores, runs, tasks = self._unwritten_scores(group, steps)
        for number in self.backend.ahead(tasks):
            self.forward.run(scores[:, runs[number]], carry)
        return scores

    def _sweep(self, group: slice) -> Iterator[tuple[slice, Array, Array]]:
        carry = self.backend.xp.empty((group.stop - group.start, self.model.states), "float64")
        carry[...] = self.backend.take(self.model.log_prior)
        for steps in self.stretches.steps:
            yield steps, carry.copy(), self.advance(group, steps, carry)

    def sweep(self, group: slice) -> Iterator[tuple[slice, Array, Array]]:
        """Each stretch with its first message and its forward scores."""
        for steps, message, scores in self._sweep(group):
            if steps.stop == self.model.steps and bool(scores[:, -1].max(axis=1).min() == -math.inf):
                raise self._dead_end(group)
            yield steps, message, scores

    def _dead_end(self, group: slice) -> InfeasibleError:
        dead = np.hstack([to_host(scores.max(axis=2)) == -math.inf for _, _, scores in self._sweep(group)])
        item, step = np.argwhere(dead)[0].tolist()
        index = [int(i) for i in np.unravel_index(group.start + item, self.model.batch or (1,))]
        which = f" for batch item {index}" if self.model.batch else ""
        return InfeasibleError(
            f"no path is possible{which}: every state has probability 0 at step {step}; "
            "widen the transition, or give the likelihood or the prior a small floor"
        )


def _best_paths(model: Model, method: Method, backend: Backend) -> Array:
    xp, decoder = backend.xp, _Decoder(model, method, backend)
    path = xp.empty((model.items, model.steps), "int64")
    with decoder.progress() as advance:
        for group in decoder.stretches.groups:
            saved = []
            for steps, message, scores in decoder.sweep(group):
                saved.append((steps, message, scores if decoder.stretches.keep else None))
                advance(1)
            following = xp.full(group.stop - group.start, -1, "int64")
            while saved:
                steps, message, scores = saved.pop()
                scores = decoder.advance(group, steps, message) if scores is None else scores
                part = xp.empty(scores.shape[:2], "int64")
                backend.backtrack(decoder.forward.moves, scores, part, following)
                path[group, steps], following = part, part[:, 0].copy()
                advance(1)
    return path


def _marginals(model: Model, method: Method, backend: Backend) -> Array:
    xp, home = backend.xp, model.home
    shape = model.items, model.steps, model.states
    stays = (home.device is not None) == (backend.name == "cupy")
    decoder = _Decoder(model, method, backend, stays * 8 * math.prod(shape))
    backward = Recursion(np.flip(model.log_transition), model.grid, method, backend)
    result, place = (xp.empty(shape, "float64"), backend.take) if stays else (np.empty(shape), to_host)
    with decoder.progress() as advance:
        for group in decoder.stretches.groups:
            for steps, _, scores in decoder.sweep(group):
                result[group, steps] = place(scores)
                advance(1)
            carry = xp.zeros((group.stop - group.start, model.states), "float64")
            for steps in reversed(decoder.stretches.steps):
                scores = xp.ascontiguousarray(decoder.own_scores(group, steps)[:, ::-1])
                backward.run(scores, carry, keep_messages=True, is_last=steps.start == 0)
                result[group, steps] += place(scores[:, ::-1])
                advance(1)
    return result


def _decode(model: Model, method: Method, task: Callable[[Model, Method, Backend], Array]) -> Array:
    def cpu_seconds() -> float:
        return model.steps * step_frame(model.items, model.grid, model.log_transition.shape).pairs * 5e-11

    # A GPU runs a small grid's steps one after another on one block, and needs many items to gain.
    wide = model.items * model.states >= 1 << 14
    transfer = 8 * model.items * model.steps * model.states
    place = choose_backend(model.home.device is not None, cpu_seconds if wide else lambda: 0.0, transfer)
    return model.home.place(run_on(place, lambda backend: task(model, method, backend)))


def viterbi(
    prior: Any,
    likelihood: Any,
    transition: Any,
    /,
    *,
    observations: Any = None,
    log: bool = False,
    normalize: bool = False,
    method: Method = "auto",
) -> ViterbiResult:
    """Find the most probable path over a grid of states, where a move's weight depends only on its offset.

    Parameters
    ----------
    prior : array_like
        Has the grid's shape S.
    likelihood : array_like
        Shape (..., T, *S), batch axes first. With `observations`, a table of shape (symbols, *S).
    transition : array_like
        Odd on each axis; ``transition[centre + d]`` weighs a move by d. A short one is a band.
    observations : array_like of int, optional
        Shape (..., T): the row of `likelihood` at each step.
    log : bool
        Whether the three arrays are logarithms. Probability 0, or -inf, means forbidden.
    normalize : bool
        Rescale each state's moves that stay on the grid to sum to 1.
    method : str or PNorm or Piecewise or Projection
        As in `maxconvolve`.

    Returns
    -------
    path : array of int64
        Shape (..., T) on a 1-D grid, else (..., T, len(S)). Ties go to the lowest state, latest step first.
    log_prob : float64 scalar or array
        That path's true score, under an approximate method too.

    Raises
    ------
    InfeasibleError
        If no path is possible. It names the first dead step.

    Examples
    --------
    >>> path, log_prob = viterbi([1, 1, 1], [[0.8, 0.1, 0.1], [0.3, 0.4, 0.3]], [0.1, 0.3, 0.6])
    >>> path
    array([0, 1])
    """
    method = parse_method(method)
    model = make_model(prior, likelihood, transition, observations, log, normalize)
    home, shape = model.home, (*model.batch, model.steps)
    with home.activate():
        path = _decode(model, method, _best_paths)
        log_prob = model.score(path).reshape(model.batch)
        if len(model.grid) > 1:
            xp = namespace(path)
            path, shape = xp.stack(xp.unravel_index(path, model.grid), axis=-1), (*shape, len(model.grid))
        return ViterbiResult(home.give(path.reshape(shape)), home.give(log_prob)[()])


def max_marginals(
    prior: Any,
    likelihood: Any,
    transition: Any,
    /,
    *,
    observations: Any = None,
    log: bool = False,
    normalize: bool = False,
    method: Method = "auto",
) -> Any:
    """The log score of the best path through each state at each step. The arguments are those of `viterbi`.

    Returns
    -------
    array of float64
        Shape (..., T, *S), with -inf where no path passes.

    Raises
    ------
    InfeasibleError
        If no path is possible at all.

    Examples
    --------
    >>> max_marginals([0.0, 0.0], [[0.0, -1.0], [-3.0, 0.0]], [-2.0, 0.0, -2.0], log=True)
    array([[-2., -1.],
           [-3., -1.]])
    """
    method = parse_method(method)
    model = make_model(prior, likelihood, transition, observations, log, normalize)
    with model.home.activate():
        require_room(8 * model.items * model.steps * model.states, model.home.device is not None)
        marginals = _decode(model, method, _marginals)
        return model.home.give(marginals.reshape(*model.batch, model.steps, *model.grid))
