"""A run of outputs, each the sum of its terms in logarithms. See ../tables/sums.py.

Each piece of the weights, and each window of two runs of the signal, is scaled by a power of two of its own.
Multiplying and adding then costs no exponential a pair. Only an output that lies too far below the others of
its run is summed term by term.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.cpu.jit import helper
from gpumaxconv._backends.cpu.primitives import (
    LANES,
    at,
    exponential,
    filled_like,
    float_of,
    greatest,
    larger,
    least,
    load_run,
    logarithm,
    maximum,
    minimum,
    multiply_add,
    store,
    to_bits,
    where,
)
from gpumaxconv._backends.tables.sums import RUN, Pieces

WINDOW = 2 * RUN
_RUN_SHIFT = RUN.bit_length() - 1
_LOG_TWO = math.log(2)
# Mantissas are raised by this, so that the product of two is never subnormal, which would be slow.
_RAISE = 2.0**490
_DEEPEST = -1000.0  # In powers of two below a run's top. Lesser terms are left out,
_LEAST_SAFE = 2.0**-900  # which no sum of at least this notices.
_EXPONENT_BIAS, _MANTISSA_BITS = 1023, 52


class Scaled(NamedTuple):
    """Pointers."""

    logs: Any
    mantissas: Any
    tops: Any  # The power of two of each piece or window.


@helper
def _power_above(log: float) -> float:
    return np.ceil(log * (1 / _LOG_TWO))


@helper
def _mantissas(differences: Any) -> Any:
    # Only rounding makes a difference positive, but at 1e300 it may do so by far.
    return exponential(minimum(0.0, differences)) * _RAISE


@helper
def scale_windows(signal: Scaled, count: int) -> None:
    for window in range(count):
        first, second = (
            load_run(signal.logs, window * RUN, LANES),
            load_run(signal.logs, (window + 1) * RUN, LANES),
        )
        top = signal.tops[window] = _power_above(greatest(maximum(first, second)))
        if top > -np.inf:
            store(signal.mantissas, window * WINDOW, LANES, _mantissas(first - top * _LOG_TWO))
            store(signal.mantissas, window * WINDOW + RUN, LANES, _mantissas(second - top * _LOG_TWO))


@helper
def scale_pieces(weights: Scaled, pieces: Pieces) -> None:
    """The mantissas have room for whole runs."""
    starts = at(pieces.starts, 0)
    for piece in range(len(pieces.offsets)):
        top = -np.inf
        for weight in range(starts[piece], starts[piece + 1]):
            top = larger(top, weights.logs[weight])
        top = weights.tops[piece] = _power_above(top)
        for weight in range(starts[piece], starts[piece + 1]):
            weights.mantissas[weight] = weights.logs[weight] - top * _LOG_TWO
    for first in range(0, starts[len(pieces.offsets)], RUN):
        store(weights.mantissas, first, LANES, _mantissas(load_run(weights.mantissas, first, LANES)))


@helper
def _bound(signal: Scaled, weights: Scaled, pieces: Pieces, piece: int) -> float:
    """The power of two that none of the piece's terms exceeds."""
    return weights.tops[piece] + signal.tops[at(pieces.offsets, 0)[piece] >> _RUN_SHIFT]


@helper
def _scaled_sums(signal: Scaled, weights: Scaled, pieces: Pieces, top: float, zeros: Any) -> Any:
    starts, offsets, sums = at(pieces.starts, 0), at(pieces.offsets, 0), zeros
    for piece in range(len(pieces.offsets)):
        depth = _bound(signal, weights, pieces, piece) - top
        if depth > _DEEPEST:
            window = at(signal.mantissas, offsets[piece] + (offsets[piece] & -RUN))
            mantissas, part = at(weights.mantissas, starts[piece]), zeros
            for i in range(starts[piece + 1] - starts[piece]):
                part = multiply_add(mantissas[i], load_run(window, i, LANES), part)
            sums = multiply_add(float_of((_EXPONENT_BIAS + int(depth)) << _MANTISSA_BITS), part, sums)
    return sums * (1 / _RAISE**2)


@helper
def _greatest_terms(signal: Scaled, weights: Scaled, pieces: Pieces, best: Any) -> Any:
    starts, offsets, worst = at(pieces.starts, 0), at(pieces.offsets, 0), -np.inf
    for piece in range(len(pieces.offsets)):
        if not _bound(signal, weights, pieces, piece) * _LOG_TWO <= worst:
            window, logs = at(signal.logs, offsets[piece]), at(weights.logs, starts[piece])
            for i in range(starts[piece + 1] - starts[piece]):
                best = maximum(best, logs[i] + load_run(window, i, LANES))
            worst = least(best)
    return best


@helper
def _term_by_term(signal: Scaled, weights: Scaled, pieces: Pieces, best: Any) -> Any:
    """Given each output's greatest term, or inf for one to ignore."""
    starts, offsets = at(pieces.starts, 0), at(pieces.offsets, 0)
    sums, thresholds = filled_like(best, 0.0), best - pieces.cutoff
    worst = least(thresholds)
    for piece in range(len(pieces.offsets)):
        if not _bound(signal, weights, pieces, piece) * _LOG_TWO < worst:
            window, logs = at(signal.logs, offsets[piece]), at(weights.logs, starts[piece])
            for i in range(starts[piece + 1] - starts[piece]):
                terms = logs[i] + load_run(window, i, LANES)
                if to_bits(terms >= thresholds):
                    sums = sums + exponential(terms - best)
    return maximum(sums, 1.0)


@helper
def sum_run(line: Scaled, weights: Scaled, pieces: Pieces, run: int, is_output: Any) -> Any:
    signal = Scaled(at(line.logs, run * RUN), at(line.mantissas, run * WINDOW), at(line.tops, run))
    zeros, top = filled_like(load_run(signal.logs, 0, LANES), 0.0), -np.inf
    for piece in range(len(pieces.offsets)):
        top = larger(top, _bound(signal, weights, pieces, piece))
    sums = _scaled_sums(signal, weights, pieces, top, zeros)
    shifts = zeros + top * _LOG_TWO
    is_unsafe = is_output & (sums < _LEAST_SAFE)
    if to_bits(is_unsafe):
        best = _greatest_terms(signal, weights, pieces, where(is_unsafe, zeros - np.inf, np.inf))
        shifts = where(is_unsafe, best, shifts)
        references = where(best > -np.inf, best, np.inf)
        sums = where(is_unsafe, _term_by_term(signal, weights, pieces, references), sums)
    return shifts + logarithm(sums)
