"""Arrays at the edge: take in any library's array, and hand back the same kind.

Inside, every array is NumPy's or CuPy's. No other library is imported here: one whose array we were
given is already in `sys.modules`.
"""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._types import Array

_DLPACK_CUDA, _DLPACK_CUDA_MANAGED = 2, 13
_HOST_TYPES = np.ndarray, np.generic


def is_instance(value: object, module: str, name: str) -> bool:
    kind = getattr(sys.modules.get(module), name, None)
    return isinstance(kind, type) and isinstance(value, kind)


def is_dask(value: object) -> bool:
    return is_instance(value, "dask.array", "Array")


def on_device(array: Array) -> bool:
    return not isinstance(array, _HOST_TYPES)


def namespace(array: Array) -> Any:
    return sys.modules["cupy"] if on_device(array) else np


def to_host(array: Array) -> Array:
    return array.get() if on_device(array) else array


class Home(NamedTuple):
    """Where a call's results belong."""

    device: Any = None  # A CuPy device, or None for the host.
    wrap: Callable[[Array], Any] | None = None

    def activate(self) -> AbstractContextManager[Any]:
        """CuPy works on the current device, not on its operands'."""
        return nullcontext() if self.device is None else sys.modules["cupy"].cuda.Device(self.device.id)

    def place(self, array: Array) -> Array:
        return to_host(array) if self.device is None else sys.modules["cupy"].asarray(array)

    def give(self, array: Array) -> Any:
        array = self.place(array)
        return array if self.wrap is None else self.wrap(array)


_HOST = Home()


def _from_dlpack(value: Any, name: str) -> Array:
    if value.__dlpack_device__()[0] in (_DLPACK_CUDA, _DLPACK_CUDA_MANAGED):
        from gpumaxconv._backends.selection import require_gpu

        return require_gpu().xp.from_dlpack(value)
    try:
        return np.from_dlpack(value)
    except (BufferError, RuntimeError, TypeError) as error:
        raise TypeError(f"{name} cannot be shared through DLPack ({error}); convert it to NumPy") from error


def _from_torch(tensor: Any, name: str) -> Array:
    torch = sys.modules["torch"]
    if tensor.requires_grad:
        raise ValueError(f"{name} requires grad, which gpumaxconv cannot propagate; pass {name}.detach()")
    if tensor.layout != torch.strided or tensor.device.type not in ("cpu", "cuda"):
        raise TypeError(f"{name} must be a dense CPU or CUDA tensor; use .to_dense() or .cpu()")
    if tensor.dtype == torch.bfloat16:
        tensor = tensor.float()
    # DLPack exports the storage and would drop a pending negation or conjugation.
    return _from_dlpack(tensor.resolve_neg().resolve_conj(), name)


def _refuse_lazy_or_masked(value: Any, name: str) -> None:
    if is_instance(value, "numpy.ma", "MaskedArray"):
        raise TypeError(f"{name} is a masked array; fill it with the 'no pair' value through .filled(...)")
    if is_dask(value):
        raise TypeError(f"{name} is a Dask array, and only maxconvolve can stay lazy; .compute() it first")


def _from_sequence(value: Any, name: str) -> Array:
    if isinstance(value, list | tuple):
        # NumPy would silently compute rows that are Dask arrays, and drop the masks of masked ones.
        for row in {type(row): row for row in value}.values():
            _refuse_lazy_or_masked(row, f"a row of {name}")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is ragged; give every row the same length") from error
    # NumPy turns a list that mixes huge and negative integers into floats.
    if isinstance(value, list | tuple) and array.dtype.kind == "f" and (array >= 2.0**63).any():
        entries = np.asarray(value, dtype=object).ravel()
        if all(isinstance(entry, int) for entry in entries):
            raise OverflowError(f"{name} holds integers that do not fit in int64; pass them as floats")
    return array


def _unwrap(value: Any, name: str) -> tuple[Array, Callable[[Array], Any] | None]:
    if type(value) is np.ndarray or is_instance(value, "cupy", "ndarray"):
        return value, None
    _refuse_lazy_or_masked(value, name)
    if is_instance(value, "torch", "Tensor"):
        return _from_torch(value, name), sys.modules["torch"].from_dlpack
    if hasattr(value, "__dlpack_device__") and not isinstance(value, np.ndarray):
        wrap = value.__array_namespace__().from_dlpack if hasattr(value, "__array_namespace__") else None
        return _from_dlpack(value, name), wrap
    return _from_sequence(value, name), None


def check_kind(array: Array, name: str) -> None:
    if array.dtype.kind not in "biuf" or array.dtype.itemsize > 8:
        raise TypeError(
            f"{name} has dtype {array.dtype}; convert it to real numbers of at most 64 bits "
            "(bool, integer or float)"
        )
    if array.size == 0:
        raise ValueError(f"{name} is empty (shape {array.shape}); every axis needs at least one entry")


def take_in(named: dict[str, Any]) -> tuple[list[Array], Home]:
    """NumPy or CuPy views of the user's arrays, and the home of the results."""
    arrays, home, owner = [], _HOST, ""
    for name, value in named.items():
        array, wrap = _unwrap(value, name)
        check_kind(array, name)
        arrays.append(array)
        if not on_device(array):
            if home.wrap is None and home.device is None and wrap is not None:
                home = Home(None, wrap)
        elif home.device is None:
            home, owner = Home(array.device, wrap), name
        elif array.device.id != home.device.id:
            raise ValueError(
                f"{owner} is on GPU {home.device.id} and {name} is on GPU {array.device.id}; "
                "copy them to one device"
            )
    return arrays, home
