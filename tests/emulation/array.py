"""The stand-in's array: as strict as CuPy's or stricter, and it counts what would cost time on a GPU."""

import operator
import weakref
from functools import partial
from types import SimpleNamespace

import numpy as np

from tests.emulation.machine import Device, OutOfMemoryError, machine

METHODS = "all any argmax argmin astype conj copy fill max mean min reshape sort sum take transpose view"
ATTRIBUTES = "dtype flags itemsize nbytes ndim shape size strides"
_MISSING_KEYWORDS = {"initial", "where", "mode"}
_owners = {}
_REDUCTIONS = {
    getattr(np.ndarray, name) for name in ["all", "any", "argmax", "argmin", "max", "mean", "min", "sum"]
}
_WHOLE_DEVICE_REDUCTIONS = {getattr(np.ndarray, name) for name in ["argmax", "argmin", "max", "min", "sum"]}
LONGEST_BLOCK_REDUCTION = 1 << 16


def _check_reduction(function, data, axis, result):
    """CuPy spreads a reduction over blocks by its outputs, unless CUB takes a whole contiguous array."""
    whole = axis is None and data.flags.c_contiguous and function in _WHOLE_DEVICE_REDUCTIONS
    if not whole and data.size > LONGEST_BLOCK_REDUCTION * np.size(result):
        raise RuntimeError(f"{function.__name__} over shape {data.shape} would run in one block per output")


def _release(key, size, _):
    del _owners[key]
    machine.used -= size


def _account(data):
    owner = data if data.base is None else data.base
    if id(owner) not in _owners:
        if machine.used + owner.nbytes > machine.capacity or machine.device_id in machine.full_devices:
            raise OutOfMemoryError(f"Out of memory allocating {owner.nbytes} bytes")
        _owners[id(owner)] = weakref.ref(owner, partial(_release, id(owner), owner.nbytes))
        machine.used += owner.nbytes
        machine.peak = max(machine.peak, machine.used)


def unwrap(value):
    if isinstance(value, ndarray):
        if value.device.id != machine.local.device_id:
            raise ValueError(f"the array is on device {value.device.id}, but {machine.device_id} is current")
        return value._data
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if type(value) in (list, tuple):
        return type(value)(map(unwrap, value))
    return value


def wrap(value):
    """Reductions give 0-d arrays, not scalars."""
    if type(value) is np.ndarray:
        return ndarray(value)
    if isinstance(value, tuple):
        return tuple(map(wrap, value))
    return ndarray(np.asarray(value)) if isinstance(value, np.ndarray | np.generic) else value


def on_device(function, synchronises=False):
    def call(*args, **kwargs):
        if kwargs and function is not np.copyto and _MISSING_KEYWORDS & kwargs.keys():
            raise TypeError(f"CuPy lacks {_MISSING_KEYWORDS & kwargs.keys()}")
        machine.synchronisations += synchronises
        args, kwargs = unwrap(args), {key: unwrap(value) for key, value in kwargs.items()}
        with np.errstate(all="ignore"):
            result = function(*args, **kwargs)
        if function in _REDUCTIONS:
            _check_reduction(function, args[0], kwargs.get("axis", (*args, None)[1]), result)
        return wrap(result)

    return call


def _index(key):
    key = unwrap(key)
    parts = key if isinstance(key, tuple) else (key,)
    machine.synchronisations += any(isinstance(part, np.ndarray) and part.dtype == bool for part in parts)
    return key


class ndarray:
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, data):
        if not data.dtype.isnative or data.dtype.kind not in "biufc":
            raise TypeError(f"Unsupported dtype {data.dtype}")
        _account(data)
        self._data, self.device = data, Device()

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`")

    def get(self):
        machine.synchronisations += 1
        machine.bytes_to_host += self._data.nbytes
        return np.array(self._data, order="C")

    def set(self, host):
        assert (host.shape, host.dtype, self._data.flags.c_contiguous) == (self.shape, self.dtype, True)
        machine.bytes_to_device += host.nbytes
        unwrap(self)[...] = host

    @property
    def data(self):
        return SimpleNamespace(ptr=unwrap(self).ctypes.data)

    def item(self):
        return self.get().item()

    def tolist(self):
        return self.get().tolist()

    def __bool__(self):
        return bool(self.get())

    def __int__(self):
        return int(self.get())

    def __float__(self):
        return float(self.get())

    def __len__(self):
        return len(self._data)

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    def __getitem__(self, key):
        return wrap(unwrap(self)[_index(key)])

    def __setitem__(self, key, value):
        with np.errstate(all="ignore"):
            unwrap(self)[_index(key)] = unwrap(value)

    def __reduce__(self):
        return ndarray, (self.get(),)


for name in ATTRIBUTES.split():
    setattr(ndarray, name, property(operator.attrgetter(f"_data.{name}")))
for name in METHODS.split():
    setattr(ndarray, name, on_device(getattr(np.ndarray, name)))
for name in ["add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor"]:
    for prefix in "", "r", "i":
        setattr(ndarray, f"__{prefix}{name}__", on_device(getattr(np.ndarray, f"__{prefix}{name}__")))
for name in ["eq", "ne", "lt", "le", "gt", "ge", "neg", "invert"]:
    setattr(ndarray, f"__{name}__", on_device(getattr(np.ndarray, f"__{name}__")))
