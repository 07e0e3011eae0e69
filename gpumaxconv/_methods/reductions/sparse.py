"""An operand with few present entries costs one shifted pass over the other for each.

`side` names the sparse operand, whose entries are the weights: 0 for `a`, 1 for `b`. The other is the source.
"""

import math

import numpy as np

from gpumaxconv._backends.protocol import Backend
from gpumaxconv._backends.tables.shifts import Entries, overlap
from gpumaxconv._core.arrays import along, to_host
from gpumaxconv._core.encoding import pair
from gpumaxconv._core.frame import Frame
from gpumaxconv._core.problem import Call, Problem, Result
from gpumaxconv._core.types import Array
from gpumaxconv._methods.solver import Context, Solver, is_shared

_DENSEST = 0.2  # The greatest share of present entries that counts as sparse.
_SAMPLING_SLACK = 2  # A sampled density is rough, so entries are counted if it comes this close to winning.
_CALL_PASSES = 20  # Setting up takes as long as starting this many passes.
_INDEX_PASSES = 3  # Per entry, `_indices` pairs, compares and copies.
# In outputs: a short row costs a whole tile, and each row of the result is at least asked if it meets one.
_TILE_OUTPUTS = 128
_ASKING_PER_OUTPUT = 0.15
_ASKING_PER_ROW = 40
_AXIS_BYTES = 32  # Per present entry and axis, while its position is taken apart.
_INDEX_SCRATCH_BYTES = 10  # Per output, beside the pairs that `_indices` compares.


def _indices(problem: Problem, side: int, entries: Entries, values: Array, backend: Backend) -> Array:
    """The entries are tried in falling order of their index, so that the lowest is written last."""
    xp, frame = backend.xp, problem.frame
    source = problem.a if side else problem.b
    indices = xp.zeros(frame.shape, "int64")
    # A pair's position in `a` is the entry's own, or if the entry is in `b`, the output's less the shift.
    positions = -entries.shifts if side else entries.shifts + frame.start
    keys = positions @ np.array(frame.index_strides)
    for entry in np.argsort(-keys).tolist():
        meeting = overlap(source.shape, frame.shape, entries.shifts[entry].tolist())
        if meeting is None:
            continue
        source_box, out_box = meeting
        wins = pair(source[source_box], entries.weights[entry], problem.objective.plus) == values[out_box]
        xp.copyto(indices[out_box], int(keys[entry]), where=wins)
    if side:
        for axis, stride in enumerate(frame.index_strides):
            indices += along(xp.arange(frame.shape[axis]) * stride, axis, indices.ndim)
    return indices


def _run(problem: Problem, side: int, backend: Backend) -> Result:
    xp, frame = backend.xp, problem.frame
    source, weights = (problem.a, problem.b) if side else (problem.b, problem.a)
    present = xp.flatnonzero(weights != problem.nothing)
    positions = np.transpose(np.unravel_index(to_host(present), weights.shape))
    shifts = np.ascontiguousarray(positions - frame.start)
    entries = Entries(np.array([0, len(shifts)]), shifts, to_host(weights.reshape(-1).take(present)))
    states = xp.empty((1, *frame.shape), source.dtype)
    backend.fold_sparse(source, states, entries, problem.objective.plus)
    values = states[0]
    if not problem.objective.indices:
        return Result(values)
    return Result(values, _indices(problem, side, entries, values, backend))


def _entry_seconds(call: Call, source: Array, backend: Backend) -> float:
    """Of the pass for one present entry."""
    frame, costs = call.frame, backend.costs
    row = min(frame.shape[-1], source.shape[-1])
    outputs = min(frame.size, source.size) * (1 + _TILE_OUTPUTS / row)
    outputs += frame.size * (_ASKING_PER_OUTPUT + _ASKING_PER_ROW / frame.shape[-1])
    seconds = 2 * outputs * call.encoding.dtype.itemsize * costs.shifted_byte
    if call.objective.indices:
        seconds += _INDEX_PASSES * (costs.pass_call + outputs * costs.pass_entry)
    return seconds


def propose(call: Call, context: Context) -> Solver | None:
    backend, frame, rival = context.backend, call.frame, context.rival
    costs = backend.costs
    options = []
    for side, operand, source in (0, call.a, call.b), (1, call.b, call.a):
        fixed = _CALL_PASSES * costs.pass_call + (operand.size + frame.size) * costs.pass_entry
        per_entry = _entry_seconds(call, source, backend)
        if fixed + per_entry > rival.seconds or not is_shared(frame, side) or not context.is_readable(side):
            continue
        density = context.density(side)
        rough_seconds = fixed + density * operand.size * per_entry
        if density <= _DENSEST and rough_seconds < _SAMPLING_SLACK * rival.seconds:
            count = context.present_entries(side)
            options.append((fixed + count * per_entry, side, count))
    if not options:
        return None
    seconds, side, count = min(options)

    def working_bytes(block: Frame) -> int:
        present_mask = math.prod(block.b_shape if side else block.a_shape)
        total = present_mask + _AXIS_BYTES * (call.a.ndim + 2) * count
        if call.objective.indices:
            total += (call.encoding.dtype.itemsize + _INDEX_SCRATCH_BYTES) * block.size
        return total

    reason = f"{'ab'[side]} has only {count} present entries"
    return Solver(
        "shifted passes", reason, seconds, working_bytes, lambda p: _run(p, side, backend), "sparse"
    )
