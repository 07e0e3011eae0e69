"""Two sparse operands cost the product of their real entries: a sweep that lets every pair through."""

import math

import numpy as np

from gpumaxconv._backends.cells import Cells, Sweep, footprint_shape
from gpumaxconv._backends.protocol import Backend
from gpumaxconv._backends.tiling import as_table, axis_rows
from gpumaxconv._core.arrays import to_host
from gpumaxconv._core.frame import Frame, contiguous_strides
from gpumaxconv._core.machine import worker_count
from gpumaxconv._core.problem import Call, Problem, Result, blank_result
from gpumaxconv._core.types import Array, Shape
from gpumaxconv._methods.search.keys import keys_to_indices
from gpumaxconv._methods.search.sweep import cell_grid, cell_numbers, cell_shape, diagonal_grid, in_window
from gpumaxconv._methods.solver import Context, Solver

_DENSEST = 0.1
_PAIR_BYTES = 100  # Scattering a pair takes as long as reading this many shifted bytes.


def _cells(operand: Array, nothing: Array, cell: Shape, diagonals: Shape, backend: Backend) -> Cells:
    """Each lists only its real entries, and they all score 0."""
    real = backend.xp.flatnonzero(operand != nothing)
    values, grid = to_host(operand.reshape(-1).take(real)), cell_grid(operand.shape, cell)
    places, within = np.divmod(np.transpose(np.unravel_index(to_host(real), operand.shape)), cell)
    owners = places @ np.array(contiguous_strides(grid))
    order, filled = np.argsort(owners, kind="stable"), np.bincount(owners, minlength=math.prod(grid))
    listed = np.arange(max(filled.max(), 1)) < filled[:, None]
    columns = [np.zeros(listed.shape, dtype) for dtype in (np.float64, values.dtype, np.int32)]
    columns[1][listed], columns[2][listed] = (
        values[order],
        within[order] @ np.array(contiguous_strides(footprint_shape(cell))),
    )
    return Cells._make(map(backend.take, [*columns, filled, cell_numbers(grid, diagonals)]))


def _run(problem: Problem, backend: Backend) -> Result:
    xp, (a, b, frame, objective) = backend.xp, problem
    axes, cell = as_table(axis_rows(frame, weights_are_b=True)), _cell(frame)
    diagonals = diagonal_grid([b.shape, a.shape], cell)
    weights, signal = (_cells(operand, problem.nothing, cell, diagonals, backend) for operand in (b, a))
    sweep = Sweep(weights, signal, axes, cell, diagonals, objective.plus, problem.nothing)
    result = blank_result(xp, frame.shape, a.dtype, objective)
    backend.scatter_pairs(sweep, xp.asarray(np.where(in_window(sweep).reshape(-1), -1.0, np.inf)), result)
    if objective.indices:
        keys_to_indices(result.extra, axes, xp)
    return result


def _cell(frame: Frame) -> Shape:
    smaller, larger = sorted([frame.a_shape, frame.b_shape], key=math.prod)
    return cell_shape(smaller, larger, 0)


def propose(call: Call, context: Context) -> Solver | None:
    frame, costs, indices = call.frame, context.backend.costs, call.objective.indices
    fixed = 80 * costs.pass_call + (call.a.size + call.b.size + 3 * frame.size) * costs.pass_entry
    if frame.items > 1 or fixed > context.rival.seconds or not context.can_sweep:
        return None
    if not all(context.is_readable(side) and context.density(side) <= _DENSEST for side in (0, 1)):
        return None
    # Every diagonal clears and merges its footprint, row by row.
    cell = _cell(frame)
    fixed += 0.7 * frame.size * 2 ** sum(side > 1 for side in cell) * (1 + 20 / cell[-1]) * costs.pass_entry
    counts = [context.real_entries(side) for side in (0, 1)]
    share = min(1.0, 2 * frame.pairs / (call.a.size * call.b.size))
    seconds = fixed + (
        20 * sum(counts) * costs.pass_entry + share * math.prod(counts) * _PAIR_BYTES * costs.shifted_byte
    ) * (1 + indices)

    def working_bytes(own: Frame) -> int:
        cell, sizes = _cell(own), (math.prod(own.a_shape), math.prod(own.b_shape))
        # Every cell has room for as many entries as the fullest.
        listed = sum(
            math.prod(cell_grid(shape, cell)) * min(math.prod(cell), count)
            for shape, count in zip(own[:2], counts, strict=True)
        )
        footprints = min(worker_count(), 16) * 16 * math.prod(footprint_shape(cell))
        return max(sizes) + 21 * listed + 32 * (len(cell) + 2) * max(counts) + footprints

    reason = f"a and b have only {counts[0]} and {counts[1]} real entries"
    return Solver(
        "real pairs", reason, seconds, working_bytes, lambda problem: _run(problem, context.backend)
    )
