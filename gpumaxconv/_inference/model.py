"""A hidden Markov model's arguments, checked, and its likelihoods a stretch of steps at a time."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._arrays import Home, namespace, take_in, to_host
from gpumaxconv._backends.protocol import Backend
from gpumaxconv._options import check_flag
from gpumaxconv._semiring import MAX_PLUS, MAX_TIMES, checked_extremes
from gpumaxconv._types import Array, Shape

# A separate pass over the likelihood would add a sixth to a narrow band's time. Beyond this many entries
# it is made all the same, so that a fault is not found only at the end of a long job.
_MOST_UNCHECKED = 1 << 23


def _are_valid(floats: Array, is_log: bool) -> bool:
    """In one pass over host float64."""
    if is_log:
        return bool(floats.max() < np.inf)
    # As unsigned integers, the finite floats from +0 up come before all others. That leaves out -0.
    all_finite_and_positive = floats.view(np.uint64).max() < np.float64(np.inf).view(np.uint64)
    return bool(all_finite_and_positive or (floats.min() >= 0 and floats.max() < np.inf))


def _check_entries(array: Array, name: str, is_log: bool) -> None:
    mend = "probabilities are >= 0, so pass log=True if these are logarithms"
    checked_extremes(array, name, MAX_PLUS if is_log else MAX_TIMES, negative_mend=mend)


def _logarithm(array: Array, is_log: bool, out: Array | None = None) -> Array:
    """In a C-contiguous float64 array: `out`, or a new one."""
    xp = namespace(array)
    out = xp.empty(array.shape, "float64") if out is None else out
    if is_log:
        out[...] = array
        return out
    with np.errstate(divide="ignore"):
        return xp.log(array.astype("float64", copy=False), out=out)


def _trimmed(log_transition: Array, grid: Shape) -> Array:
    """Drop the outer moves that are forbidden or longer than the grid, keeping the centre in the middle."""
    for axis, length in enumerate(grid):
        centre = log_transition.shape[axis] // 2
        others = tuple(k for k in range(len(grid)) if k != axis)
        moves = abs(np.flatnonzero((log_transition > -np.inf).any(axis=others)) - centre)
        reach = max(moves[moves < length].tolist(), default=0)
        log_transition = log_transition.take(np.arange(centre - reach, centre + reach + 1), axis)
    return log_transition


def _log_totals(log_transition: Array, grid: Shape) -> Array:
    """Per state, the logarithm of the total weight of the moves that stay on the grid, or 0 if it is 0."""
    totals = log_transition
    for axis, length in enumerate(grid):
        moves = np.moveaxis(totals, axis, 0)
        reach, states = len(moves) // 2, np.arange(length)
        # Sums outward from the centre need no subtraction, which would lose the small weights.
        forward = np.logaddexp.accumulate(moves[reach:])
        backward = np.logaddexp.accumulate(
            np.concatenate([np.full_like(moves[:1], -np.inf), moves[:reach][::-1]])
        )
        totals = np.logaddexp(
            forward[np.minimum(length - 1 - states, reach)], backward[np.minimum(states, reach)]
        )
        totals = np.moveaxis(totals, 0, axis)
    return np.where(totals > -np.inf, totals, 0.0).reshape(-1)


class Model(NamedTuple):
    grid: Shape
    batch: Shape
    steps: int
    log_prior: Array  # [state]
    log_transition: Array  # On the host.
    log_totals: Array | None  # [state]: what leaving a state is divided by.
    likelihood: Array  # [item, step, state], or a table of logarithms [symbol, state].
    is_log: bool
    observations: Array | None  # [item, step]
    home: Home
    unchecked: Array | None  # The user's likelihood, if its entries are checked only as they are read.

    @property
    def states(self) -> int:
        return math.prod(self.grid)

    @property
    def items(self) -> int:
        return math.prod(self.batch)

    def write_scores(self, items: slice, steps: slice, out: Array, backend: Backend) -> None:
        """Fill (items, steps, states) `out` with log likelihoods, normalised for the move that follows."""
        if self.observations is None:
            source = self.likelihood[items, steps]
            if self.unchecked is not None and not _are_valid(source, self.is_log):
                _check_entries(self.unchecked, "likelihood", self.is_log)
            _logarithm(backend.take(source), self.is_log, out)
        else:
            symbols = backend.take(self.observations[items, steps]).astype("int64")
            # The symbols are in range. To check them again, NumPy would copy the result; CuPy never checks.
            options = {"mode": "clip"} if backend.xp is np else {}
            backend.take(self.likelihood).take(symbols, axis=0, out=out, **options)
        if self.log_totals is not None:
            out[:, : self.steps - 1 - steps.start] -= backend.take(self.log_totals)

    def score(self, path: Array) -> Array:
        """The log probability of each item's path of flat states."""
        xp, place = namespace(path), self.home.place
        if self.observations is None:
            seen = _logarithm(
                xp.take_along_axis(place(self.likelihood), path[..., None], 2)[..., 0], self.is_log
            )
        else:
            seen = place(self.likelihood)[place(self.observations).astype("int64"), path]
        positions = xp.unravel_index(path, self.grid)
        widths = self.log_transition.shape
        moves = tuple(x[:, 1:] - x[:, :-1] + width // 2 for x, width in zip(positions, widths, strict=True))
        moved = place(self.log_transition)[moves]
        if self.log_totals is not None:
            moved = moved - place(self.log_totals)[path[:, :-1]]
        return place(self.log_prior)[path[:, 0]] + seen.sum(axis=1) + moved.sum(axis=1)


def _check_shapes(prior: Array, likelihood: Array, transition: Array, tabular: bool) -> None:
    grid, rank = prior.shape, prior.ndim
    if rank == 0:
        raise ValueError("prior is a scalar; give it the shape of the grid of states")
    if (
        likelihood.shape[-rank:] != grid
        or likelihood.ndim <= rank
        or (tabular and likelihood.ndim > rank + 1)
    ):
        leading = "symbols" if tabular else "..., steps"
        raise ValueError(
            f"likelihood has shape {likelihood.shape}, but prior has shape {grid}; "
            f"give likelihood the shape ({leading}, {', '.join(map(str, grid))})"
        )
    if transition.ndim != rank:
        raise ValueError(
            f"transition has {transition.ndim} dimensions and prior has {rank}; pass one weight per move, "
            "with an axis for each of the grid's, not a states-by-states matrix"
        )
    if any(length % 2 == 0 for length in transition.shape):
        raise ValueError(
            f"transition has shape {transition.shape}, so it has no centre; "
            "pad it to an odd length on each axis, with the weight of staying put in the middle"
        )


def _check_observations(observations: Array, symbols: int) -> None:
    if observations.dtype.kind not in "biu":
        raise TypeError(
            f"observations has dtype {observations.dtype}; pass integers that index likelihood's rows"
        )
    if observations.ndim == 0:
        raise ValueError("observations is a scalar; pass a sequence with one symbol per step")
    least, greatest = checked_extremes(observations, "observations", MAX_PLUS)
    if least < 0 or greatest >= symbols:
        host = to_host(observations)
        index = np.argwhere((host < 0) | (host >= symbols))[0].tolist()
        raise ValueError(
            f"observations{index} is {host[tuple(index)]}, but likelihood has {symbols} rows; "
            f"use symbols from 0 to {symbols - 1}"
        )


def make_model(
    prior: Any, likelihood: Any, transition: Any, observations: Any, log: bool, normalize: bool
) -> Model:
    check_flag("log", log)
    check_flag("normalize", normalize)
    named = {"prior": prior, "likelihood": likelihood, "transition": transition}
    arrays, home = take_in(named if observations is None else {**named, "observations": observations})
    prior, likelihood, transition = arrays[:3]
    _check_shapes(prior, likelihood, transition, tabular=observations is not None)
    host_floats = isinstance(likelihood, np.ndarray) and likelihood.dtype == np.float64
    check_later = host_floats and observations is None and likelihood.size <= _MOST_UNCHECKED
    unchecked = likelihood if check_later else None
    with home.activate():
        for name, array in zip(named, arrays, strict=False):
            if name != "likelihood" or not check_later:
                _check_entries(array, name, log)
        grid = prior.shape
        if observations is None:
            *batch, steps = likelihood.shape[: -len(grid)]
            likelihood = likelihood.reshape(-1, steps, prior.size)
        else:
            _check_observations(arrays[3], len(likelihood))
            *batch, steps = arrays[3].shape
            observations = arrays[3].reshape(-1, steps)
            likelihood = _logarithm(likelihood, log).reshape(-1, prior.size)
        log_transition = _trimmed(_logarithm(to_host(transition), log), grid)
        log_totals = _log_totals(log_transition, grid) if normalize else None
        log_prior = _logarithm(prior, log).reshape(-1)
    moves = log_transition, log_totals
    return Model(grid, tuple(batch), steps, log_prior, *moves, likelihood, log, observations, home, unchecked)
