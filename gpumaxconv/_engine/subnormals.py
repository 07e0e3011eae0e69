"""CuPy flushes subnormal float32 numbers to zero. An exact result on host arrays must not show it."""

import math
from collections.abc import Sequence

import numpy as np

from gpumaxconv._core.slabs import slabs
from gpumaxconv._core.types import Array

FLUSHING = "a GPU would flush subnormal numbers to zero"
_TINY = float(np.finfo(np.float32).tiny)


def _least_size(array: Array) -> float:
    """Of the entries that are not 0, or 1 if that is less."""
    if array.dtype.kind != "f":
        return 1.0
    blocks = (abs(array[box]) for box in slabs(array))
    return min(float(np.min(block, initial=1.0, where=block > 0)) for block in blocks)


def _last_bit(array: Array) -> float:
    """Every entry is a multiple of this."""
    digits = np.finfo(np.float64 if array.itemsize == 8 else np.float32).nmant + 1
    return _least_size(array) * 2.0**-digits


def may_be_subnormal(arrays: Sequence[Array], plus: bool) -> bool:
    """Whether an entry, or a sum or product of one from each of these host arrays, could be in float32."""
    least = min(map(_last_bit, arrays)) if plus else math.prod(map(_least_size, arrays))
    return least < _TINY
