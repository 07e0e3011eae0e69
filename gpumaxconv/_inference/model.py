"""A hidden Markov model's arguments, checked, and its likelihoods a stretch of steps at a time."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.protocol import Backend
from gpumaxconv._core.advice import warn
from gpumaxconv._core.arrays import namespace, on_device, reduce, to_host
from gpumaxconv._core.frame import whole
from gpumaxconv._core.options import check_flag
from gpumaxconv._core.semiring import MAX_PLUS, MAX_TIMES
from gpumaxconv._core.slabs import slab_entries
from gpumaxconv._core.stored import Stored
from gpumaxconv._core.types import Array, Shape
from gpumaxconv._engine.destination import Destination
from gpumaxconv._engine.intake import take_in
from gpumaxconv._engine.validation import Mends, checked_extremes, extremes_of, first_where
from gpumaxconv._inference.transition import normalized, trimmed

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


def _check_entries(named: dict[str, Array], is_log: bool, origin: Shape | None = None) -> None:
    mends = Mends(
        nan=f"replace it with a number: {0 if is_log else 1} throughout a step whose observation is missing, "
        "or {:g} where a state or a move is impossible",
        negative="probabilities are >= 0, so pass log=True if these are logarithms",
    )
    checked_extremes(named, MAX_PLUS if is_log else MAX_TIMES, [origin] * len(named), mends)


def _logarithm(array: Array, is_log: bool) -> Array:
    """In a new C-contiguous float64 array."""
    floats = array.astype("float64", order="C")
    with np.errstate(divide="ignore"):
        return floats if is_log else namespace(array).log(floats, out=floats)


def _within(lengths: Array, steps: slice, xp: Any) -> Array:
    """[item, step]: whether the item has that step."""
    return xp.arange(steps.start, steps.stop) < xp.asarray(lengths)[:, None]


def _masked(array: Array, lengths: Array, steps: slice, fill: float) -> Array:
    """[item, step, ...] with a harmless value beyond each item's end."""
    if lengths.min() >= steps.stop:
        return array
    xp = namespace(array)
    inside = _within(lengths, steps, xp).reshape(len(lengths), -1, *(1,) * (array.ndim - 2))
    return xp.where(inside, array, array.dtype.type(fill))


