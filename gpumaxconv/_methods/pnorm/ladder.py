"""The p-norm approximations of Pfeuffer and Serang, and the bounds that their sums give.

The exponents form a ladder, descended from the top. Each output is settled on the first rung where its
sum stands clear of the noise, so only one rung's sums are alive at a time. docs/accuracy.md lists the
departures from the paper.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from gpumaxconv._backends.contours import DONE, EPS, PENDING, SLOTS, Contour, Rung
from gpumaxconv._backends.protocol import Backend, Costs
from gpumaxconv._core.arrays import first_greatest, reduce, to_host
from gpumaxconv._core.frame import Frame
from gpumaxconv._core.options import Approximation, Piecewise, PNorm
from gpumaxconv._core.problem import Problem, Result
from gpumaxconv._core.progress import progress
from gpumaxconv._core.types import Array
from gpumaxconv._methods.pnorm.power_sums import (
    KeptSpectra,
    PowerSums,
    as_rows,
    from_rows,
    kept_for,
    least_length,
    scaled_logs,
)

PAPER_THRESHOLD = 1e-12
# An item's pending outputs are evaluated exactly once they have at most this many pairs per padded
# entry, which costs less than one more FFT convolution.
THIN_PAIRS = 16
# A descent that may not ask the device whether it is done takes every rung down to this exponent, where
# outputs some 25,000 below the peak's logarithm are stable, and evaluates the rest exactly.
LAST_BLIND_EXPONENT = 2.0**-10
_HUGE = 1e300
_TINY = float(np.finfo(np.float64).tiny)
_RungSums = tuple[Array, Array, Array]  # The fields `sums`, `slots` and `noise` of a rung.


def heuristic_p_max(length: int) -> float:
    """The paper's choice: the top contour's worst error is the fourth root of the threshold."""
    return 2.0 ** math.ceil(math.log2(math.log(max(length, 2)) / math.log1p(PAPER_THRESHOLD**0.25)))


def _ladder(method: Approximation, item: Frame) -> tuple[float, int, int, int]:
    """The top exponent, the order, and a rung's sums: how many, and into how many steps they cut it."""
    if isinstance(method, PNorm):
        return float(method.p), 0, 1, 1
    if isinstance(method, Piecewise):
        longest = max(math.prod(item.a_shape), math.prod(item.b_shape))
        return float(method.p_max or heuristic_p_max(longest)), 0, 2, 2
    order = int(method.order)
    return float(method.p_max), order, 2 * order, max(2 * order, 4)


def working_bytes(frame: Frame, method: Approximation) -> int:
    item = frame.item
    entries = math.prod(item.a_shape) + math.prod(item.b_shape)
    sums = _ladder(method, item)[2]
    return 8 * frame.items * (3 * entries + 5 * least_length(item) + (sums + 3) * item.size)


def seconds(frame: Frame, method: Approximation, costs: Costs) -> float:
    top, _, sums, _ = _ladder(method, frame.item)
    transforms = 1 if sums == 1 else max(math.log2(top), 1) * sums / 2
    return transforms * (20 * costs.pass_call + costs.fft_entry * frame.items * least_length(frame.item))


def _pair_counts(item: Frame, xp: Any) -> Array:
    counts = xp.ones(1, "float32")
    for a, b, start, count in zip(*item[:4], strict=True):
        position = xp.arange(start, start + count)
        along = xp.minimum(position + 1, a) - xp.maximum(position - b + 1, 0)
        counts = (counts[:, None] * along.astype("float32")).reshape(-1)
    return counts


