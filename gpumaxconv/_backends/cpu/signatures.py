"""What the machine code of a kernel assumes of its arguments."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

C_ORDER, ALIGNED = 0x1, 0x100  # NumPy's flags.
MISMATCH = -1  # What an entry returns for other arguments than its own.


class ArrayKind(NamedTuple):
    dtype: np.dtype[Any]
    rank: int
    flags: int


class TupleKind(NamedTuple):
    kind: type
    members: tuple[Any, ...]


def kind_of(value: Any) -> Any:
    """An `ArrayKind`, a `TupleKind`, a scalar's dtype, or None."""
    if isinstance(value, np.ndarray):
        return ArrayKind(value.dtype, value.ndim, value.flags.num & (C_ORDER | ALIGNED))
    if isinstance(value, tuple):
        return TupleKind(type(value), tuple(map(kind_of, value)))
    if value is None:
        return None
    if isinstance(value, np.generic):
        return value.dtype
    return np.dtype(bool if isinstance(value, bool) else np.int64 if isinstance(value, int) else type(value))


def classes_of(value: Any) -> Iterator[type]:
    """Of a value and of all its members, depth first."""
    yield type(value)
    if isinstance(value, tuple):
        for member in value:
            yield from classes_of(member)


def variant_name(dtype: np.dtype[Any], wants_indices: bool = True) -> str:
    return f"{dtype.kind}{dtype.itemsize}{'' if wants_indices else 'v'}"


def variant_of(arguments: TupleKind) -> str:
    """What a planner can know ahead: the first array's dtype, and whether None stands for the indices."""
    dtypes = [kind.dtype for kind in arguments.members if isinstance(kind, ArrayKind)]
    return variant_name(
        dtypes[0] if dtypes else np.dtype(np.float64), all(x is not None for x in arguments.members)
    )
