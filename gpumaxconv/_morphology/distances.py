"""The Euclidean distance transform: a pass along each axis. See ../_backends/tables/distances.py."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpumaxconv._backends.protocol import Backend, DistanceKernels
from gpumaxconv._backends.tables.distances import SCRATCH_BYTES, Lines
from gpumaxconv._core.arrays import namespace
from gpumaxconv._core.encoding import FLOAT64
from gpumaxconv._core.frame import box_shape
from gpumaxconv._core.slabs import slabs
from gpumaxconv._core.stored import Stored
from gpumaxconv._core.types import Array, Box, Shape
from gpumaxconv._engine.executor import Job, Output, Resources
from gpumaxconv._engine.memory import usable

_LINE_BYTES = 2 * SCRATCH_BYTES  # Per entry of a line: its envelope, a copy, and its nearest positions.
_AMPLE_SCRATCH = 1 << 26


class Request(NamedTuple):
    axes: Shape
    sampling: tuple[float, ...]  # For each of `axes`. All are positive.
    wants_distances: bool
    wants_indices: bool

    @property
    def outputs(self) -> list[Output]:
        """The indices have a plane for each of the axes, in their order."""
        both = Output(FLOAT64), Output(np.dtype(np.int32), (len(self.axes),))
        return list(itertools.compress(both, (self.wants_distances, self.wants_indices)))


def _zero_pattern(image: Array, squares: Array, backend: DistanceKernels) -> Array:
    """An array of bytes or of float64 that is zero where the image is. It may be `squares`."""
    if image.itemsize == 1 and not isinstance(image, Stored) and image.flags.c_contiguous:
        return backend.take(image).view("uint8")
    for box in slabs(image):
        squares[box] = backend.take(image[box] != 0)
    return squares


def _passes(
    request: Request, pattern: Array, squares: Array, indices: Array, room: int, backend: DistanceKernels
) -> None:
    """Rising axes put the scans where they run across many lines, and the last pass along memory."""
    shape = squares.shape
    if not request.axes:
        squares[...] = backend.xp.where(pattern != 0, np.inf, 0.0)
        return
    # A power of two changes no digit, and keeps the squares from overflowing.
    scale = 2.0 ** (math.frexp(max(request.sampling))[1] - 1)
    passes = []
    for plane, (axis, spacing) in enumerate(sorted(zip(request.axes, request.sampling, strict=True))):
        around = math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :])
        is_last = plane == len(request.axes) - 1

        passes.append(
            Lines(squares.reshape(-1), indices, around, plane, spacing / scale, scale if is_last else 0.0)
        )
    backend.measure_distances(pattern, passes, room)


def _in_given_order(indices: Array, axes: Shape) -> None:
    """From rising axes, by swapping planes a slab at a time."""
    held = sorted(axes)
    for plane, axis in enumerate(axes):
        other = held.index(axis)
        if other != plane:
            held[plane], held[other] = axis, held[plane]
            for box in slabs(indices[plane]):
                kept = indices[plane][box].copy()
                indices[plane][box] = indices[other][box]
                indices[other][box] = kept


class LinePasses(Job):
    """A job that makes a pass along each of some axes. Those in `enveloped` need scratch for each line."""

    family = "distances"
    inner_share = 0.2  # For the envelopes' scratch.

    def __init__(self, image: Array, axes: Shape, enveloped: Sequence[int], outputs: list[Output]) -> None:
        super().__init__([image], image.shape, outputs)
        self._axes = axes
        self.thread_bytes = _LINE_BYTES * max((image.shape[axis] for axis in enveloped), default=0)

    def halo(self, axis: int) -> tuple[int, int]:
        reach = self.shape[axis] if axis in self._axes else 0
        return reach, reach

    def seconds(self, backend: Backend) -> float:
        size, costs = math.prod(self.shape), backend.costs
        lines = (min(size // self.shape[axis], costs.envelope_lines) for axis in self._axes)
        return sum(costs.pass_call + size * costs.envelope_entry / count for count in lines)

    def scratch_room(self, resources: Resources) -> int:
        ample = max(_AMPLE_SCRATCH, SCRATCH_BYTES * resources.backend.block_entries)
        scratch = min(_LINE_BYTES * math.prod(self.shape), ample)
        return max(self.thread_bytes, min(scratch, usable(resources.budget, resources.backend, scratch)))


class Distances(LinePasses):
    writes_in_place = True
    mend = "pass C-order memory maps, from numpy.lib.format.open_memmap, as distances= and indices="

    def __init__(self, request: Request, image: Array) -> None:
        super().__init__(image, request.axes, sorted(request.axes)[1:], request.outputs)
        self._request = request

    def working_bytes(self, block: Shape, backend: Backend) -> int:
        unwanted_squares = 0 if self._request.wants_distances else 8
        is_read_in_place = block == self.shape and namespace(self.inputs[0]) is backend.xp
        image = 0 if is_read_in_place else self.inputs[0].itemsize + 1
        return (unwanted_squares + image) * math.prod(block) + self.thread_bytes

    def evaluate(self, box: Box, resources: Resources) -> list[Array]:
        request, (backend, _, targets) = self._request, resources
        shape, xp = box_shape(box), backend.xp
        image = self.inputs[0] if shape == self.shape else self.inputs[0][box]
        results = [
            xp.empty((*output.planes, *shape), output.dtype) if target is None else target
            for output, target in zip(self.outputs, targets, strict=True)
        ]
        squares = results[0] if request.wants_distances else xp.empty(shape, "float64")
        indices = results[-1] if request.wants_indices else xp.empty((0, *shape), "int32")
        room = self.scratch_room(resources)
        pattern = _zero_pattern(image, squares, backend)
        _passes(request, pattern, squares, indices.reshape(len(indices), image.size), room, backend)
        if request.wants_indices:
            _in_given_order(indices, request.axes)
        return results
