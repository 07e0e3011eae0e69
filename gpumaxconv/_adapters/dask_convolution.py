"""Convolution on Dask arrays: one task per pair of chunks and output chunk that they reach."""

import bisect
import itertools
from functools import partial
from typing import Any, NamedTuple

import dask.array
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from gpumaxconv._adapters.dask_jobs import chunk_edges, empty_like_chunks, task_config
from gpumaxconv._core.arrays import is_dask, namespace
from gpumaxconv._core.config import config_context
from gpumaxconv._core.encoding import INT64, INT_MAX, INT_MIN, result_dtype
from gpumaxconv._core.frame import Frame, Piece, box_shape, relative_to
from gpumaxconv._core.isolation import isolated
from gpumaxconv._core.options import Method
from gpumaxconv._core.problem import Objective
from gpumaxconv._core.semiring import Semiring
from gpumaxconv._core.types import Array, Box, Shape
from gpumaxconv._engine.destination import beside
from gpumaxconv._engine.intake import checked_lazy, take_in
from gpumaxconv._engine.mistakes import check_operands
from gpumaxconv._engine.run import run
from gpumaxconv._engine.validation import checked_extremes, describe, public_frame

_MERGE_WIDTH = 8


class _Settings(NamedTuple):
    semiring: Semiring
    objective: Objective
    method: Method
    config: dict[str, Any]
    ranks: tuple[int, int]  # As the user gave them, for error messages.


@isolated
def _convolve_chunks(call: _Settings, piece: Piece, chunk_boxes: tuple[Box, Box], a: Any, b: Any) -> Array:
    (a, b), destination = take_in({"a": a, "b": b})
    a, b = a[relative_to(piece.a_box, chunk_boxes[0])], b[relative_to(piece.b_box, chunk_boxes[1])]
    # Without the leading axes that broadcasting added, an error names the user's own index.
    a, b = (x.reshape(x.shape[x.ndim - rank :]) for x, rank in zip((a, b), call.ranks, strict=True))
    boxes = zip((piece.a_box, piece.b_box), call.ranks, strict=True)
    origins = [tuple(part.start for part in box[len(box) - rank :]) for box, rank in boxes]
    with config_context(**call.config), destination.activate():
        chunk_call = describe(a, b, piece.frame, call.semiring, call.objective, call.method, origins=origins)
        return destination.place(run(chunk_call).values)


@isolated
def _merge_parts(call: _Settings, out_box: Box, part_boxes: list[Box], *parts: Array) -> Array:
    semiring = call.semiring
    xp, dtype, fill = namespace(parts[0]), parts[0].dtype, semiring.no_pair
    if dtype == INT64 and semiring.plus:
        fill = INT_MAX if semiring.negated else INT_MIN
    with beside(parts[0]).activate():
        merged = xp.full(box_shape(out_box), fill, dtype)
        merge = xp.logaddexp if call.objective.sums else xp.minimum if semiring.negated else xp.maximum
        for box, part in zip(part_boxes, parts, strict=True):
            view = merged[relative_to(box, out_box)]
            merge(view, part, out=view)
    return merged


def _as_dask(value: Any, name: str, semiring: Semiring) -> Any:
    if is_dask(value):
        return checked_lazy(value, name)
    (array,), destination = take_in({name: value})
    with destination.activate():
        checked_extremes({name: array}, semiring)
    return dask.array.from_array(array, asarray=False)


def _output_chunks(frame: Frame, a: Any, b: Any, axis: int) -> Shape:
    """Those of the longer operand; the outputs beyond it come in chunks like its largest."""
    chunks = (a if frame.a_shape[axis] >= frame.b_shape[axis] else b).chunks[axis]
    count, edges = frame.shape[axis], chunk_edges(chunks)
    edges += range(edges[-1], count, max(chunks))
    return tuple(np.diff(sorted({edge for edge in edges if edge < count} | {count})).tolist())


