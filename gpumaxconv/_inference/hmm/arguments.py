"""A hidden Markov model's arguments, checked."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._core.advice import warn
from gpumaxconv._core.arrays import along, namespace, to_host
from gpumaxconv._core.options import check_flag
from gpumaxconv._core.stored import Stored
from gpumaxconv._core.types import Array, Shape
from gpumaxconv._engine.intake import take_in
from gpumaxconv._engine.validation import extremes_of, first_where
from gpumaxconv._inference.hmm.model import Model, check_entries, check_likelihood, logarithm
from gpumaxconv._inference.hmm.sequences import Sequences
from gpumaxconv._inference.hmm.transition import Totals, Transitions

# A separate pass over the likelihood would add a sixth to a narrow band's time. Beyond this many entries
# it is made all the same, so that a fault is not found only at the end of a long job.
_MOST_UNCHECKED = 1 << 23
# Sums of smaller scores can neither overflow, nor bring back a sum that has overflowed downward.
_HARMLESS_SCORE = 1e270
_TERMS_PER_STEP = 4  # A likelihood, a move and its normalisation, and one to spare.


def _check_likelihood_shape(grid: Shape, likelihood: Array, tabular: bool) -> None:
    rank = len(grid)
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


def check_grid(prior: Array) -> None:
    if prior.ndim == 0:
        raise ValueError("prior is a scalar; give it the shape of the grid of states")


def check_transition_shape(transition: Array, rank: int, is_table: bool) -> None:
    if is_table and transition.ndim != rank + 1:
        raise ValueError(
            f"transition has {transition.ndim} dimensions and prior has {rank}; with transition_index, "
            "stack the kinds of transition along a further, first axis"
        )
    if not is_table and transition.ndim != rank:
        raise ValueError(
            f"transition has {transition.ndim} dimensions and prior has {rank}; pass one weight per move, "
            "with an axis for each of the grid's, not a states-by-states matrix; for moves that change "
            "with the step, stack them along a first axis, and pass transition_index"
        )
    if any(length % 2 == 0 for length in transition.shape[-rank:]):
        raise ValueError(
            f"transition has shape {transition.shape}, so it has no centre; "
            "pad it to an odd length on each axis of the grid, with the weight of staying put in the middle"
        )


def parse_wrap(wrap: Any, rank: int) -> tuple[bool, ...]:
    given = wrap.tolist() if hasattr(wrap, "tolist") else wrap
    flags = list(given) if isinstance(given, list | tuple) else [given] * rank
    # Integers are refused, since they could be meant as the numbers of axes.
    if len(flags) != rank or not all(isinstance(flag, bool | np.bool_) for flag in flags):
        raise ValueError(
            f"wrap must be True or False, or one of them for each of the grid's {rank} axes; got {wrap!r}"
        )
    return tuple(map(bool, flags))


def _take_index(given: Any, batch: Shape, steps: int) -> Array:
    """On the host, broadcast to (*batch, steps - 1). It may add to the batch."""
    (index,), destination = take_in({"transition_index": given}, may_be_empty=True)
    if index.size and index.dtype.kind not in "biu":
        raise TypeError(
            f"transition_index has dtype {index.dtype}; pass integers that index transition's first axis"
        )
    try:
        shape = *np.broadcast_shapes(index.shape[:-1], batch), steps - 1
        with destination.activate():
            broadcast = np.broadcast_to(to_host(index), shape)
    except ValueError:
        raise ValueError(
            f"transition_index has shape {index.shape}, which does not broadcast with {(*batch, steps - 1)}; "
            f"give it an entry for each of the {steps - 1} moves between the {steps} steps"
        ) from None
    if 0 in shape[:-1]:
        raise ValueError(f"transition_index is empty (shape {index.shape}); every batch axis needs an entry")
    return broadcast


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


def _check_rows(indices: Sequences, name: str, table: str, rows: int, entries: str) -> None:
    def is_out_of_range(block: Array) -> Array:
        return (block < 0) | (block.astype(float) >= rows)

    for items, steps in indices.blocks():
        block = indices.read(items, steps)
        ((least, greatest),) = extremes_of([block])
        if least < 0 or greatest >= rows:
            (item, step), value = first_where(block, is_out_of_range)
            index = [*indices.position(items.start + item), steps.start + step]
            raise ValueError(
                f"{name}{index} is {value}, but {table} has {rows} rows; use {entries} from 0 to {rows - 1}"
            )


def _warn_of_a_column(shape: Shape) -> None:
    if len(shape) == 2 and shape[0] > 1 and shape[1] == 1:
        warn(
            f"observations has shape {shape}, which is {shape[0]} sequences of one step each; "
            "for one sequence, pass observations.ravel()"
        )


def _sequences(
    source: Array, entry_rank: int, lengths: Any, transition_index: Any
) -> tuple[Sequences, Sequences | None]:
    """Of likelihoods or symbols, and of the kinds of move."""
    *batch, steps = source.shape[: source.ndim - entry_rank]
    index = None if transition_index is None else _take_index(transition_index, tuple(batch), steps)
    if index is not None and index.shape[:-1] != tuple(batch):
        whole = source.read() if isinstance(source, Stored) else source
        source = namespace(whole).broadcast_to(whole, index.shape[:-1] + source.shape[len(batch) :])
        batch = index.shape[:-1]
    lengths = _checked_lengths(lengths, tuple(batch), steps)
    sequences = Sequences(source, tuple(batch), lengths, padding=1 if entry_rank else 0)
    return sequences, None if index is None or steps == 1 else Sequences(index, tuple(batch), lengths - 1, 0)


def _can_be_checked_later(likelihood: Array, is_log: bool) -> bool:
    is_host_float64 = isinstance(likelihood, np.ndarray) and likelihood.dtype == np.float64
    return is_host_float64 and not is_log and likelihood.size <= _MOST_UNCHECKED


def _safe_scale(greatest: float, steps: int) -> float:
    """Given the greatest term of any path's score."""
    if greatest < _HARMLESS_SCORE:
        return 1.0
    return 2.0 ** -(_TERMS_PER_STEP * steps).bit_length()


