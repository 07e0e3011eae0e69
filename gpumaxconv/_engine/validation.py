"""Check that arrays' entries belong to a semiring, and turn the user's arguments into a `Call`."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.selection import require_gpu
from gpumaxconv._core.advice import warn
from gpumaxconv._core.arrays import common_namespace, on_device, reduce, to_host
from gpumaxconv._core.budget import Budget, users_budget
from gpumaxconv._core.encoding import FLOAT64, INT64, INT_MAX, Encoding, integer_encoding, result_dtype
from gpumaxconv._core.extremes import host_extremes
from gpumaxconv._core.frame import MODES, Frame, make_frame, parse_axes
from gpumaxconv._core.options import Method
from gpumaxconv._core.problem import Call, Objective, result_bytes
from gpumaxconv._core.semiring import Extremes, Semiring
from gpumaxconv._core.slabs import slabs
from gpumaxconv._core.stored import Stored
from gpumaxconv._core.types import Array, Shape
from gpumaxconv._engine.conversion import EXACT_INTEGERS
from gpumaxconv._engine.memory import require_room


class Mends(NamedTuple):
    """What to advise. `{}` stands for the semiring's "no pair"."""

    nan: str = "replace it with a number, or with {:g} to leave that entry out"
    negative: str = "max-times needs entries >= 0, so clip them or use semiring='max-plus'"


_USUAL_MENDS = Mends()
_NEGATIVE_WEIGHT = "sum-product needs weights >= 0, so clip them, or use semiring='log-sum-exp' on logarithms"


def allowed(least: Any, greatest: Any, semiring: Semiring) -> Any:
    """Works on two extremes or elementwise. NaN fails every comparison."""
    if semiring.negated:
        return (least > -math.inf) & (greatest > -math.inf)
    return (greatest < math.inf) & ((least < math.inf) if semiring.plus else (least >= 0))


def first_where(array: Array, test: Any) -> tuple[list[int], Any]:
    """The position and the value of the first entry that passes the test. There must be one."""
    for box in slabs(array):
        block = to_host(array[box])
        found = np.argwhere(test(block))
        if len(found):
            position = [int(i) + part.start for i, part in zip(found[0], box, strict=True)]
            return position, block[tuple(found[0])].item()
    raise RuntimeError("an array changed while it was being read; do not write to it during a call")


def refuse_entry(
    array: Array, name: str, semiring: Semiring, origin: Shape | None = None, mends: Mends = _USUAL_MENDS
) -> ValueError:
    """Names the first forbidden entry. `origin` is the array's position within the user's."""
    position, value = first_where(array, lambda block: ~allowed(block, block, semiring))
    position = [i + base for i, base in zip(position, origin or (0,) * array.ndim, strict=True)]
    negative = _NEGATIVE_WEIGHT if semiring.sums else mends.negative
    fault = f"{value}, which is negative; {negative}"
    if math.isnan(value):
        fault = f"NaN; {mends.nan.format(semiring.no_pair)}"
    elif math.isinf(value):
        fault = f"{value}; use a finite value, or {semiring.no_pair:g} to leave that entry out"
    shown = position[0] if len(position) == 1 else tuple(position)
    return ValueError(f"{name}{position} (index {shown}) is {fault}")


def extremes_of(arrays: Sequence[Array]) -> list[Extremes]:
    """One of an array's two is NaN if any entry is. The host waits for a device once."""
    on_host = [not on_device(array) for array in arrays]
    remote = [array for array, is_on_host in zip(arrays, on_host, strict=True) if not is_on_host]
    found = iter(require_gpu().extremes(remote) if remote else ())
    return [
        host_extremes(x) if is_on_host else next(found) for x, is_on_host in zip(arrays, on_host, strict=True)
    ]


def checked_extremes(
    named: dict[str, Array],
    semiring: Semiring,
    origins: Sequence[Shape | None] | None = None,
    mends: Mends = _USUAL_MENDS,
) -> list[Extremes]:
    extremes = extremes_of(list(named.values()))
    for number, ends in enumerate(extremes):
        if not allowed(ends.least, ends.greatest, semiring):
            name = list(named)[number]
            raise refuse_entry(named[name], name, semiring, origins[number] if origins else None, mends)
    return extremes


