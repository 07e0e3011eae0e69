"""Morphology on Dask arrays: a task per chunk, with the parts of other chunks that it reaches."""

import itertools
import operator
from functools import partial
from typing import Any, NamedTuple

import dask.array
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from gpumaxconv._backends.protocol import Backend
from gpumaxconv._core.arrays import is_instance, namespace
from gpumaxconv._core.config import config_context, get_config
from gpumaxconv._core.frame import box_shape, relative_to
from gpumaxconv._core.types import Array, Box, Shape
from gpumaxconv._engine.intake import take_in
from gpumaxconv._engine.placement import run_on
from gpumaxconv._morphology.operations import Image, Operation
from gpumaxconv._morphology.run import choose_place, reader, refuse_nan, working_dtype
from gpumaxconv._morphology.windows import FoundNaN


class _Settings(NamedTuple):
    operation: Operation
    shape: Shape
    dtype: np.dtype[Any]
    omits_nan: bool
    nan_mend: tuple[str, str]
    config: dict[str, Any]


def _needed(operation: Operation, axis: int, part: slice, edges: list[int]) -> list[tuple[int, slice]]:
    """Each chunk along an axis that these outputs depend on, and its range that they do."""
    length, positions = edges[-1], np.arange(part.start, part.stop)
    for element in reversed(operation.elements):
        runs = np.split(positions, np.flatnonzero(np.diff(positions) > 1) + 1)
        margin, span = element.margins[axis], element.span[axis]
        reached = np.concatenate([margin.sources(slice(run[0], run[-1] + 1), span, length) for run in runs])
        positions = np.union1d(positions, reached[reached >= 0])
    chunks = np.searchsorted(edges, positions, "right") - 1
    return [
        (k, slice(int(positions[chunks == k][0]), int(positions[chunks == k][-1]) + 1))
        for k in np.unique(chunks).tolist()
    ]


def _evaluate_chunk(settings: _Settings, box: Box, places: list[Box], *given: Any) -> Array:
    parts, destination = take_in({f"part {number}": part for number, part in enumerate(given)})
    dtype = working_dtype(parts[0].dtype)

    def work(backend: Backend) -> Array:
        def read(wanted: Box) -> Array:
            block = backend.xp.empty(box_shape(wanted), dtype)
            for place, part in zip(places, parts, strict=True):
                common = tuple(
                    slice(max(x.start, y.start), min(x.stop, y.stop))
                    for x, y in zip(wanted, place, strict=True)
                )
                if min(box_shape(common)) > 0:
                    block[relative_to(common, wanted)] = reader(part, backend)(relative_to(common, place))
            return block

        image = Image(read, settings.shape, dtype, backend, settings.omits_nan)
        return settings.operation.evaluate(image, box, settings.dtype)

    with config_context(**settings.config), destination.activate():
        try:
            return destination.place(
                run_on(choose_place(settings.operation, max(parts, key=lambda part: part.size)), work)
            )
        except FoundNaN:
            errors = (
                refuse_nan(part, *settings.nan_mend, tuple(x.start for x in place))
                for place, part in zip(places, parts, strict=True)
            )
            raise max(errors, key=lambda error: str(error).startswith(settings.nan_mend[0])) from None


def lazy_apply(
    operation: Operation, image: Any, dtype: np.dtype[Any], omits_nan: bool, nan_mend: tuple[str, str]
) -> Any:
    if image.size == 0:
        return image.astype(dtype)
    if image.ndim == 0:
        return lazy_apply(operation, image[None], dtype, omits_nan, nan_mend)[0]
    config = get_config()
    # The scheduler already runs a task per core.
    config.update(workers=config["workers"] or 1, progress=False)
    settings = _Settings(operation, image.shape, dtype, omits_nan, nan_mend, config)
    edges = [[0, *itertools.accumulate(chunks)] for chunks in image.chunks]
    cuts = [[slice(*ends) for ends in itertools.pairwise(own) if ends[0] < ends[1]] for own in edges]
    needs = [[_needed(operation, axis, part, edges[axis]) for part in own] for axis, own in enumerate(cuts)]
    token = tokenize(image.name, operation.elements, operation.evaluate, repr(settings[1:]))
    name = f"morphology-{token}"
    graph: dict[Any, Any] = {}
    for index in itertools.product(*(range(len(own)) for own in cuts)):
        places, keys = [], []
        for combination in itertools.product(*(needs[axis][k] for axis, k in enumerate(index))):
            chunk, place = zip(*combination, strict=True)
            corner = tuple(slice(edges[axis][k], None) for axis, k in enumerate(chunk))
            places.append(place)
            keys.append((f"morphology-part-{token}", len(graph)))
            graph[keys[-1]] = (operator.getitem, (image.name, *chunk), relative_to(place, corner))
        box = tuple(own[k] for own, k in zip(cuts, index, strict=True))
        graph[(name, *index)] = (partial(_evaluate_chunk, settings, box, places), *keys)
    meta = (namespace(image._meta) if is_instance(image._meta, "cupy", "ndarray") else np).empty(
        (0,) * image.ndim, dtype
    )
    chunks = tuple(box_shape(tuple(own)) for own in cuts)
    return dask.array.Array(HighLevelGraph.from_collections(name, graph, [image]), name, chunks, meta=meta)
