"""The `method`, `rtol` and `atol` arguments."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import TypeAlias

MAX_ORDER = 8


def _check_exponent(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive finite number; got {value!r}")


def check_flag(name: str, value: object) -> None:
    if value not in (True, False):
        raise ValueError(f"{name} must be True or False; got {value!r}")


@dataclass(frozen=True)
class PNorm:
    """The p-norm of each output's pairs, for one exponent `p`, from one FFT convolution.

    It overestimates an output of k pairs by a factor of at most ``k ** (1 / p)``. An output whose
    p-th power drowns in FFT noise comes back as the p-th root of the noise, which is also too high.
    """

    p: float

    def __post_init__(self) -> None:
        _check_exponent("p", self.p)


@dataclass(frozen=True)
class Piecewise:
    """Each output's p-norm at the highest of ``p_max, p_max / 2, ...`` that is stable there.

    `p_max` defaults to the heuristic of Pfeuffer and Serang. With `affine`, the outputs that share
    an exponent are corrected by the line through the exact values of their two extremes.
    """

    p_max: float | None = None
    affine: bool = True

    def __post_init__(self) -> None:
        if self.p_max is not None:
            _check_exponent("p_max", self.p_max)
        check_flag("affine", self.affine)


@dataclass(frozen=True)
class Projection:
    """Like `Piecewise`, but models each output's pairs as `order` distinct values and takes the largest.

    The model is fitted to ``2 * order`` evenly spaced power sums. `order` is 1 to 8, and steps down
    wherever FFT noise makes it unsafe.
    """

    p_max: float = 512
    order: int = 2
    affine: bool = True

    def __post_init__(self) -> None:
        _check_exponent("p_max", self.p_max)
        whole = isinstance(self.order, Integral) and not isinstance(self.order, bool)
        if not whole or not 1 <= self.order <= MAX_ORDER:
            raise ValueError(f"order must be an integer from 1 to {MAX_ORDER}; got {self.order!r}")
        check_flag("affine", self.affine)


Approximation: TypeAlias = PNorm | Piecewise | Projection
Method: TypeAlias = str | Approximation

EXACT_METHODS = ("auto", "direct", "pruned")
SUM_METHODS = ("auto", "direct")
NAMED_APPROXIMATIONS: dict[str, Approximation] = {"piecewise": Piecewise(), "projection": Projection()}


def parse_method(method: object) -> Method:
    """An exact method's name, or an approximation."""
    if isinstance(method, str):
        if method in EXACT_METHODS:
            return method
        if method in NAMED_APPROXIMATIONS:
            return NAMED_APPROXIMATIONS[method]
    elif isinstance(method, Approximation):
        return method
    raise ValueError(
        f"method must be one of {(*EXACT_METHODS, *NAMED_APPROXIMATIONS)}, "
        f"or a PNorm(...), Piecewise(...) or Projection(...); got {method!r}"
    )


def check_sum_method(method: object) -> None:
    if not isinstance(method, str) or method not in SUM_METHODS:
        raise ValueError(f"method must be one of {SUM_METHODS} for a sum; got {method!r}")


def check_tolerances(method: Method, rtol: object, atol: object) -> None:
    if type(rtol) is type(atol) is float and rtol == atol == 0:
        return
    for name, value in ("rtol", rtol), ("atol", atol):
        if not isinstance(value, float | Real) or not 0 <= float(value) < math.inf:
            raise ValueError(f"{name} must be a finite number, 0 or more; got {value!r}")
        if value and not isinstance(method, str):
            raise ValueError(f"{method} cannot guarantee {name}; drop {name}, or use method='auto'")
