"""A tree's method and tolerance."""

import math
from typing import Any, NamedTuple

from gpumaxconv._core.options import Method, check_sum_method, check_tolerances, parse_method
from gpumaxconv._core.semiring import Semiring

_SUMS_TOLERANCE = 1e-9


class Accuracy(NamedTuple):
    method: Method
    tolerance: float  # Of the total: on its scores under a plus semiring, and else on their logarithms.

    @property
    def is_exact(self) -> bool:
        """But for the tolerance."""
        return isinstance(self.method, str)

    def of_node(self, rounds: int, nodes: int) -> float:
        """The errors of all nodes add up. Messages add as much again, and normalising may double that."""
        return self.tolerance / (2 * rounds * nodes)


def parse_accuracy(semiring: Semiring, method: Any, rtol: Any, atol: Any) -> Accuracy:
    if semiring.sums:
        check_sum_method(method)
    method = parse_method(method)
    (name, tolerance), (other_name, other) = [("rtol", rtol), ("atol", atol)][:: -1 if semiring.plus else 1]
    if other is not None:
        raise ValueError(f"{other_name} cannot be kept through a tree under {semiring.name}; use {name}")
    if tolerance is None:
        return Accuracy(method, _SUMS_TOLERANCE if semiring.sums else 0.0)
    check_tolerances(method, rtol or 0.0, atol or 0.0)
    return Accuracy(method, float(tolerance) if semiring.plus else math.log1p(tolerance))
