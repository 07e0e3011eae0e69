"""The sums that a tree's `total` lists, and the user's evidence about them."""

import operator
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._core.arrays import to_host
from gpumaxconv._core.semiring import Semiring
from gpumaxconv._core.types import Array, Shape
from gpumaxconv._engine.intake import take_in
from gpumaxconv._engine.validation import checked_extremes
from gpumaxconv._inference.tree.mappings import scores_by_position, warn_of_dropped_labels


def parse_point(name: str, value: Any, rank: int) -> Shape:
    entries = value.tolist() if hasattr(value, "tolist") else value
    try:
        result = tuple(map(operator.index, entries if isinstance(entries, Iterable) else [entries] * rank))
    except TypeError:
        result = ()
    if len(result) != rank:
        raise ValueError(f"{name} must be an integer, or one for each of the {rank} axes; got {value!r}")
    return result


def as_shown(point: Shape) -> int | Shape:
    """As the user writes a sum."""
    return point[0] if len(point) == 1 else point


class Sums(NamedTuple):
    start: Shape
    shape: Shape

    @property
    def last(self) -> Shape:
        return tuple(first + length - 1 for first, length in zip(self.start, self.shape, strict=True))

    def position(self, total: Shape) -> Shape | None:
        """None for a sum that is not listed."""
        position = tuple(map(operator.sub, total, self.start))
        is_listed = all(0 <= i < length for i, length in zip(position, self.shape, strict=True))
        return position if is_listed else None

    def up_to(self, limit: Any) -> "Sums":
        if limit is None:
            return self
        limits = parse_point("limit", limit, len(self.shape))
        lengths = [most - first + 1 for most, first in zip(limits, self.start, strict=True)]
        if min(lengths) < 1:
            raise ValueError(f"limit must be {as_shown(self.start)} or more; got {limit!r}")
        return self._replace(shape=tuple(map(min, self.shape, lengths)))


class Evidence(NamedTuple):
    """On the host, shaped like the total."""

    scores: Array
    is_possible: Array  # Elsewhere the scores mean nothing, since integers have no infinity.
    given: Any  # The scores as the user wrote them.


def _is_one_sum(given: Any, sums: Sums) -> bool:
    rank = len(sums.shape)
    if isinstance(given, list | tuple):
        return rank > 1 and len(given) == rank and all(isinstance(part, Integral) for part in given)
    shape = tuple(getattr(given, "shape", ()))
    return shape == () or (rank > 1 and shape == (rank,))


def _from_mapping(mapping: Mapping[Any, Any], sums: Sums, semiring: Semiring) -> Evidence:
    score_at = scores_by_position(mapping, "evidence", semiring)
    rank = len(sums.shape)
    if len(next(iter(score_at))) != rank:
        raise ValueError(f"evidence has the key {next(iter(mapping))!r}; give each sum {rank} coordinates")
    (listed,), _ = take_in({"evidence": list(score_at.values())})
    scores, is_possible = np.zeros(sums.shape, listed.dtype), np.zeros(sums.shape, bool)
    for total, score in zip(score_at, listed, strict=True):
        if (position := sums.position(total)) is not None:
            scores[position] = score
            is_possible[position] = score != semiring.no_pair
    return Evidence(scores, is_possible, list(score_at.values()))


def take_evidence(given: Any, sums: Sums, semiring: Semiring) -> Evidence:
    """None says nothing about the sum."""
    neutral = np.broadcast_to(not semiring.plus, sums.shape)  # As a boolean, it changes no result's dtype.
    if given is None:
        return Evidence(neutral, np.broadcast_to(True, sums.shape), [0])
    if isinstance(given, Mapping):
        return _from_mapping(given, sums, semiring)
    if _is_one_sum(given, sums):
        is_possible = np.zeros(sums.shape, bool)
        if (
            position := sums.position(parse_point("one sum as evidence", given, len(sums.shape)))
        ) is not None:
            is_possible[position] = True
        return Evidence(neutral, is_possible, [0])
    warn_of_dropped_labels(given, "evidence")
    (scores,), destination = take_in({"evidence": given})
    if scores.shape != sums.shape:
        raise ValueError(
            f"evidence has shape {scores.shape}; give it the shape of .total, {sums.shape}, "
            "or pass one sum, or a mapping from sums to scores"
        )
    with destination.activate():
        scores = to_host(scores)
    checked_extremes({"evidence": scores}, semiring)
    return Evidence(scores, scores != semiring.no_pair, given)
