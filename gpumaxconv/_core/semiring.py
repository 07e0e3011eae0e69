"""The semirings."""

import math
from typing import Any, NamedTuple


class Semiring(NamedTuple):
    name: str
    plus: bool
    negated: bool  # Kernels only maximise: min-plus runs as max-plus on negated values.
    no_pair: float
    sums: bool = False  # It adds where the others maximise.


MAX_TIMES = Semiring("max-times", plus=False, negated=False, no_pair=0.0)
MAX_PLUS = Semiring("max-plus", plus=True, negated=False, no_pair=-math.inf)
MIN_PLUS = Semiring("min-plus", plus=True, negated=True, no_pair=math.inf)
SEMIRINGS = {semiring.name: semiring for semiring in (MAX_TIMES, MAX_PLUS, MIN_PLUS)}


SUM_PRODUCT = MAX_TIMES._replace(name="sum-product", sums=True)
LOG_SUM_EXP = MAX_PLUS._replace(name="log-sum-exp", sums=True)
TREE_SEMIRINGS = SEMIRINGS | {semiring.name: semiring for semiring in (SUM_PRODUCT, LOG_SUM_EXP)}


class Extremes(NamedTuple):
    """Python numbers, so that integer arithmetic on them cannot wrap."""

    least: Any
    greatest: Any


def parse_semiring(name: object, choices: dict[str, Semiring] = SEMIRINGS) -> Semiring:
    if isinstance(name, str) and name in choices:
        return choices[name]
    advice = "; for sums, use logconvolve" if isinstance(name, str) and name in TREE_SEMIRINGS else ""
    raise ValueError(f"semiring must be one of {tuple(choices)}; got {name!r}{advice}")
