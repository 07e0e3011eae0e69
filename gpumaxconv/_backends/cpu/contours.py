"""The elementwise stages of the p-norm methods. See ../tables/contours.py."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.cpu.jit import as_input, deferred_kernel, helper, kernel
from gpumaxconv._backends.cpu.pool import run_ranges
from gpumaxconv._backends.cpu.primitives import (
    LANES,
    at,
    divide,
    exponential,
    load_run,
    maximum,
    parts,
    smaller,
    store,
)
from gpumaxconv._backends.plain import sums as plain
from gpumaxconv._backends.tables.contours import (
    DONE,
    FRESH,
    LEAST_LOG_POWER,
    PENDING,
    PIVOT_MARGIN,
    POWER_ERROR,
    STABLE_MARGIN,
    Contour,
    Exponents,
    blank_contour,
)
from gpumaxconv._backends.tables.sums import RUN
from gpumaxconv._core.options import MAX_ORDER
from gpumaxconv._core.types import Array

_PART = 1 << 14
_MOST_SUMS = 2 * MAX_ORDER
_POWER_SECONDS, _OUTPUT_SECONDS = 1e-9, 1e-8  # Per entry. They only decide how threads share the work.

_NEWTON_STEPS, _NEWTON_TOLERANCE = 64, 1e-14


@deferred_kernel
def _exponentiate(logs: Array, exponent: float, out: Array, first: int, stop: int) -> None:
    """The last run overlaps the one before."""
    for start in range(first * RUN, stop * RUN, RUN):
        run = smaller(start, len(logs) - RUN)
        store(out, run, LANES, exponential(maximum(load_run(logs, run, LANES) * exponent, LEAST_LOG_POWER)))


def powers(logs: Array, exponent: float) -> tuple[Array, Array]:
    if logs.size < RUN:
        return plain.powers(logs, exponent)
    result = np.empty(logs.shape)
    task = partial(_exponentiate, as_input(logs), float(exponent), result.reshape(-1))
    run_ranges(task, -(-logs.size // RUN), logs.size * _POWER_SECONDS)
    return result, np.sqrt(np.einsum("ij,ij->i", result, result))


@helper
def _quadratic_root(s: Any, error: Any) -> float:
    """The larger of the two values that reproduce four sums, or 0 where noise makes that unsafe."""
    gamma2, gamma1, gamma0 = s[0] * s[2] - s[1] * s[1], s[1] * s[2] - s[0] * s[3], s[1] * s[3] - s[2] * s[2]
    noise2 = s[0] * error[2] + s[2] * error[0] + 2 * s[1] * error[1]
    noise0 = s[1] * error[3] + s[3] * error[1] + 2 * s[2] * error[2]
    discriminant = gamma1 * gamma1 - 4 * gamma2 * gamma0
    if gamma2 > PIVOT_MARGIN * noise2 and gamma0 > PIVOT_MARGIN * noise0 and discriminant >= 0:
        return (math.sqrt(discriminant) - gamma1) / (2 * gamma2)
    return 0.0


@helper
def _general_root(s: Any, error: Any, order: int, scratch: Any) -> float:
    """`_quadratic_root` for any order.

    The null vector of the sums' Hankel matrix is the last of the polynomials that are orthogonal under
    those sums. Their recurrence finds it, and shows at each degree whether noise has taken over.
    """
    current, previous = scratch, at(scratch, MAX_ORDER + 1)
    for i in range(order + 1):
        current[i] = previous[i] = 0.0
    current[0], last_norm, root = 1.0, 1.0, 0.0
    for degree in range(order):
        norm = moment = norm_noise = moment_noise = 0.0
        for i in range(degree + 1):
            for j in range(degree + 1):
                weight = current[i] * current[j]
                norm += weight * s[i + j]
                moment += weight * s[i + j + 1]
                norm_noise += abs(weight) * error[i + j]
                moment_noise += abs(weight) * error[i + j + 1]
        if not (norm > PIVOT_MARGIN * norm_noise and moment > PIVOT_MARGIN * moment_noise):
            return 0.0
        for i in range(degree + 1, -1, -1):
            following = (current[i - 1] if i else 0.0) - moment / norm * current[i]
            current[i], previous[i] = following - norm / last_norm * previous[i], current[i]
        last_norm, root = norm, root + moment / norm
    # The roots are positive, so Newton's method descends from their sum to the largest.
    for _ in range(_NEWTON_STEPS):
        value = slope = 0.0
        for i in range(order, -1, -1):
            value, slope = value * root + current[i], slope * root + value
        if not value > _NEWTON_TOLERANCE * root * slope:
            break
        root -= value / slope
    return root


class _Row(NamedTuple):
    """An item on an exponent."""

    halvings: int
    item: int
    exponent: float
    spacing: float
    slots: Any


@helper
def _row(exponents: Exponents, number: int) -> _Row:
    halvings, item = divide(number, len(exponents.state))
    share = 1 / (1 << halvings)
    slots = at(exponents.slots, halvings * exponents.slots.shape[1])
    return _Row(halvings, item, exponents.exponent * share, exponents.spacing * share, slots)


@helper
def _is_stable(exponents: Exponents, halvings: int, item: int, output: int) -> bool:
    items, outputs = exponents.state.shape
    place = at(exponents.slots, (halvings + 1) * exponents.slots.shape[1])[-1] * items + item
    return at(exponents.sums, place * outputs)[output] >= STABLE_MARGIN * at(exponents.noise, place)[0]


@helper
def _read_sums(exponents: Exponents, row: _Row, output: int, first: int, s: Any, error: Any) -> None:
    items, outputs = exponents.state.shape
    for k in range(first, exponents.slots.shape[1]):
        place = row.slots[k] * items + row.item
        s[k] = at(exponents.sums, place * outputs)[output]
        error[k] = at(exponents.noise, place)[0] + POWER_ERROR * abs(s[k])


@helper
def _lower_ceiling(exponents: Exponents, upper: Any, s: Any, error: Any) -> None:
    """Even a sum that is lost in the noise bounds its largest term."""
    for k in range(2):
        slot = exponents.slots.shape[1] - 1 - k
        upper[0] = min(
            upper[0], math.log(max(s[slot], 0.0) + error[slot]) / (exponents.exponent - k * exponents.spacing)
        )


@helper
def _estimate(row: _Row, order: int, count: int, s: Any, error: Any, spare: Any) -> float:
    root, top = 0.0, s[count - 1]
    if order == 0:
        return math.log(top) / row.exponent
    while order > 2 and not root > 0:
        root = _general_root(at(s, count - 2 * order), at(error, count - 2 * order), order, spare)
        order -= 1
    if order == 2 and not root > 0:
        root = _quadratic_root(at(s, count - 4), at(error, count - 4))
    return math.log(max(root, top / max(s[count - 2], top))) / row.spacing


@kernel
def project_parts(exponents: Exponents, contour: Contour, scratch: Array, first: int, stop: int) -> None:
    outputs, count = exponents.state.shape[1], exponents.slots.shape[1]
    s, error, spare = at(scratch, 0), at(scratch, _MOST_SUMS), at(scratch, 2 * _MOST_SUMS)
    for number in range(first, stop):
        row_number, part = divide(number, parts(outputs, _PART))
        row = _row(exponents, row_number)
        state, estimates = (
            at(exponents.state, row.item * outputs),
            at(exponents.estimates, row.item * outputs),
        )
        ends, places, pending = at(contour.ends, 2 * number), at(contour.outputs, 2 * number), 0.0
        ends[0], ends[1], places[0], places[1] = np.inf, np.inf, -1, -1
        for output in range(part * _PART, min((part + 1) * _PART, outputs)):
            if DONE <= state[output] < FRESH + row.halvings:
                continue
            first_stable = 0
            while first_stable <= row.halvings and not _is_stable(exponents, first_stable, row.item, output):
                first_stable += 1
            if first_stable > row.halvings:
                pending += at(exponents.pairs, output)[0]
                if exponents.upper.size:
                    _read_sums(exponents, row, output, count - 2, s, error)
                    _lower_ceiling(exponents, at(exponents.upper, row.item * outputs + output), s, error)
            elif first_stable == row.halvings:
                _read_sums(exponents, row, output, np.int64(0), s, error)
                estimate = _estimate(row, exponents.order, count, s, error, spare)
                state[output], estimates[output] = FRESH + first_stable, estimate
                if estimate < ends[0]:
                    ends[0], places[0] = estimate, row.item * outputs + output
                if -estimate < ends[1]:
                    ends[1], places[1] = -estimate, row.item * outputs + output
        at(contour.pending, number)[0] = pending


@kernel
def _settle_parts(
    exponents: Exponents, ends: Array, exact: Array, taken: Array, scratch: Array, first: int, stop: int
) -> None:
    outputs, top = exponents.state.shape[1], exponents.slots.shape[1] - 1
    s, error = at(scratch, 0), at(scratch, _MOST_SUMS)
    for number in range(first, stop):
        row_number, part = divide(number, parts(outputs, _PART))
        row, row_ends, values = (
            _row(exponents, row_number),
            at(ends, 2 * row_number),
            at(exact, 2 * row_number),
        )
        state, estimates = (
            at(exponents.state, row.item * outputs),
            at(exponents.estimates, row.item * outputs),
        )
        scale = min(row.exponent, 1.0)
        x, y = math.exp(scale * row_ends[0]), math.exp(scale * values[0])
        run = math.exp(-scale * row_ends[1]) - x
        slope = (math.exp(scale * values[1]) - y) / (run if run > 0 else 1.0)
        for output in range(part * _PART, min((part + 1) * _PART, outputs)):
            if state[output] != FRESH + row.halvings:
                continue
            state[output] = DONE if taken[row_number] else PENDING
            _read_sums(exponents, row, output, top - 1, s, error)
            low = math.log((s[top] - error[top]) / max(s[top - 1] + error[top - 1], s[top])) / row.spacing
            if exponents.upper.size:
                estimates[output] = low
                _lower_ceiling(exponents, at(exponents.upper, row.item * outputs + output), s, error)
                continue
            high = math.log(s[top] + error[top]) / row.exponent
            corrected = y + slope * (math.exp(scale * estimates[output]) - x)
            estimate = math.log(corrected) / scale if corrected > 0 else low
            estimates[output] = min(max(estimate, low), high)


def _run_parts(function: Any, exponents: Exponents, *arguments: Any) -> None:
    items, outputs = exponents.state.shape

    def task(first: int, stop: int) -> None:
        function(exponents, *arguments, np.empty(2 * _MOST_SUMS + 2 * MAX_ORDER + 2), first, stop)

    run_ranges(
        task,
        len(exponents.slots) * items * math.ceil(outputs / _PART),
        exponents.state.size * _OUTPUT_SECONDS,
    )


def project(exponents: Exponents) -> Contour:
    items, outputs = exponents.state.shape
    contour = blank_contour(np, len(exponents.slots) * items, math.ceil(outputs / _PART))
    _run_parts(project_parts, exponents, contour)
    return contour


def settle(exponents: Exponents, ends: Array, exact: Array, taken: Array) -> None:
    _run_parts(_settle_parts, exponents, ends, exact, taken)
