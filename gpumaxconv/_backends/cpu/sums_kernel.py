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
    smaller,
    store,
    to_bits,
    total,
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
def _power_of_two(power: float) -> float:
    """0 for one that is too deep to count, or NaN."""
    return float_of((_EXPONENT_BIAS + int(power)) << _MANTISSA_BITS) if power > _DEEPEST else 0.0


@helper
def _lowered(mantissas: Any, power: float) -> Any:
    lowered = mantissas * _power_of_two(power)
    return where(lowered > _RAISE * 2.0**_DEEPEST, lowered, 0.0)


@helper
def scale_windows(signal: Scaled, count: int) -> None:
    """Each run is exponentiated once, and then lowered for each of its two windows."""
    before, before_top = load_run(signal.logs, 0, LANES), -np.inf
    for run in range(count + 1):
        mantissas = load_run(signal.logs, run * RUN, LANES)
        run_top = _power_above(greatest(mantissas))
        if run_top > -np.inf:
            mantissas = _mantissas(mantissas - run_top * _LOG_TWO)
        top = larger(before_top, run_top)
        if run:
            signal.tops[run - 1] = top
        if run and top > -np.inf:
            store(signal.mantissas, (run - 1) * WINDOW, LANES, _lowered(before, before_top - top))
            store(signal.mantissas, (run - 1) * WINDOW + RUN, LANES, _lowered(mantissas, run_top - top))
        before, before_top = mantissas, run_top


@helper
def total_of_windows(signal: Scaled, count: int) -> float:
    """The sum of the exponentials of all that they hold. No logarithm may be above 0."""
    sums = filled_like(load_run(signal.logs, 0, LANES), 0.0)
    for run in range(count + 1):
        window = smaller(run, count - 1)  # The last run begins no window.
        if signal.tops[window] > _DEEPEST:
            mantissas = load_run(signal.mantissas, window * WINDOW + (run - window) * RUN, LANES)
            sums = multiply_add(_power_of_two(signal.tops[window]), mantissas, sums)
    return total(sums) * (1 / _RAISE)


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
def _piece_sums(weights: Any, count: int, window: Any, sums: Any) -> Any:
    """Weights that lie a row apart go together, which shares the loads that would otherwise set the pace."""
    for i in range(smaller(count, LANES)):
        first, sources = at(weights, i), at(window, i)
        if i + 2 * LANES < count:
            sums = multiply_add(first[0], load_run(sources, 0, LANES), sums)
            sums = multiply_add(first[LANES], load_run(sources, LANES, LANES), sums)
            sums = multiply_add(first[2 * LANES], load_run(sources, 2 * LANES, LANES), sums)
        elif i + LANES < count:
            sums = multiply_add(first[LANES], load_run(sources, LANES, LANES), sums)
            sums = multiply_add(first[0], load_run(sources, 0, LANES), sums)
        else:
            sums = multiply_add(first[0], load_run(sources, 0, LANES), sums)
    for i in range(3 * LANES, count):
        sums = multiply_add(weights[i], load_run(window, i, LANES), sums)
    return sums


@helper
def _scaled_sums(signal: Scaled, weights: Scaled, pieces: Pieces, top: float, zeros: Any) -> Any:
    starts, offsets, sums = at(pieces.starts, 0), at(pieces.offsets, 0), zeros
    for piece in range(len(pieces.offsets)):
        depth = _bound(signal, weights, pieces, piece) - top
        if depth > _DEEPEST:
            window = at(signal.mantissas, offsets[piece] + (offsets[piece] & -RUN))
            mantissas, count = at(weights.mantissas, starts[piece]), starts[piece + 1] - starts[piece]
            factor = _power_of_two(depth)
            if count == 1:  # As in a column of weights.
                sums = multiply_add(factor * mantissas[0], load_run(window, 0, LANES), sums)
            else:
                sums = multiply_add(factor, _piece_sums(mantissas, count, window, zeros), sums)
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