def check_mode(mode: object) -> None:
    if not isinstance(mode, str) or mode not in MODES:
        raise ValueError(f"mode must be one of {MODES}; got {mode!r}")


def public_frame(a: Any, b: Any, mode: str, axes: object, first: str = "a") -> Frame:
    check_mode(mode)
    return make_frame(tuple(a.shape), tuple(b.shape), mode, parse_axes(axes), first)


def _items_fit(call: Call, plus: bool) -> bool:
    """Whether every batch item stays clear of int64's ends, although the whole arrays' extremes do not."""
    axes = tuple(call.frame.convolved_axes)
    operands = [array.read() if isinstance(array, Stored) else array for array in (call.a, call.b)]
    for reduction in "min", "max":
        x, y = (to_host(reduce(reduction, array, axes)).astype(object) for array in operands)
        if any(np.max(abs(values)) > INT_MAX for values in (x, y, x + y if plus else x * y)):
            return False
    return True


def _integer_encoding(call: Call, extremes: list[Extremes], semiring: Semiring) -> Encoding:
    try:
        return integer_encoding(extremes[0], extremes[1], semiring)
    except OverflowError:
        if call.frame.items > 1 and _items_fit(call, semiring.plus):
            return call.encoding
        raise


def warn_of_rounded_integers(name: str, dtype: np.dtype[Any], extremes: Extremes) -> None:
    if dtype.kind != "f" and max(-extremes.least, extremes.greatest) > EXACT_INTEGERS:
        warn(
            f"{name} holds integers beyond 2**53, which are rounded because other input is float; "
            "use integers throughout, or convert them with .astype(float) if rounding is fine"
        )


def _constant_side(extremes: list[Extremes]) -> int | None:
    """As `Call.constant`. If both are, `b` is named."""
    for side in 1, 0:
        if extremes[side].least == extremes[side].greatest:
            return side
    return None


def _is_dense(extremes: Sequence[Extremes], semiring: Semiring, dtype: np.dtype[Any]) -> bool:
    """Whether every pair of floats is finite, or under max-times a normal number."""
    limits = np.finfo(dtype)
    if semiring.plus:
        return sum(max(abs(float(x.least)), abs(float(x.greatest))) for x in extremes) < float(limits.max) / 2
    a, b = (float(x.least) for x in extremes)
    return min(a, b, a * b) > 2 * float(limits.tiny)


def describe(
    a: Array,
    b: Array,
    frame: Frame,
    semiring: Semiring,
    objective: Objective,
    method: Method,
    *,
    budget: Budget | None = None,
    allocates_result: bool = True,
    origins: Sequence[Shape | None] | None = None,
) -> Call:
    """Check the entries of two arrays that were taken in. `origins` place blocks within larger arrays."""
    exact = isinstance(method, str) and not objective.sums
    dtype = result_dtype(a.dtype, b.dtype, exact)
    if allocates_result:
        require_room(result_bytes(frame, objective, dtype), common_namespace(a, b))
    extremes = [host_extremes(a), host_extremes(b)] if type(a) is type(b) is np.ndarray else []
    if not (extremes and allowed(*extremes[0], semiring) and allowed(*extremes[1], semiring)):
        extremes = checked_extremes({"a": a, "b": b}, semiring, origins)
    encoding = Encoding(dtype if exact else FLOAT64, dtype, semiring.negated)
    constant = _constant_side(extremes)
    if a.shape != frame.a_shape or b.shape != frame.b_shape:
        a, b = a.reshape(frame.a_shape), b.reshape(frame.b_shape)
    call = Call(a, b, frame, objective, encoding, method, budget or users_budget(), constant)
    if dtype == INT64:
        return call._replace(encoding=_integer_encoding(call, extremes, semiring))
    if exact and a.dtype != b.dtype:
        warn_of_rounded_integers("a", a.dtype, extremes[0])
        warn_of_rounded_integers("b", b.dtype, extremes[1])
    return call._replace(is_dense=_is_dense(extremes, semiring, dtype)) if objective.indices else call
