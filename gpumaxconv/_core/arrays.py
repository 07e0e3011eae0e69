"""The arrays that the inner layers see: NumPy's, CuPy's, and stored ones that are read by the box.

No other library is imported here: one whose array we were given is already in `sys.modules`.
"""

import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpumaxconv._core.stored import Stored
from gpumaxconv._core.types import Array

_HOST_TYPES = np.ndarray, np.generic, Stored
# CuPy gives each output of a reduction one block at most, so longer runs are reduced in stages.
_LONGEST_RUN = 1 << 12
_WHOLE_DEVICE_REDUCTIONS = "max", "min", "sum"  # Of a whole contiguous array, which CUB spreads by itself.


def is_instance(value: object, module: str, name: str) -> bool:
    kind = getattr(sys.modules.get(module), name, None)
    return isinstance(kind, type) and isinstance(value, kind)


def is_dask(value: object) -> bool:
    return is_instance(value, "dask.array", "Array")


def on_device(array: Array) -> bool:
    return not isinstance(array, _HOST_TYPES)


def is_current(array: Array) -> bool:
    """Whether it is on the host, or on the device that work now goes to."""
    return not on_device(array) or array.device.id == sys.modules["cupy"].cuda.Device().id


def namespace(array: Array) -> Any:
    return sys.modules["cupy"] if on_device(array) else np


def common_namespace(first: Array, second: Array) -> Any:
    """A host array joins a device array."""
    return namespace(first if on_device(first) else second)


def to_host(array: Array) -> Array:
    if on_device(array):
        return array.get()
    return array.read() if isinstance(array, Stored) else array


def all_to_host(arrays: Sequence[Array]) -> list[Array]:
    """Small arrays, with one wait for the device if they are alike."""
    if not all(on_device(array) and array.dtype == arrays[0].dtype for array in arrays):
        return list(map(to_host, arrays))
    joined = to_host(namespace(arrays[0]).concatenate([array.reshape(-1) for array in arrays]))
    parts = np.split(joined, np.cumsum([array.size for array in arrays[:-1]]))
    return [part.reshape(array.shape) for part, array in zip(parts, arrays, strict=True)]


def canonical(array: Array) -> Array:
    """With every true byte 1. Pillow's are 255, and only NumPy's own loops allow for that."""
    return array.view("uint8") != 0 if array.dtype.kind == "b" else array


def along(vector: Array, axis: int, rank: int) -> Array:
    """A view that broadcasts along one axis of a tensor."""
    return vector.reshape(-1, *(1,) * (rank - 1 - axis))


def on_axis(axis: int, index: Any) -> tuple[Any, ...]:
    """An index into one axis of a tensor."""
    return (*[slice(None)] * axis, index)


def reduce(operation: str, array: Array, axes: Any = None) -> Array:
    """`array.max(axis=axes)` and the like, for "max", "min", "sum", "any" and "all", using a whole device."""
    if not on_device(array):
        return getattr(array, operation)(axis=axes)
    axes = list(range(array.ndim)) if axes is None else [k % array.ndim for k in np.atleast_1d(axes).tolist()]
    kept = [axis for axis in range(array.ndim) if axis not in axes]
    shape = [array.shape[axis] for axis in kept]
    rows = array.transpose(kept + axes).reshape(math.prod(shape), -1)
    if len(rows) == 1 and rows.flags.c_contiguous and operation in _WHOLE_DEVICE_REDUCTIONS:
        return getattr(rows, operation)().reshape(shape)
    while rows.shape[1] > _LONGEST_RUN:
        even = rows.shape[1] // _LONGEST_RUN * _LONGEST_RUN
        parts = [getattr(rows[:, :even].reshape(len(rows), -1, _LONGEST_RUN), operation)(axis=2)]
        if even < rows.shape[1]:
            parts.append(getattr(rows[:, even:], operation)(axis=1, keepdims=True))
        rows = namespace(rows).concatenate(parts, axis=1)
    return getattr(rows, operation)(axis=1).reshape(shape)


def first_greatest(rows: Array) -> Array:
    """`rows.argmax(axis=1)`, using a whole device."""
    if not on_device(rows) or rows.shape[1] <= _LONGEST_RUN:
        return rows.argmax(axis=1)
    xp, length = namespace(rows), rows.shape[1]
    return reduce("min", xp.where(rows == reduce("max", rows, 1)[:, None], xp.arange(length), length), 1)


def count_true(mask: Array) -> int:
    return int(reduce("sum", mask) if on_device(mask) else np.count_nonzero(mask))
