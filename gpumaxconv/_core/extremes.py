"""The least and the greatest entry of a host array."""

import numpy as np

from gpumaxconv._core.semiring import Extremes
from gpumaxconv._core.slabs import SLAB, slabs
from gpumaxconv._core.types import Array

_FEW = 2048  # Up to here, the argmin's lower overhead beats the minimum's speed. Both find NaN.


def host_extremes(array: Array) -> Extremes:
    if array.size <= SLAB and isinstance(array, np.ndarray):
        if array.size <= _FEW:
            return Extremes(array.item(array.argmin()), array.item(array.argmax()))
        return Extremes(np.minimum.reduce(array, None).item(), np.maximum.reduce(array, None).item())
    found = np.array([host_extremes(array[box]) for box in slabs(array)], array.dtype)
    return Extremes(found.min().item(), found.max().item())
