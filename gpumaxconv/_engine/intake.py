"""Take in any library's arrays as NumPy's or CuPy's, and note where the results belong."""

import math
import sys
from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import numpy as np

from gpumaxconv._backends.protocol import Streams
from gpumaxconv._backends.selection import import_cupy, require_gpu
from gpumaxconv._core.arrays import canonical, is_instance, namespace, on_device, reduce
from gpumaxconv._core.config import current
from gpumaxconv._core.slabs import slabs
from gpumaxconv._core.stored import Stored
from gpumaxconv._core.types import Array
from gpumaxconv._engine import memory
from gpumaxconv._engine.conversion import (
    EXACT_INTEGERS,
    FILL_WITH_NO_PAIR,
    is_list_of_integers,
    refuse_unreadable,
    to_numpy,
)
from gpumaxconv._engine.destination import Destination
from gpumaxconv._engine.tensors import refuse_untracked

_DLPACK_CUDA, _DLPACK_CUDA_MANAGED = 2, 13
_STORES = ("h5py", "Dataset"), ("zarr", "Array"), ("xarray", "DataArray"), ("xarray", "Variable")
_HOST = Destination()


def _from_dlpack(value: Any, name: str) -> Array:
    kind, device = value.__dlpack_device__()
    if kind in (_DLPACK_CUDA, _DLPACK_CUDA_MANAGED):
        with import_cupy().cuda.Device(device):
            return require_gpu().xp.from_dlpack(value)
    try:
        return np.from_dlpack(value)
    except (BufferError, RuntimeError, TypeError) as error:
        raise TypeError(f"{name} cannot be shared through DLPack ({error}); convert it to NumPy") from error


def _tensor_from_dlpack(array: Array) -> Any:
    tensor = sys.modules["torch"].from_dlpack(array)
    # PyTorch can keep only its own memory alive for another stream: `record_stream` ignores CuPy's.
    return tensor.clone() if on_device(array) else tensor


def _from_torch(tensor: Any, name: str) -> tuple[Array, Destination]:
    torch = sys.modules["torch"]
    refuse_untracked(tensor, name)
    if tensor.layout != torch.strided or tensor.device.type not in ("cpu", "cuda"):
        raise TypeError(f"{name} must be a dense CPU or CUDA tensor; use .to_dense() or .cpu()")
    if tensor.is_floating_point() and tensor.dtype not in (torch.float16, torch.float32, torch.float64):
        tensor = tensor.float()
    # DLPack exports the storage and would drop a pending negation or conjugation.
    tensor = tensor.detach().resolve_neg().resolve_conj()
    if tensor.device.type == "cpu":
        return _from_dlpack(tensor, name), Destination(wrap=_tensor_from_dlpack)
    with torch.cuda.device(tensor.device):  # PyTorch exports only from its own current device.
        return _from_dlpack(tensor, name), Destination(wrap=_tensor_from_dlpack, streams=Streams.PYTORCH)


def _wrap(library: str, array: Array) -> Any:
    return sys.modules[library].from_dlpack(array)


def _from_array_api(value: Any, name: str) -> tuple[Array, Destination]:
    if not hasattr(value, "__array_namespace__"):
        return _from_dlpack(value, name), _HOST
    library = value.__array_namespace__()
    if "float" in (kind := str(getattr(value, "dtype", ""))) and ("bfloat" in kind or "_e" in kind):
        value = library.astype(value, library.float32)  # NumPy lacks bfloat16 and the 8-bit floats.
    # By name where possible, so that a tree that holds the destination can be pickled.
    named = sys.modules.get(getattr(library, "__name__", "")) is library
    wrap = partial(_wrap, library.__name__) if named else library.from_dlpack
    return _from_dlpack(value, name), Destination(wrap=wrap)


def _is_worth_streaming(value: Any) -> bool:
    if not any(is_instance(value, *store) for store in _STORES) or not value.shape:
        return False
    if not isinstance(value.dtype, np.dtype) or value.dtype.kind not in "biuf" or 0 in value.shape:
        return False
    return current().max_memory is not None or not memory.is_plentiful(4 * value.size * value.dtype.itemsize)


