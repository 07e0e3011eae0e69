"""Take the user's image in, and give the result back in kind, or in the user's `output`."""

import math
from typing import Any

import numpy as np

from gpumaxconv._core.arrays import is_dask, is_instance, namespace, on_device
from gpumaxconv._core.types import Array
from gpumaxconv._engine.aliasing import may_share_storage
from gpumaxconv._engine.destination import Destination, write_box
from gpumaxconv._engine.intake import check_kind, take_in
from gpumaxconv._engine.memory import require_room
from gpumaxconv._morphology.binary import Packed
from gpumaxconv._morphology.evaluation import NaNAdvice, evaluate
from gpumaxconv._morphology.operations import Operation
from gpumaxconv._morphology.windows import FoundNaN

_HOST = Destination()


def take_image(value: Any, name: str, masked_mend: str) -> tuple[Array, Destination]:
    if type(value) is np.ndarray:
        check_kind(value, name, may_be_empty=True)
        return value, _HOST

    if not is_dask(value):
        (image,), destination = take_in({name: value}, [name], True, {name: f"pass {name}{masked_mend}"})
        return image, destination
    if any(math.isnan(length) for length in value.shape):
        raise ValueError(f"{name} has chunks of unknown size; call {name}.compute_chunk_sizes() first")
    check_kind(value, name, may_be_empty=True)
    return value, Destination()


def deliver(values: Array, destination: Destination, out: Any) -> Any:
    """A finished result."""
    if out is None:
        return destination.give(values)
    if is_instance(out, "torch", "Tensor"):
        _, beside_out = take_in({"output": out}, may_be_empty=True)
        with beside_out.activate():
            return out.copy_(beside_out.give(values))
    write_box(out, (...,), values)
    return out


def _apply(operation: Operation, image: Array, destination: Destination, out: Any) -> Any:
    if image.size == 0:
        return destination.give(namespace(image).empty(image.shape, operation.dtype)) if out is None else out
    parts = image.parts if isinstance(image, Packed) else [image]
    if out is not None and image.ndim > 0 and not any(may_share_storage(part, out) for part in parts):
        return evaluate(operation, image, out)
    # An `out` that may be the image is written last, so that an error loses nothing.
    require_room(image.size * operation.dtype.itemsize, on_device(image))
    values = evaluate(operation, image if image.ndim else image.reshape(1), None)
    return deliver(values.reshape(image.shape), destination, out)


def apply_now(
    operation: Operation, image: Array, destination: Destination, out: Any, advice: NaNAdvice
) -> Any:
    with destination.activate():
        try:
            return _apply(operation, image, destination, out)
        except FoundNaN:
            raise advice.error([image], [(0,) * image.ndim]) from None
