"""The names of `scipy.ndimage` that are not ours. SciPy is imported only when one is used."""

from importlib import import_module
from typing import Any

from gpumaxconv._core.arrays import is_instance


class PassedThrough:
    def __init__(self, name: str) -> None:
        self.__name__ = self.__qualname__ = name
        self.__module__ = "gpumaxconv.ndimage"

    def __call__(self, /, *arguments: Any, **options: Any) -> Any:
        if not any(is_instance(value, "cupy", "ndarray") for value in (*arguments, *options.values())):
            return self.__wrapped__(*arguments, **options)
        function = getattr(import_module("cupyx.scipy.ndimage"), self.__name__, None)
        if function is None:
            raise NotImplementedError(f"cupyx.scipy.ndimage has no {self.__name__}; pass array.get()")
        return function(*arguments, **options)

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


def newer_name(name: str) -> PassedThrough:
    """A function that SciPy has gained since our list was made."""
    if not name.startswith("_") and name in import_module("scipy.ndimage").__all__:
        return PassedThrough(name)
    raise AttributeError(f"module 'gpumaxconv.ndimage' has no attribute {name!r}")
