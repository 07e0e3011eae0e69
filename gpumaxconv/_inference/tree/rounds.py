"""The order of a balanced tree's convolutions. It depends on shapes alone, and not on the back end.

Nodes of about one shape lie in a *stack*, padded with "no pair". A *round* convolves many pairs of the
smallest nodes as one batch, and makes a new stack.
"""

import math
from typing import NamedTuple

import numpy as np

from gpumaxconv._core.types import Array, Shape

# Fixed, so that the order is the same on every back end.
_ROUND_SECONDS, _PAIR_SECONDS, _ENTRY_SECONDS = 1e-4, 4e-11, 4e-9
_SEARCH_SECONDS, _SEARCHED_ENTRY_SECONDS = 3e-3, 2.5e-7


class Part(NamedTuple):
    """Consecutive nodes of a stack. The leaves' stacks come first, and then the rounds'."""

    stack: int
    first: int
    stop: int


class Operand(NamedTuple):
    parts: list[Part]
    shape: Shape

    def between(self, first: int, stop: int) -> list[Part]:
        found, offset = [], 0
        for stack, low, high in self.parts:
            nodes = max(low, low + first - offset), min(high, low + stop - offset)
            found += [Part(stack, *nodes)] if nodes[0] < nodes[1] else []
            offset += high - low
        return found


class Rounds(NamedTuple):
    leaves: list[Array]  # Per stack of leaves, its factors.
    operands: list[tuple[Operand, Operand]]  # Per round.
    shapes: list[Shape]  # Per stack, with the number of nodes first.


def _size_class(extents: Array) -> Array:
    return np.ceil(np.log2(extents)).astype(np.int64)


def plan_rounds(extents: Array, room: Shape) -> Rounds:
    """`extents` holds each factor's shape."""
    codes = np.ravel_multi_index(_size_class(extents).T, _size_class(extents.max(axis=0)) + 1)
    leaves = [np.flatnonzero(codes == code) for code in np.flatnonzero(np.bincount(codes))]
    stacks = [extents[members] for members in leaves]
    pool = [Part(stack, 0, len(node_extents)) for stack, node_extents in enumerate(stacks)]
    operands = []

    def extents_of(parts: list[Part]) -> Array:
        return np.concatenate([stacks[stack][first:stop] for stack, first, stop in parts])

    while len(pool) > 1 or pool[0].stop - pool[0].first > 1:
        classes = {part: _size_class(extents_of([part]).max(axis=0)) for part in pool}
        pool = sorted(pool, key=lambda part: (classes[part].sum(), part))
        # A lone smallest node joins the next class.
        is_lone = pool[0].stop - pool[0].first == 1
        leader = classes[pool[1] if is_lone else pool[0]]
        group = [part for part in pool if (classes[part] <= leader).all()]
        if pool[0] not in group:
            group = [pool[0], pool[1]._replace(stop=pool[1].first + 1)]
            if pool[1].stop - pool[1].first > 1:
                pool.append(pool[1]._replace(first=pool[1].first + 1))
            del pool[1]
        whole, count = Operand(group, ()), sum(part.stop - part.first for part in group)
        halves = whole.between(0, count // 2), whole.between(count // 2, count // 2 * 2)
        left, right = map(extents_of, halves)
        left_shape, right_shape = (tuple(side.max(axis=0).tolist()) for side in (left, right))
        operands.append((Operand(halves[0], left_shape), Operand(halves[1], right_shape)))
        stacks.append(np.minimum(left + right - 1, room))
        pool = [part for part in pool if part not in group] + whole.between(count // 2 * 2, count)
        pool.append(Part(len(stacks) - 1, 0, count // 2))
    return Rounds(
        leaves, operands, [(len(node_extents), *node_extents.max(axis=0).tolist()) for node_extents in stacks]
    )


def balanced_seconds(extents: Array, room: Shape) -> float:
    """A rough time, on no particular back end, for choosing between a balanced tree and a chain."""
    count, shape, total = len(extents), extents.mean(axis=0), 0.0
    while count > 1:
        size = math.prod(shape.tolist())
        every_pair = size * (_PAIR_SECONDS * size + _ENTRY_SECONDS)
        searching = _SEARCH_SECONDS + _SEARCHED_ENTRY_SECONDS * size
        total += _ROUND_SECONDS + count // 2 * min(every_pair, searching)
        count, shape = (count + 1) // 2, np.minimum(2 * shape - 1, room)
    return total
