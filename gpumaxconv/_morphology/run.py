"""Run an operation on the user's array: on which back end, in what blocks, and into which output."""

import math
from typing import Any

import numpy as np

from gpumaxconv._backends import selection
from gpumaxconv._backends.protocol import Backend
from gpumaxconv._backends.shifts import choose_tile, table_shape
from gpumaxconv._core.arrays import is_dask, is_instance, namespace, on_device, to_host
from gpumaxconv._core.config import config_context, current
from gpumaxconv._core.frame import boxes, make_frame, whole
from gpumaxconv._core.machine import worker_count
from gpumaxconv._core.progress import progress
from gpumaxconv._core.stored import Stored
from gpumaxconv._core.types import Array, Box, Shape
from gpumaxconv._engine.destination import Destination
from gpumaxconv._engine.intake import check_kind, take_in
from gpumaxconv._engine.memory import budget, require_room, too_little
from gpumaxconv._engine.placement import Placement, place, run_on
from gpumaxconv._engine.subnormals import may_be_subnormal
from gpumaxconv._engine.validation import first_where
from gpumaxconv._methods import chords
from gpumaxconv._morphology.operations import Image, Operation, Reader
from gpumaxconv._morphology.windows import FoundNaN

BLOCK_ENTRIES = 1 << 20  # Of a block with its margins, unless those need more. Tests lower it.
_THREAD_BYTES = 1 << 21


def take_image(value: Any, name: str) -> tuple[Array, Destination]:
    if not is_dask(value):
        (image,), destination = take_in({name: value}, [name], may_be_empty=True)
        return image, destination
    if any(math.isnan(length) for length in value.shape):
        raise ValueError(f"{name} has chunks of unknown size; call {name}.compute_chunk_sizes() first")
    check_kind(value, name, may_be_empty=True)
    return value, Destination()


def working_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return np.dtype(np.float32) if dtype.kind == "f" and dtype.itemsize == 2 else dtype.newbyteorder("=")


def _seconds(operation: Operation, shape: Shape, itemsize: int, backend: Backend) -> float:
    seconds = 0.0
    for element in operation.elements:
        padded = table_shape(shape, element.span)
        if element.weights is None:
            seconds += chords.seconds(math.prod(padded) * itemsize, element.steps, backend.costs)
        else:
            seconds += backend.direct_seconds(
                make_frame(padded, element.span, "valid", None), np.dtype("float32"), False
            )
    return seconds


def choose_place(operation: Operation, image: Array) -> Placement:
    placement = place(
        on_device(image),
        lambda on: _seconds(operation, image.shape, image.itemsize, on),
        2 * image.size * image.itemsize,
    )
    if placement.backend.xp is np or on_device(image) or image.dtype.kind != "f" or image.itemsize > 4:
        return placement
    weights = [element.weights for element in operation.elements if element.weights is not None]
    flushes = may_be_subnormal([image, *weights], plus=True)
    return Placement(selection.cpu(), "a GPU would flush subnormal numbers to zero") if flushes else placement


