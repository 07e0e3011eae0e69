"""Guess from a few lines of both operands whether they repeat, and after how many entries."""

import math

import numpy as np

from gpumaxconv._core.arrays import all_to_host, namespace, reduce
from gpumaxconv._core.encoding import scores
from gpumaxconv._core.problem import Call
from gpumaxconv._core.types import Array, Shape
from gpumaxconv._methods.solver import Context

LEAST_LENGTH = 32
# A line is a small part of a long axis, within these limits, so that looking stays cheap.
_AXIS_PER_LINE = 32
_USUAL_LINE = 512
_LONGEST_LINE = 8192
_SINGLE_LINES = 2  # Read as they are.
_MERGED_LINES = 64  # Read as one, by their best.
_LEAST_REPEATS = 4  # A period must fit into a line this often.
_LONG_PERIOD = 100  # Above this, a longer line gets a second look.
_AXIS_PER_LONGER_LINE = 16
_DEEP_DIP = 0.2  # Where the variance first falls to this share of its peak, an operand's own wave ends.
_SAME_WAVE = 0.8  # The shorter of two such waves is at least this share of the longer.
_NO_PAIR_LEVEL = -3.0  # Well below the present levels, which run from 0 to 1.
_HUGE = 1e308  # Above any halved score, and finite, so that -inf less it is not NaN.
_LEAST_RANGE = 1e-300  # Keeps a constant line from dividing by 0.
_ROUNDING_VARIANCE = 1e-18  # An operand that varies less than this has no say.
_NEAR_BEST = 0.2  # As a share of the way from the best lag's variance to the typical one.
_NOISE_SHARE = 1  # Nor is a variance near the best if it exceeds that by more than this share of it.
_ROUNDING_SHARE = 1e-6  # Of the typical variance.
_ALIKE = 0.7  # Entries a period apart differ by less than this share of what nearer ones do.


def _middle(length: int, count: int) -> slice:
    first = max(length - count, 0) // 2
    return slice(first, first + count)


