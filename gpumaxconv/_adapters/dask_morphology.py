"""Morphology and distances on Dask arrays."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from gpumaxconv._adapters.dask_jobs import Lazy, lazy_outputs, require_one_chunk
from gpumaxconv._core.arrays import is_dask
from gpumaxconv._core.encoding import FLOAT64
from gpumaxconv._core.types import Array
from gpumaxconv._engine.executor import Output
from gpumaxconv._morphology.binary import Iterated
from gpumaxconv._morphology.costs import CostDistances, CostRequest
from gpumaxconv._morphology.distances import Distances, Request
from gpumaxconv._morphology.evaluation import Filtering, NaNAdvice
from gpumaxconv._morphology.iteration import UNTIL_STABLE
from gpumaxconv._morphology.operations import Operation


def _chunk_itself(_: int, part: slice) -> Array:
    return np.arange(part.start, part.stop)


def lazy_distances(request: Request, image: Any) -> list[Any]:
    require_one_chunk(image, request.axes, "a distance")
    return lazy_outputs(
        "distances", Lazy(partial(Distances, request), request.outputs, _chunk_itself), [image]
    )


def lazy_cost_distances(request: CostRequest, costs: Any) -> list[Any]:
    """Chunks that cut the axes are turned into whole lines for each pass, and back at the end."""
    if request.wants_indices:
        require_one_chunk(costs, request.axes, "an index", "costs")
    if all(costs.numblocks[axis] == 1 for axis in request.axes):
        lazy = Lazy(partial(CostDistances, request), request.outputs, _chunk_itself)
        return lazy_outputs("distances", lazy, [costs])
    values = costs
    for axis, weight in sorted(zip(request.axes, request.weights, strict=True)):
        chunks = {other: -1 if other == axis else "auto" for other in range(costs.ndim)}
        lines = values.rechunk(chunks, block_size_limit=math.prod(costs.chunksize) * values.itemsize)
        (values,) = lazy_cost_distances(
            request._replace(axes=(axis,), weights=(weight,), dtype=FLOAT64), lines
        )
    return [values.astype(request.dtype).rechunk(costs.chunks)]


def lazy_apply(operation: Operation, inputs: Sequence[Any], advice: NaNAdvice) -> Any:
    image = next(filter(is_dask, inputs))
    if image.ndim == 0:
        return lazy_apply(operation, [scalar[None] for scalar in inputs], advice)[0]
    if isinstance(operation, Iterated) and operation.iterations == UNTIL_STABLE:
        filtered = [axis for axis in range(image.ndim) if any(operation.reach(axis))]
        require_one_chunk(image, filtered, "repeating until nothing changes")
    lazy = Lazy(partial(Filtering, operation, advice), [Output(operation.dtype)], operation.needs)
    return lazy_outputs("morphology", lazy, inputs)[0]
