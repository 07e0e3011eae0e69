"""Read a large array in slabs: passes over one share the cache, and Ctrl-C gets in between."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpumaxconv._core.arrays import namespace
from gpumaxconv._core.config import current
from gpumaxconv._core.frame import boxes, shrink_to_size, whole
from gpumaxconv._core.types import Array, Box

SLAB = 1 << 17
_DEVICE_SLAB = 1 << 26  # Each pass over a slab is a launch.
_ENTRY_BYTES = 48  # Several float64 copies of a slab have to fit the budget.
_LEAST_SLAB = 1024


def slab_entries(xp: Any) -> int:
    """For the arrays of this module."""
    most, budget = SLAB if xp is np else _DEVICE_SLAB, current().max_memory
    return most if budget is None else min(most, max(budget // _ENTRY_BYTES, _LEAST_SLAB))


def slabs(array: Array) -> Iterator[Box]:
    """In C order."""
    entries = slab_entries(namespace(array))
    if 0 < array.size <= entries:
        return iter([whole(array.shape)])
    return boxes(array.shape, shrink_to_size(array.shape, entries))
