"""Where a call's results belong, and the check that they survive the way there."""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.protocol import Streams
from gpumaxconv._backends.selection import activate, backend_of, require_gpu
from gpumaxconv._core.advice import warn
from gpumaxconv._core.arrays import is_instance, namespace, on_device, reduce, to_host
from gpumaxconv._core.types import Array

_WIDEN = "enable 64-bit types (in JAX, jax.config.update('jax_enable_x64', True)) or pass NumPy arrays"
_NOTHING_TO_DO = nullcontext()


def _narrowed(array: Array, itemsize: int, integers: bool, rounding: int) -> Array:
    """The array in the shorter type that its new library insists on."""
    xp, dtype = namespace(array), np.dtype(f"{array.dtype.kind}{itemsize}")
    with np.errstate(all="ignore"):
        short = array.astype(dtype)
        if rounding and dtype.kind == "f":
            inward = short > array if rounding < 0 else short < array
            return xp.where(inward, xp.nextafter(short, xp.full_like(short, rounding * np.inf)), short)
        changed = short != array
        lost = changed
        if dtype.kind == "f":
            may_be_whole_sum = (xp.floor(array) == array) & integers
            lost = changed & (xp.isinf(short) | may_be_whole_sum)
    if reduce("any", lost):
        raise OverflowError(
            f"the result does not fit in {dtype}, which the input's library would use; {_WIDEN}"
        )
    if dtype.kind == "f" and reduce("any", changed & (short == 0)):
        warn(f"some results are too small for {dtype} and read as 0; {_WIDEN}", RuntimeWarning)
    return short


def write_box(out: Any, box: tuple[Any, ...], values: Array) -> None:
    """`out` is any array that takes assignments, on the host or on a device."""
    out[box] = require_gpu().take(values) if is_instance(out, "cupy", "ndarray") else to_host(values)


class Destination(NamedTuple):
    device: int | None = None  # A GPU's number, or None for the host.
    wrap: Callable[[Array], Any] | None = None  # To the input's own kind of array.
    streams: Streams = Streams.CUPY
    integers: bool = False  # Whether some input holds integers, whose sums must not be rounded.

    def activate(self) -> AbstractContextManager[Any]:
        """Make its device and stream the current ones."""
        return _NOTHING_TO_DO if self.device is None else activate(self.device, self.streams)

    @property
    def xp(self) -> Any:
        return np if self.device is None else sys.modules["cupy"]

    def place(self, array: Array) -> Array:
        return backend_of(self.xp).take(array)

    def give(self, array: Array, rounding: int = 0) -> Any:
        """`rounding` is -1 for a lower bound and 1 for an upper one, which must stay bounds."""
        array = self.place(array)
        if self.wrap is None:
            return array
        wrapped = self.wrap(array)
        itemsize = getattr(getattr(wrapped, "dtype", None), "itemsize", array.itemsize)
        if itemsize >= array.itemsize:
            return wrapped
        return self.wrap(namespace(array).asarray(_narrowed(array, itemsize, self.integers, rounding)))


def beside(array: Array) -> Destination:
    return Destination(array.device.id if on_device(array) else None)
