"""The steps that the public convolutions share, on arrays that are computed at once."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpumaxconv._core.arrays import to_host
from gpumaxconv._core.options import Method, check_sum_method, check_tolerances, parse_method
from gpumaxconv._core.problem import Call, Objective
from gpumaxconv._core.semiring import Semiring, parse_semiring
from gpumaxconv._core.types import Array
from gpumaxconv._engine.intake import check_integer_sums, check_kind, take_in
from gpumaxconv._engine.mistakes import check_operands
from gpumaxconv._engine.run import run
from gpumaxconv._engine.validation import describe, public_frame

Axes: TypeAlias = int | Sequence[int] | None


class Options(NamedTuple):
    semiring: Semiring
    objective: Objective
    method: Method


def parse_options(
    semiring: str, method: Method, rtol: float = 0.0, atol: float = 0.0, **wanted: bool
) -> Options:
    if type(semiring) is type(method) is str and type(rtol) is type(atol) is float:
        return _remembered_options(semiring, method, rtol, atol, **wanted)
    return _options(semiring, method, rtol, atol, **wanted)


def _options(semiring: str, method: Method, rtol: float, atol: float, **wanted: bool) -> Options:
    ring, method = parse_semiring(semiring), parse_method(method)
    check_tolerances(method, rtol, atol)
    return Options(ring, Objective(ring.plus, rtol=float(rtol), atol=float(atol), **wanted), method)


_remembered_options = lru_cache(maxsize=32)(_options)


def parse_sum_options(method: str, atol: float) -> Options:
    check_sum_method(method)
    return parse_options("max-plus", method, 0.0, atol, sums=True)


def make_call(a: Array, b: Array, mode: str, axes: Axes, options: Options) -> Call:
    call = describe(a, b, public_frame(a, b, mode, axes), *options)
    check_operands(a, b, call.frame, options.semiring)
    return call


def convolve(given_a: Any, given_b: Any, mode: str, axes: Axes, options: Options) -> list[Any]:
    if type(given_a) is type(given_b) is np.ndarray and given_a.ndim and not options.objective.bounds:
        # Nothing has to be converted on the way in or out, and a small call would notice the detour.
        check_kind(given_a, "a")
        check_kind(given_b, "b")
        return list(map(to_host, run(make_call(given_a, given_b, mode, axes, options)).arrays))
    (a, b), destination = take_in({"a": given_a, "b": given_b}, streamed=("a", "b"))
    with destination.activate():
        call = make_call(a, b, mode, axes, options)
        if options.semiring.plus and isinstance(options.method, str) and not options.objective.sums:
            check_integer_sums((given_a, given_b), (a, b))
        parts = [x if a.ndim or b.ndim else x.reshape(()) for x in run(call).arrays]
        if options.objective.bounds:
            lower, upper = parts
            return [destination.give(lower, rounding=-1), destination.give(upper, rounding=1)]
        return list(map(destination.give, parts))