def masked_mends(is_log: bool) -> dict[str, str]:
    certain, impossible = ("0", "-np.inf") if is_log else ("1", "0")
    forbid = f"pass .filled({impossible}), which makes them impossible"
    return {
        "prior": forbid,
        "transition": forbid,
        "likelihood": f"fill a missing observation with {certain}, as in likelihood.filled({certain})",
        "observations": f"add a row of {certain} to likelihood, and give missing observations its symbol",
    }


def normalised(transitions: Transitions, totals: Totals) -> tuple[Transitions, Totals]:
    """Away from the borders, nothing is left to divide by.

    Scores there round as in a decoder that has the normalised matrix, so paths that tie in real arithmetic
    are told apart as it would.
    """
    tops = totals.table.max(axis=1)
    logs = transitions.logs - along(tops, 0, transitions.logs.ndim)
    return transitions._replace(logs=logs), totals._replace(table=totals.table - tops[:, None])


class Options(NamedTuple):
    observations: Any = None
    log: bool = False
    normalize: bool = False
    lengths: Any = None
    transition_index: Any = None
    wrap: Any = False


def make_model(prior: Any, likelihood: Any, transition: Any, options: Options, sums: bool = False) -> Model:
    log, is_tabular, is_table = (
        options.log,
        options.observations is not None,
        options.transition_index is not None,
    )
    check_flag("log", log)
    check_flag("normalize", options.normalize)
    named = {"prior": prior, "likelihood": likelihood, "transition": transition}
    if is_tabular:
        named["observations"] = options.observations
    streamed = ["observations" if is_tabular else "likelihood"]
    arrays, destination = take_in(named, streamed, masked_mends=masked_mends(log))
    prior, likelihood, transition = arrays[:3]
    check_grid(prior)
    _check_likelihood_shape(prior.shape, likelihood, is_tabular)
    check_transition_shape(transition, prior.ndim, is_table)
    wraps, checked_now = parse_wrap(options.wrap, prior.ndim), {"prior": prior, "transition": transition}
    if is_tabular:
        _check_observation_type(arrays[3])
        checked_now["likelihood"] = likelihood
    source, entry_rank = (arrays[3], 0) if is_tabular else (likelihood, prior.ndim)
    is_checked = is_tabular or not _can_be_checked_later(likelihood, log)

    with destination.activate():
        sequences, kinds = _sequences(source, entry_rank, options.lengths, options.transition_index)
        greatest = max(extremes.greatest for extremes in check_entries(checked_now, log))
        if kinds is not None:
            _check_rows(kinds, "transition_index", "transition", len(transition), "kinds")
        if is_tabular:
            _check_rows(sequences, "observations", "likelihood", len(likelihood), "symbols")
            _warn_of_a_column(source.shape)
        elif is_checked:
            greatest = max(greatest, check_likelihood(sequences, log))
        log_prior, logs = logarithm(prior, log).reshape(-1), logarithm(to_host(transition), log)

    transitions = Transitions.of(logs if is_table else logs[None], prior.shape, wraps)
    totals = transitions.totals() if options.normalize else None
    if totals is not None:
        greatest = max(greatest, -totals.table.min())
    if sums and log and greatest > np.finfo(np.float64).max / (2 * _TERMS_PER_STEP):
        raise OverflowError("these logarithms could add up beyond float64; subtract a constant from them")
    # Scaling commutes with a maximum, but not with a sum, which is normalised at each step instead.
    scale = _safe_scale(greatest, sequences.steps) if log and not sums else 1.0
    if scale != 1:
        log_prior, transitions = log_prior * scale, transitions._replace(logs=transitions.logs * scale)
    if totals is not None:
        transitions, totals = normalised(transitions, totals._replace(table=totals.table * scale))
    return Model(
        grid=prior.shape,
        sequences=sequences,
        table=likelihood if is_tabular else None,
        is_log=log,
        is_checked=is_checked,
        log_prior=log_prior,
        transitions=transitions,
        kinds=kinds,
        totals=totals,
        scale=scale,
        destination=destination._replace(integers=False),
    )