def _block_shape(
    operation: Operation, image: Image, source: Array, dtype: np.dtype[Any], is_result: bool
) -> Shape:
    """The whole image where the kernel can read it in place, and its intermediates fit."""
    elements, backend, size = operation.elements, image.backend, math.prod(image.shape)
    span = tuple(
        sum(widths) - len(elements) + 1
        for widths in zip(*(element.span for element in elements), strict=True)
    )
    is_flat, itemsize = all(element.weights is None for element in elements), image.dtype.itemsize
    scratch = max(backend.filter_bytes(image.shape, element.span, itemsize) for element in elements) * is_flat
    in_place = not isinstance(source, Stored) and source.dtype == image.dtype and source.flags.c_contiguous
    if (
        is_flat
        and in_place
        and on_device(source) == (backend.xp is not np)
        and not (image.omits_nan and current().max_memory)
    ):
        needed = (
            scratch
            + size * itemsize * (2 * (len(elements) - 1) + (dtype != image.dtype))
            + size * dtype.itemsize * (not is_result)
        )
        if needed <= budget(backend, needed):
            return image.shape
    entry_bytes = len(elements) * (4 * itemsize + 2 * dtype.itemsize + 3 if is_flat else 48)
    entries = max(
        BLOCK_ENTRIES * (1 if backend.xp is np else 16),
        math.prod(min(n + w, 4 * w) for n, w in zip(image.shape, span, strict=True)),
    )
    reading = source.read_bytes if isinstance(source, Stored) else 0
    entries = min(entries, math.prod(table_shape(image.shape, span)))
    allowed = budget(backend, 2 * (entries * entry_bytes + reading))
    block = choose_tile(
        image.shape, span, min(entries, max(allowed // 2 - reading, allowed // 4) // entry_bytes), 64
    )
    if (least := math.prod(table_shape(block, span)) * entry_bytes // 2) > allowed:
        raise too_little(least, allowed)
    return block


def reader(source: Array, backend: Backend) -> Reader:
    dtype = working_dtype(source.dtype)

    def read(box: Box) -> Array:
        return backend.take(source[box], dtype).astype(dtype, copy=False)

    return read


def _evaluate(
    operation: Operation, source: Array, dtype: np.dtype[Any], out: Any, omits_nan: bool, backend: Backend
) -> Array:
    """Into `out`, which need only take assignments to boxes, or else into a new array beside the source."""
    image = Image(reader(source, backend), source.shape, working_dtype(source.dtype), backend, omits_nan)
    block = _block_shape(operation, image, source, dtype, out is None)
    if block == source.shape and out is None:
        return operation.evaluate(image, whole(block), dtype)
    out = namespace(source).empty(source.shape, dtype) if out is None else out
    allowed, move = (
        current().max_memory,
        selection.require_gpu().take if is_instance(out, "cupy", "ndarray") else to_host,
    )
    with (
        config_context(max_memory=allowed and max(1, allowed // 3)),
        progress(source.size, "morphology") as advance,
    ):
        for box in boxes(source.shape, block):
            out[box] = move(values := operation.evaluate(image, box, dtype))
            advance(values.size)
            del values
    return out


def refuse_nan(image: Array, name: str, mend: str, origin: Shape | None = None) -> ValueError:
    try:
        position = first_where(image, np.isnan)[0]
    except RuntimeError:
        return ValueError(f"cval is NaN, or infinities cancel; {mend}")
    position = [i + base for i, base in zip(position, origin or (0,) * image.ndim, strict=True)]
    return ValueError(f"{name}{position} is NaN; {mend}")


def _overlaps(image: Array, out: Any) -> bool:
    if isinstance(image, np.ndarray) and isinstance(out, np.ndarray):
        return np.may_share_memory(image, out)
    return not isinstance(image, np.ndarray) and not isinstance(out, np.ndarray)


def run(operation: Operation, image: Array, dtype: np.dtype[Any], out: Any, omits_nan: bool) -> Array:
    """Raises FoundNaN. An `out` that may be the image is written last, so that an error loses nothing."""
    if image.size == 0:
        return namespace(image).empty(image.shape, dtype) if out is None else out
    direct = out is not None and image.ndim > 0 and not _overlaps(image, out)
    if not direct:
        require_room(image.size * dtype.itemsize, on_device(image))
    source, allowed = image.reshape(image.shape or (1,)), current().max_memory

    def work(backend: Backend) -> Array:
        return _evaluate(operation, source, dtype, out if direct else None, omits_nan, backend)

    if allowed is None:
        values = run_on(choose_place(operation, source), work)
    else:
        with config_context(workers=max(1, min(worker_count(), allowed // (2 * _THREAD_BYTES)))):
            values = run_on(choose_place(operation, source), work)
    if direct or out is None:
        return values if image.ndim else values.reshape(())
    out[...] = (selection.require_gpu().take if is_instance(out, "cupy", "ndarray") else to_host)(
        values.reshape(image.shape)
    )
    return out


def apply(
    operation: Operation,
    image: Array,
    destination: Destination,
    dtype: np.dtype[Any],
    out: Any,
    omits_nan: bool,
    nan_mend: tuple[str, str],
) -> Any:
    """The user's result. `nan_mend` holds the image's name, and the advice if it holds NaN."""
    if is_dask(image):
        from gpumaxconv._morphology.lazy import lazy_apply

        return lazy_apply(operation, image, dtype, omits_nan, nan_mend)
    is_tensor = is_instance(out, "torch", "Tensor")
    with destination.activate():
        try:
            values = run(operation, image, dtype, None if is_tensor else out, omits_nan)
        except FoundNaN:
            raise refuse_nan(image, *nan_mend) from None
        if is_tensor:
            return out.copy_(take_in({"output": out}, may_be_empty=True)[1].give(values))
        return destination.give(values) if out is None else out
