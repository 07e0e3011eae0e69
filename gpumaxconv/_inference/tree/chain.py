"""Sparse factors, folded one by one into a running total. Each costs its entries times the total's size.

Only a few totals along the way are stored. The way back recomputes the others, halving a chunk of
factors until all its totals fit. Where the chunks end decides ties, so no budget changes that: a budget
only drops some of the totals between them.
"""

import itertools
import math
import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.protocol import Backend
from gpumaxconv._backends.tables.shifts import Entries, overlap
from gpumaxconv._core.arrays import namespace, to_host
from gpumaxconv._core.encoding import pair
from gpumaxconv._core.frame import whole
from gpumaxconv._core.logarithms import add_logs, log_sum
from gpumaxconv._core.progress import progress
from gpumaxconv._core.types import Array, Shape
from gpumaxconv._inference.tree.domain import Domain
from gpumaxconv._inference.tree.factors import Factors

# Factors between stored totals, and the bytes of totals that a trace and marginals keep. Tests lower them.
LEAST_SPACING, CHUNK_BYTES, MARGINAL_BYTES = 32, 1 << 22, 192 << 20
_CHECKPOINT_BYTES, _LEAST_CHECKPOINTS = 1 << 24, 6
_LEAST_SPARE_TOTALS = 3  # With fewer, recomputing would take a time that is quadratic in the chunks.
_ROW_ENTRIES = 128  # What starting a row costs.
_WINDOW_GROWTH = 3  # Of a guess at how far the way back moves, each time that it proves too small.
# A chunk has a quarter of the budget: half for its totals, and half for those between its pieces.
_MARGINAL_PARTS = 8


def chain_reads(counts: Array, extents: Array, room: Shape) -> float:
    """How many entries a chain of these factors reads and writes."""
    sizes = np.minimum(np.cumsum(extents - 1, axis=0) + 1, room).astype(np.float64)
    sizes[:, -1] += _ROW_ENTRIES
    return float((counts + 1) @ sizes.prod(axis=1))


def _window(total: Array, low: Array, high: Array, backend: Backend) -> Array:
    return backend.xp.ascontiguousarray(total[tuple(map(slice, low.tolist(), (high + 1).tolist()))])


def _sums_are_exact(scores: Array, domain: Domain, evidence: Array | None = None) -> bool:
    """Of any of the scores, and one entry of the evidence."""
    if not domain.plus or domain.dtype.kind != "f":
        return domain.plus
    if evidence is not None:
        if not (evidence == np.floor(evidence)).all():
            return False
        scores = np.append(scores, abs(evidence).max(where=evidence > -np.inf, initial=0))
    exact_up_to = 2.0 ** (np.finfo(domain.dtype).nmant + 1)
    return bool((scores == np.floor(scores)).all() and abs(scores).sum(dtype="float64") < exact_up_to)


def _fold_sums(source: Array, states: Array, entries: Entries, partners: Array | None = None) -> Array | None:
    """As a back end's `fold_sparse`, but it adds up, in logarithms."""
    xp, sums = namespace(source), []
    for factor, (first, stop) in enumerate(itertools.pairwise(entries.starts.tolist())):
        target = states[factor % len(states)]
        target.fill(-math.inf)
        for entry in range(first, stop):
            meeting = overlap(source.shape, target.shape, entries.shifts[entry].tolist())
            if meeting is not None:
                add_logs(target[meeting[1]], source[meeting[0]] + entries.weights[entry])
            if partners is not None:
                pairs = (
                    source[meeting[0]] + partners[-1 - factor][meeting[1]]
                    if meeting
                    else xp.full(1, -math.inf)
                )
                sums.append(log_sum(pairs.reshape(1, -1), 1))
        source = target
    return to_host(xp.concatenate(sums)) if sums else None


def _two_at_a_time(entries: Entries) -> Entries:
    """Two factors of two entries, as one of four, read as much and write half. That regroups their sums."""
    if len(entries.starts) % 2 == 0 or (np.diff(entries.starts) != 2).any():
        return entries
    shifts, weights = (column[entries.starts[0] : entries.starts[-1]] for column in entries[1:])
    shifts, weights = shifts.reshape(-1, 2, 2, shifts.shape[1]), weights.reshape(-1, 2, 2)
    return Entries(
        4 * np.arange(len(weights) + 1),
        (shifts[:, 0, :, None] + shifts[:, 1, None]).reshape(-1, shifts.shape[-1]),
        (weights[:, 0, :, None] + weights[:, 1, None]).reshape(-1),
    )