def _lines(operand: Array, axis: int, length: int, context: Context) -> Array:
    """[line, position]: runs along the axis."""
    others = tuple(k for k in range(operand.ndim) if k != axis)
    run = operand.transpose((*others, axis))[..., _middle(operand.shape[axis], length)]
    across = run.shape[:-1]
    wide = [n for n in across if n > 1]
    if not wide:
        return run.reshape(1, -1)
    # A lattice can miss any few lines, but not the best over many neighbours.
    block_side = math.ceil(_MERGED_LINES ** (1 / len(wide)))
    block = run[tuple(_middle(n, block_side) for n in across)]
    rows = [reduce("min" if context.is_negated else "max", block, tuple(range(len(others))))]
    for k in range(_SINGLE_LINES):
        evenly_spaced = [n * (k + 1) // (_SINGLE_LINES + 1) for n in across]
        staggered = tuple((place + k) % n for place, n in zip(evenly_spaced, across, strict=True))
        rows.append(run[staggered])
    return namespace(operand).stack(rows)


def _levels(call: Call, axes: list[int], length: int, context: Context) -> Array:
    """[axis, operand, line, position]: scores from 0 to 1, with "no pair" as a low number."""
    taken = all_to_host([_lines(call[side], axis, length, context) for axis in axes for side in (0, 1)])
    parts = [context.encoded(number % 2, part) for number, part in enumerate(taken)]
    lines = np.empty((len(parts), max(map(len, parts)), length), parts[0].dtype)
    for number, part in enumerate(parts):
        lines[number] = part
    halves = scores(lines, call.objective.plus).reshape(len(axes), 2, -1) / 2  # Ranges cannot overflow.
    halves -= np.where(halves > -np.inf, halves, _HUGE).min(axis=2, keepdims=True)
    halves /= np.maximum(halves.max(axis=2, keepdims=True), _LEAST_RANGE)
    return np.maximum(halves, _NO_PAIR_LEVEL).reshape(len(axes), 2, -1, length)


def _remove_trends(lines: Array) -> None:
    """Subtract from each its straight line of least squares."""
    length = lines.shape[-1]
    ramp = np.arange((1 - length) / 2, length / 2)
    inverse_ramp_squares = 12 / (length**3 - length)
    slopes = np.einsum("...i,i", lines, ramp) * inverse_ramp_squares
    means = lines.sum(axis=-1, keepdims=True) / length
    lines -= means + slopes[..., None] * ramp


def _differences(lines: Array, most: int) -> Array:
    """Per lag from 1 to `most`, the variance of the difference between entries that far apart."""
    length = lines.shape[-1]
    _remove_trends(lines)
    # The sum of (x - y)^2 is that of the squares less twice the autocorrelation, which an FFT gives.
    spectra = np.fft.rfft(lines, length + most)
    power = (spectra.real**2 + spectra.imag**2).sum(axis=-2)
    products = np.fft.irfft(power, length + most)
    squares = (lines * lines).sum(axis=-2)
    from_start, from_end = squares[..., :most], squares[..., : -most - 1 : -1]
    unpartnered = (from_start + from_end).cumsum(axis=-1)
    totals = 2 * (products[..., :1] - products[..., 1 : most + 1]) - unpartnered
    counts = np.arange(length - 1, length - most - 1, -1)
    return np.maximum(totals / counts, 0.0)


def _best_lag(variances: Array) -> int:
    """1 if none stands out. That of lag k is variances[k - 1]."""
    best = int(variances[1:].argmin()) + 2
    least = variances[best - 1]
    typical = variances[: best - 1].sum() / (best - 1)
    stands_out = least < _ALIKE * typical
    if not stands_out:
        return 1
    # Noise decides which multiple of the period is best, and a multiple only costs more.
    lags = np.arange(2, best + 1)
    divisors = lags[best % lags == 0]
    at_divisors = variances[divisors - 1]
    nearer = variances.cumsum()[divisors - 2] / (divisors - 1)
    leeway = min(_NEAR_BEST * (typical - least), _NOISE_SHARE * least + _ROUNDING_SHARE * typical)
    is_near_best = at_divisors <= least + leeway
    serves = is_near_best & (at_divisors < _ALIKE * nearer)
    return int(divisors[serves.argmax()])


def _has_unlike_waves(variances: Array) -> bool:
    """Given [operand, lag]."""
    is_dip = variances < _DEEP_DIP * np.maximum.accumulate(variances, axis=-1)
    shorter, longer = sorted(is_dip.argmax(axis=-1))
    return bool(0 < shorter < _SAME_WAVE * longer)


def _best_lags(call: Call, axes: list[int], length: int, context: Context) -> list[int]:
    most = length // _LEAST_REPEATS
    variances = _differences(_levels(call, axes, length, context), most)  # [axis, operand, lag]
    means = variances.sum(axis=-1, keepdims=True) / most
    relative = variances / np.where(means > _ROUNDING_VARIANCE, means, np.inf)
    lags = [_best_lag(of_axis) for of_axis in relative.sum(axis=1)]
    # A long common multiple of unlike waves leaves few ties, and folding by it costs more than they do.
    return [
        1 if lag > _LONG_PERIOD and _has_unlike_waves(of_axis) else lag
        for lag, of_axis in zip(lags, relative, strict=True)
    ]


def _power_of_two(most: int) -> int:
    return 1 << (most.bit_length() - 1)


def find_periods(call: Call, context: Context) -> Shape:
    """1 for an axis that has none. Axes with lines of one length are judged together, which saves calls."""
    frame = call.frame
    shortest = list(map(min, frame.a_shape, frame.b_shape))
    groups: dict[int, list[int]] = {}
    for axis in frame.convolved_axes:
        if shortest[axis] >= LEAST_LENGTH:
            wanted = max(shortest[axis] // _AXIS_PER_LINE, _USUAL_LINE)
            length = _power_of_two(min(wanted, shortest[axis], _LONGEST_LINE))
            groups.setdefault(length, []).append(axis)
    periods = [1] * len(frame.shape)
    for length, axes in groups.items():
        for axis, period in zip(axes, _best_lags(call, axes, length, context), strict=True):
            # A long period is seldom a whole number of entries. A longer line may show a multiple that is.
            longer = min(shortest[axis] // _AXIS_PER_LONGER_LINE, 2 * _LONGEST_LINE)
            if _LONG_PERIOD < period < longer // _LEAST_REPEATS:
                period = max(period, *_best_lags(call, [axis], _power_of_two(longer), context))
            periods[axis] = period
    return tuple(periods)
