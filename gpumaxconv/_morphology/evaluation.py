"""An operation on an image, as a job: in which numbers it runs, what it costs, and how a box is evaluated."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.protocol import Backend
from gpumaxconv._backends.selection import backend_of
from gpumaxconv._backends.tables.shifts import table_shape
from gpumaxconv._core.arrays import reduce, to_host
from gpumaxconv._core.encoding import FLOAT32
from gpumaxconv._core.forks import cached_property
from gpumaxconv._core.frame import make_frame
from gpumaxconv._core.semiring import Extremes
from gpumaxconv._core.stored import parts_of
from gpumaxconv._core.types import Array, Box, Shape
from gpumaxconv._engine.executor import Job, Output, Resources
from gpumaxconv._engine.subnormals import may_be_subnormal
from gpumaxconv._engine.validation import extremes_of, first_where
from gpumaxconv._methods import chords
from gpumaxconv._morphology.arithmetic import UNBOUNDED, working_dtype
from gpumaxconv._morphology.binary import Iterated
from gpumaxconv._morphology.boundary import Reader
from gpumaxconv._morphology.element import Element
from gpumaxconv._morphology.layout import copied, in_c_order
from gpumaxconv._morphology.operations import Operation
from gpumaxconv._morphology.windows import FoundNaN, Image

# Per entry of a block and stage: copies of the working dtype, and bytes of masks and float64 sums.
_COPIES, _EXTRA_BYTES = 4, 16
_PYTHON_INTEGER_BYTES = 48
_LEAST_WINDOWS = 4  # With no budget, a block is at least this many windows long on each axis.


class NaNAdvice(NamedTuple):
    name: str  # The image's.
    mend: str

    def error(self, image: Array) -> ValueError:
        """Names the first NaN."""
        for corner, part in parts_of(image):
            if any(map(math.isnan, extremes_of([part])[0])):
                position, _ = first_where(part, np.isnan)
                return ValueError(f"{self.name}{np.add(position, corner).tolist()} is NaN; {self.mend}")
        return ValueError(f"cval is NaN, or infinities cancel; {self.mend}")


def _reader(source: Array, dtype: np.dtype[Any], backend: Backend, order: Shape) -> Reader:
    """Of the source with its axes in this order."""
    back = np.argsort(order).tolist()

    def read(box: Box) -> Array:
        part = source[tuple(box[axis] for axis in back)]
        if dtype == UNBOUNDED:
            return to_host(part).transpose(order).astype(dtype)
        part = backend.take(part, dtype).transpose(order)
        has_rows = part.flags.c_contiguous or part.strides[-1] == part.itemsize
        return part.astype(dtype, copy=False) if has_rows else copied(part, backend, dtype)

    return read


class Filtering(Job):
    """Its inputs are the image, and perhaps a mask of the entries that may change."""

    family = "morphology"
    inner_share = 0.3
    thread_bytes = 1 << 20  # A flat filter's tables.

    def __init__(self, operation: Operation, advice: NaNAdvice, *inputs: Array) -> None:
        super().__init__(inputs, inputs[0].shape, [Output(operation.dtype)])
        self._operation, self._advice = operation, advice
        self._parts = [part for _, part in parts_of(inputs[0])]
        self._dtype = working_dtype(operation.accumulator, operation.elements, self._extremes)

    def _extremes(self) -> Extremes:
        least, greatest = zip(*extremes_of(self._parts), strict=True)
        return Extremes(min(least), max(greatest))

    def halo(self, axis: int) -> tuple[int, int]:
        return self._operation.reach(axis)

    def is_whole(self, axis: int) -> bool:
        return isinstance(self._operation, Iterated) and super().is_whole(axis)

    def _filter_seconds(self, element: Element, backend: Backend) -> float:
        padded = table_shape(self.shape, element.span)
        if element.weights is not None:
            return backend.direct_seconds(make_frame(padded, element.span, "valid", None), FLOAT32, False)
        if element.is_empty:
            return 0.0
        return chords.seconds(math.prod(padded) * self._dtype.itemsize, element.steps, backend.costs)

    def seconds(self, backend: Backend) -> float:
        return self._operation.repeats * sum(
            self._filter_seconds(x, backend) for x in self._operation.elements
        )

    def only_backend(self) -> Backend | None:
        """Only Python's integers can hold some sums."""
        return backend_of(np) if self._dtype == UNBOUNDED else None

    def would_flush(self) -> bool:
        operation = self._operation
        dtypes = self._dtype, operation.dtype, self.inputs[0].dtype
        if not any(dtype.kind == "f" and dtype.itemsize <= 4 for dtype in dtypes):
            return False
        numbers = [np.array([element.cval], np.float64) for element in operation.elements]
        for element in operation.elements:
            if element.weights is not None:
                numbers.append(element.weights.astype(np.float64))
            if element.unrounded is not None:
                numbers.append(np.array([element.unrounded.weight]))
        return may_be_subnormal([*self._parts, *numbers], plus=True)

    def whole_bytes(self, shape: Shape, backend: Backend) -> float:
        """Only the flat kernels can filter the image where it lies."""
        operation, source, itemsize = self._operation, self.inputs[0], self._dtype.itemsize
        is_ready = isinstance(source, backend.xp.ndarray) and source.dtype == self._dtype
        is_flat = all(each.weights is None and not each.has_few_taps for each in operation.elements)
        if not (is_ready and is_flat and shape == self.shape):
            return math.inf
        turned = operation.with_long_rows
        operation = turned[1] if turned else operation
        scratch = max(
            chords.passes_bytes(each.whole_passes(backend.filter_side), itemsize, backend)
            for each in operation.elements
        )
        copies = 2 * (len(operation.elements) - 1) + 2 * (len(self.inputs) - 1)
        if operation.dtype != self._dtype:
            copies += 2
        if turned or not source.flags.c_contiguous:
            copies += 2 * len(self.inputs)
        if operation.omits_nan:
            copies += 3
        return scratch + source.size * (copies * itemsize + operation.extra_bytes)

    @cached_property
    def _entry_bytes(self) -> int:
        operation = self._operation
        itemsize = _PYTHON_INTEGER_BYTES if self._dtype == UNBOUNDED else self._dtype.itemsize
        total = operation.dtype.itemsize + operation.extra_bytes + sum(x.itemsize for x in self.inputs[1:])
        for element in operation.elements:
            total += itemsize * _COPIES
            if element.weights is not None or operation.omits_nan:
                total += _EXTRA_BYTES
        return total

    def working_bytes(self, block: Shape, backend: Backend) -> int:
        # A flat filter extends a whole axis as it reads.
        is_padded = any(
            each.weights is not None and not each.has_few_taps for each in self._operation.elements
        )
        extents = (
            side + sum(self.halo(axis)) if side < self.shape[axis] or is_padded else side
            for axis, side in enumerate(block)
        )
        return self._entry_bytes * math.prod(extents)

    def ample_bytes(self, shape: Shape, backend: Backend) -> int:
        least_worthwhile = tuple(
            min(length, _LEAST_WINDOWS * (sum(self.halo(axis)) + 1)) for axis, length in enumerate(shape)
        )
        ample = max(self._entry_bytes * backend.block_entries, self.working_bytes(least_worthwhile, backend))
        return min(ample, self.working_bytes(shape, backend))

    def _check_differences(self, values: Array) -> None:
        """Infinities that the user gave cancel to NaN, as in SciPy. Those that overflow made must not."""
        if values.dtype.kind != "f" or not any(map(math.isnan, extremes_of([values])[0])):
            return
        given = [number for extremes in extremes_of(self._parts) for number in extremes]
        for element in self._operation.elements:
            given.append(element.cval)
            if element.weights is not None:
                given.append(reduce("max", abs(element.weights)))
        if all(map(math.isfinite, given)):
            raise OverflowError(f"the terms of the result overflow {values.dtype}; scale the input down")

    def evaluate(self, box: Box, resources: Resources) -> list[Array]:
        operation, (backend, budget, _) = self._operation, resources
        order, operation = operation.with_long_rows or (tuple(range(len(box))), operation)
        read, *read_mask = (_reader(source, self._dtype, backend, order) for source in self.inputs)
        image = Image(
            read, self._dtype, operation.accumulator, backend, budget, operation.omits_nan, *read_mask
        )
        try:
            values = operation.evaluate(image, tuple(box[axis] for axis in order))
        except FoundNaN:
            raise self._advice.error(self.inputs[0]) from None
        if operation.subtracts:
            self._check_differences(values)
        if operation is self._operation:
            return [values]
        return [in_c_order(values.transpose(np.argsort(order).tolist()), backend)]
