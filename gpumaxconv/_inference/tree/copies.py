"""Nodes that are made of copies of one factor. They repeat, and nearly all their pairs tie."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpumaxconv._core.arrays import namespace
from gpumaxconv._core.types import Array, Shape
from gpumaxconv._inference.tree.factors import Factors
from gpumaxconv._inference.tree.rounds import Operand, Rounds

_SEGMENT_WIDTHS = 4  # Of the factor, in a segment of a band.
LEAST_COPIES = 32  # With fewer in a node, its band is most of its pairs. Tests lower it.


class Copies(NamedTuple):
    """For each node of a stack."""

    repeats: Array  # Whether it equals the node before.
    kinds: Array  # Numbers the factor, or the group of factors, that it is made of.
    counts: Array  # Of those.
    widths: Array  # Their greatest value, on the first axis.

    def part(self, first: int, stop: int) -> "Copies":
        repeats, *others = (column[first:stop] for column in self)
        return Copies(np.concatenate([[False], repeats[1:]]), *others)


def _leaf_repeats(factors: Factors, members: Array) -> Array:
    counts, entries = np.diff(factors.starts)[members], factors.entries_of(members)
    before = entries[np.maximum(np.arange(len(entries)) - np.repeat(counts, counts), 0)]
    is_same = factors.values[entries] == factors.values[before]
    is_same &= (factors.positions[entries] == factors.positions[before]).all(axis=1)
    are_same = np.logical_and.reduceat(is_same, np.cumsum(counts) - counts)
    return are_same & (np.diff(counts, prepend=0) == 0)


def copies_of(operand: Operand, stacks: list[Copies]) -> Copies:
    parts = [stacks[stack].part(first, stop) for stack, first, stop in operand.parts]
    return Copies._make(map(np.concatenate, zip(*parts, strict=True)))


def find_copies(factors: Factors, rounds: Rounds) -> list[Copies] | None:
    """By stack. None unless some neighbouring factors are equal."""
    firsts = factors.values[factors.starts[:-1]]
    if not any((firsts[members[1:]] == firsts[members[:-1]]).any() for members in rounds.leaves):
        return None
    stacks: list[Copies] = []
    widths = factors.per_factor(np.maximum, factors.positions[:, 0])

    def new_kinds(repeats: Array) -> Array:
        return sum(len(stack.kinds) for stack in stacks) + np.cumsum(~repeats)

    for members in rounds.leaves:
        repeats = _leaf_repeats(factors, members)
        stacks.append(Copies(repeats, new_kinds(repeats), np.ones(len(members), np.int64), widths[members]))
    if not any(stack.repeats.any() for stack in stacks):
        return None
    for operands in rounds.operands:
        left, right = (copies_of(operand, stacks) for operand in operands)
        repeats, is_pure = left.repeats & right.repeats, left.kinds == right.kinds
        kinds = np.where(is_pure, left.kinds, new_kinds(repeats))
        widths = np.where(is_pure, left.widths, left.counts * left.widths + right.counts * right.widths)
        stacks.append(Copies(repeats, kinds, np.where(is_pure, left.counts + right.counts, 1), widths))
    return stacks


def best_in_band(
    a: Array,
    b: Array,
    counts: tuple[int, int],
    width: int,
    length: int,
    nothing: object,
    convolve: Callable[[Array, Array, Shape], Array],
) -> Array:
    """The max-convolution of two vectors, each the total of so many copies of one factor.

    Copies can trade their values, so some best split of each sum lies within half a `width` of the
    proportional one. Only segments along that line are convolved, as one batch.
    """
    xp, ratio = namespace(a), counts[1] / counts[0]
    reach, a_length = math.ceil(width * (1 + ratio) / 2) + 1, _SEGMENT_WIDTHS * (width + 2)
    a_firsts = np.arange(0, len(a), a_length)
    b_firsts, b_length = (
        (a_firsts * ratio).astype(np.int64) - reach,
        math.ceil(a_length * ratio) + 2 * reach + 1,
    )

    def gathered(flat: Array, places: Array, is_inside: Array) -> Array:
        return xp.where(xp.asarray(is_inside), flat.take(xp.asarray(places * is_inside)), nothing)

    def segments(vector: Array, firsts: Array, size: int) -> Array:
        places = firsts[:, None] + np.arange(size)
        return gathered(vector, places, (places >= 0) & (places < len(vector)))

    size, firsts, sums = a_length + b_length - 1, a_firsts + b_firsts, np.arange(length)
    parts = convolve(segments(a, a_firsts, a_length), segments(b, b_firsts, b_length), (size,)).reshape(-1)
    last = np.searchsorted(firsts, sums, "right") - 1
    overlapping = [
        gathered(parts, segment * size + sums - firsts[segment], sums - firsts[segment] < size)
        for segment in (last, np.maximum(last - 1, 0))
    ]
    return xp.maximum(*overlapping)
