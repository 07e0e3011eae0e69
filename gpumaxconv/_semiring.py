"""The three semirings, and the check that an array's entries belong to one."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._arrays import namespace, to_host
from gpumaxconv._frame import boxes, shrink_to_size
from gpumaxconv._types import Array, Shape

# Host arrays are read in slabs: both reductions then share the cache, and Ctrl-C gets in between.
_SLAB = 1 << 17
_FEW = 2048  # Up to here, the argmin's lower overhead beats the minimum's speed. Both find NaN.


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


def _allowed(least: Any, greatest: Any, semiring: Semiring) -> Any:
    """Works on two extremes or elementwise. NaN fails every comparison."""
    if semiring.negated:
        return least > -math.inf
    return (greatest < math.inf) if semiring.plus else (least >= 0) & (greatest < math.inf)


def _describe(value: float, semiring: Semiring, negative_mend: str) -> str:
    if math.isnan(value):
        return f"NaN; replace it with a number, or with {semiring.no_pair:g} to leave that entry out"
    if math.isinf(value):
        return f"{value}; use a finite value, or {semiring.no_pair:g} to leave that entry out"
    return f"{value}, which is negative; {negative_mend}"


def checked_extremes(
    array: Array,
    name: str,
    semiring: Semiring,
    origin: Shape | None = None,
    negative_mend: str = "max-times needs entries >= 0, so clip them or use semiring='max-plus'",
) -> Extremes:
    """The least and greatest entry, or a ValueError that names the first forbidden one.

    `origin` is the array's position within the user's, when it is a block of that.
    """
    if not isinstance(array, np.ndarray):
        least, greatest = to_host(namespace(array).stack([array.min(), array.max()])).tolist()
    elif array.size <= _FEW:
        least, greatest = array.item(array.argmin()), array.item(array.argmax())
    elif array.size <= _SLAB:
        least, greatest = np.minimum.reduce(array, None).item(), np.maximum.reduce(array, None).item()
    else:
        origin = origin or (0,) * array.ndim
        parts = []
        for box in boxes(array.shape, shrink_to_size(array.shape, _SLAB)):
            corner = tuple(base + part.start for base, part in zip(origin, box, strict=True))
            parts.append(checked_extremes(array[box], name, semiring, corner, negative_mend))
        return Extremes(min(part.least for part in parts), max(part.greatest for part in parts))
    if _allowed(least, greatest, semiring):
        return Extremes(least, greatest)
    index = np.unravel_index(int(_allowed(array, array, semiring).argmin()), array.shape)
    fault = _describe(array[tuple(map(int, index))].item(), semiring, negative_mend)
    position = [int(i) + base for i, base in zip(index, origin or (0,) * array.ndim, strict=True)]
    shown = position[0] if len(position) == 1 else tuple(position)
    raise ValueError(f"{name}{position} (index {shown}) is {fault}")
