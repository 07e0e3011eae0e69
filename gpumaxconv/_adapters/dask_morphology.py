"""Morphology on Dask arrays: a task per chunk, with the parts of other chunks that it reaches."""

import itertools
import operator
from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import dask.array
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from gpumaxconv._backends.protocol import Backend
from gpumaxconv._core.arrays import is_dask, is_instance, namespace
from gpumaxconv._core.config import config_context, get_config
from gpumaxconv._core.frame import box_shape, intersection, relative_to
from gpumaxconv._core.isolation import isolated
from gpumaxconv._core.types import Array, Box
from gpumaxconv._engine.intake import take_in
from gpumaxconv._engine.placement import run_on
from gpumaxconv._morphology.binary import Iterated
from gpumaxconv._morphology.distances import Found, Job, transform
from gpumaxconv._morphology.evaluation import NaNAdvice, evaluate_box, reader
from gpumaxconv._morphology.iteration import UNTIL_STABLE
from gpumaxconv._morphology.operations import Operation
from gpumaxconv._morphology.placement import choose_dtype, choose_place
from gpumaxconv._morphology.windows import FoundNaN, Image


class _Settings(NamedTuple):
    operation: Operation
    advice: NaNAdvice
    config: dict[str, Any]


def _needed(operation: Operation, axis: int, part: slice, edges: list[int]) -> list[tuple[int, slice]]:
    """Each chunk along an axis that these outputs depend on, and its range that they do."""
    positions = operation.needs(axis, part)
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


def _require_whole(image: Any, axes: Iterable[int], what: str) -> None:
    if cut := [axis for axis in axes if image.numblocks[axis] > 1]:
        whole = dict.fromkeys(cut, -1)
        raise ValueError(
            f"{what} can depend on a whole axis, which is in chunks; pass input.rechunk({whole})"
        )


def _task_config() -> dict[str, Any]:
    config = get_config()
    # The scheduler already runs a task per core.
    config.update(workers=config["workers"] or 1, progress=False)
    return config


def chunked_alike(image: Any, mask: Any) -> list[Any]:
    chunks = (image if is_dask(image) else mask).chunks
    return [x.rechunk(chunks) if is_dask(x) else dask.array.from_array(x, chunks) for x in (image, mask)]


@isolated
def _transform_chunk(job: Job, config: dict[str, Any], chunk: Any) -> Array:
    """The one result that the job wants."""
    (image,), destination = take_in({"input": chunk}, may_be_empty=True)
    with config_context(**config), destination.activate():
        found = transform(job, image, Found(None, None))
        return destination.place(found.distances if job.wants_distances else found.indices)


def lazy_distances(job: Job, image: Any) -> Found:
    _require_whole(image, job.axes, "a distance")
    config, xp = _task_config(), namespace(image._meta)
    distances = image.map_blocks(
        partial(_transform_chunk, job._replace(wants_distances=True, wants_indices=False), config),
        meta=xp.empty((0,) * image.ndim, "float64"),
    )
    indices = image.map_blocks(
        partial(_transform_chunk, job._replace(wants_distances=False, wants_indices=True), config),
        new_axis=0,
        chunks=((len(job.axes),), *image.chunks),
        meta=xp.empty((0,) * (image.ndim + 1), "int32"),
    )
    return Found(distances, indices)


def lazy_apply(operation: Operation, image: Any, advice: NaNAdvice) -> Any:
    dtype = operation.dtype
    if image.size == 0:
        return image.astype(dtype)
    if image.ndim == 0:
        return lazy_apply(operation, image[None], advice)[0]
    if isinstance(operation, Iterated) and operation.iterations == UNTIL_STABLE:
        filtered = [axis for axis in range(image.ndim) if any(operation.reach(axis))]
        _require_whole(image, filtered, "repeating until nothing changes")
    settings = _Settings(operation, advice, _task_config())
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
