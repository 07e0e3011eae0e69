"""Sums in logarithms in plain NumPy. See ../tables/sums.py."""

import numpy as np

from gpumaxconv._backends.tables.contours import LEAST_LOG_POWER
from gpumaxconv._backends.tables.sums import LineLayout
from gpumaxconv._core.frame import boxes, shrink_to_size
from gpumaxconv._core.logarithms import log_sum
from gpumaxconv._core.types import Array

_MOST_PAIRS = 1 << 14  # At once.


def sum_lines(signal: Array, weights: Array, layout: LineLayout) -> Array:
    items, positions = max(len(signal), len(weights)), np.flatnonzero(layout.is_output)
    signal, weights = (np.broadcast_to(rows, (items, rows.shape[1])) for rows in (signal, weights))
    out, shape = np.empty((items, len(layout.is_output))), (items, len(positions))
    for rows, part in boxes(shape, shrink_to_size(shape, _MOST_PAIRS // len(layout.offsets))):
        terms = signal[rows].take(positions[part, None] + layout.offsets, axis=1)
        terms += weights[rows, None]
        out[rows, positions[part]] = log_sum(terms, 2)
    return out


def powers(logs: Array, exponent: float) -> tuple[Array, Array]:
    result = np.exp(np.maximum(logs * exponent, LEAST_LOG_POWER))
    return result, np.sqrt(np.einsum("ij,ij->i", result, result))
