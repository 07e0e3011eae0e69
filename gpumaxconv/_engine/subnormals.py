"""CuPy flushes subnormal float32 numbers to zero. An exact result on host arrays must not show it."""

import math
from collections.abc import Sequence

import numpy as np

from gpumaxconv._core.slabs import slabs
from gpumaxconv._core.types import Array

_TINY = float(np.finfo(np.float32).tiny)


def _least_size(array: Array) -> float:
    """Of the entries that are not 0, or 1 if that is less."""
    blocks = (abs(array[box].astype(np.float32, copy=False)) for box in slabs(array))
    return min(float(np.min(block, initial=1.0, where=block > 0)) for block in blocks)


def may_be_subnormal(arrays: Sequence[Array], plus: bool) -> bool:
    """Whether an entry, or a sum or product of one from each of these host arrays, could be."""
    sizes = [_least_size(array) for array in arrays]
    # A sum is a multiple of its least term's last bit.
    return (min(sizes) * 2.0**-24 if plus else math.prod(sizes)) < _TINY