def _meetings(frame: Frame, axis: int, edges: list[list[int]]) -> list[list[tuple[int, int]]]:
    """For each output chunk along one axis, the chunks of a and b that meet in it."""
    a_edges, b_edges, out_edges = edges
    meetings: list[list[tuple[int, int]]] = [[] for _ in out_edges[1:]]
    a_spans, b_spans = (
        [(k, *span) for k, span in enumerate(itertools.pairwise(e)) if span[0] < span[1]]
        for e in (a_edges, b_edges)
    )
    for (i, a_first, a_stop), (j, b_first, b_stop) in itertools.product(a_spans, b_spans):
        if frame.batch[axis]:
            spans = [(0, out_edges[-1])]
            if a_edges[-1] > 1:  # An axis of length 1 is shared by all items.
                spans.append((a_first, a_stop))
            if b_edges[-1] > 1:
                spans.append((b_first, b_stop))
            first, stop = max(span[0] for span in spans), min(span[1] for span in spans)
        else:
            first = max(0, a_first + b_first - frame.start[axis])
            stop = min(out_edges[-1], a_stop + b_stop - 1 - frame.start[axis])
        if first < stop:
            for out in range(bisect.bisect_right(out_edges, first) - 1, bisect.bisect_left(out_edges, stop)):
                meetings[out].append((i, j))
    return meetings


@isolated
def lazy_convolve(
    a: Any, b: Any, mode: str, axes: Any, semiring: Semiring, objective: Objective, method: Method
) -> Any:
    a, b = _as_dask(a, "a", semiring), _as_dask(b, "b", semiring)
    frame, rank = public_frame(a, b, mode, axes), max(a.ndim, b.ndim)
    check_operands(a, b, frame, semiring)
    call = _Settings(semiring, objective, method, task_config(), (a.ndim, b.ndim))
    a, b = (x[(None,) * (len(frame.shape) - x.ndim)] for x in (a, b))
    every_axis = range(len(frame.shape))
    chunks = tuple(_output_chunks(frame, a, b, axis) for axis in every_axis)
    edges = [[chunk_edges(x[axis]) for x in (a.chunks, b.chunks, chunks)] for axis in every_axis]
    meetings = [_meetings(frame, axis, edges[axis]) for axis in every_axis]

    def box_of(which: int, index: Shape) -> Box:
        return tuple(slice(*edges[axis][which][k : k + 2]) for axis, k in enumerate(index))

    token = tokenize(a.name, b.name, repr((frame, call)))
    name, counter = f"maxconvolve-{token}", itertools.count()
    graph: dict[Any, Any] = {}

    def add(function: Any, *inputs: Any) -> Any:
        key = f"maxconvolve-part-{token}", next(counter)
        graph[key] = (function, *inputs)
        return key

    for index in itertools.product(*(range(len(along)) for along in chunks)):
        out_box, parts = box_of(2, index), []
        for pairs in itertools.product(*(meetings[axis][k] for axis, k in enumerate(index))):
            i, j = zip(*pairs, strict=True)
            chunk_boxes = box_of(0, i), box_of(1, j)
            if piece := frame.piece(out_box, *chunk_boxes):
                task = partial(_convolve_chunks, call, piece, chunk_boxes)
                parts.append((piece.out_box, add(task, (a.name, *i), (b.name, *j))))
        while len(parts) > 1:
            groups = (
                zip(*parts[k : k + _MERGE_WIDTH], strict=True) for k in range(0, len(parts), _MERGE_WIDTH)
            )
            parts = [
                (out_box, add(partial(_merge_parts, call, out_box, list(at)), *keys)) for at, keys in groups
            ]
        graph[(name, *index)] = graph.pop(parts[0][1])

    is_exact = isinstance(method, str) and not objective.sums
    meta = empty_like_chunks([a, b], len(chunks), result_dtype(a.dtype, b.dtype, is_exact))
    result = dask.array.Array(HighLevelGraph.from_collections(name, graph, [a, b]), name, chunks, meta=meta)
    return result if rank else result[0]
