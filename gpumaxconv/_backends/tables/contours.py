"""What the p-norm methods hand to their kernels. A *exponent* is one exponent of the descending ladder."""

from typing import NamedTuple

import numpy as np

from gpumaxconv._core.types import Array

EPS = float(np.finfo(np.float64).eps)
# The largest FFT error seen is a few times eps * |x|_2 * |y|_2. Bounds allow for this many.
NOISE_MARGIN = 16.0
# A sum is stable at this many times its allowance. For norms of 1, that is the paper's 1e-12.
STABLE_MARGIN = 256.0
# The relative error of a sum whose terms came from exp(exponent * log).
POWER_ERROR = 256 * EPS
# A projection's determinants must exceed their propagated allowance this many times.
PIVOT_MARGIN = 2.0
# Powers stop at exp of this: far below the noise, and far above the slow subnormal numbers.
LEAST_LOG_POWER = -200.0
PENDING, DONE, FRESH = range(3)  # An output that is fresh on the kth of the exponents is marked FRESH + k.


class Exponents(NamedTuple):
    """One exponent, or a stack in which each halves the exponents of the one above.

    Estimates are logarithms, relative to the product of an item's two greatest entries.
    """

    exponent: float  # Of the top exponent.
    spacing: float  # The sums' exponents rise by this, up to `exponent`.
    order: int  # 0 stands for the p-norm itself.
    sums: Array  # [slot, item, output]
    slots: Array  # On the host, [exponent, k]: which slots hold each exponent's sums, by rising exponent.
    noise: Array  # [slot, item]: the allowance for each sum.
    state: Array  # [item, output], uint8
    estimates: Array  # [item, output]
    upper: Array  # Empty, or with one exponent, upper bounds. Then `estimates` gets the lower ones.
    pairs: Array  # [output], float32: how many pairs it has.


class Contour(NamedTuple):
    """What each part of each item has found. A row is an item on an exponent, exponent after exponent."""

    ends: Array  # [row, part, 2]: the least fresh estimate, and minus the greatest; inf if there are none.
    outputs: Array  # [row, part, 2]: where they are among the batch's outputs, or -1.
    pending: Array  # [row, part]: the pairs of the outputs that are still pending after this exponent.


def blank_contour(xp: Array, rows: int, parts: int) -> Contour:
    shape = rows, parts, 2
    return Contour(xp.empty(shape, "float64"), xp.empty(shape, "int64"), xp.empty(shape[:2], "float64"))
