"""Morphology and distances on Dask arrays."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from gpumaxconv._adapters.dask_jobs import Lazy, lazy_outputs, require_one_chunk
from gpumaxconv._core.arrays import is_dask
from gpumaxconv._engine.executor import Output
from gpumaxconv._morphology.binary import Iterated
from gpumaxconv._morphology.distances import Distances, Request
from gpumaxconv._morphology.evaluation import Filtering, NaNAdvice
from gpumaxconv._morphology.iteration import UNTIL_STABLE
from gpumaxconv._morphology.operations import Operation


def lazy_distances(request: Request, image: Any) -> list[Any]:
    require_one_chunk(image, request.axes, "a distance")
    lazy = Lazy(
        partial(Distances, request), request.outputs, lambda _, part: np.arange(part.start, part.stop)
    )
    return lazy_outputs("distances", lazy, [image])


def lazy_apply(operation: Operation, inputs: Sequence[Any], advice: NaNAdvice) -> Any:
    image = next(filter(is_dask, inputs))
    if image.ndim == 0:
        return lazy_apply(operation, [scalar[None] for scalar in inputs], advice)[0]
    if isinstance(operation, Iterated) and operation.iterations == UNTIL_STABLE:
        filtered = [axis for axis in range(image.ndim) if any(operation.reach(axis))]
        require_one_chunk(image, filtered, "repeating until nothing changes")
    lazy = Lazy(partial(Filtering, operation, advice), [Output(operation.dtype)], operation.needs)
    return lazy_outputs("morphology", lazy, inputs)[0]
