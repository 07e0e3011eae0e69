"""The search from end to end: arrange the items, search them in groups, and hand the rest to `direct`."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.protocol import Backend
from gpumaxconv._backends.tables import pyramid
from gpumaxconv._backends.tables.pyramid import make_layout
from gpumaxconv._core.advice import warn
from gpumaxconv._core.frame import Frame, Piece, box_shape, boxes, shrink_to_size, whole
from gpumaxconv._core.problem import Problem, Result, blank_result, shift_indices
from gpumaxconv._core.types import Array, Box, Shape
from gpumaxconv._methods.search import listing
from gpumaxconv._methods.search.hand_over import search_regions
from gpumaxconv._methods.search.keys import keys_to_indices
from gpumaxconv._methods.search.prepare import prepare

SLOW_SECONDS = 10.0  # A longer hand-over gets a warning, if a tolerance would avoid it.
_SHORT_AXIS = 24  # Any axis this long fills a tile's lanes well enough.
_MOST_ITEMS = 1 << 12  # In a group.
_NEARLY_ALL = 0.85  # Of the pairs. If so many are handed over, one call of `direct` takes them all.
_SMALL_TABLES_BYTES = 1 << 15  # The probes' places. The engine's own allowance covers the other small tables.
_TILE_BYTES = 64  # In the lists of tiles, their steps and their ceilings.
_CELL_SCRATCH_BYTES = 32  # Per entry of the cell that a thread is sorting.
_ENTRIES_PER_SORTER = 4096  # Fewer are taken to keep no further thread busy.


class _Arrangement(NamedTuple):
    """The order in which the search takes a frame's axes. The items' come first."""

    order: Shape
    batch: Shape
    item: Frame
    phases: int  # How many of the item's leading axes are phases.

    @property
    def weights_are_b(self) -> bool:
        return math.prod(self.item.b_shape) <= math.prod(self.item.a_shape)

    def group_shape(self, backend: Backend) -> Shape:
        entries = math.prod(self.item.a_shape) + math.prod(self.item.b_shape)
        return shrink_to_size(self.batch, min(backend.search_entries // entries, _MOST_ITEMS))


@lru_cache(maxsize=64)
def _arrange(frame: Frame, phase_axes: Shape) -> _Arrangement:
    """An item has the convolved axes longer than 1: phases first, and last one that can fill lanes."""
    long = [axis for axis in frame.convolved_axes if max(frame.a_shape[axis], frame.b_shape[axis]) > 1]
    phases = [axis for axis in long if axis in phase_axes]
    axes = [axis for axis in long if axis not in phase_axes]
    if not axes:
        axes = [axis for axis in frame.convolved_axes if axis not in phase_axes][-1:]

    def useful_length(axis: int) -> int:
        return min(frame.a_shape[axis], frame.b_shape[axis], frame.shape[axis], _SHORT_AXIS)

    last = max(reversed(axes), key=useful_length)
    searched = [*phases, *(axis for axis in axes if axis != last), last]
    others = [axis for axis in range(len(frame.shape)) if axis not in searched]
    batch = tuple(frame.shape[axis] for axis in others)
    return _Arrangement((*others, *searched), batch, frame.along(searched), len(phases))


@lru_cache(maxsize=64)
def _trimmed(frame: Frame) -> Piece:
    """Without the entries that reach no output."""
    piece = frame.piece(whole(frame.shape))
    assert piece is not None
    return piece


def _listing_bytes(
    arranged: _Arrangement, shapes: list[Shape], itemsize: int, indices: bool
) -> tuple[int, int]:
    """Per item, and per thread."""
    cell = listing.cell_shape(shapes[0], shapes[1], arranged.phases)
    weights, signal = (math.prod(cell) * math.prod(listing.cell_counts(shape, cell)) for shape in shapes)
    key_bytes = 8 if indices else 0
    total = (weights + signal) * (8 + itemsize + 4) + weights * key_bytes  # Scores, values, spots and keys.
    reached = listing.reached_frame(arranged.item, cell)
    if reached.shape != arranged.item.shape:
        total += reached.size * (itemsize + key_bytes)
    return total, _CELL_SCRATCH_BYTES * math.prod(cell)


def working_bytes(frame: Frame, dtype: Any, indices: bool, backend: Backend, phase_axes: Shape = ()) -> int:
    arranged, itemsize = _arrange(frame, phase_axes), dtype.itemsize
    item, items = arranged.item, math.prod(arranged.group_shape(backend))
    shapes = sorted([item.b_shape, item.a_shape], key=math.prod)
    tile = pyramid.tile_shape(shapes[0], item.shape, pyramid.FAN_OUT, arranged.phases)
    entries = pyramid.most_entries(shapes[0], shapes[1], tile)
    nodes = 2 * entries // max(math.prod(tile) - 1, 1) + pyramid.SLOTS
    tables = (entries + nodes) * (itemsize + 8) + nodes * 8 * len(tile)
    stages = [(8 + 1) * entries * items]  # The check of a common step.
    if math.prod(shapes[0]) >= listing.LEAST_WEIGHTS:
        per_item, per_thread = _listing_bytes(arranged, shapes, itemsize, indices)
        threads = min(backend.threads(), 1 + entries * items // _ENTRIES_PER_SORTER)
        stages.append(per_item * items + per_thread * threads)
    tiles = math.prod(listing.cell_counts(item.shape, tile))
    searching = items * (tables + _TILE_BYTES * tiles) + max(stages)
    result = (itemsize + (8 if indices else 0)) * frame.size
    operands = itemsize * (math.prod(item.a_shape) + math.prod(item.b_shape))
    handing_over = backend.direct_bytes(frame, dtype, indices) + operands + result
    is_transposed = arranged.order != tuple(range(len(frame.shape)))
    return max(searching, handing_over) + (result if is_transposed else 0) + _SMALL_TABLES_BYTES


def _warn_if_slow(problem: Problem, share: float, backend: Backend) -> None:
    dtype, objective = problem.a.dtype, problem.objective
    seconds = share * backend.direct_seconds(problem.frame, dtype, objective.indices)
    if seconds > SLOW_SECONDS and not (objective.rtol or objective.atol):
        rtol = 1e-12 if dtype.itemsize == 8 else 1e-5
        warn(
            f"most pairs cannot be ruled out, so this exact result may take {seconds:.0f} s; if they "
            f"differ only by rounding, as under a shared slope, maxconvolve with rtol={rtol:g} is fast",
            RuntimeWarning,
        )


def _pieces_left(frame: Frame, arranged: _Arrangement, regions: dict[int, list[Box]]) -> list[Piece]:
    """From each item's boxes of outputs, in the search's order of axes."""
    back = np.argsort(arranged.order).tolist()
    pieces = []
    for number, item_boxes in regions.items():
        position = [slice(int(i), int(i) + 1) for i in np.unravel_index(number, arranged.batch)]
        is_nearly_all = (
            sum(math.prod(box_shape(box)) for box in item_boxes) > _NEARLY_ALL * arranged.item.size
        )
        for box in [whole(arranged.item.shape)] if is_nearly_all else item_boxes:
            parts = [*position, *box]
            if piece := frame.piece(tuple(parts[axis] for axis in back)):
                pieces.append(piece)
    return pieces


def _hand_over(problem: Problem, result: Result, pieces: list[Piece], backend: Backend) -> Result:
    share = sum(piece.frame.pairs for piece in pieces) / problem.frame.pairs
    _warn_if_slow(problem, share, backend)
    if share > _NEARLY_ALL:
        return backend.direct(problem)
    for piece in pieces:
        part = backend.direct(problem.restricted(piece))
        result.view(piece.out_box).assign(shift_indices(part, problem.objective, piece.index_offset))
    return result


def _of_group(operand: Array, group: Box) -> Array:
    """An axis of length 1 is shared by all the items along it."""
    batch_axes = zip(group, operand.shape, strict=False)
    return operand[tuple(part if length > 1 else slice(None) for part, length in batch_axes)]


def pruned(problem: Problem, backend: Backend, may_hand_over: bool, phase_axes: Shape = ()) -> Result:
    """Search each batch item. Neighbours along `phase_axes` are unlike, and are kept apart."""
    xp, objective = backend.xp, problem.objective
    trimmed = _trimmed(problem.frame)
    arranged = _arrange(trimmed.frame, phase_axes)
    layout = make_layout(arranged.item, arranged.weights_are_b, pyramid.FAN_OUT, arranged.phases)
    a = problem.a[trimmed.a_box].transpose(arranged.order)
    b = problem.b[trimmed.b_box].transpose(arranged.order)
    weights, signal = (b, a) if arranged.weights_are_b else (a, b)
    result = blank_result(xp, (math.prod(arranged.batch), *arranged.item.shape), a.dtype, objective)

    regions: dict[int, list[Box]] = {}
    first = 0
    for group in boxes(arranged.batch, arranged.group_shape(backend)):
        batch = box_shape(group)
        group_result = result.view((slice(first, first + math.prod(batch)),))
        operands = _of_group(weights, group), _of_group(signal, group)
        search = prepare(operands, batch, layout, objective, group_result, backend)
        for item, box in search_regions(search, backend, may_hand_over and objective.may_wait):
            regions.setdefault(first + item, []).append(box)
        del search
        first += math.prod(batch)

    if objective.indices:
        keys_to_indices(result.indices, layout.axes, trimmed.index_offset, xp)
    shape = (*arranged.batch, *arranged.item.shape)
    back = np.argsort(arranged.order).tolist()
    result = result.map(lambda array: xp.ascontiguousarray(array.reshape(shape).transpose(back)))
    if not regions:
        return result
    return _hand_over(problem, result, _pieces_left(problem.frame, arranged, regions), backend)