def _unwrap(value: Any, name: str, may_stream: bool, masked_mend: str) -> tuple[Array, Destination]:
    if type(value) is np.ndarray or is_instance(value, "cupy", "ndarray"):
        return value, _HOST
    refuse_unreadable(value, name, masked_mend)
    if is_instance(value, "torch", "Tensor"):
        return _from_torch(value, name)
    if may_stream and _is_worth_streaming(value):
        return Stored(value), _HOST
    if hasattr(type(value), "__dlpack_device__") and not isinstance(value, np.ndarray):
        return _from_array_api(value, name)
    return to_numpy(value, name, masked_mend), _HOST


def check_kind(array: Array, name: str, may_be_empty: bool = False) -> None:
    if array.dtype.kind not in "biuf" or array.dtype.itemsize > 8:
        raise TypeError(
            f"{name} has dtype {array.dtype}; convert it to real numbers of at most 64 bits "
            "(bool, integer or float)"
        )
    if array.size == 0 and not may_be_empty:
        raise ValueError(f"{name} is empty (shape {array.shape}); every axis needs at least one entry")


def checked_lazy(array: Any, name: str, may_be_empty: bool = False) -> Any:
    """A Dask array."""
    if any(math.isnan(length) for length in array.shape):
        raise ValueError(f"{name} has chunks of unknown size; call {name}.compute_chunk_sizes() first")
    check_kind(array, name, may_be_empty)
    return array


def take_in(
    named: dict[str, Any],
    streamed: Collection[str] = (),
    may_be_empty: bool = False,
    masked_mends: Mapping[str, str] | None = None,
) -> tuple[list[Array], Destination]:
    """Views of the user's arrays. Those named in `streamed` may come back as `Stored`."""
    arrays, destination, owner = [], _HOST, ""
    for name, value in named.items():
        masked_mend = masked_mends.get(name, FILL_WITH_NO_PAIR) if masked_mends else FILL_WITH_NO_PAIR
        array, origin = _unwrap(value, name, name in streamed, masked_mend)
        check_kind(array, name, may_be_empty)
        arrays.append(array)
        if not on_device(array):
            destination = origin if destination is _HOST else destination
        elif not owner:
            destination, owner = origin._replace(device=array.device.id), name
        elif array.device.id != destination.device:
            raise ValueError(
                f"{owner} is on GPU {destination.device} and {name} is on GPU {array.device.id}; "
                "copy them to one device"
            )
        elif origin.streams is Streams.PYTORCH and destination.streams is Streams.CUPY:
            destination = destination._replace(streams=Streams.CUPY_BESIDE_PYTORCH)
    if destination.wrap is not None and any(array.dtype.kind != "f" for array in arrays):
        destination = destination._replace(integers=True)
    if owner and any(array.dtype.kind == "b" for array in arrays):  # A device trusts its booleans' bytes.
        with destination.activate():
            arrays = [canonical(array) if on_device(array) else array for array in arrays]
    return arrays, destination


def _finite_magnitude(array: Array) -> int:
    largest = 0
    for box in slabs(array):
        block = array[box]
        xp = namespace(block)
        sizes = xp.abs(block.astype("float64"))
        largest = max(largest, int(reduce("max", xp.where(sizes < np.inf, sizes, 0.0)).item()))
    return largest


def check_integer_sums(values: Collection[Any], arrays: Collection[Array]) -> None:
    """Lists of integers and infinities run as floats. Refuse those whose sums floats would round."""
    pairs = list(zip(values, arrays, strict=True))
    floats = [(value, array) for value, array in pairs if array.dtype.kind == "f"]
    if not floats or not all(isinstance(value, list | tuple) for value, _ in floats):
        return
    are_integers = all(is_list_of_integers(value) for value, _ in floats)
    if are_integers and sum(map(_finite_magnitude, arrays)) > EXACT_INTEGERS:
        raise rounded_sums_error()


def rounded_sums_error() -> OverflowError:
    return OverflowError(
        "infinities turn these lists of integers into floats, which would round sums beyond 2**53; "
        "replace each infinity with an integer that can never win, or pass them as floats"
    )
