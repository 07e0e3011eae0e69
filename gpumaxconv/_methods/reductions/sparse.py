"""An operand with few real entries costs one shifted pass over the other for each."""

import math
from functools import partial

import numpy as np

from gpumaxconv._backends.protocol import Backend
from gpumaxconv._backends.tables.shifts import Entries, overlap
from gpumaxconv._core.arrays import along, to_host
from gpumaxconv._core.encoding import pair
from gpumaxconv._core.problem import Call, Problem, Result
from gpumaxconv._core.types import Array
from gpumaxconv._methods.solver import Context, Solver, is_shared

_DENSEST = 0.2


def _indices(problem: Problem, side: int, entries: Entries, values: Array, backend: Backend) -> Array:
    """The entries are tried in falling order of their index, so that the lowest is written last."""
    xp, frame, source = backend.xp, problem.frame, problem.a if side else problem.b
    indices, strides = xp.zeros(frame.shape, "int64"), np.array(frame.index_strides)
    keys = (-entries.shifts if side else entries.shifts + frame.start) @ strides
    for entry in np.argsort(-keys).tolist():
        if meeting := overlap(source.shape, frame.shape, entries.shifts[entry].tolist()):
            wins = (
                pair(source[meeting[0]], entries.weights[entry], problem.objective.plus) == values[meeting[1]]
            )
            xp.copyto(indices[meeting[1]], int(keys[entry]), where=wins)
    for axis, stride in enumerate(frame.index_strides if side else ()):
        indices += along(xp.arange(frame.shape[axis]) * stride, axis, indices.ndim)
    return indices


def _run(problem: Problem, side: int, backend: Backend) -> Result:
    xp, frame = backend.xp, problem.frame
    source, weights = (problem.a, problem.b) if side else (problem.b, problem.a)
    real = xp.flatnonzero(weights != problem.nothing)
    positions = np.transpose(np.unravel_index(to_host(real), weights.shape))
    shifts = np.ascontiguousarray(positions - frame.start)
    entries = Entries(np.array([0, len(shifts)]), shifts, to_host(weights.reshape(-1).take(real)))
    states = xp.empty((1, *frame.shape), source.dtype)
    backend.fold_sparse(source, states, entries, problem.objective.plus)
    values = states[0]
    return Result(
        values, _indices(problem, side, entries, values, backend) if problem.objective.indices else None
    )


def propose(call: Call, context: Context) -> Solver | None:
    backend, frame, itemsize, indices = (
        context.backend,
        call.frame,
        call.encoding.dtype.itemsize,
        call.objective.indices,
    )
    costs, options = backend.costs, []
    for side, (operand, source) in enumerate([(call.a, call.b), (call.b, call.a)]):
        # A short row costs a whole tile, and every row of the result is at least asked whether it meets one.
        size = min(frame.size, source.size) * (1 + 128 / min(frame.shape[-1], source.shape[-1]))
        size += frame.size * (0.15 + 40 / frame.shape[-1])
        fixed = 20 * costs.pass_call + (operand.size + frame.size) * costs.pass_entry
        entry = 2 * size * itemsize * costs.shifted_byte + indices * 3 * (
            costs.pass_call + size * costs.pass_entry
        )
        if (
            fixed + entry > context.rival.seconds
            or not is_shared(frame, side)
            or not context.is_readable(side)
        ):
            continue
        density = context.density(side)
        if density <= _DENSEST and fixed + density * operand.size * entry < 2 * context.rival.seconds:
            count = context.real_entries(side)
            options.append((fixed + count * entry, side, count))
    if not options:
        return None
    seconds, side, count = min(options)
    # `direct` skips absent weights too, which the rival's estimate has left out.
    if count and context.rival.name == "direct":
        usual = partial(backend.direct_seconds, frame, call.encoding.dtype, indices)
        if seconds > context.rival.seconds * usual(count / (call.b if side else call.a).size) / usual():
            return None
    return Solver(
        "shifted passes",
        f"{'ab'[side]} has only {count} real entries",
        seconds,
        lambda own: (
            math.prod(own.b_shape if side else own.a_shape)
            + 32 * (call.a.ndim + 2) * count
            + indices * (itemsize + 10) * own.size
        ),
        lambda problem: _run(problem, side, backend),
    )
