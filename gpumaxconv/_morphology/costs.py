"""The distance transform of costs: a pass along each axis. See ../_backends/tables/distances.py."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.protocol import Backend
from gpumaxconv._backends.tables.distances import BOWL, CONE, Lines
from gpumaxconv._core.arrays import namespace
from gpumaxconv._core.encoding import FLOAT32, FLOAT64, INT64
from gpumaxconv._core.frame import box_shape, contiguous_strides
from gpumaxconv._core.semiring import MIN_PLUS
from gpumaxconv._core.slabs import slabs
from gpumaxconv._core.stored import Stored, parts_of
from gpumaxconv._core.types import Array, Box, Shape
from gpumaxconv._engine.executor import Output, Resources
from gpumaxconv._engine.subnormals import may_be_subnormal
from gpumaxconv._engine.validation import checked_extremes
from gpumaxconv._morphology.distances import LinePasses
from gpumaxconv._morphology.layout import copied

METRICS = {"sqeuclidean": BOWL, "cityblock": CONE}


class CostRequest(NamedTuple):
    axes: Shape
    weights: tuple[float, ...]  # For each of `axes`.
    metric: str
    dtype: np.dtype[Any]
    wants_indices: bool

    @property
    def outputs(self) -> list[Output]:
        return [Output(self.dtype), Output(INT64)][: 1 + self.wants_indices]


class CostDistances(LinePasses):
    mend = "name fewer axes"

    def __init__(self, request: CostRequest, costs: Array) -> None:
        super().__init__(costs, request.axes, request.axes, request.outputs)
        self._request = request
        for corner, part in parts_of(costs):
            checked_extremes({"costs": part}, MIN_PLUS, [corner])

    def would_flush(self) -> bool:
        parts = [part for _, part in parts_of(self.inputs[0])]
        return self._request.dtype == FLOAT32 and may_be_subnormal(
            [*parts, np.array(self._request.weights)], True
        )

    def working_bytes(self, block: Shape, backend: Backend) -> int:
        request, costs = self._request, self.inputs[0]
        entry_bytes = 0 if request.dtype == FLOAT64 else FLOAT64.itemsize
        if request.wants_indices:
            entry_bytes += 4 * len(request.axes) + 1
        if isinstance(costs, Stored) or namespace(costs) is not backend.xp:
            entry_bytes += costs.itemsize
        return entry_bytes * math.prod(block) + self.thread_bytes

    def _flat_indices(self, planes: Array, values: Array) -> Array:
        xp, axes = namespace(planes), sorted(self._request.axes)
        indices = xp.zeros(values.shape, "int64")
        strides = contiguous_strides(tuple(self.shape[axis] for axis in axes))
        for box in slabs(indices):
            for plane, stride in zip(planes, strides, strict=True):
                indices[box] += plane.reshape(values.shape)[box].astype("int64") * stride
        xp.copyto(indices, -1, where=values == math.inf)
        return indices

    def evaluate(self, box: Box, resources: Resources) -> list[Array]:
        request, backend, shape = self._request, resources.backend, box_shape(box)
        xp, costs = backend.xp, backend.take(self.inputs[0][box], FLOAT64)
        values = copied(costs, backend, FLOAT64)
        planes = xp.empty((len(request.axes) * request.wants_indices, values.size), "int32")
        room = self.scratch_room(resources)
        for plane, (axis, weight) in enumerate(sorted(zip(request.axes, request.weights, strict=True))):
            around = math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :])
            form = METRICS[request.metric] if weight else CONE  # Level parabolas would never cross.
            backend.envelope_lines(
                Lines(values.reshape(-1), planes, around, plane, 1.0, 0.0, form, weight), room
            )
        values = values.astype(request.dtype, copy=False)
        return [values, self._flat_indices(planes, values)] if request.wants_indices else [values]
