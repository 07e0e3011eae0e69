"""The best path, the max-marginals and the posterior of a hidden Markov model on a grid."""

import math
from functools import partial
from typing import Any, NamedTuple

from gpumaxconv._core.arrays import namespace
from gpumaxconv._core.isolation import isolated
from gpumaxconv._core.options import Method, check_flag, parse_method
from gpumaxconv._core.slabs import slabs
from gpumaxconv._core.types import Array, Shape
from gpumaxconv._engine.memory import require_room
from gpumaxconv._engine.validation import extremes_of
from gpumaxconv._inference.hmm.arguments import Options, make_model
from gpumaxconv._inference.hmm.decoder import best_paths, decode
from gpumaxconv._inference.hmm.marginals import marginals, posteriors
from gpumaxconv._inference.hmm.model import unravel


class ViterbiResult(NamedTuple):
    path: Any
    log_prob: Any


class PosteriorResult(NamedTuple):
    log_marginals: Any
    log_evidence: Any


def _unravel_in_place(path: Array, grid: Shape) -> None:
    """[item, step, axis], whose first column holds flat states, or -1."""
    xp = namespace(path)
    for box in slabs(path[..., 0]):
        states = path[(*box, 0)].copy()
        for axis, position in enumerate(unravel(states, grid)):
            path[(*box, axis)] = xp.where(states < 0, -1, position)


@isolated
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
    lengths: Any = None,
    transition_index: Any = None,
    wrap: Any = False,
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
    lengths : array_like of int, optional
        Shaped like the batch: each sequence's true number of steps. What lies beyond is ignored.
    transition_index : array_like of int, optional
        Broadcasts to (..., T - 1). `transition` is then a table of shape (kinds, *K), and entry t picks the
        moves from step t to the next.
    wrap : bool or sequence of bool
        For all axes of the grid or for each: whether a move that leaves it re-enters at the other end.

    Returns
    -------
    path : array of int64
        Shape (..., T) on a 1-D grid, else (..., T, len(S)). Ties go to the lowest state, latest step first.
        It is -1 beyond a sequence's length.
    log_prob : float64 scalar or array
        That path's true score, under an approximate method too.

    Raises
    ------
    InfeasibleError
        If no path is possible. It names the first dead step.
    OverflowError
        If the path's log score is beyond float64.

    Examples
    --------
    >>> path, log_prob = viterbi([1, 1, 1], [[0.8, 0.1, 0.1], [0.3, 0.4, 0.3]], [0.1, 0.3, 0.6])
    >>> path
    array([0, 1])
    """
    method = parse_method(method)
    options = Options(observations, log, normalize, lengths, transition_index, wrap)
    model = make_model(prior, likelihood, transition, options)
    destination, shape, rank = model.destination, (*model.batch, model.steps), len(model.grid)
    with destination.activate():
        require_room(8 * math.prod(shape) * rank, destination.xp)
        path = destination.place(decode(model, method, best_paths))
        log_prob = model.score(path[..., 0]).reshape(model.batch)
        if rank > 1:
            _unravel_in_place(path, model.grid)
            shape = (*shape, rank)
        return ViterbiResult(destination.give(path.reshape(shape)), destination.give(log_prob)[()])


@isolated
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
    lengths: Any = None,
    transition_index: Any = None,
    wrap: Any = False,
) -> Any:
    """The log score of the best path through each state at each step. The arguments are those of `viterbi`.

    Returns
    -------
    array of float64
        Shape (..., T, *S), with -inf where no path passes, and beyond a sequence's length.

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
    options = Options(observations, log, normalize, lengths, transition_index, wrap)
    model = make_model(prior, likelihood, transition, options)
    with model.destination.activate():
        require_room(8 * model.items * model.steps * model.states, model.destination.xp)
        scores = model.unscaled(model.destination.place(decode(model, method, marginals)[0]))
        return model.destination.give(scores.reshape(*model.batch, model.steps, *model.grid))


@isolated
def posterior(
    prior: Any,
    likelihood: Any,
    transition: Any,
    /,
    *,
    observations: Any = None,
    log: bool = False,
    normalize: bool = False,
    lengths: Any = None,
    transition_index: Any = None,
    wrap: Any = False,
    smooth: bool = True,
) -> PosteriorResult:
    """Each state's probability at each step, and the evidence. The other arguments are those of `viterbi`.

    Each step adds at most 1e-9 to the error of any logarithm, so an unlikely state never becomes impossible.

    Parameters
    ----------
    smooth : bool
        Whether a step's probabilities are given all the steps, or only the steps so far.

    Returns
    -------
    log_marginals : array of float64
        Shape (..., T, *S), with -inf beyond a sequence's length.
    log_evidence : float64 scalar or array
        The logarithm of the sum over all paths.

    Raises
    ------
    InfeasibleError
        If no path is possible.

    Examples
    --------
    >>> import numpy as np
    >>> log_marginals, log_evidence = posterior([0.5, 0.5], [[1, 1], [0, 1]], [0.25, 0.75, 0.25])
    >>> np.exp(log_marginals), np.exp(log_evidence).round(3).item()
    (array([[0.25, 0.75],
           [0.  , 1.  ]]), 0.5)
    """
    check_flag("smooth", smooth)
    options = Options(observations, log, normalize, lengths, transition_index, wrap)
    model = make_model(prior, likelihood, transition, options, sums=True)
    destination = model.destination
    with destination.activate():
        require_room(8 * model.items * model.steps * model.states, destination.xp)
        logs, log_evidence = decode(model, "auto", partial(posteriors, smooth=smooth), sums=True)
        if not all(map(math.isfinite, extremes_of([log_evidence])[0])):
            raise OverflowError("the log evidence is beyond float64; add a constant to the logarithms")
        log_marginals = destination.give(logs.reshape(*model.batch, model.steps, *model.grid))
        return PosteriorResult(log_marginals, destination.give(log_evidence.reshape(model.batch))[()])
