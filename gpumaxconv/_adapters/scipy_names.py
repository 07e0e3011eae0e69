"""The names of `scipy.ndimage` that are not ours. SciPy is imported only when one is used."""

import inspect
import itertools
import sys
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from gpumaxconv._core.arrays import is_instance
from gpumaxconv._core.isolation import untraced

DEPRECATED_SUBMODULES = "filters", "fourier", "interpolation", "measurements", "morphology"
# The arguments that are arrays to cupyx. Others, such as `sigma`, stay on the host.
_ARRAY_ARGUMENTS = frozenset(
    [
        "input",
        "weights",
        "structure",
        "footprint",
        "mask",
        "labels",
        "index",
        "coordinates",
        "matrix",
        "markers",
    ]
)


def _joined(name: str, value: Any) -> Any:
    is_host_array = isinstance(value, np.ndarray | list | tuple | range)
    return (
        sys.modules["cupy"].asarray(np.asarray(value))
        if is_host_array and name in _ARRAY_ARGUMENTS
        else value
    )


class PassedThrough:
    def __init__(self, name: str) -> None:
        self.__name__ = self.__qualname__ = name
        self.__module__ = "gpumaxconv.ndimage"

    @untraced
    def __call__(self, /, *arguments: Any, **options: Any) -> Any:
        on_gpu = [value for value in (*arguments, *options.values()) if is_instance(value, "cupy", "ndarray")]
        if not on_gpu:
            return self.__wrapped__(*arguments, **options)
        function = getattr(import_module("cupyx.scipy.ndimage"), self.__name__, None)
        if function is None:
            raise NotImplementedError(f"cupyx.scipy.ndimage has no {self.__name__}; pass array.get()")
        names = itertools.chain(inspect.signature(self.__wrapped__).parameters, itertools.repeat(""))
        with on_gpu[0].device:
            joined = {name: _joined(name, value) for name, value in options.items()}
            return function(*map(_joined, names, arguments), **joined)

    @property
    def __wrapped__(self) -> Any:
        """`inspect.signature` follows it."""
        return getattr(import_module("scipy.ndimage"), self.__name__)

    @property
    def __doc__(self) -> Any:  # type: ignore[override]
        return self.__wrapped__.__doc__

    def __reduce__(self) -> tuple[Any, ...]:
        return PassedThrough, (self.__name__,)

    def __repr__(self) -> str:
        return f"<scipy.ndimage.{self.__name__}, passed through by gpumaxconv>"


def _scipys_submodule(name: str) -> Any:
    """None once SciPy has dropped it."""
    has_it = name in DEPRECATED_SUBMODULES and find_spec(f"scipy.ndimage.{name}") is not None
    return import_module(f"scipy.ndimage.{name}") if has_it else None


def other_name(name: str) -> Any:
    """One of SciPy's deprecated submodules, or a function that it has gained since our list was made."""
    if _scipys_submodule(name):
        return import_module(f"gpumaxconv.ndimage.{name}")
    if not name.startswith("_") and name in import_module("scipy.ndimage").__all__:
        return PassedThrough(name)
    raise AttributeError(f"module 'gpumaxconv.ndimage' has no attribute {name!r}")


def fill_submodule(members: dict[str, Any]) -> None:
    """Give a module the names that SciPy's deprecated one has, with our meanings."""
    package, _, name = members["__name__"].rpartition(".")
    theirs, ours = _scipys_submodule(name), sys.modules[package]
    if theirs is None:
        raise ModuleNotFoundError(f"SciPy has dropped scipy.ndimage.{name}; import from {package}")
    members["__all__"] = [member for member in theirs.__all__ if member in ours.__all__]
    members.update({member: getattr(ours, member) for member in members["__all__"]})