def _contour_lines(contour: Contour, rung: Rung, logs: list[Array], item: Frame, backend: Backend) -> Array:
    """Per item, the line through the exact values of the least and the greatest fresh estimate."""
    xp, (ends, outputs, _), scale = backend.xp, contour, min(rung.exponent, 1.0)
    if ends.shape[1] > 1:
        least = first_greatest(-ends.transpose(0, 2, 1).reshape(-1, ends.shape[1])).reshape(-1, 1, 2)
        ends, outputs = xp.take_along_axis(ends, least, 1), xp.take_along_axis(outputs, least, 1)
    if len(outputs) > 1:
        outputs = xp.where(outputs < 0, -1, outputs + xp.arange(len(outputs))[:, None, None] * item.size)
    # An item with no fresh estimate gets infinities here, and nothing reads its line.
    lines, y = (
        xp.empty((len(ends), 3), "float64"),
        backend.exact_at(logs[0], logs[1], item, outputs.reshape(-1)),
    )
    y = xp.exp(scale * y)
    lines[:, 0], lines[:, 1] = xp.exp(scale * ends[:, 0, 0]), y[::2]
    run = xp.exp(-scale * ends[:, 0, 1]) - lines[:, 0]
    lines[:, 2] = (y[1::2] - y[::2]) / xp.where(run > 0, run, 1.0)
    return lines


def _finish_exactly(rung: Rung, chosen: Array, logs: list[Array], item: Frame, backend: Backend) -> None:
    """Evaluate the chosen outputs, whose number the host waits to learn."""
    outputs = backend.xp.flatnonzero(chosen)
    values = backend.exact_at(logs[0], logs[1], item, outputs)
    rung.state.reshape(-1)[outputs] = DONE
    for target in rung.estimates, rung.upper:
        if target.size:
            target.reshape(-1)[outputs] = values


def _finish_blindly(rung: Rung, chosen: Array, logs: list[Array], item: Frame, backend: Backend) -> None:
    """`_finish_exactly` without waiting: every output gets a thread, and most have nothing to do."""
    xp = backend.xp
    outputs = xp.where(chosen.reshape(-1), xp.arange(chosen.size), -1)
    values = backend.exact_at(logs[0], logs[1], item, outputs).reshape(chosen.shape)
    xp.copyto(rung.state, xp.full_like(rung.state, DONE), where=chosen)
    for target in rung.estimates, rung.upper:
        if target.size:
            xp.copyto(target, values, where=chosen)


def _finish_thin_items(
    rung: Rung, contour: Contour, logs: list[Array], item: Frame, backend: Backend, may_wait: bool
) -> bool:
    """Returns whether the descent is over."""
    pending, most = reduce("sum", contour.pending, 1), THIN_PAIRS * least_length(item)
    if not may_wait:
        last = rung.exponent <= LAST_BLIND_EXPONENT
        thin = pending <= (math.inf if last else most)
        _finish_blindly(rung, (rung.state == PENDING) & thin[:, None], logs, item, backend)
        return last
    pending = to_host(pending)
    if pending.min() > most:
        return False
    thin = pending <= most
    if (pending[thin] > 0).any():
        _finish_exactly(rung, (rung.state == PENDING) & backend.take(thin)[:, None], logs, item, backend)
    return bool(thin.all())


def _exponents(top: float, count: int, steps: int) -> list[float]:
    return [top * k / steps for k in range(steps - count + 1, steps + 1)]


def _sums_in_turn(power_sums: PowerSums, top: float, count: int, steps: int) -> Iterator[_RungSums]:
    """A rung keeps the sums that it shares with the one above, and overwrites the others."""
    sums, noise = power_sums.blank(count)
    held: dict[float, int] = {}
    while True:
        wanted, top = _exponents(top, count, steps), top / 2
        held = {power: slot for power, slot in held.items() if power in wanted}
        for power in sorted(set(wanted) - held.keys(), reverse=True):
            held[power] = min(set(range(count)) - set(held.values()))
            noise[held[power]] = power_sums.compute(power, sums[held[power]])
        yield sums, np.array([held[power] for power in wanted]), noise


@lru_cache(maxsize=64)
def _batch_of_rungs(top: float, count: int, steps: int) -> tuple[tuple[float, ...], list[Array]]:
    """The exponents of as many rungs as have a slot for each, and each rung's slots."""
    slots: dict[float, int] = {}
    rungs = []
    while len(slots.keys() | set(wanted := _exponents(top, count, steps))) <= SLOTS:
        rungs.append(np.array([slots.setdefault(power, len(slots)) for power in wanted]))
        top /= 2
    return tuple(slots), rungs


