"""On which back end an operation runs, in which numbers, and in what blocks."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpumaxconv._backends import selection
from gpumaxconv._backends.protocol import Backend
from gpumaxconv._backends.tables.shifts import table_shape
from gpumaxconv._core.arrays import on_device
from gpumaxconv._core.encoding import FLOAT32
from gpumaxconv._core.frame import make_frame
from gpumaxconv._core.semiring import Extremes
from gpumaxconv._core.stored import Stored
from gpumaxconv._core.types import Array, Shape
from gpumaxconv._engine.blocks import fit_block
from gpumaxconv._engine.memory import budget, too_little
from gpumaxconv._engine.placement import Placement, place
from gpumaxconv._engine.subnormals import FLUSHING, may_be_subnormal
from gpumaxconv._engine.validation import extremes_of
from gpumaxconv._methods import chords
from gpumaxconv._morphology.arithmetic import UNBOUNDED, working_dtype
from gpumaxconv._morphology.element import Element
from gpumaxconv._morphology.operations import Operation
from gpumaxconv._morphology.windows import Image

# Per entry of a block and stage: copies of the working dtype, and bytes of masks and float64 sums.
_FLAT_COPIES, _WEIGHTED_COPIES, _EXTRA_BYTES = 4, 4, 16
_PYTHON_INTEGER_BYTES = 48
_BLOCK_SHARE = 0.6  # Of the budget. The engine and the kernels get `ENGINE_SHARE` for a block's filters.
ENGINE_SHARE = 0.3
_LEAST_WINDOWS = 4  # With no budget, a block is at least this many windows long on each axis.


def choose_dtype(operation: Operation, sources: Sequence[Array]) -> np.dtype[Any]:
    """`sources` hold all the entries that will be read."""

    def extremes() -> Extremes:
        least, greatest = zip(*extremes_of(sources), strict=True)
        return Extremes(min(least), max(greatest))

    return working_dtype(operation.summed, operation.elements, extremes)


def _seconds(element: Element, shape: Shape, itemsize: int, backend: Backend) -> float:
    padded = table_shape(shape, element.span)
    if element.is_empty and element.weights is None:
        return 0.0
    if element.weights is None:
        return chords.seconds(math.prod(padded) * itemsize, element.steps, backend.costs)
    return backend.direct_seconds(make_frame(padded, element.span, "valid", None), FLOAT32, False)


def _would_flush(operation: Operation, sources: Sequence[Array], dtype: np.dtype[Any]) -> bool:
    if not any(own.kind == "f" and own.itemsize <= 4 for own in (dtype, operation.dtype, sources[0].dtype)):
        return False
    numbers = [np.array([element.cval], np.float64) for element in operation.elements]
    for element in operation.elements:
        if element.weights is not None:
            numbers.append(element.weights.astype(np.float64))
        if element.unrounded is not None:
            numbers.append(np.array([element.unrounded.weight]))
    return may_be_subnormal([*sources, *numbers], plus=True)


def choose_place(operation: Operation, sources: Sequence[Array], dtype: np.dtype[Any]) -> Placement:
    if dtype == UNBOUNDED:
        return Placement(selection.PLAIN, "only Python's integers can hold the sums")
    largest = max(sources, key=lambda source: source.size)

    def seconds(backend: Backend) -> float:
        return operation.repeats * sum(
            _seconds(element, largest.shape, dtype.itemsize, backend) for element in operation.elements
        )

    placement = place("morphology", on_device(largest), seconds, 2 * largest.size * largest.itemsize)
    is_sent = placement.backend.is_remote and not on_device(largest)
    if is_sent and _would_flush(operation, sources, dtype):
        return Placement(selection.cpu(), FLUSHING)
    return placement


def _whole_bytes(operation: Operation, image: Image, source: Array, is_result: bool) -> float:
    """For filtering the source where it lies, which only the flat kernels can do."""
    is_ready = not isinstance(source, Stored) and source.dtype == image.dtype and source.flags.c_contiguous
    is_flat = all(each.weights is None and not each.has_few_taps for each in operation.elements)
    if not (is_ready and is_flat and on_device(source) == image.backend.is_remote):
        return math.inf
    itemsize = image.dtype.itemsize
    scratch = max(
        chords.passes_bytes(each.whole_passes(image.backend.filter_side), itemsize, image.backend)
        for each in operation.elements
    )
    copies = 2 * (len(operation.elements) - 1)
    if operation.dtype != image.dtype:
        copies += 2
    if image.omits_nan:
        copies += 3
    result = 0 if is_result else operation.dtype.itemsize
    return scratch + source.size * (copies * itemsize + operation.extra_bytes + result)


def _entry_bytes(operation: Operation, image: Image) -> int:
    itemsize = _PYTHON_INTEGER_BYTES if image.dtype == UNBOUNDED else image.dtype.itemsize
    total = 2 * operation.dtype.itemsize + operation.extra_bytes
    for element in operation.elements:
        total += itemsize * (_FLAT_COPIES if element.weights is None else _WEIGHTED_COPIES)
        if element.weights is not None or image.omits_nan:
            total += _EXTRA_BYTES
    return total


def block_shape(operation: Operation, image: Image, source: Array, is_result: bool) -> Shape:
    """`is_result` says that one block which covers the image would be returned as it is."""
    backend, shape, elements = image.backend, source.shape, operation.elements
    whole = _whole_bytes(operation, image, source, is_result)
    if whole < math.inf and whole <= budget(backend, int(whole)):
        return shape
    halos = [sum(operation.reach(axis)) for axis in range(len(shape))]
    is_padded = any(element.weights is not None and not element.has_few_taps for element in elements)
    entry_bytes = _entry_bytes(operation, image)

    def needed(block: Shape) -> int:
        axes = zip(block, shape, halos, strict=True)
        # A flat filter extends a whole axis as it reads.
        extents = [own + halo if own < length or is_padded else own for own, length, halo in axes]
        return entry_bytes * math.prod(extents)

    least_worthwhile = tuple(
        min(n, _LEAST_WINDOWS * (halo + 1)) for n, halo in zip(shape, halos, strict=True)
    )
    wanted = min(needed(shape), max(entry_bytes * backend.block_entries, needed(least_worthwhile)))
    reading = source.read_bytes if isinstance(source, Stored) else 0
    allowed = budget(backend, math.ceil((wanted + reading) / _BLOCK_SHARE))
    room = max(_BLOCK_SHARE * allowed - reading, _BLOCK_SHARE * allowed / 2)
    block = fit_block(shape, needed, min(wanted, math.ceil(room)))
    if needed(block) > allowed:
        raise too_little(math.ceil(needed(block) / _BLOCK_SHARE), allowed)
    return block
