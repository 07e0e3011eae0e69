"""A hidden Markov model's arguments, checked."""

import math
from typing import Any

import numpy as np

from gpumaxconv._core.advice import warn
from gpumaxconv._core.arrays import to_host
from gpumaxconv._core.options import check_flag
from gpumaxconv._core.types import Array, Shape
from gpumaxconv._engine.intake import take_in
from gpumaxconv._engine.validation import extremes_of, first_where
from gpumaxconv._inference.hmm.model import Model, check_entries, check_likelihood, logarithm
from gpumaxconv._inference.hmm.sequences import Sequences
from gpumaxconv._inference.hmm.transition import log_totals, trimmed

# A separate pass over the likelihood would add a sixth to a narrow band's time. Beyond this many entries
# it is made all the same, so that a fault is not found only at the end of a long job.
_MOST_UNCHECKED = 1 << 23
# Sums of smaller scores can neither overflow, nor bring back a sum that has overflowed downward.
_HARMLESS_SCORE = 1e270
_TERMS_PER_STEP = 4  # A likelihood, a move and its normalisation, and one to spare.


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


def _checked_lengths(given: Any, batch: Shape, steps: int) -> Array:
    if given is None:
        return np.broadcast_to(steps, math.prod(batch))
    (lengths,), destination = take_in({"lengths": given})
    if lengths.dtype.kind not in "iu":
        raise TypeError(
            f"lengths has dtype {lengths.dtype}; pass integers, each a sequence's number of steps"
        )
    if lengths.shape != batch:
        raise ValueError(
            f"lengths has shape {lengths.shape}, but the batch has shape {batch}; "
            "pad the sequences to one length, "
            "stack them along leading axes, and pass one length for each"
        )
    with destination.activate():
        lengths = to_host(lengths)
    if lengths.min() < 1 or int(lengths.max()) > steps:
        index, value = first_where(
            lengths.reshape(batch or 1), lambda block: (block < 1) | (block.astype(float) > steps)
        )
        raise ValueError(
            f"lengths{index if batch else ''} is {value}; "
            f"use a length from 1 to the {steps} steps that are given"
        )
    return lengths.astype(np.int64, copy=False).reshape(-1)


def _check_observation_type(observations: Array) -> None:
    if observations.dtype.kind not in "biu":
        raise TypeError(
            f"observations has dtype {observations.dtype}; pass integers that index likelihood's rows"
        )
    if observations.ndim == 0:
        raise ValueError("observations is a scalar; pass a sequence with one symbol per step")


def _check_symbols(observations: Sequences, symbols: int) -> None:
    def is_out_of_range(block: Array) -> Array:
        return (block < 0) | (block.astype(float) >= symbols)

    for items, steps in observations.blocks():
        block = observations.read(items, steps)
        ((least, greatest),) = extremes_of([block])
        if least < 0 or greatest >= symbols:
            (item, step), value = first_where(block, is_out_of_range)
            index = [*observations.position(items.start + item), steps.start + step]
            raise ValueError(
                f"observations{index} is {value}, but likelihood has {symbols} rows; "
                f"use symbols from 0 to {symbols - 1}"
            )
    shape = observations.source.shape
    if len(shape) == 2 and shape[0] > 1 and shape[1] == 1:
        warn(
            f"observations has shape {shape}, which is {shape[0]} sequences of one step each; "
            "for one sequence, pass observations.ravel()"
        )


def _sequences(source: Array, entry_rank: int, lengths: Any, padding: int) -> Sequences:
    *batch, steps = source.shape[: source.ndim - entry_rank]
    return Sequences(source, tuple(batch), _checked_lengths(lengths, tuple(batch), steps), padding)


def _can_be_checked_later(likelihood: Array, is_log: bool) -> bool:
    is_host_float64 = isinstance(likelihood, np.ndarray) and likelihood.dtype == np.float64
    return is_host_float64 and not is_log and likelihood.size <= _MOST_UNCHECKED


def _safe_scale(greatest: float, steps: int) -> float:
    """Given the greatest term of any path's score."""
    if greatest < _HARMLESS_SCORE:
        return 1.0
    return 2.0 ** -(_TERMS_PER_STEP * steps).bit_length()


def _masked_mends(is_log: bool) -> dict[str, str]:
    certain, impossible = ("0", "-np.inf") if is_log else ("1", "0")
    forbid = f"pass .filled({impossible}), which makes them impossible"
    return {
        "prior": forbid,
        "transition": forbid,
        "likelihood": f"fill a missing observation with {certain}, as in likelihood.filled({certain})",
        "observations": f"add a row of {certain} to likelihood, and give missing observations its symbol",
    }


def make_model(
    prior: Any, likelihood: Any, transition: Any, observations: Any, log: bool, normalize: bool, lengths: Any
) -> Model:
    check_flag("log", log)
    check_flag("normalize", normalize)
    named = {"prior": prior, "likelihood": likelihood, "transition": transition}
    is_tabular = observations is not None
    if is_tabular:
        named["observations"] = observations
    streamed = ["observations" if is_tabular else "likelihood"]
    arrays, destination = take_in(named, streamed, masked_mends=_masked_mends(log))
    prior, likelihood, transition = arrays[:3]
    _check_shapes(prior, likelihood, transition, is_tabular)
    checked_now = {"prior": prior, "transition": transition}
    if is_tabular:
        _check_observation_type(arrays[3])
        sequences = _sequences(arrays[3], 0, lengths, padding=0)
        checked_now["likelihood"] = likelihood
    else:
        sequences = _sequences(likelihood, prior.ndim, lengths, padding=1)
    is_checked = is_tabular or not _can_be_checked_later(likelihood, log)

    with destination.activate():
        greatest = max(extremes.greatest for extremes in check_entries(checked_now, log))
        if is_tabular:
            _check_symbols(sequences, len(likelihood))
        elif is_checked:
            greatest = max(greatest, check_likelihood(sequences, log))
        log_prior = logarithm(prior, log).reshape(-1)
        log_transition = trimmed(logarithm(to_host(transition), log), prior.shape)

    totals = log_totals(log_transition, prior.shape) if normalize else None
    if totals is not None:
        greatest = max(greatest, -totals.min())
    scale = _safe_scale(greatest, sequences.steps) if log else 1.0
    if scale != 1:
        log_prior, log_transition = log_prior * scale, log_transition * scale
    if totals is not None:
        # Away from the borders nothing is then left to divide by. Scores there round as in a decoder that
        # has the normalised matrix, so paths that tie in real arithmetic are told apart as it would.
        totals *= scale
        log_transition, totals = log_transition - totals.max(), totals - totals.max()
    return Model(
        grid=prior.shape,
        sequences=sequences,
        table=likelihood if is_tabular else None,
        is_log=log,
        is_checked=is_checked,
        log_prior=log_prior,
        log_transition=log_transition,
        log_totals=totals,
        scale=scale,
        destination=destination._replace(integers=False),
    )
