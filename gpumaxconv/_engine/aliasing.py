"""Whether writing to one array could change another. The answer is yes unless it is known to be no."""

import os
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._core.arrays import is_instance
from gpumaxconv._core.stored import Stored


class _Memory(NamedTuple):
    """Addresses in this process."""

    first: int
    stop: int
    is_private: bool  # An array allocated it, so it is in no file, and is not mapped at a second address.
    file: str | None = None


class _Record(NamedTuple):
    """A named array in a file or a folder."""

    file: str | None
    dataset: Any = None  # Equal for two handles on one dataset.


def _host_memory(array: np.ndarray[Any, Any]) -> _Memory:
    owner = array
    while isinstance(owner.base, np.ndarray):
        owner = owner.base
    file = getattr(owner, "filename", None) if isinstance(owner, np.memmap) else None
    first, stop = np.lib.array_utils.byte_bounds(array)
    return _Memory(first, stop, is_private=owner.flags.owndata, file=file)


def _device_memory(array: Any) -> _Memory:
    reaches = [(length - 1) * stride for length, stride in zip(array.shape, array.strides, strict=True)]
    first = array.data.ptr + sum(reach for reach in reaches if reach < 0)
    last = array.data.ptr + sum(reach for reach in reaches if reach > 0)
    return _Memory(first, last + array.itemsize, is_private=True)


def _storage(array: Any) -> _Memory | _Record | None:
    """None if it is unknown."""
    if isinstance(array, Stored):
        return _storage(array.source)
    if isinstance(array, np.ndarray):
        return _host_memory(array)
    if is_instance(array, "cupy", "ndarray"):
        return _device_memory(array)
    if is_instance(array, "xarray", "DataArray"):
        return _storage(array.variable)
    if is_instance(array, "xarray", "Variable"):
        return _storage(getattr(array, "_data", None))  # `.data` would load a variable that is in a file.
    if is_instance(array, "h5py", "Dataset") and not (array.is_virtual or array.external):
        return _Record(array.file.filename, array.id)
    if is_instance(array, "zarr", "Array"):
        return _Record(os.path.join(array.store.root, array.path) if hasattr(array.store, "root") else None)
    return None


def _are_different_files(first: str | None, second: str | None) -> bool:
    if first is None or second is None:
        return False
    try:
        return not os.path.samefile(first, second)
    except OSError:
        return False


def may_share_storage(first: Any, second: Any) -> bool:
    one, other = _storage(first), _storage(second)
    if one is None or other is None:
        return True
    if isinstance(one, _Memory) and isinstance(other, _Memory):
        overlaps = one.first < other.stop and other.first < one.stop
        if overlaps:
            return True
    if any(isinstance(storage, _Memory) and storage.is_private for storage in (one, other)):
        return False
    if isinstance(one, _Record) and isinstance(other, _Record):
        are_identified = one.dataset is not None and other.dataset is not None
        if are_identified:
            return bool(one.dataset == other.dataset)
    return not _are_different_files(one.file, other.file)
