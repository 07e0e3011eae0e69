"""A hidden Markov model as the decoder reads it: its scores, a chunk of steps at a time."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.protocol import Backend
from gpumaxconv._backends.selection import backend_of
from gpumaxconv._core.arrays import namespace, reduce
from gpumaxconv._core.frame import boxes, shrink_to_size
from gpumaxconv._core.logarithms import less_its_top
from gpumaxconv._core.semiring import MAX_PLUS, MAX_TIMES, Extremes
from gpumaxconv._core.slabs import slab_entries
from gpumaxconv._core.stored import Stored
from gpumaxconv._core.types import Array, Shape
from gpumaxconv._engine.destination import Destination
from gpumaxconv._engine.validation import Mends, allowed, checked_extremes, extremes_of
from gpumaxconv._inference.hmm.sequences import Sequences, masked, within
from gpumaxconv._inference.hmm.transition import Totals, Transitions, shortest_way

_SUMMED_STEPS = 1 << 10  # A path's score is summed in runs of this many steps, whatever the budget.
_TERM_ARRAYS = 3  # Scoring a path takes this many times a slab's usual memory.


def check_entries(named: dict[str, Array], is_log: bool, origin: Shape | None = None) -> list[Extremes]:
    mends = Mends(
        nan=f"replace it with a number: {0 if is_log else 1} throughout a step whose observation is missing, "
        "or {:g} where a state or a move is impossible",
        negative="probabilities are >= 0, so pass log=True if these are logarithms",
    )
    return checked_extremes(named, MAX_PLUS if is_log else MAX_TIMES, [origin] * len(named), mends)


def check_likelihood(likelihood: Sequences, is_log: bool) -> float:
    """Only what lies within the lengths. Returns the greatest entry."""
    greatest = -math.inf
    for items, steps in likelihood.blocks():
        block = likelihood.read(items, steps)
        (extremes,) = extremes_of([block])
        if not allowed(*extremes, MAX_PLUS if is_log else MAX_TIMES):
            for item, rows in enumerate(block, items.start):
                origin = *likelihood.position(item), steps.start, *(0,) * len(likelihood.entry)
                check_entries({"likelihood": rows[(None,) * len(likelihood.batch)]}, is_log, origin)
        greatest = max(greatest, extremes.greatest)
    return greatest


def _are_probabilities(floats: Array) -> bool:
    """In one pass over host float64."""
    # As unsigned integers, the finite floats from +0 up come before all others. That leaves out -0.
    all_finite_and_positive = floats.view(np.uint64).max() < np.float64(np.inf).view(np.uint64)
    return bool(all_finite_and_positive or (floats.min() >= 0 and floats.max() < np.inf))


def logarithm(array: Array, is_log: bool) -> Array:
    """In a new C-contiguous float64 array."""
    if type(array) is np.ndarray and not is_log:
        return np.log(array, dtype=np.float64, order="C")
    floats = array.astype("float64", order="C")
    return floats if is_log else namespace(array).log(floats, out=floats)


class Model(NamedTuple):
    """Every score that it holds or gives is multiplied by `scale`."""

    grid: Shape
    sequences: Sequences  # Of likelihoods, or of symbols.
    table: Array | None  # [symbol, *grid], if there are symbols.
    is_log: bool  # Whether the likelihoods or the table hold logarithms.
    is_checked: bool  # Or else the likelihoods are checked as they are read.
    log_prior: Array  # [state]
    transitions: Transitions
    kinds: Sequences | None  # On the host: of each move, if there is a table of transitions.
    totals: Totals | None  # What leaving a state is divided by.
    scale: float  # A power of two that keeps every path's score finite.
    destination: Destination
    is_centred: bool = False  # Whether each step's likelihoods lose their greatest as they are read.

    @property
    def states(self) -> int:
        return math.prod(self.grid)

    @property
    def batch(self) -> Shape:
        return self.sequences.batch

    @property
    def items(self) -> int:
        return len(self.lengths)

    @property
    def steps(self) -> int:
        return self.sequences.steps

    @property
    def lengths(self) -> Array:
        return self.sequences.lengths

    def on(self, backend: Backend) -> "Model":
        """With what every chunk reads on that back end. A table goes there only if it is a slab's size."""
        totals = None if self.totals is None else Totals._make(map(backend.take, self.totals))
        if self.table is None or self.table.size > slab_entries(backend.xp):
            return self._replace(totals=totals)
        table = logarithm(backend.take(self.table, "float64"), self.is_log)
        return self._replace(totals=totals, table=table, is_log=True)

    def _write_likelihoods(self, items: slice, steps: slice, out: Array, backend: Backend) -> None:
        source = self.sequences.read(items, steps)
        if self.table is not None:
            symbols = _beside(self.table, source).astype("int64")
            is_ready = self.is_log and self.table.dtype == out.dtype and self.table.flags.c_contiguous
            if is_ready and namespace(self.table) is backend.xp:
                backend.gather(self.table.reshape(-1, self.states), symbols, out)
                return
            source = self.table[symbols]
        elif not self.is_checked and not _are_probabilities(source):
            check_likelihood(self.sequences, self.is_log)
        source = backend.take(source, "float64").reshape(out.shape)
        if self.is_log:
            out[...] = source
        else:
            backend.logarithms(source, out)

    def centred(self) -> "Model":
        """With the same posteriors, and no common term so large that it would swallow the others."""
        logs = self.transitions.logs
        transitions = self.transitions._replace(
            logs=less_its_top(logs.reshape(len(logs), -1)).reshape(logs.shape)
        )
        if self.totals is not None:  # Normalising has done it.
            transitions = self.transitions
        return self._replace(log_prior=less_its_top(self.log_prior), transitions=transitions, is_centred=True)

    def write_scores(self, items: slice, steps: slice, out: Array, backend: Backend) -> None:
        """Fill (items, steps, states) `out` with log likelihoods, normalised for the move that follows."""
        self._write_likelihoods(items, steps, out, backend)
        if self.is_centred:
            out[...] = less_its_top(out)
        if self.scale != 1:
            out *= self.scale
        self.divide_by_totals(items, steps, out, backend)

    def kinds_of(self, items: slice, steps: slice) -> Array | None:
        """[item, step]: of the move from each step, and 0 where there is none. Steps may start at -1."""
        if self.kinds is None:
            return None
        kinds = np.zeros((items.stop - items.start, steps.stop - steps.start), np.int64)
        moves = slice(max(steps.start, 0), min(steps.stop, self.steps - 1))
        if moves.start < moves.stop:
            kinds[:, moves.start - steps.start : moves.stop - steps.start] = self.kinds.read(items, moves)
        return kinds

    def divide_by_totals(
        self, items: slice, steps: slice, out: Array, backend: Backend, undo: bool = False
    ) -> None:
        """At each step that a move follows."""
        if self.totals is None:
            return
        kinds, moves = self.kinds_of(items, steps), self.lengths[items] - 1
        totals = self.totals.at(None if kinds is None else backend.take(kinds))
        totals = backend.xp.broadcast_to(-totals if undo else totals, out.shape)
        all_move_until = min(max(int(moves.min()), steps.start), steps.stop)
        common = all_move_until - steps.start
        out[:, :common] -= totals[:, :common]
        if all_move_until < min(moves.max(), steps.stop):
            is_moving = within(moves, slice(all_move_until, steps.stop), backend.xp)
            out[:, common:] -= is_moving[..., None] * totals[:, common:]

    def _seen(self, positions: list[Array], items: slice, steps: slice) -> Array:
        """[item, step]: the log likelihoods at these positions on the grid."""
        source = self.sequences.read(items, steps)
        if self.table is not None:
            array, leading = self.table, [_beside(self.table, source).astype("int64")]
        else:
            xp = namespace(source)
            array, leading = source, [xp.arange(source.shape[0])[:, None], xp.arange(source.shape[1])]
        seen = array[(*leading, *(_beside(array, position) for position in positions))]
        return self.destination.place(logarithm(seen, self.is_log))

    def _positions(self, states: Array) -> list[Array]:
        """On the grid. What lies beyond a sequence's end counts as the first state."""
        return unravel(namespace(states).maximum(states, 0), self.grid)

    def _terms(self, path: Array, items: slice, steps: slice) -> Array:
        """[item, step]: the scores of seeing each step, and of the move to it."""
        xp, place, lengths = namespace(path), self.destination.place, self.lengths[items]
        first_source = max(steps.start - 1, 0)
        states = path[items, first_source : steps.stop]
        positions = self._positions(states)
        seen_at = [position[:, steps.start - first_source :] for position in positions]
        terms = self._seen(seen_at, items, steps) * self.scale
        if states.shape[1] > 1:
            logs, _, wraps = self.transitions
            kinds = self.kinds_of(items, slice(first_source, steps.stop - 1))
            kind, moves = 0 if kinds is None else place(kinds), []
            for position, length, width, is_circle in zip(
                positions, self.grid, logs.shape[1:], wraps, strict=True
            ):
                move = position[:, 1:] - position[:, :-1]
                moves.append(
                    xp.clip((shortest_way(move, length) if is_circle else move) + width // 2, 0, width - 1)
                )
            moved = place(logs)[(kind, *moves)]
            if self.totals is not None:
                classes = place(self.totals.classes)[xp.maximum(states[:, :-1], 0)]
                moved -= place(self.totals.table)[kind, classes]
            terms[:, -moved.shape[1] :] += moved
        return masked(terms, lengths, steps, 0)

    def _scored_block(self, xp: Any) -> Shape:
        """Its items and steps."""
        entries = slab_entries(xp) // (_TERM_ARRAYS * len(self.grid))
        source = self.sequences.source
        is_read_in_place = not isinstance(source, Stored) and (
            len(self.batch) <= 1 or source.flags.c_contiguous
        )
        if not is_read_in_place or self.lengths.min() < self.steps:
            entries //= math.prod(self.sequences.entry)
        return shrink_to_size((self.items, self.steps), entries)

    def score(self, path: Array) -> Array:
        """The log probability of each item's path of flat states."""
        xp = namespace(path)
        total = self.destination.place(self.log_prior)[path[:, 0]]
        group, length = self._scored_block(xp)
        run = max(length // _SUMMED_STEPS, 1) * _SUMMED_STEPS
        for (items,) in boxes((self.items,), (group,)):
            sums = []
            for first in range(0, self.steps, run):
                stop = min(first + run, self.steps)
                parts = [slice(start, min(start + length, stop)) for start in range(first, stop, length)]
                terms = xp.concatenate([self._terms(path, items, steps) for steps in parts], axis=1)
                sums += _run_sums(terms)
            total[items] += reduce("sum", xp.concatenate(sums, axis=1), 1)
        return self.unscaled(total)

    def unscaled(self, scores: Array) -> Array:
        """In place."""
        if self.scale == 1:
            return scores
        scores /= self.scale
        if extremes_of([scores])[0].greatest == math.inf:
            raise OverflowError(
                "a path's log score overflows float64; subtract a constant from the logarithms"
            )
        return scores


def unravel(states: Array, grid: Shape) -> list[Array]:
    """As `unravel_index`, which would wait for a device."""
    positions = []
    for length in grid[:0:-1]:
        positions.append(states % length)
        states = states // length
    return [states, *positions[::-1]]


def _beside(array: Array, other: Array) -> Array:
    return backend_of(namespace(array)).take(other)


def _run_sums(terms: Array) -> list[Array]:
    """[item, run], in one or two parts."""
    items, steps = terms.shape
    full = steps // _SUMMED_STEPS * _SUMMED_STEPS
    sums = [terms[:, :full].reshape(items, -1, _SUMMED_STEPS).sum(axis=2)] if full else []
    return sums if full == steps else [*sums, terms[:, full:].sum(axis=1, keepdims=True)]