class _Entry(NamedTuple):
    number: int
    shift: list[int]
    weight: Any


def _chunk_stops(factors: int, total_bytes: int) -> list[int]:
    """Where the chunks of factors begin, and where the last ends. They hold pairs of factors."""
    checkpoints = max(_CHECKPOINT_BYTES // total_bytes, _LEAST_CHECKPOINTS)
    spacing = max(LEAST_SPACING, math.ceil(factors / checkpoints))
    return [*range(0, factors, spacing + spacing % 2), factors]


class _Sink(NamedTuple):
    messages: Array  # Of all the tree's entries.
    may_regroup: bool
    # Flat scratch. Fresh pages would cost more than the passes over them.
    totals: Array  # Of a chunk.
    states: Array  # Two, which take turns and so stay in the cache.


class Chain:
    def __init__(
        self,
        factors: Factors,
        members: Array,
        start: Array,
        room: Shape,
        domain: Domain,
        allowed: int,
        backend: Backend,
    ) -> None:
        self._members, self._domain, self._numbers = members, domain, factors.entries_of(members)
        starts = np.concatenate([[0], np.cumsum(np.diff(factors.starts)[members])])
        self._entries = Entries(
            starts, factors.positions[self._numbers], domain.encode(factors.values[self._numbers])
        )
        reaches = np.maximum.reduceat(self._entries.shifts, starts[:-1])
        # Of the factors before each.
        self._reaches = np.cumsum(np.vstack([0 * reaches[:1], reaches]), axis=0)
        self._shapes = np.minimum(self._reaches + start.shape, room)
        total_bytes = math.prod(self._shapes[-1].tolist()) * domain.dtype.itemsize
        self._chunk_bytes = min(CHUNK_BYTES, allowed // 4)
        self._marginal_bytes = min(MARGINAL_BYTES, allowed // _MARGINAL_PARTS)
        self._all_scores = domain.encode(factors.values)
        self._may_regroup = not domain.sums and _sums_are_exact(self._all_scores, domain)
        self._stops = _chunk_stops(len(members), total_bytes)
        # Half of the bytes are for stored totals, and half for those that the way back recomputes.
        affordable_totals = allowed // (2 * total_bytes)
        chunks_per_total = math.ceil((len(self._stops) - 1) / max(affordable_totals, 1))
        self._spare_totals = max(affordable_totals, _LEAST_SPARE_TOTALS)
        self._totals, total = {}, start  # By the chunk that they come before.
        with progress(len(members), "tree") as advance:
            for number, (first, stop) in enumerate(itertools.pairwise(self._stops)):
                if number % chunks_per_total == 0:
                    self._totals[number] = total
                total = self._fold(total, first, stop, self._shape(stop), backend)
                advance(stop - first)
        self.root = total

    def _shape(self, factor: int) -> Shape:
        """Of the total before it."""
        return tuple(self._shapes[factor].tolist())

    def _grouped(self, first: int, stop: int) -> Entries:
        entries = self._entries.of(first, stop)
        return _two_at_a_time(entries) if self._may_regroup else entries

    def _fold_into(
        self, source: Array, states: Array, entries: Entries, backend: Backend, partners: Array | None = None
    ) -> Array:
        if self._domain.sums:
            return _fold_sums(source, states, entries, partners)
        return backend.fold_sparse(source, states, entries, self._domain.plus, partners)

    def _fold(
        self, total: Array, first: int, stop: int, shape: Shape, backend: Backend, scratch: Array = None
    ) -> Array:
        """A new array."""
        entries = self._grouped(first, stop)
        count = len(entries.starts) - 1
        if count == 1 or scratch is None:
            states = backend.xp.empty((min(2, count), *shape), total.dtype)
        else:
            states = scratch[: 2 * math.prod(shape)].reshape(2, *shape)
        self._fold_into(total, states, entries, backend)
        return states[0] if count == 1 else states[(count - 1) % 2].copy()

    def _totals_before(
        self, total: Array, first: int, stop: int, shape: Shape, backend: Backend
    ) -> Array | None:
        """The totals before each factor but the first, if they fit."""
        if (stop - first - 1) * math.prod(shape) * total.itemsize > self._chunk_bytes:
            return None
        states = backend.xp.empty((stop - first - 1, *shape), total.dtype)
        if len(states):
            self._fold_into(total, states, self._entries.of(first, stop - 1), backend)
        return states

    def _best_entry(self, total: Array, entries: list[_Entry], position: Shape, score: Any) -> _Entry:
        """Of one factor, to make this position from the host total before it. `score` is None or the best."""
        combine = operator.add if self._domain.plus else operator.mul
        absent = self._domain.nothing.item()
        best_entry, best_score = entries[0], -math.inf
        for entry in entries:
            source = tuple(map(operator.sub, position, entry.shift))
            if min(source) < 0 or not all(map(operator.lt, source, total.shape)):
                continue
            before = total.item(source)
            if before != absent and combine(before, entry.weight) > best_score:
                best_entry, best_score = entry, combine(before, entry.weight)
                if best_score == score:
                    break
        return best_entry

    def _step_back(self, totals: list[Array], first: int, position: Shape, chosen: list[int]) -> Shape:
        """Through the factors from `first` on, given the host totals before each."""
        starts = self._entries.starts[first : first + len(totals) + 1].tolist()
        numbers = range(starts[0], starts[-1])
        shifts = self._entries.shifts[starts[0] : starts[-1]].tolist()
        weights = self._entries.weights[starts[0] : starts[-1]].tolist()
        entries = list(map(_Entry, numbers, shifts, weights))
        score = None
        for factor, total in reversed(list(enumerate(totals))):
            candidates = entries[starts[factor] - starts[0] : starts[factor + 1] - starts[0]]
            entry = self._best_entry(total, candidates, position, score)
            chosen[first + factor] = entry.number
            position = tuple(map(operator.sub, position, entry.shift))
            score = total.item(position)
        return position

    def _trace(
        self, total: Array, first: int, stop: int, position: Array, chosen: list[int], backend: Backend
    ) -> Array:
        """The position before these factors, from the one after. Only what can reach it is computed."""
        low = np.maximum(position - self._reaches[stop] + self._reaches[first], 0)
        window = _window(total, low, position, backend)
        local, shape = position - low, tuple((position - low + 1).tolist())
        if (states := self._totals_before(window, first, stop, shape, backend)) is not None:
            totals = [to_host(window), *to_host(states)]
            return low + self._step_back(totals, first, tuple(local.tolist()), chosen)
        middle = (first + stop) // 2
        halfway = self._fold(window, first, middle, shape, backend)
        local = self._trace(halfway, middle, stop, local, chosen, backend)
        del halfway
        return low + self._trace(window, first, middle, local, chosen, backend)

    def _lowest_source(
        self, total: Array, first: int, stop: int, position: Array, best: Any, guess: Array, backend: Backend
    ) -> Array:
        """A corner above which some way to the best score starts.

        A knapsack leaves most items out, so its way back moves far less than the factors could.
        """

        def window_size(move: Array) -> float:
            return np.prod(np.minimum(move, position) + 1.0)

        # A guess is tried only if its window is far smaller than one that holds every possible move.
        widest = window_size(self._reaches[stop] - self._reaches[first])
        while _WINDOW_GROWTH * window_size(guess) < widest:
            low = np.maximum(position - guess, 0)
            window = _window(total, low, position, backend)
            if window.size:
                shape = tuple((position - low + 1).tolist())
                score_at_position = self._fold(window, first, stop, shape, backend).reshape(-1)[-1].item()
                if score_at_position == best:
                    return low
            guess = _WINDOW_GROWTH * guess
        return np.zeros_like(position)

    def _recomputed(
        self, total: Array, low: int, high: int, spare: int, bound: Shape, backend: Backend
    ) -> Iterator[tuple[Array, int, int]]:
        """Stretches `low` to `high`, by halving for as long as there is room for `spare` more totals."""
        first = self._stops[low]
        while high - low > 1:
            middle = (low + high) // 2 if spare > 1 else high - 1
            stop = self._stops[middle]
            later = self._fold(total, first, stop, tuple(map(min, self._shape(stop), bound)), backend)
            yield from self._recomputed(later, middle, high, spare - 1, bound, backend)
            del later
            high = middle
        yield total, first, self._stops[high]

    def _chunks(self, bound: Shape, backend: Backend) -> Iterator[tuple[Array, int, int]]:
        """From the last to the first, each with the total before it, which may be cut off at the bound."""
        high = len(self._stops) - 1
        for low in reversed(self._totals):
            yield from self._recomputed(self._totals[low], low, high, self._spare_totals, bound, backend)
            high = low

    def choose(self, total: Shape, positions: Array, backend: Backend) -> Shape:
        """Write each factor's position in the best way to make a feasible total. Returns the start's."""
        chosen = [0] * len(self._members)
        position, best = np.array(total), self.root[total].item()
        longest_shift = np.diff(self._reaches, axis=0).max(axis=0)
        last_move = np.zeros_like(position)
        for before, first, stop in self._chunks(tuple(x + 1 for x in total), backend):
            guess = 2 * (last_move + longest_shift)
            low = self._lowest_source(before, first, stop, position, best, guess, backend)
            window = before[tuple(slice(x, None) for x in low.tolist())]
            source = low + self._trace(window, first, stop, position - low, chosen, backend)
            last_move = position - source
            position, best = source, before[tuple(source.tolist())].item()
        positions[self._members] = self._entries.shifts[chosen]
        return tuple(position.tolist())

    def _ungrouped(self, found: Array, first: int, stop: int) -> Array:
        """Each entry's message, from those of the four entries of each two factors."""
        starts, _, weights = self._entries
        weights = weights[starts[first] : starts[stop]].reshape(-1, 2, 2)
        found = found.reshape(-1, 2, 2)
        of_first = pair(found, weights[:, 1, None, :], plus=True).max(axis=2)
        of_second = pair(found, weights[:, 0, :, None], plus=True).max(axis=1)
        return np.stack([of_first, of_second], axis=1).reshape(-1)

    def _pass_back(
        self, total: Array, first: int, stop: int, message: Array, sink: _Sink, backend: Backend
    ) -> Array:
        """The message before these factors, from the one after."""
        entries = self._grouped(first, stop) if sink.may_regroup else self._entries.of(first, stop)
        count = len(entries.starts) - 1  # Of factors, or of their groups.
        room = len(sink.totals) // message.size  # For the total before each.
        if count > room:
            # Split into pieces that fit. The totals kept between pieces are limited to `room` too, so a
            # piece may still be too long, and is then split in turn.
            pieces = min(math.ceil(count / room), room + 1)
            factors_per_group = (stop - first) // count
            cuts = [first + (count * piece // pieces) * factors_per_group for piece in range(pieces + 1)]
            befores = [total]
            for low, high in itertools.pairwise(cuts[:-1]):
                befores.append(self._fold(befores[-1], low, high, self._shape(high), backend, sink.states))
            for low, high in reversed(list(itertools.pairwise(cuts))):
                message = self._pass_back(befores.pop(), low, high, message, sink, backend)
            return message
        totals = sink.totals[: count * message.size].reshape(count, *message.shape)
        if total.shape != message.shape:  # Partners all have one shape, so the first is padded.
            totals[0] = self._domain.nothing
        totals[0][whole(total.shape)] = total
        if count > 1:
            self._fold_into(total, totals[1:], entries.of(0, count - 1), backend)
        states = sink.states[: 2 * message.size].reshape(2, *message.shape)
        last_first = self._fold_into(message, states, entries.transposed(), backend, totals)
        found = last_first[::-1]  # Transposing reversed the entries.
        numbers = self._numbers[self._entries.starts[first] : self._entries.starts[stop]]
        sink.messages[numbers] = found if count == stop - first else self._ungrouped(found, first, stop)
        earlier_message = states[(count - 1) % len(states)]
        return earlier_message[whole(total.shape)].copy()

    def find_messages(self, evidence: Array, messages: Array, backend: Backend) -> Array:
        """Given host evidence, write the best that the others add to each entry. Returns the start's."""
        may_regroup = self._may_regroup and _sums_are_exact(self._all_scores, self._domain, evidence)
        kept = min(1 + self._marginal_bytes // evidence.nbytes, self._stops[1])
        totals = backend.xp.empty(kept * evidence.size, evidence.dtype)
        states = backend.xp.empty(2 * evidence.size, evidence.dtype)
        sink = _Sink(messages, may_regroup, totals, states)
        message = backend.take(evidence)
        for total, first, stop in self._chunks(evidence.shape, backend):
            message = self._pass_back(total, first, stop, message, sink, backend)
        return message
