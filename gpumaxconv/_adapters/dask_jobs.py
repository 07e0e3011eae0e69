"""Any job on Dask arrays: a task for each chunk, with the parts of other chunks that it reaches."""

import itertools
import operator
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import dask.array
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from gpumaxconv._core.arrays import is_dask, is_instance, namespace
from gpumaxconv._core.budget import users_budget
from gpumaxconv._core.config import config_context, get_config
from gpumaxconv._core.frame import box_shape, relative_to
from gpumaxconv._core.isolation import isolated
from gpumaxconv._core.stored import Patchwork
from gpumaxconv._core.types import Array, Box, Shape
from gpumaxconv._engine.executor import Job, Output, run_job
from gpumaxconv._engine.intake import take_in


def task_config() -> dict[str, Any]:
    """The user's settings, for a task to run under. The scheduler already runs one on each core."""
    config = get_config()
    config.update(workers=config["workers"] or 1, progress=False)
    return config


def chunk_edges(chunks: Shape) -> list[int]:
    return [0, *itertools.accumulate(chunks)]


def empty_like_chunks(arrays: Sequence[Any], rank: int, dtype: Any) -> Array:
    """What Dask calls the result's meta."""
    on_gpu = [array._meta for array in arrays if is_instance(array._meta, "cupy", "ndarray")]
    return (namespace(on_gpu[0]) if on_gpu else np).empty((0,) * rank, dtype)


def require_one_chunk(array: Any, axes: Iterable[int], what: str, name: str = "input") -> None:
    if cut := [axis for axis in axes if array.numblocks[axis] > 1]:
        whole_axes = dict.fromkeys(cut, -1)
        raise ValueError(
            f"{what} can depend on a whole axis, which is in chunks; pass {name}.rechunk({whole_axes})"
        )


class Lazy(NamedTuple):
    """A job whose inputs are not at hand yet. They have its shape."""

    make_job: Callable[..., Job]  # From the inputs.
    outputs: Sequence[Output]
    needs: Callable[[int, slice], Array]  # The positions along an axis that these outputs depend on.


@isolated
def _run_chunk(
    make_job: Callable[..., Job],
    config: dict[str, Any],
    shape: Shape,
    box: Box,
    places: list[Box],
    *given: Any,
) -> list[Array]:
    """It is given each input's parts in turn."""
    parts, destination = take_in({f"part {number}": part for number, part in enumerate(given)})
    with config_context(**config), destination.activate():
        placed = list(map(destination.place, parts))
        inputs = [
            Patchwork(shape, places, placed[first : first + len(places)], destination.xp)
            for first in range(0, len(parts), len(places))
        ]
        return run_job(make_job(*inputs), destination.xp, users_budget(), region=box)


def _by_chunk(positions: Array, edges: list[int]) -> list[tuple[int, slice]]:
    """Each chunk along an axis that holds some of these positions, and their range."""
    chunks = np.searchsorted(edges, positions, "right") - 1
    held = {chunk: positions[chunks == chunk] for chunk in np.unique(chunks).tolist()}
    return [(chunk, slice(int(part[0]), int(part[-1]) + 1)) for chunk, part in held.items()]


def _chunked_alike(inputs: Sequence[Any]) -> list[Any]:
    chunks = next(filter(is_dask, inputs)).chunks
    return [
        x.rechunk(chunks) if is_dask(x) else dask.array.from_array(x, chunks, asarray=False) for x in inputs
    ]


def lazy_outputs(label: str, lazy: Lazy, inputs: Sequence[Any]) -> list[Any]:
    inputs, config = _chunked_alike(inputs), task_config()
    shape, edges = inputs[0].shape, list(map(chunk_edges, inputs[0].chunks))
    if 0 in shape:
        return [dask.array.empty((*output.planes, *shape), dtype=output.dtype) for output in lazy.outputs]
    cuts = [[slice(*ends) for ends in itertools.pairwise(along) if ends[0] < ends[1]] for along in edges]
    needs = [
        [_by_chunk(lazy.needs(axis, cut), edges[axis]) for cut in along] for axis, along in enumerate(cuts)
    ]
    token = tokenize([array.name for array in inputs], lazy.make_job, repr(config))
    names = [f"{label}-{number}-{token}" for number in range(len(lazy.outputs))]
    graph: dict[Any, Any] = {}
    for index in itertools.product(*(range(len(along)) for along in cuts)):
        reached = list(itertools.product(*(needs[axis][k] for axis, k in enumerate(index))))
        places = [tuple(part for _, part in combination) for combination in reached]
        keys = []
        for array, (combination, place) in itertools.product(inputs, zip(reached, places, strict=True)):
            chunk = [number for number, _ in combination]
            corner = tuple(slice(edges[axis][number], None) for axis, number in enumerate(chunk))
            keys.append((f"{label}-part-{token}", len(graph)))
            graph[keys[-1]] = (operator.getitem, (array.name, *chunk), relative_to(place, corner))
        box = tuple(along[k] for along, k in zip(cuts, index, strict=True))
        task = f"{label}-{token}", *index
        graph[task] = (partial(_run_chunk, lazy.make_job, config, shape, box, places), *keys)
        for number, (name, output) in enumerate(zip(names, lazy.outputs, strict=True)):
            graph[(name, *[0] * len(output.planes), *index)] = (operator.getitem, task, number)
    results = []
    for name, output in zip(names, lazy.outputs, strict=True):
        chunks = *((count,) for count in output.planes), *(box_shape(tuple(along)) for along in cuts)
        meta = empty_like_chunks(inputs, len(chunks), output.dtype)
        results.append(
            dask.array.Array(HighLevelGraph.from_collections(name, graph, inputs), name, chunks, meta=meta)
        )
    return results
