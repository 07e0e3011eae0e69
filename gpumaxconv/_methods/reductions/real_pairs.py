"""Two sparse operands cost the product of their real entries: a sweep that lets every pair through."""

import math

import numpy as np

from gpumaxconv._backends.protocol import Backend
from gpumaxconv._backends.tables.cells import CellGrid, Cells, Sweep
from gpumaxconv._backends.tables.tiling import as_table, axis_rows
from gpumaxconv._core.arrays import to_host
from gpumaxconv._core.frame import Frame
from gpumaxconv._core.problem import Call, Problem, Result, blank_result
from gpumaxconv._core.types import Array, Shape
from gpumaxconv._methods.search import sweep
from gpumaxconv._methods.search.keys import keys_to_indices
from gpumaxconv._methods.solver import Context, Solver

_DENSEST = 0.1
_CALL_PASSES = 20
_ENTRY_PASSES = 20  # Listing a real entry takes as long as this many entries of a pass.
_PAIR_BYTES = 80  # Scattering a pair takes as long as reading this many shifted bytes.
_LISTED_BYTES = 29  # An entry's score, value, spot, key and mask.
_AXIS_BYTES = 32  # Per real entry and axis, while its position is taken apart.


def _cells(operand: Array, nothing: Array, grid: CellGrid, with_keys: bool, backend: Backend) -> Cells:
    """Each lists only its real entries, and they all score 0."""
    real = backend.xp.flatnonzero(operand != nothing)
    values = to_host(operand.reshape(-1).take(real))
    positions = np.transpose(np.unravel_index(to_host(real), operand.shape))
    places, within = np.divmod(positions, grid.axes["side"])
    owners = np.ravel_multi_index(tuple(places.T), tuple(grid.axes["cells"]))
    order = np.argsort(owners, kind="stable")
    filled = np.bincount(owners, minlength=len(grid.diagonals))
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
    return sweep.cell_shape(smaller, larger, 0)


def _run(problem: Problem, backend: Backend) -> Result:
    xp = backend.xp
    a, b, frame, objective = problem
    cut = sweep.make_cut(frame, True, _cell(frame))
    weights = _cells(b, problem.nothing, cut.weights, objective.indices, backend)
    signal = _cells(a, problem.nothing, cut.signal, False, backend)
    result = blank_result(xp, (1, *frame.shape), a.dtype, objective)
    thresholds = xp.asarray(np.where(cut.in_window, -np.inf, np.inf).reshape(1, -1))
    sweep.scatter(Sweep(cut, weights, signal, objective.plus), thresholds, frame, objective, result, backend)
    if objective.indices:
        keys_to_indices(result.extra, as_table(axis_rows(frame, weights_are_b=True)), 0, xp)
    return Result(*(array[0] for array in result if array is not None))


def propose(call: Call, context: Context) -> Solver | None:
    frame, costs = call.frame, context.backend.costs
    fixed = _CALL_PASSES * costs.pass_call + (call.a.size + call.b.size + frame.size) * costs.pass_entry
    if frame.items > 1 or fixed > context.rival.seconds or not context.can_sweep:
        return None
    if not all(context.is_readable(side) and context.density(side) <= _DENSEST for side in (0, 1)):
        return None
    if sweep.reached_frame(frame, _cell(frame)).size >= sweep.MOST_OUTPUTS:
        return None
    counts = [context.real_entries(side) for side in (0, 1)]
    share_in_window = min(1.0, 2 * frame.pairs / (call.a.size * call.b.size))
    listing = _ENTRY_PASSES * sum(counts) * costs.pass_entry
    scattering = share_in_window * math.prod(counts) * _PAIR_BYTES * costs.shifted_byte
    arrays = 2 if call.objective.indices else 1

    def working_bytes(own: Frame) -> int:
        cell, shapes = _cell(own), (own.a_shape, own.b_shape)
        # Every cell has room for as many entries as the fullest.
        listed = sum(
            math.prod(sweep.cell_counts(shape, cell)) * min(math.prod(cell), count)
            for shape, count in zip(shapes, counts, strict=True)
        )
        reached = sweep.reached_frame(own, cell)
        grown_result = 0 if reached.shape == own.shape else 8 * arrays * reached.size
        positions = _AXIS_BYTES * (len(cell) + 2) * max(counts)
        return max(map(math.prod, shapes)) + _LISTED_BYTES * listed + positions + grown_result

    reason = f"a and b have only {counts[0]} and {counts[1]} real entries"
    seconds = fixed + arrays * (listing + scattering)
    return Solver(
        "real pairs", reason, seconds, working_bytes, lambda problem: _run(problem, context.backend)
    )