class Model(NamedTuple):
    grid: Shape
    batch: Shape
    steps: int
    lengths: Array  # [item], on the host.
    log_prior: Array  # [state]
    log_transition: Array  # On the host.
    log_totals: Array | None  # [state]: what leaving a state is divided by.
    likelihood: Array  # [item, step, state], or as stored, or a table of logarithms [symbol, state].
    is_log: bool
    observations: Array | None  # [item, step], and 0 beyond an item's end.
    destination: Destination
    is_checked: bool  # Or else the likelihood's entries are checked as they are read.

    @property
    def states(self) -> int:
        return math.prod(self.grid)

    @property
    def items(self) -> int:
        return math.prod(self.batch)

    def _position(self, item: int) -> Shape:
        return tuple(map(int, np.unravel_index(item, self.batch)))

    def _read(self, items: slice, steps: slice) -> Array:
        """[item, step, state]"""
        if not isinstance(self.likelihood, Stored):
            return _masked(self.likelihood[items, steps], self.lengths[items], steps, 1)
        block = np.ones(
            (items.stop - items.start, steps.stop - steps.start, self.states), self.likelihood.dtype
        )
        for rows, item in zip(block, range(items.start, items.stop), strict=True):
            if (count := min(steps.stop, self.lengths[item]) - steps.start) > 0:
                box = (
                    *(slice(i, i + 1) for i in self._position(item)),
                    slice(steps.start, steps.start + count),
                )
                rows[:count] = self.likelihood[(*box, *whole(self.grid))].reshape(count, -1)
        return block

    def _item_blocks(self) -> Iterator[tuple[int, slice, Array]]:
        """Each item's steps, a few at a time, as [step, state]."""
        count = max(1, slab_entries() // self.states)
        for item, length in enumerate(self.lengths.tolist()):
            for first in range(0, length, count):
                steps = slice(first, min(first + count, length))
                yield item, steps, self._read(slice(item, item + 1), steps)[0]

    def check_likelihood(self) -> None:
        """Only what lies within the lengths."""
        if on_device(self.likelihood):
            entries = self._read(slice(0, self.items), slice(0, self.steps))
            _check_entries({"likelihood": entries.reshape(*self.batch, self.steps, *self.grid)}, self.is_log)
            return
        for item, steps, block in self._item_blocks():
            origin = *self._position(item), steps.start, *(0,) * len(self.grid)
            _check_entries(
                {"likelihood": block.reshape(*(1,) * len(self.batch), -1, *self.grid)}, self.is_log, origin
            )

    def write_scores(self, items: slice, steps: slice, out: Array, backend: Backend) -> None:
        """Fill (items, steps, states) `out` with log likelihoods, normalised for the move that follows."""
        xp = backend.xp
        if self.observations is None:
            source = self._read(items, steps)
            if not self.is_checked and not _are_valid(source, self.is_log):
                self.check_likelihood()
            if self.is_log:
                out[...] = backend.take(source, "float64")
            else:
                backend.logarithms(backend.take(source, "float64"), out)
        else:
            symbols = backend.take(self.observations[items, steps]).astype("int64")
            # The symbols are in range. To check them again, NumPy would copy the result; CuPy never checks.
            options = {"mode": "clip"} if xp is np else {}
            backend.take(self.likelihood).take(symbols, axis=0, out=out, **options)
        if self.log_totals is None:
            return
        moving, totals = self.lengths[items] - 1, backend.take(self.log_totals)
        common = max(0, int(moving.min()) - steps.start)
        out[:, :common] -= totals
        if moving.max() > steps.start + common < steps.stop:
            out[:, common:] -= (
                _within(moving, slice(steps.start + common, steps.stop), xp)[..., None] * totals
            )

    def _seen(self, path: Array) -> Array:
        """[item, step]: the log likelihoods along each path."""
        if isinstance(self.likelihood, Stored):
            seen, path = np.ones(path.shape), to_host(path)
            for item, steps, block in self._item_blocks():
                seen[item, steps] = block[np.arange(len(block)), path[item, steps]]
            return _logarithm(seen, self.is_log)
        place = self.destination.place if on_device(self.likelihood) else to_host
        if self.observations is not None:
            return self.likelihood[place(self.observations).astype("int64"), place(path)]
        seen = namespace(self.likelihood).take_along_axis(self.likelihood, place(path)[..., None], 2)[..., 0]
        return _logarithm(_masked(seen, self.lengths, slice(0, self.steps), 1), self.is_log)

    def score(self, path: Array) -> Array:
        """The log probability of each item's path of flat states."""
        xp, place = namespace(path), self.destination.place
        path, widths = xp.maximum(path, 0), self.log_transition.shape
        moves = [
            x[:, 1:] - x[:, :-1] + width // 2
            for x, width in zip(xp.unravel_index(path, self.grid), widths, strict=True)
        ]
        moved = place(self.log_transition)[
            tuple(_masked(x, self.lengths, slice(1, self.steps), 0) for x in moves)
        ]
        if self.log_totals is not None:
            moved = moved - place(self.log_totals)[path[:, :-1]]
        total = place(self.log_prior)[path[:, 0]] + reduce(
            "sum", _masked(place(self._seen(path)), self.lengths, slice(0, self.steps), 0), 1
        )
        return (
            total + reduce("sum", _masked(moved, self.lengths, slice(1, self.steps), 0), 1)
            if self.steps > 1
            else total
        )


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
        return np.full(math.prod(batch), steps)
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
    return lengths.astype(np.int64).reshape(-1)


def _check_observation_type(observations: Array) -> None:
    if observations.dtype.kind not in "biu":
        raise TypeError(
            f"observations has dtype {observations.dtype}; pass integers that index likelihood's rows"
        )
    if observations.ndim == 0:
        raise ValueError("observations is a scalar; pass a sequence with one symbol per step")


def _checked_observations(given: Array, lengths: Array, symbols: int) -> Array:
    observations = _masked(given.reshape(len(lengths), -1), lengths, slice(0, given.shape[-1]), 0)
    ((least, greatest),) = extremes_of([observations])
    if least < 0 or greatest >= symbols:
        index, value = first_where(
            observations.reshape(given.shape), lambda block: (block < 0) | (block.astype(float) >= symbols)
        )
        raise ValueError(
            f"observations{index} is {value}, but likelihood has {symbols} rows; "
            f"use symbols from 0 to {symbols - 1}"
        )
    if given.ndim == 2 and given.shape[0] > given.shape[1] == 1:
        warn(
            f"observations has shape {given.shape}, which is {len(given)} sequences of one step each; "
            "for one sequence, pass observations.ravel()"
        )
    return observations


def make_model(
    prior: Any, likelihood: Any, transition: Any, observations: Any, log: bool, normalize: bool, lengths: Any
) -> Model:
    check_flag("log", log)
    check_flag("normalize", normalize)
    named = {"prior": prior, "likelihood": likelihood, "transition": transition}
    tabular = observations is not None
    arrays, destination = take_in(
        {**named, "observations": observations} if tabular else named, () if tabular else ["likelihood"]
    )
    prior, likelihood, transition = arrays[:3]
    _check_shapes(prior, likelihood, transition, tabular)
    if tabular:
        _check_observation_type(arrays[3])
    *batch, steps = arrays[3].shape if tabular else likelihood.shape[: -prior.ndim]
    lengths = _checked_lengths(lengths, tuple(batch), steps)
    in_memory = not isinstance(likelihood, Stored)
    check_later = (
        isinstance(likelihood, np.ndarray)
        and likelihood.dtype == np.float64
        and likelihood.size <= _MOST_UNCHECKED
    )
    check_now = tabular or (not check_later and lengths.min() == steps)
    with destination.activate():
        _check_entries(
            {
                name: array
                for name, array in zip(named, arrays, strict=False)
                if check_now or name != "likelihood"
            },
            log,
        )
        if tabular:
            observations = _checked_observations(arrays[3], lengths, len(likelihood))
            likelihood = _logarithm(likelihood, log).reshape(-1, prior.size)
        elif in_memory:
            likelihood = likelihood.reshape(-1, steps, prior.size)
        log_transition = trimmed(_logarithm(to_host(transition), log), prior.shape)
        log_totals = None
        if normalize:
            log_transition, log_totals = normalized(log_transition, prior.shape)
        sizes = prior.shape, tuple(batch), steps, lengths
        model = Model(
            *sizes,
            _logarithm(prior, log).reshape(-1),
            log_transition,
            log_totals,
            likelihood,
            log,
            observations,
            destination,
            not check_later,
        )
        if not check_now and not check_later:
            model.check_likelihood()
    return model._replace(destination=destination._replace(integers=False))
