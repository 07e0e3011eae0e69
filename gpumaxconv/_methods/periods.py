"""Guess from a few lines of both operands whether they repeat, and after how many entries."""

import math

import numpy as np

from gpumaxconv._core.arrays import namespace, reduce
from gpumaxconv._core.encoding import scores
from gpumaxconv._core.problem import Call
from gpumaxconv._core.types import Array, Shape
from gpumaxconv._methods.solver import Context

LEAST_LENGTH = 32
_LONGEST_LINE, _SINGLE_LINES, _MERGED_LINES = 8192, 2, 64
_ALIKE = 0.7  # Entries a period apart differ by less than this share of what nearer ones do.


def _middle(length: int, count: int) -> slice:
    return slice(first := max(length - count, 0) // 2, first + count)


def _lines(operand: Array, axis: int, length: int, context: Context) -> Array:
    """[line, position]: stretches along the axis."""
    others = tuple(k for k in range(operand.ndim) if k != axis)
    stretch = operand.transpose((*others, axis))[..., _middle(operand.shape[axis], length)]
    if not (wide := [n for n in stretch.shape[:-1] if n > 1]):
        return stretch.reshape(1, -1)
    # A lattice can miss any few lines, but not the best over many neighbours.
    block = stretch[
        tuple(_middle(n, math.ceil(_MERGED_LINES ** (1 / len(wide)))) for n in stretch.shape[:-1])
    ]
    rows = [reduce("min" if context.is_negated else "max", block, tuple(range(len(others))))]
    rows += [
        stretch[tuple((n * (k + 1) // (_SINGLE_LINES + 1) + k) % n for n in stretch.shape[:-1])]
        for k in range(_SINGLE_LINES)
    ]
    return namespace(operand).stack(rows)


def _levels(call: Call, axes: list[int], length: int, context: Context) -> Array:
    """[axis, operand, line, position]: scores from 0 to 1, with "no pair" as a low number."""
    parts = [
        context.encoded(side, _lines(call[side], axis, length, context)) for axis in axes for side in (0, 1)
    ]
    lines = np.empty((len(parts), max(map(len, parts)), length), parts[0].dtype)
    for number, part in enumerate(parts):
        lines[number] = part
    halves = scores(lines, call.objective.plus).reshape(len(axes), 2, -1) / 2  # Ranges cannot overflow.
    halves -= np.where(halves > -np.inf, halves, 1e308).min(axis=2, keepdims=True)
    halves /= np.maximum(halves.max(axis=2, keepdims=True), 1e-300)
    return np.maximum(halves, -3.0).reshape(len(axes), 2, -1, length)


def _differences(lines: Array, most: int) -> Array:
    """Per lag up to `most`, the variance of the difference between entries that far apart."""
    length = lines.shape[-1]
    ramp = np.arange((1 - length) / 2, length / 2)
    slopes = np.einsum("...i,i", lines, ramp) * (12 / (length**3 - length))
    lines -= lines.sum(axis=-1, keepdims=True) / length + slopes[..., None] * ramp
    spectra = np.fft.rfft(lines, length + most)
    products = np.fft.irfft((spectra.real**2 + spectra.imag**2).sum(axis=-2), length + most)
    squares = (lines * lines).sum(axis=-2)
    ends = (squares[..., :most] + squares[..., : -most - 1 : -1]).cumsum(axis=-1)
    totals = 2 * (products[..., :1] - products[..., 1 : most + 1]) - ends
    return np.maximum(totals / np.arange(length - 1, length - most - 1, -1), 0.0)


def _best_lag(lags: Array) -> int:
    best = int(lags[1:].argmin()) + 2
    least, typical = lags[best - 1], lags[: best - 1].sum() / (best - 1)
    if not least < _ALIKE * typical:
        return 1
    # Noise decides which multiple of the period is best, and a multiple only costs more.
    divisors = np.flatnonzero(best % np.arange(2, best + 1) == 0) + 2
    own, nearer = lags[divisors - 1], lags.cumsum()[divisors - 2] / (divisors - 1)
    return int(divisors[((own <= least + 0.2 * (typical - least)) & (own < _ALIKE * nearer)).argmax()])


def _best_lags(call: Call, axes: list[int], length: int, context: Context) -> list[int]:
    own = _differences(_levels(call, axes, length, context), length // 4)
    means = own.sum(axis=-1, keepdims=True) / (length // 4)
    return [_best_lag(lags) for lags in (own / np.where(means > 1e-18, means, np.inf)).sum(axis=1)]


def _power_of_two(most: int) -> int:
    return 1 << (most.bit_length() - 1)


def find_periods(call: Call, context: Context) -> Shape:
    """1 for an axis that has none. Axes with lines of one length are judged together, which saves calls."""
    frame, groups = call.frame, dict[int, list[int]]()
    periods, shortest = [1] * len(frame.shape), list(map(min, frame.a_shape, frame.b_shape))
    for axis in frame.convolved_axes:
        if (n := shortest[axis]) >= LEAST_LENGTH:
            groups.setdefault(_power_of_two(min(n, max(n // 32, 512), _LONGEST_LINE)), []).append(axis)
    for length, axes in groups.items():
        for axis, period in zip(axes, _best_lags(call, axes, length, context), strict=True):
            # A long period is seldom a whole number of entries. A longer line may show a multiple that is.
            if 100 < period < (longer := min(shortest[axis] // 16, 2 * _LONGEST_LINE)) // 4:
                period = max(period, *_best_lags(call, [axis], _power_of_two(longer), context))
            periods[axis] = period
    return tuple(periods)
