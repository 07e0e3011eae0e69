"""The three semirings."""

import math
from typing import Any, NamedTuple


class Semiring(NamedTuple):
    name: str
    plus: bool
    negated: bool  # Kernels only maximise: min-plus runs as max-plus on negated values.
    no_pair: float


MAX_TIMES = Semiring("max-times", plus=False, negated=False, no_pair=0.0)
MAX_PLUS = Semiring("max-plus", plus=True, negated=False, no_pair=-math.inf)
MIN_PLUS = Semiring("min-plus", plus=True, negated=True, no_pair=math.inf)
SEMIRINGS = {semiring.name: semiring for semiring in (MAX_TIMES, MAX_PLUS, MIN_PLUS)}


class Extremes(NamedTuple):
    """Python numbers, so that integer arithmetic on them cannot wrap."""

    least: Any
    greatest: Any


def parse_semiring(name: object) -> Semiring:
    if isinstance(name, str) and name in SEMIRINGS:
        return SEMIRINGS[name]
    raise ValueError(f"semiring must be one of {tuple(SEMIRINGS)}; got {name!r}")
