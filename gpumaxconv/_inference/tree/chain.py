"""Sparse factors, folded one by one into a running total. Each costs its real entries times the total's size.

Only a few totals along the way are stored. The way back recomputes the others, halving a stretch of
factors until all its totals fit.
"""

import itertools
import math
import operator
from typing import Any

import numpy as np

from gpumaxconv._backends.protocol import Backend
from gpumaxconv._backends.tables.shifts import Entries, overlap
from gpumaxconv._core.arrays import reduce, to_host
from gpumaxconv._core.encoding import pair
from gpumaxconv._core.progress import progress
from gpumaxconv._core.types import Array, Shape
from gpumaxconv._inference.tree.domain import Domain
from gpumaxconv._inference.tree.factors import Factors

LEAST_SPACING, STRETCH_BYTES = 32, 1 << 22  # Tests lower them.
_CHECKPOINT_BYTES, _LEAST_CHECKPOINTS = 1 << 24, 6


def chain_reads(counts: Array, extents: Array, room: Shape) -> float:
    """How many entries a chain of these factors reads and writes."""
    sizes = np.minimum(np.cumsum(extents - 1, axis=0) + 1, room).astype(np.float64)
    sizes[:, -1] += 128  # What starting a row costs.
    return float((counts + 1) @ sizes.prod(axis=1))


def _window(total: Array, low: Array, high: Array, backend: Backend) -> Array:
    return backend.xp.ascontiguousarray(total[tuple(map(slice, low.tolist(), (high + 1).tolist()))])


