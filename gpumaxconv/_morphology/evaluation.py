"""Evaluate an operation on arrays that are at hand: the whole image, or parts of a Dask array."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.protocol import Backend
from gpumaxconv._core.arrays import namespace, reduce, to_host
from gpumaxconv._core.config import config_context, current
from gpumaxconv._core.frame import boxes, whole
from gpumaxconv._core.machine import worker_count
from gpumaxconv._core.progress import progress
from gpumaxconv._core.types import Array, Box, Shape
from gpumaxconv._engine.destination import write_box
from gpumaxconv._engine.placement import run_on
from gpumaxconv._engine.validation import extremes_of, first_where
from gpumaxconv._morphology import placement
from gpumaxconv._morphology.arithmetic import UNBOUNDED
from gpumaxconv._morphology.boundary import Reader
from gpumaxconv._morphology.operations import Operation
from gpumaxconv._morphology.windows import Image

_THREAD_BYTES = 1 << 22  # Of the budget for each thread, whose tables may take half of it.


class NaNAdvice(NamedTuple):
    name: str  # The image's.
    mend: str

    def error(self, parts: Sequence[Array], corners: Sequence[Shape]) -> ValueError:
        """Names the first NaN in these parts of the image."""
        for part, corner in zip(parts, corners, strict=True):
            if any(map(math.isnan, extremes_of([part])[0])):
                position, _ = first_where(part, np.isnan)
                return ValueError(f"{self.name}{np.add(position, corner).tolist()} is NaN; {self.mend}")
        return ValueError(f"cval is NaN, or infinities cancel; {self.mend}")


def reader(source: Array, dtype: np.dtype[Any], backend: Backend) -> Reader:
    def read(box: Box) -> Array:
        if dtype == UNBOUNDED:
            return to_host(source[box]).astype(dtype)
        return backend.take(source[box], dtype).astype(dtype, copy=False)

    return read


def _check_differences(operation: Operation, values: Array, sources: Sequence[Array]) -> None:
    """Infinities that the user gave cancel to NaN, as in SciPy. Those that overflow made must not."""
    if values.dtype.kind != "f" or not any(map(math.isnan, extremes_of([values])[0])):
        return
    given = [number for extremes in extremes_of(sources) for number in extremes]
    for element in operation.elements:
        given.append(element.cval)
        if element.weights is not None:
            given.append(reduce("max", abs(element.weights)))
    if all(map(math.isfinite, given)):
        raise OverflowError(f"the terms of the result overflow {values.dtype}; scale the input down")


def evaluate_box(operation: Operation, image: Image, box: Box, sources: Sequence[Array]) -> Array:
    values = operation.evaluate(image, box)
    if operation.subtracts:
        _check_differences(operation, values, sources)
    return values


def _evaluate_blocks(operation: Operation, image: Image, source: Array, block: Shape, out: Any) -> None:
    allowed = current().max_memory
    engine_budget = None if allowed is None else math.ceil(allowed * placement.ENGINE_SHARE)
    with config_context(max_memory=engine_budget), progress(source.size, "morphology") as advance:
        for box in boxes(source.shape, block):
            values = evaluate_box(operation, image, box, [source])
            write_box(out, box, values)
            advance(values.size)
            del values


def evaluate(operation: Operation, source: Array, out: Any) -> Array:
    """Into `out`, which need only take assignments to boxes, or else into a new array. Raises FoundNaN."""
    dtype = placement.choose_dtype(operation, [source])

    def work(backend: Backend) -> Array:
        image = Image(reader(source, dtype, backend), dtype, operation.summed, backend, operation.omits_nan)
        block = placement.block_shape(operation, image, source, is_result=out is None)
        if block == source.shape and out is None:
            return evaluate_box(operation, image, whole(block), [source])
        result = namespace(source).empty(source.shape, operation.dtype) if out is None else out
        _evaluate_blocks(operation, image, source, block, result)
        return result

    allowed = current().max_memory
    if allowed is None:
        return run_on(placement.choose_place(operation, [source], dtype), work)
    with config_context(workers=max(1, min(worker_count(), allowed // _THREAD_BYTES))):
        return run_on(placement.choose_place(operation, [source], dtype), work)
