"""The p-norm approximations of Pfeuffer and Serang, and the bounds that their sums give.

The exponents form a ladder, descended from the top. Each output is settled on the first exponent where its
sum stands clear of the noise, so only one exponent's sums are alive at a time. docs/accuracy.md lists the
departures from the paper.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.protocol import Costs, PnormKernels
from gpumaxconv._backends.tables.contours import EPS
from gpumaxconv._core.arrays import reduce
from gpumaxconv._core.frame import Frame
from gpumaxconv._core.options import Approximation, Piecewise, PNorm
from gpumaxconv._core.problem import Problem, Result
from gpumaxconv._core.progress import progress
from gpumaxconv._core.types import Array
from gpumaxconv._methods.pnorm.descent import Descent
from gpumaxconv._methods.pnorm.power_sums import (
    KeptSpectra,
    PowerSums,
    as_rows,
    from_rows,
    least_length,
    scaled_logs,
)

PAPER_THRESHOLD = 1e-12
_STACKED_EXPONENTS = 10  # A short transform is mostly overhead, so this many exponents share one.
_HUGE = 1e300  # Differences of values beyond this could overflow, so they are taken in a larger unit.
_HUGE_UNIT = 16.0  # A power of two, so that dividing by it is exact.
_LOWEST = -1e308  # Stands in for -inf, whose margin would be infinite.
_ROUNDING = 8 * EPS  # Of taking logarithms and undoing them, relative to their size.
_TRANSFORM_PASSES = 20  # A convolution's overhead, in passes started.
_EXPONENT_PROGRESS = (
    1 / 6
)  # The number of exponents is not known ahead, so each takes this share of what is left.
_TINY = float(np.finfo(np.float64).tiny)
_Sums = tuple[Array, Array, Array]  # The fields `sums`, `slots` and `noise` of `Exponents`.


def heuristic_p_max(length: int) -> float:
    """The paper's choice: the top contour's worst error is the fourth root of the threshold."""
    return 2.0 ** math.ceil(math.log2(math.log(max(length, 2)) / math.log1p(PAPER_THRESHOLD**0.25)))


class _Ladder(NamedTuple):
    top: float  # The highest exponent.
    order: int  # As in `Exponents`.
    sums: int  # Per exponent.
    steps: int  # An exponent's sums lie its exponent divided by this apart.


def _ladder(method: Approximation, item: Frame) -> _Ladder:
    if isinstance(method, PNorm):
        return _Ladder(float(method.p), order=0, sums=1, steps=1)
    if isinstance(method, Piecewise):
        longest = max(math.prod(item.a_shape), math.prod(item.b_shape))
        return _Ladder(float(method.p_max or heuristic_p_max(longest)), order=0, sums=2, steps=2)
    order = int(method.order)
    return _Ladder(float(method.p_max), order, sums=2 * order, steps=max(2 * order, 4))


def working_bytes(frame: Frame, method: Approximation) -> int:
    item = frame.item
    entries = math.prod(item.a_shape) + math.prod(item.b_shape)
    sums = _ladder(method, item).sums
    return 8 * frame.items * (3 * entries + 5 * least_length(item) + (sums + 3) * item.size)


def seconds(frame: Frame, method: Approximation, costs: Costs) -> float:
    top, _, sums, _ = _ladder(method, frame.item)
    transforms = 1 if sums == 1 else max(math.log2(top), 1) * sums / 2
    each = _TRANSFORM_PASSES * costs.pass_call + costs.fft_entry * frame.items * least_length(frame.item)
    return transforms * each


def _exponents(top: float, count: int, steps: int) -> list[float]:
    return [top * k / steps for k in range(steps - count + 1, steps + 1)]


def _sums_in_turn(power_sums: PowerSums, top: float, count: int, steps: int) -> Iterator[_Sums]:
    """An exponent keeps the sums that it shares with the one above, and overwrites the others."""
    sums, noise = power_sums.blank(count)
    held: dict[float, int] = {}  # Each exponent's slot.
    while True:
        wanted = _exponents(top, count, steps)
        held = {power: slot for power, slot in held.items() if power in wanted}
        for power in sorted(set(wanted) - held.keys(), reverse=True):
            free_slot = min(set(range(count)) - set(held.values()))
            held[power] = free_slot
            noise[free_slot] = power_sums.compute(power, sums[free_slot])
        yield sums, np.array([[held[power] for power in wanted]]), noise
        top /= 2


@lru_cache(maxsize=64)
def _stack_of_exponents(top: float, count: int, steps: int) -> tuple[tuple[float, ...], Array]:
    """The distinct exponents of the exponents from `top` down, and which of them each exponent has."""
    wanted = np.array([_exponents(top / 2**halvings, count, steps) for halvings in range(_STACKED_EXPONENTS)])
    exponents, places = np.unique(wanted, return_inverse=True)
    return tuple(exponents.tolist()), places.reshape(wanted.shape)


def _sums_in_stacks(power_sums: PowerSums, top: float, count: int, steps: int) -> Iterator[_Sums]:
    while True:
        exponents, slots = _stack_of_exponents(top, count, steps)
        sums, noise = power_sums.compute_all(exponents)
        yield sums, slots, noise
        top /= 2**_STACKED_EXPONENTS


def _descend(
    method: Approximation,
    logs: list[Array],
    item: Frame,
    backend: PnormKernels,
    bounds: bool,
    may_wait: bool,
    kept: KeptSpectra | None,
) -> list[Array]:
    """The logarithms of the scaled estimates, or of the lower and the upper bounds."""
    xp = backend.xp
    items = max(map(len, logs))
    exponent, order, count, steps = _ladder(method, item)
    power_sums = PowerSums(logs, item, backend, may_wait, kept)
    unpaired = power_sums.unpaired()
    if isinstance(method, PNorm):
        sums = xp.empty((items, item.size), "float64")
        allowance = power_sums.compute(exponent, sums)
        estimates = xp.log(xp.maximum(sums, allowance[:, None])) / exponent
        return [estimates if unpaired is None else xp.where(unpaired, -math.inf, estimates)]

    descent = Descent(logs, item, unpaired, backend, bounds)
    affine = method.affine and not bounds
    is_stacked = power_sums.is_short and not bounds
    make_sums = _sums_in_stacks if is_stacked else _sums_in_turn
    exponents = make_sums(power_sums, exponent, count, steps)
    with progress(1.0, type(method).__name__) as advance:
        left = 1.0
        while True:
            pending = descent.settle((exponent, exponent / steps, order), next(exponents), affine)
            if is_stacked:
                exponent /= 2 ** (_STACKED_EXPONENTS - 1)  # That of the stack's lowest exponent.
            if descent.finish_thin_items(pending, exponent, may_wait):
                advance(left)
                return [descent.estimates, descent.upper] if bounds else [descent.estimates]
            advance(left * _EXPONENT_PROGRESS)
            left -= left * _EXPONENT_PROGRESS
            exponent /= 2


def _widen(logs: Array, tops: list[Array], sign: int, plus: bool, xp: Any) -> None:
    """Move a bound outward by the rounding of the logarithms, and of undoing them."""
    magnitude = xp.abs(xp.maximum(logs, _LOWEST)) * _ROUNDING
    magnitude += _ROUNDING * (xp.abs(tops[0]) + xp.abs(tops[1]) + (0.0 if plus else 1.0))
    logs += sign * magnitude


def _scaled_operands(
    problem: Problem, kept: KeptSpectra | None, xp: Any
) -> tuple[list[Array], list[Array], Any]:
    """Both operands' `Scaled` fields, and the unit in which they are."""
    frame, plus = problem.frame, problem.objective.plus
    unit = None
    if kept:  # Its spectra must not depend on `a`. Viterbi's scores, which it serves, need no larger unit.
        kept.scaled = kept.scaled or scaled_logs(as_rows(problem.b, frame, xp), plus, xp)
        a = scaled_logs(as_rows(problem.a, frame, xp), plus, xp)
        b = kept.scaled
    else:
        rows = [as_rows(operand, frame, xp) for operand in (problem.a, problem.b)]
        if plus:
            has_huge = [reduce("any", (xp.abs(x) > _HUGE) & (x > -math.inf)) for x in rows]
            unit = xp.where(xp.stack(has_huge).any(), _HUGE_UNIT, 1.0)
        a, b = (scaled_logs(x, plus, xp, unit) for x in rows)
    return [a.logs, b.logs], [a.top, b.top], 1.0 if unit is None else unit


def approximate(
    problem: Problem, backend: PnormKernels, method: Approximation, kept: KeptSpectra | None
) -> Result:
    """The operands are float64."""
    xp, frame, objective = backend.xp, problem.frame, problem.objective
    may_wait = objective.may_wait or backend.costs.wait == 0
    logs, tops, unit = _scaled_operands(problem, kept, xp)
    with np.errstate(over="ignore", under="ignore"):
        results = _descend(method, logs, frame.item, backend, objective.bounds, may_wait, kept)
        for sign, result in zip((-1, 1), results, strict=False):
            if objective.bounds:
                _widen(result, tops, sign, objective.plus, xp)
            result += tops[0] + tops[1]
            if objective.plus:
                result *= unit
                continue
            paired = result > -math.inf
            xp.exp(result, out=result)
            if objective.bounds:
                # Subnormal numbers round too coarsely for a relative margin.
                xp.copyto(result, _TINY if sign > 0 else 0.0, where=paired & (result < _TINY))
    values, *upper = (from_rows(result, frame, xp) for result in results)
    return Result(values, None, *upper)