def _sums_ahead(power_sums: PowerSums, top: float, count: int, steps: int) -> Iterator[_RungSums]:
    """A short transform is mostly overhead, so several rungs share one."""
    while True:
        exponents, rungs = _batch_of_rungs(top, count, steps)
        sums, noise = power_sums.compute_all(exponents)
        yield from ((sums, slots, noise) for slots in rungs)
        top /= 2 ** len(rungs)


def _descend(
    method: Approximation,
    logs: list[Array],
    item: Frame,
    backend: Backend,
    bounds: bool,
    may_wait: bool,
    kept: KeptSpectra | None,
) -> list[Array]:
    """The logarithms of the scaled estimates, or of the lower and the upper bounds."""
    xp, items = backend.xp, max(len(logs[0]), len(logs[1]))
    exponent, order, count, steps = _ladder(method, item)
    pairs, power_sums = _pair_counts(item, xp), PowerSums(logs, item, backend, may_wait, kept)
    unpaired = power_sums.unpaired()
    if isinstance(method, PNorm):
        allowance = power_sums.compute(exponent, sums := xp.empty((items, item.size), "float64"))
        estimates = xp.log(xp.maximum(sums, allowance[:, None])) / exponent
        return [estimates if unpaired is None else xp.where(unpaired, -math.inf, estimates)]

    state = xp.zeros((items, item.size), "uint8") if unpaired is None else unpaired.astype("uint8") * DONE
    estimates = xp.full((items, item.size), -math.inf, "float64")
    upper = xp.where(state == DONE, estimates, 0.0) if bounds else xp.empty((0, 0), "float64")
    identity = xp.asarray(np.tile([0.0, 0.0, 1.0], (items, 1)))
    rungs = (_sums_ahead if power_sums.is_short else _sums_in_turn)(power_sums, exponent, count, steps)
    with progress(1.0, type(method).__name__) as advance:
        left = 1.0
        while True:
            sums, slots, noise = next(rungs)
            rung = Rung(exponent, exponent / steps, order, sums, slots, noise, state, estimates, upper, pairs)
            contour = backend.project(rung)
            affine = method.affine and not bounds
            backend.settle(rung, _contour_lines(contour, rung, logs, item, backend) if affine else identity)

            over = _finish_thin_items(rung, contour, logs, item, backend, may_wait)
            # The number of rungs is not known ahead, so each takes a share of what is left.
            advance(left if over else left / 6)
            if over:
                return [estimates, upper] if bounds else [estimates]
            exponent, left = exponent / 2, left * 5 / 6


def _widen(logs: Array, tops: list[Array], sign: int, plus: bool, xp: Any) -> None:
    """Move a bound outward by the rounding of the logarithms, and of undoing them."""
    magnitude = xp.abs(xp.maximum(logs, -1e308)) * (8 * EPS)
    magnitude += 8 * EPS * (xp.abs(tops[0]) + xp.abs(tops[1]) + (0.0 if plus else 1.0))
    logs += sign * magnitude


def approximate(problem: Problem, backend: Backend, method: Approximation) -> Result:
    """The operands are float64."""
    xp, frame, objective = backend.xp, problem.frame, problem.objective
    rows = [as_rows(operand, frame, xp) for operand in (problem.a, problem.b)]
    may_wait, unit = objective.may_wait or xp is np, None
    if objective.plus:
        # Differences of such values could overflow.
        huge = xp.stack([reduce("any", (xp.abs(x) > _HUGE) & (x > -math.inf)) for x in rows]).any()
        unit = xp.where(huge, 16.0, 1.0)
    if kept := kept_for(problem.b):
        unit = (
            1.0  # Its spectra must not depend on `a`. Viterbi's scores, which it serves, are never so large.
        )
    logs, tops = map(list, zip(*(scaled_logs(x, objective.plus, xp, unit) for x in rows), strict=True))
    del rows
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
    return Result(*(from_rows(result, frame, xp) for result in results))