def _sums_are_exact(values: Array, domain: Domain) -> bool:
    if not domain.plus or domain.dtype.kind != "f":
        return domain.plus
    exact_up_to = 2.0 ** (np.finfo(domain.dtype).nmant + 1)
    return bool((values == np.floor(values)).all() and abs(values).sum(dtype="float64") < exact_up_to)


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
        size = math.prod(self._shapes[-1].tolist()) * domain.dtype.itemsize
        self._stretch_bytes = min(STRETCH_BYTES, allowed // 4)
        count = min(max(_CHECKPOINT_BYTES // size, _LEAST_CHECKPOINTS), allowed // (2 * size))
        spacing = max(LEAST_SPACING, -(-len(members) // max(count, 1)))
        self._may_regroup = _sums_are_exact(domain.encode(factors.values), domain)
        self._stops = [*range(0, len(members), spacing + spacing % 2), len(members)]
        self._totals = [start]
        with progress(len(members), "tree") as advance:
            for first, stop in itertools.pairwise(self._stops):
                self._totals.append(self._fold(self._totals[-1], first, stop, self._shape(stop), backend))
                advance(stop - first)
        self.root = self._totals[-1]

    def _shape(self, factor: int) -> Shape:
        """Of the total before it."""
        return tuple(self._shapes[factor].tolist())

    def _fold(self, total: Array, first: int, stop: int, shape: Shape, backend: Backend) -> Array:
        entries = self._entries.of(first, stop)
        entries = _two_at_a_time(entries) if self._may_regroup else entries
        states = backend.xp.empty((min(2, len(entries.starts) - 1), *shape), total.dtype)
        backend.fold_sparse(total, states, entries, self._domain.plus)
        return states[len(entries.starts) % 2].copy() if len(states) > 1 else states[0]

    def _totals_before(
        self, total: Array, first: int, stop: int, shape: Shape, backend: Backend
    ) -> Array | None:
        """The totals before each factor but the first, if they fit."""
        if (stop - first - 1) * math.prod(shape) * total.itemsize > self._stretch_bytes:
            return None
        states = backend.xp.empty((stop - first - 1, *shape), total.dtype)
        if len(states):
            backend.fold_sparse(total, states, self._entries.of(first, stop - 1), self._domain.plus)
        return states

    def _step_back(
        self, totals: list[Array], first: int, position: list[int], chosen: list[int]
    ) -> list[int]:
        """Through the factors from `first` on, given the host totals before each."""
        starts = self._entries.starts[first : first + len(totals) + 1].tolist()
        shifts, weights = (column[starts[0] : starts[-1]].tolist() for column in self._entries[1:])
        combine, absent = operator.add if self._domain.plus else operator.mul, self._domain.nothing.item()
        found = None
        for number in reversed(range(len(totals))):
            total, best, origin, wanted = totals[number], -math.inf, position, found
            for entry in range(starts[number] - starts[0], starts[number + 1] - starts[0]):
                source = position
                if any(shifts[entry]):
                    source = list(map(operator.sub, position, shifts[entry]))
                    if min(source) < 0:
                        continue
                if number or all(map(operator.lt, source, total.shape)):
                    before = total.item(*source)
                    if before != absent and (score := combine(before, weights[entry])) > best:
                        best, origin, found, chosen[first + number] = score, source, before, starts[0] + entry
                        if score == wanted:
                            break
            position = origin
        return position

    def _trace(
        self, total: Array, first: int, stop: int, position: Array, chosen: list[int], backend: Backend
    ) -> Array:
        """The position before these factors, from the one after. Only what can reach it is computed."""
        low = np.maximum(position - self._reaches[stop] + self._reaches[first], 0)
        window = _window(total, low, position, backend)
        local, shape = position - low, tuple((position - low + 1).tolist())
        if (states := self._totals_before(window, first, stop, shape, backend)) is not None:
            return low + self._step_back([to_host(window), *to_host(states)], first, local.tolist(), chosen)
        middle = (first + stop) // 2
        local = self._trace(
            self._fold(window, first, middle, shape, backend), middle, stop, local, chosen, backend
        )
        return low + self._trace(window, first, middle, local, chosen, backend)

    def _lowest_source(
        self, total: Array, first: int, stop: int, position: Array, best: Any, guess: Array, backend: Backend
    ) -> Array:
        """A corner above which some way to the best score starts.

        A knapsack leaves most items out, so its way back moves far less than the factors could.
        """
        widest = np.prod(np.minimum(self._reaches[stop] - self._reaches[first], position) + 1.0)
        while 3 * np.prod(np.minimum(guess, position) + 1.0) < widest:
            low, guess = np.maximum(position - guess, 0), 3 * guess
            if (window := _window(total, low, position, backend)).size:
                shape = tuple((position - low + 1).tolist())
                if self._fold(window, first, stop, shape, backend).reshape(-1)[-1] == best:
                    return low
        return 0 * position

    def _stretches(self) -> list[tuple[Array, int, int]]:
        """From the last to the first, each with the total before it."""
        return list(zip(self._totals, self._stops, self._stops[1:], strict=False))[::-1]

    def choose(self, total: Shape, positions: Array, backend: Backend) -> Shape:
        """Write each factor's position in the best way to make a feasible total. Returns the start's."""
        chosen, position, moved = [0] * len(self._members), np.array(total), 0
        longest = np.diff(self._reaches, axis=0).max(axis=0)
        for (before, first, stop), after in zip(self._stretches(), self._totals[::-1], strict=False):
            best = after[tuple(position.tolist())]
            low = self._lowest_source(before, first, stop, position, best, 2 * (moved + longest), backend)
            window = before[tuple(slice(x, None) for x in low.tolist())]
            source = low + self._trace(window, first, stop, position - low, chosen, backend)
            position, moved = source, position - source
        positions[self._members] = self._entries.shifts[chosen]
        return tuple(position.tolist())

    def _pass_back(
        self, total: Array, first: int, stop: int, message: Array, messages: Array, backend: Backend
    ) -> Array:
        """The message before these factors, from the one after."""
        xp, plus, (starts, shifts, weights) = backend.xp, self._domain.plus, self._entries
        if (states := self._totals_before(total, first, stop, message.shape, backend)) is None:
            middle = (first + stop) // 2
            message = self._pass_back(
                self._fold(total, first, middle, self._shape(middle), backend),
                middle,
                stop,
                message,
                messages,
                backend,
            )
            return self._pass_back(total, first, middle, message, messages, backend)
        found = xp.full(starts[stop] - starts[first], self._domain.nothing, total.dtype)
        for factor in reversed(range(first, stop)):
            before, own = (
                states[factor - first - 1] if factor > first else total,
                slice(*starts[factor : factor + 2]),
            )
            for entry, shift in enumerate(shifts[own].tolist(), own.start - starts[first]):
                if meeting := overlap(before.shape, message.shape, shift):
                    found[entry] = reduce("max", pair(before[meeting[0]], message[meeting[1]], plus))
            earlier = xp.empty((1, *self._shape(factor)), total.dtype)
            backend.fold_sparse(
                message,
                earlier,
                Entries(np.array([0, own.stop - own.start]), -shifts[own], weights[own]),
                plus,
            )
            message = earlier[0]
        messages[self._numbers[starts[first] : starts[stop]]] = to_host(found)
        return message

    def find_messages(self, evidence: Array, messages: Array, backend: Backend) -> Array:
        """Write the best that the other factors add to each entry. Returns the same for the start."""
        for stretch in self._stretches():
            evidence = self._pass_back(*stretch, evidence, messages, backend)
        return evidence
