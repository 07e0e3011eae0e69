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
from gpumaxconv._core.frame import box_shape, intersection, relative_to
from gpumaxconv._core.isolation import isolated
from gpumaxconv._core.types import Array, Box
from gpumaxconv._engine.intake import take_in
from gpumaxconv._engine.placement import run_on
from gpumaxconv._morphology.evaluation import NaNAdvice, evaluate_box, reader
from gpumaxconv._morphology.operations import Operation
from gpumaxconv._morphology.placement import choose_dtype, choose_place
from gpumaxconv._morphology.windows import FoundNaN, Image


class _Settings(NamedTuple):
    operation: Operation
    advice: NaNAdvice
    config: dict[str, Any]


def _needed(operation: Operation, axis: int, part: slice, edges: list[int]) -> list[tuple[int, slice]]:
    """Each chunk along an axis that these outputs depend on, and its range that they do."""
    length, positions = edges[-1], np.arange(part.start, part.stop)
    for element in reversed(operation.elements):
        runs = np.split(positions, np.flatnonzero(np.diff(positions) > 1) + 1)
        margin, span = element.boundary.margins[axis], element.span[axis]
        reached = np.concatenate([margin.sources(slice(run[0], run[-1] + 1), span, length) for run in runs])
        positions = np.union1d(positions, reached[reached >= 0])
    chunks = np.searchsorted(edges, positions, "right") - 1
    return [
        (k, slice(int(positions[chunks == k][0]), int(positions[chunks == k][-1]) + 1))
        for k in np.unique(chunks).tolist()
    ]


@isolated
def _evaluate_chunk(settings: _Settings, box: Box, places: list[Box], *given: Any) -> Array:
    operation = settings.operation
    parts, destination = take_in({f"part {number}": part for number, part in enumerate(given)})

    def work(backend: Backend) -> Array:
        def read(wanted: Box) -> Array:
            block = backend.xp.zeros(box_shape(wanted), dtype)
            for place, part in zip(places, parts, strict=True):
                if common := intersection(wanted, place):
                    block[relative_to(common, wanted)] = reader(part, dtype, backend)(
                        relative_to(common, place)
                    )
            return block

        image = Image(read, dtype, operation.summed, backend, operation.omits_nan)
        return evaluate_box(operation, image, box, parts)

    with config_context(**settings.config), destination.activate():
        dtype = choose_dtype(operation, parts)
        try:
            return destination.place(run_on(choose_place(operation, parts, dtype), work))
        except FoundNaN:
            corners = [tuple(part.start for part in place) for place in places]
            raise settings.advice.error(parts, corners) from None


def lazy_apply(operation: Operation, image: Any, advice: NaNAdvice) -> Any:
    dtype = operation.dtype
    if image.size == 0:
        return image.astype(dtype)
    if image.ndim == 0:
        return lazy_apply(operation, image[None], advice)[0]
    config = get_config()
    # The scheduler already runs a task per core.
    config.update(workers=config["workers"] or 1, progress=False)
    settings = _Settings(operation, advice, config)
    edges = [[0, *itertools.accumulate(chunks)] for chunks in image.chunks]
    cuts = [[slice(*ends) for ends in itertools.pairwise(own) if ends[0] < ends[1]] for own in edges]
    needs = [[_needed(operation, axis, part, edges[axis]) for part in own] for axis, own in enumerate(cuts)]
    token = tokenize(image.name, operation, repr(settings[1:]))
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
    xp = namespace(image._meta) if is_instance(image._meta, "cupy", "ndarray") else np
    meta = xp.empty((0,) * image.ndim, dtype)
    chunks = tuple(box_shape(tuple(own)) for own in cuts)
    return dask.array.Array(HighLevelGraph.from_collections(name, graph, [image]), name, chunks, meta=meta)
