"""Factors given as mappings from values to scores. Each becomes a list of its scores, beside its keys."""

import math
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._core.advice import warn
from gpumaxconv._core.arrays import is_instance
from gpumaxconv._core.semiring import Semiring
from gpumaxconv._core.types import Shape
from gpumaxconv._engine.validation import allowed

_NUMBERS = int, float, np.bool_, Real


class Listed(NamedTuple):
    keys: list[Any]  # As the user wrote them, in the user's order.
    ranks: list[int]  # Of each key among the sorted positions.
    positions: list[Shape]  # Sorted.
    scores: list[Any]  # At those, nested to the factor's rank. "No pair" follows if a value is left out.

    def as_dict(self, scores: list[Any]) -> dict[Any, Any]:
        return {key: scores[rank] for key, rank in zip(self.keys, self.ranks, strict=True)}


def warn_of_dropped_labels(value: Any, name: str) -> None:
    is_labelled = is_instance(value, "pandas", "Series") and value.index.tolist() != list(range(len(value)))
    if is_labelled:
        warn(
            f"{name} is a pandas Series, whose index is ignored: its entries score 0, 1, 2 and so on; "
            f"pass {name}.to_dict() if the labels are the values, or else {name}.to_numpy()"
        )


def _is_whole(number: Any) -> bool:
    if isinstance(number, int | Integral):
        return True
    return isinstance(number, Real) and math.isfinite(number) and number == math.floor(number)


def _position(key: Any, name: str) -> Shape:
    parts = key if isinstance(key, tuple) else (key,)
    if not parts or not all(map(_is_whole, parts)):
        raise ValueError(
            f"{name} has the key {key!r}; keys are whole numbers, or tuples of them, so scale the values"
        )
    return tuple(map(int, parts))


def _check_score(score: Any, key: Any, name: str, semiring: Semiring) -> None:
    if not isinstance(score, _NUMBERS):
        raise TypeError(f"{name}[{key!r}] is a {type(score).__name__}; give one real number for each key")
    if not allowed(score, score, semiring):
        fault = "NaN" if score != score else score
        sign = "" if semiring.plus else " of 0 or more"
        raise ValueError(f"{name}[{key!r}] is {fault}; use a finite score{sign}, or leave that key out")


def _check_float_holds(scores: Iterable[Any], name: str) -> None:
    for score in scores:
        if isinstance(score, Integral) and float(score) != int(score):
            raise OverflowError(
                f"{name} leaves values out, whose sums need infinities and so float64, which would round "
                f"its score {score}; scale the scores down, or pass them as floats"
            )


def scores_by_position(mapping: Mapping[Any, Any], name: str, semiring: Semiring) -> dict[Shape, Any]:
    if not mapping:
        raise ValueError(f"{name} is an empty mapping; give it at least one value and its score")
    score_at = {}
    for key, score in mapping.items():
        _check_score(score, key, name, semiring)
        score_at[_position(key, name)] = score
    rank = len(next(iter(score_at)))
    if len(score_at) < len(mapping) or any(len(position) != rank for position in score_at):
        raise ValueError(f"{name} mixes keys of different forms; use only integers, or tuples of one length")
    return score_at


def list_mapping(mapping: Mapping[Any, Any], name: str, semiring: Semiring) -> Listed:
    score_at = scores_by_position(mapping, name, semiring)
    positions = sorted(score_at)
    rank_of = {position: number for number, position in enumerate(positions)}
    scores = [score_at[position] for position in positions]
    extents = [max(column) - min(0, *column) + 1 for column in zip(*positions, strict=True)]
    has_gaps = len(positions) < math.prod(extents)
    if has_gaps and semiring.plus:
        _check_float_holds(score_at.values(), name)
        # So that the results have the dtype that the dense factor would give.
        scores.append(semiring.no_pair)
    for _ in range(len(extents) - 1):
        scores = [[score] for score in scores]
    return Listed(list(mapping), [rank_of[position] for position in score_at], positions, scores)
