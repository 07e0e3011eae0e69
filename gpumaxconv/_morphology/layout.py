"""The order of axes in which kernels get long rows, and copies from one order into another."""

import math
from functools import partial
from typing import Any

import numpy as np

from gpumaxconv._backends.protocol import Arrays
from gpumaxconv._core.frame import boxes
from gpumaxconv._core.types import Array, Shape

SHORT_AXIS = 24  # A kernel's row of fewer entries is mostly overhead.
_TILE_SIDES = 64, 256  # Along the source's rows and along the copy's. Such a tile stays in the cache.
_TILE_ENTRIES, _SHORT_ROW = 1 << 18, 8
_COPY_SECONDS = 1e-9


def long_rows_order(shape: Shape) -> Shape | None:
    """The short axes first. None if the last axis is long, or no other is much longer."""
    if not shape or shape[-1] >= SHORT_AXIS or max(shape) < 4 * shape[-1]:
        return None
    return tuple(sorted(range(len(shape)), key=lambda axis: min(shape[axis], SHORT_AXIS)))


def _tile(array: Array) -> Shape:
    last, long_axes = array.ndim - 1, [axis for axis, length in enumerate(array.shape) if length > 1]
    along_source = min(long_axes, key=lambda axis: abs(array.strides[axis]))
    tile = [1] * array.ndim
    if along_source != last:
        # NumPy's inner loop runs along the copy's rows, unless a tile has only one entry of each.
        tile[last] = min(array.shape[last], _TILE_SIDES[1]) if array.shape[last] >= _SHORT_ROW else 1
        tile[along_source] = min(array.shape[along_source], _TILE_SIDES[0])
    for axis in reversed(range(array.ndim if along_source == last else last)):
        tile[axis] = min(array.shape[axis], tile[axis] * max(1, _TILE_ENTRIES // math.prod(tile)))
    return tuple(tile)


def copied(array: Array, backend: Arrays, dtype: Any = None) -> Array:
    """A new C-order array. NumPy's own copy would take one thread, and miss the cache at each entry."""
    if backend.xp is not np or array.size <= _TILE_ENTRIES:
        return array.astype(dtype or array.dtype, order="C")
    copy = np.empty(array.shape, dtype or array.dtype)
    tasks = [partial(np.copyto, copy[box], array[box], "unsafe") for box in boxes(array.shape, _tile(array))]
    backend.concurrently(tasks, array.size * _COPY_SECONDS)
    return copy


def in_c_order(array: Array, backend: Arrays) -> Array:
    return array if array.flags.c_contiguous else copied(array, backend)
