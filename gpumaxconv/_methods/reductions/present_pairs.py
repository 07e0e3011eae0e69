"""Two sparse operands cost the product of their present entries: a listing that lets every pair through."""

import math

import numpy as np

from gpumaxconv._backends.protocol import Backend
from gpumaxconv._backends.tables.cells import CellGrid, Cells, Listing
from gpumaxconv._backends.tables.tiling import as_table, axis_rows
from gpumaxconv._core.arrays import to_host
from gpumaxconv._core.frame import Frame
from gpumaxconv._core.problem import Call, Problem, Result, blank_result
from gpumaxconv._core.types import Array, Shape
from gpumaxconv._methods.search import listing
from gpumaxconv._methods.search.keys import keys_to_indices
from gpumaxconv._methods.solver import Context, Solver

_DENSEST = 0.1
_CALL_PASSES = 50  # Setting up takes as long as starting this many passes.
_ENTRY_PASSES = 20  # Listing a present entry takes as long as this many entries of a pass.
_PAIR_BYTES = 80  # Scattering a pair takes as long as reading this many shifted bytes.
_LISTED_BYTES = 29  # An entry's score, value, spot, key and mask.
_AXIS_BYTES = 32  # Per present entry and axis, while its position is taken apart.


def _cells(operand: Array, nothing: Array, grid: CellGrid, with_keys: bool, backend: Backend) -> Cells:
    """Of [item, *shape]. Each lists only its present entries, and they all score 0."""
    present = backend.xp.flatnonzero(operand != nothing)
    values = to_host(operand.reshape(-1).take(present))
    items, *coordinates = np.unravel_index(to_host(present), operand.shape)
    positions = np.transpose(coordinates)
    places, within = np.divmod(positions, grid.axes["side"])
    owners = np.ravel_multi_index((items, *places.T), (len(operand), *grid.axes["cells"]))
    order = np.argsort(owners, kind="stable")
    filled = np.bincount(owners, minlength=len(operand) * len(grid.diagonals))
    room = max(filled.max(), 1)
    is_listed = np.arange(room) < filled[:, None]

    def listed(column: Array) -> Array:
        table = np.zeros(is_listed.shape, column.dtype)
        table[is_listed] = column[order]
        return table

    spots = (within @ grid.axes["out_stride"]).astype(np.int32)
    keys = np.empty((0, 0), np.int64)
    if with_keys:
        keys = listed(grid.first_key + positions @ grid.axes["key_stride"])
    scores = np.zeros(is_listed.shape)
    fields = scores, listed(values), listed(spots), keys, filled
    return Cells._make(map(backend.take, fields))


def _cell(frame: Frame) -> Shape:
    smaller, larger = sorted([frame.a_shape, frame.b_shape], key=math.prod)
    return listing.cell_shape(smaller, larger, 0)


def _run(problem: Problem, backend: Backend) -> Result:
    xp, frame, objective = backend.xp, problem.frame, problem.objective
    item, batch_axes = frame.item, [axis for axis, batch in enumerate(frame.batch) if batch]
    order, batch = [*batch_axes, *frame.convolved_axes], [frame.shape[axis] for axis in batch_axes]

    def by_item(operand: Array, shape: Shape) -> Array:
        ordered = operand.transpose(order)
        if ordered.size < frame.items * math.prod(shape):
            ordered = xp.broadcast_to(ordered, (*batch, *shape))
        return ordered.reshape(-1, *shape)

    cut = listing.make_cut(item, True, _cell(item))
    a, b = by_item(problem.a, item.a_shape), by_item(problem.b, item.b_shape)
    weights = _cells(b, problem.nothing, cut.weights, objective.indices, backend)
    signal = _cells(a, problem.nothing, cut.signal, False, backend)
    result = blank_result(xp, (frame.items, *item.shape), problem.a.dtype, objective)
    every_pair = np.where(cut.in_window, -np.inf, np.inf).reshape(1, -1)
    thresholds = xp.asarray(every_pair.repeat(frame.items, axis=0))
    listing.scatter(
        Listing(cut, weights, signal, objective.plus), thresholds, item, objective, result, backend
    )
    if objective.indices:
        keys_to_indices(result.indices, as_table(axis_rows(item, weights_are_b=True)), 0, xp)
    back = [order.index(axis) for axis in range(len(order))]
    return result.map(lambda array: xp.ascontiguousarray(array.reshape(*batch, *item.shape).transpose(back)))


def _working_bytes(frame: Frame, counts: list[int], itemsize: int, indices: bool) -> int:
    """`counts` are the present entries of all the items, of which any one may hold most."""
    item, cell = frame.item, _cell(frame.item)
    total = 0
    for shape, count in zip((item.a_shape, item.b_shape), counts, strict=True):
        # Every cell has room for as many entries as the fullest.
        listed = math.prod(listing.cell_counts(shape, cell)) * min(math.prod(cell), count)
        total += frame.items * listed * _LISTED_BYTES
    entries = frame.items * max(math.prod(item.a_shape), math.prod(item.b_shape))
    total += entries + _AXIS_BYTES * (len(cell) + 2) * min(max(counts), entries)  # A mask, and positions.
    output_bytes = itemsize + 8 if indices else itemsize
    reached = listing.reached_frame(item, cell)
    if reached.shape != item.shape:
        total += frame.items * reached.size * output_bytes
    if frame.items > 1:  # An operand and the result may be copied into another order.
        total += entries * itemsize + frame.size * output_bytes
    return total


def propose(call: Call, context: Context) -> Solver | None:
    backend = context.backend
    frame, item, costs = call.frame, call.frame.item, backend.costs
    sizes = [frame.items * math.prod(shape) for shape in (item.a_shape, item.b_shape)]
    fixed = _CALL_PASSES * costs.pass_call + (sum(sizes) + frame.size) * costs.pass_entry
    if fixed > context.rival.seconds or not context.can_list:
        return None
    if not all(context.is_readable(side) and context.density(side) <= _DENSEST for side in (0, 1)):
        return None
    if listing.reached_frame(item, _cell(item)).size >= listing.MOST_OUTPUTS:
        return None
    a_counts, b_counts = np.broadcast_arrays(*(context.present_entries_by_item(side) for side in (0, 1)))
    counts = [int(a_counts.sum()), int(b_counts.sum())]
    share_in_window = min(1.0, 2 * item.pairs / (math.prod(item.a_shape) * math.prod(item.b_shape)))
    pairs = share_in_window * float(np.vdot(a_counts, b_counts))
    sorting = _ENTRY_PASSES * sum(counts) * costs.pass_entry
    arrays = 2 if call.objective.indices else 1
    seconds = fixed + arrays * (sorting + pairs * _PAIR_BYTES * costs.shifted_byte)
    return Solver(
        "real pairs",  # Released, as the `method` of `explain`.
        f"a and b have only {counts[0]} and {counts[1]} present entries",
        seconds,
        lambda block: _working_bytes(block, counts, call.encoding.dtype.itemsize, call.objective.indices),
        lambda problem: _run(problem, backend),
        "listing",
    )
