"""A balanced tree's nodes, and the passes up and down them, a round at a time. See rounds.py."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from gpumaxconv._core.arrays import first_greatest, to_host
from gpumaxconv._core.budget import Budget
from gpumaxconv._core.encoding import pair
from gpumaxconv._core.frame import Frame, contiguous_strides, whole
from gpumaxconv._core.machine import UNLIMITED
from gpumaxconv._core.problem import Problem, internal_call
from gpumaxconv._core.progress import progress, shares_of_time
from gpumaxconv._core.types import Array, Shape
from gpumaxconv._engine.executor import Resources
from gpumaxconv._engine.memory import require_room
from gpumaxconv._engine.run import execute
from gpumaxconv._inference.tree import copies
from gpumaxconv._inference.tree.accuracy import Accuracy
from gpumaxconv._inference.tree.domain import Domain
from gpumaxconv._inference.tree.factors import Factors
from gpumaxconv._inference.tree.rounds import Operand, Part, Rounds
from gpumaxconv._methods.sums.items import stacked_frame

_ENTRY_BYTES = 256  # Of the budget, for each entry of the nodes that are convolved together.


def round_frames(rounds: Rounds) -> Iterator[Frame]:
    for (left, right), (count, *shape) in zip(
        rounds.operands, rounds.shapes[len(rounds.leaves) :], strict=True
    ):
        yield stacked_frame((count, *left.shape), (count, *right.shape), (0,) * len(shape), tuple(shape))


class Balanced:
    """Stacks that do not fit in `allowed` bytes are dropped, and their nodes recomputed when they are needed.

    Positions count from the least possible sum of a node's variables.
    """

    def __init__(
        self,
        factors: Factors,
        rounds: Rounds,
        domain: Domain,
        accuracy: Accuracy,
        allowed: int,
        resources: Resources,
    ) -> None:
        self._factors, self._rounds, self._domain, self._accuracy = factors, rounds, domain, accuracy
        self._copies = copies.find_copies(factors, rounds)
        self._stacks: dict[int, Array] = {}
        sizes = [math.prod(shape) * domain.dtype.itemsize for shape in rounds.shapes]
        last = len(sizes) - 1
        # Every so many stacks are kept, counting back from the root, which itself is the result.
        spacing = next(k for k in range(1, len(sizes) + 1) if sum(sizes[last::-k][1:]) <= allowed)
        last_use = {}
        for stack, operands in enumerate(rounds.operands, len(rounds.leaves)):
            last_use.update({part.stack: stack for operand in operands for part in operand.parts})
        with progress(1.0, "tree") as advance:
            for stack in shares_of_time(len(sizes), advance):
                shape = rounds.shapes[stack]
                require_room(sizes[stack], resources.backend.xp)
                self._stacks[stack] = self._whole_stack(stack, shape, resources)
                for earlier in list(self._stacks):
                    is_checkpoint = (last - earlier) % spacing == 0
                    if last_use.get(earlier) == stack and not is_checkpoint:
                        del self._stacks[earlier]
        self.root = self._stacks[last][0]

    def _batches(self, stack: int, budget: Budget) -> list[tuple[int, int]]:
        count, *shape = self._rounds.shapes[stack]
        step = max(1, (budget.limit or UNLIMITED) // (_ENTRY_BYTES * math.prod(shape)))
        return [(first, min(first + step, count)) for first in range(0, count, step)]

    def _whole_stack(self, stack: int, shape: Shape, resources: Resources) -> Array:
        if len(batches := self._batches(stack, resources.budget)) == 1:
            return self._nodes(stack, *batches[0], resources)
        nodes = resources.backend.xp.empty(shape, self._domain.dtype)
        for first, stop in batches:
            nodes[first:stop] = self._nodes(stack, first, stop, resources)
        return nodes

    def _leaf_places(self, members: Array, shape: Shape) -> tuple[Array, Array]:
        """These factors' entries, and where they lie in a flat stack."""
        entries, counts = self._factors.entries_of(members), np.diff(self._factors.starts)[members]
        places = self._factors.positions[entries] @ np.array(contiguous_strides(shape))
        return entries, places + np.repeat(np.arange(len(members)) * math.prod(shape), counts)

    def _convolve(
        self, stack: int, resources: Resources, a: Array, b: Array, shape: Shape, start: Shape | None = None
    ) -> Array:
        frame = stacked_frame(a.shape, b.shape, start or (0,) * len(shape), shape)
        tolerance = self._accuracy.of_node(len(self._rounds.operands), self._rounds.shapes[stack][0])
        problem = Problem(a, b, frame, self._domain.objective(tolerance))
        call = internal_call(problem, resources.budget, self._accuracy.method)
        return resources.backend.take(execute(call, resources.backend).values)

    def _round(self, stack: int, first: int, stop: int, resources: Resources) -> Array:
        """Equal nodes are convolved once."""
        xp, shape = resources.backend.xp, self._rounds.shapes[stack][1:]
        a, b = self._operands(stack, first, stop, resources)
        convolve = partial(self._convolve, stack, resources)
        if self._copies is None:
            return convolve(a, b, shape)
        operands = self._rounds.operands[stack - len(self._rounds.leaves)]
        left, right = (copies.copies_of(operand, self._copies).part(first, stop) for operand in operands)
        is_new = ~(left.repeats & right.repeats)
        is_banded = (left.kinds == right.kinds) & (
            np.minimum(left.counts, right.counts) >= copies.LEAST_COPIES
        )
        is_banded &= len(shape) == 1 and self._accuracy.is_exact and not self._domain.sums
        if is_new.all() and not is_banded.any():
            return convolve(a, b, shape)
        batched, banded = np.flatnonzero(is_new & ~is_banded), np.flatnonzero(is_new & is_banded)
        found = []
        if len(batched):
            nodes = xp.asarray(batched)
            found.append(convolve(a.take(nodes, axis=0), b.take(nodes, axis=0), shape))
        for node in banded.tolist():
            counts, width = (int(left.counts[node]), int(right.counts[node])), int(left.widths[node])
            band = copies.best_in_band(
                a[node], b[node], counts, width, shape[0], self._domain.nothing, convolve
            )
            found.append(band[None])
        rows = np.argsort(np.concatenate([batched, banded]))[np.cumsum(is_new) - 1]
        return xp.concatenate(found).take(xp.asarray(rows), axis=0)

    def _nodes(self, stack: int, first: int, stop: int, resources: Resources) -> Array:
        if stack in self._stacks:
            return self._stacks[stack][first:stop]
        shape = self._rounds.shapes[stack][1:]
        if stack >= len(self._rounds.leaves):
            return self._round(stack, first, stop, resources)
        entries, places = self._leaf_places(self._rounds.leaves[stack][first:stop], shape)
        leaves = np.full((stop - first, *shape), self._domain.nothing)
        leaves.reshape(-1)[places] = self._domain.encode(self._factors.values[entries])
        return resources.backend.take(leaves)

    def _gather(self, operand: Operand, first: int, stop: int, resources: Resources) -> Array:
        parts = [
            self._nodes(*part, resources)[(slice(None), *whole(operand.shape))]
            for part in operand.between(first, stop)
        ]
        if len(parts) == 1 and parts[0].shape[1:] == operand.shape:
            return resources.backend.xp.ascontiguousarray(parts[0])
        nodes = resources.backend.xp.full(
            (stop - first, *operand.shape), self._domain.nothing, self._domain.dtype
        )
        done = 0
        for part in parts:
            nodes[done:][whole(part.shape)] = part
            done += len(part)
        return nodes

    def _operands(self, stack: int, first: int, stop: int, resources: Resources) -> tuple[Array, Array]:
        left, right = self._rounds.operands[stack - len(self._rounds.leaves)]
        return self._gather(left, first, stop, resources), self._gather(right, first, stop, resources)

    def _descend(
        self,
        at_root: Array,
        split: Callable[[int, Array, Array, Array], tuple[Array, Array]],
        blank: Callable[[Shape], Array],
        resources: Resources,
    ) -> dict[int, Array]:
        """Hand something down from each node to its two children. Returns that of each stack of leaves."""
        rounds = self._rounds
        known = {len(rounds.shapes) - 1: at_root}

        def hand_to(pieces: list[Part], handed: Array) -> None:
            for child, low, high in pieces:
                if child not in known:
                    known[child] = blank(rounds.shapes[child])
                common = whole((high - low, *map(min, known[child].shape[1:], handed.shape[1:])))
                known[child][low:high][common] = handed[common]
                handed = handed[high - low :]

        with progress(len(rounds.operands), "tree") as advance:
            for stack in reversed(range(len(rounds.leaves), len(rounds.shapes))):
                parents = known.pop(stack)
                left, right = rounds.operands[stack - len(rounds.leaves)]
                for first, stop in self._batches(stack, resources.budget):
                    to_left, to_right = split(
                        stack, parents[first:stop], *self._operands(stack, first, stop, resources)
                    )
                    hand_to(left.between(first, stop), to_left)
                    hand_to(right.between(first, stop), to_right)
                advance(1)
        return known

    def choose(self, total: Shape, positions: Array, resources: Resources) -> None:
        """Write each of this tree's factors' position in the best way to make a feasible total."""
        xp = resources.backend.xp

        def split(_: int, totals: Array, left: Array, right: Array) -> tuple[Array, Array]:
            left_positions = xp.asarray(np.indices(left.shape[1:]).reshape(left.ndim - 1, -1))
            places = xp.arange(len(left))[:, None]  # Of each left position's partner, in all of `right`.
            has_partner = True
            for axis, length in enumerate(right.shape[1:]):
                partner = totals[:, axis, None] - left_positions[axis]
                places = places * length + xp.clip(partner, 0, length - 1)
                has_partner = has_partner & (partner >= 0) & (partner < length)
            pairs = pair(left.reshape(len(left), -1), right.reshape(-1).take(places), self._domain.plus)
            best = first_greatest(xp.where(has_partner, pairs, self._domain.nothing))
            chosen = left_positions.take(best, axis=1).transpose()
            return chosen, totals - chosen

        def blank(shape: Shape) -> Array:
            return xp.empty((shape[0], len(total)), "int64")

        known = self._descend(xp.asarray(np.array([total])), split, blank, resources)
        by_leaf = xp.concatenate([known[stack] for stack in range(len(known))])
        positions[np.concatenate(self._rounds.leaves)] = to_host(by_leaf)

    def find_messages(self, evidence: Array, messages: Array, resources: Resources) -> None:
        """Given scores on the root, write what the other factors add to each entry."""
        xp, domain = resources.backend.xp, self._domain

        def message(stack: int, parents: Array, children: Array, siblings: Array) -> Array:
            flipped = siblings[(slice(None), *[slice(None, None, -1)] * (siblings.ndim - 1))]
            start = tuple(length - 1 for length in siblings.shape[1:])
            return self._convolve(stack, resources, parents, flipped, children.shape[1:], start)

        def split(stack: int, parents: Array, left: Array, right: Array) -> tuple[Array, Array]:
            return message(stack, parents, left, right), message(stack, parents, right, left)

        known = self._descend(
            evidence[None], split, lambda shape: xp.full(shape, domain.nothing, domain.dtype), resources
        )
        for stack, members in enumerate(self._rounds.leaves):
            entries, places = self._leaf_places(members, self._rounds.shapes[stack][1:])
            messages[entries] = to_host(known[stack]).reshape(-1)[places]
