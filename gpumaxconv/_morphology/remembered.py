"""Operations are kept between calls: making one takes longer than filtering a small image, and a GPU
holds each one's tables for as long as it lives.
"""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from gpumaxconv._core.arrays import is_instance, to_host
from gpumaxconv._core.isolation import isolated
from gpumaxconv._morphology.operations import Operation

_MOST_OPERATIONS = 32
_MOST_BYTES = 1 << 16  # Of an array among the arguments.
_PLAIN_TYPES = frozenset([type(None), int, str, bool])
_SEQUENCE_TYPES = tuple, list
_operations: dict[Hashable, Operation] = {}


class _NoKey(Exception):
    pass


def _key(value: Any) -> Any:
    """Equal only for values that mean the same. To Python, 1 equals 1.0, and 0.0 equals -0.0."""
    kind = type(value)
    if kind is float:
        return kind, value.hex()
    if isinstance(value, _SEQUENCE_TYPES):
        return tuple([part if type(part) in _PLAIN_TYPES else _key(part) for part in value])
    if isinstance(value, np.dtype):
        return np.dtype, value
    is_array = kind is np.ndarray or isinstance(value, np.generic) or is_instance(value, "cupy", "ndarray")
    if is_array and value.nbytes <= _MOST_BYTES and value.dtype.kind in "biuf":
        return kind, value.shape, value.dtype.str, to_host(value).tobytes()
    raise _NoKey


def remembered(make: Callable[..., Operation], *arguments: Any) -> Operation:
    try:
        key = make, _key(arguments)
    except _NoKey:
        return isolated(make)(*arguments)
    operation = _operations.get(key)
    if operation is None:
        if len(_operations) >= _MOST_OPERATIONS:
            _operations.clear()  # Unlike dropping the oldest, it needs no lock.
        operation = _operations[key] = isolated(make)(*arguments)
    return operation
