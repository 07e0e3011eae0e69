"""Run a call as planned: encode, solve, decode."""

from typing import Any

import numpy as np

from gpumaxconv._backends.protocol import Backend
from gpumaxconv._backends.selection import cpu
from gpumaxconv._core.arrays import along, namespace, to_host
from gpumaxconv._core.config import current
from gpumaxconv._core.encoding import FLOAT32, INT_MIN, nothing
from gpumaxconv._core.frame import Frame, Piece, whole
from gpumaxconv._core.problem import Call, Result, internal_call, shift_indices
from gpumaxconv._core.types import Array, Box
from gpumaxconv._engine import memory
from gpumaxconv._engine.blocks import MAXIMUM, SUM, Blocks, solve_box, without_hopeless_entries
from gpumaxconv._engine.executor import fill_blocks
from gpumaxconv._engine.fitting import on_threads
from gpumaxconv._engine.placement import run_on
from gpumaxconv._engine.planner import Plan, choose_place, make_plan
from gpumaxconv._methods.choose import choose

TINY_PAIRS = 1 << 22  # Up to this many, only a constant operand can beat `direct`.
_CONSTANT_ADVANTAGE = 16  # Not even that can, with this many times fewer.
_MOST_ENTRY_BYTES = 1 << 11  # No solver needs more per entry of the operands and the result.


def _first_indices(frame: Frame, box: Box, xp: Any) -> Array:
    """The lowest index in `a` that reaches each output."""
    total = 0
    for axis, part in enumerate(box):
        totals = xp.arange(part.start, part.stop) + frame.start[axis]
        first = xp.maximum(totals - (frame.b_shape[axis] - 1), 0)
        total = total + along(first * frame.index_strides[axis], axis, len(box))
    return total


def _decode(call: Call, result: Result, box: Box | None = None) -> Result:
    encoding, objective = call.encoding, call.objective
    if objective.indices and not call.is_dense:
        xp, no_pair = namespace(result.values), nothing(encoding.dtype, objective.plus)
        # Integer sums always have a pair: if they span all of int64, the least is one, and all pairs tie.
        least_is_a_pair = encoding.dtype.kind == "i" and no_pair == INT_MIN
        fill = _first_indices(call.frame, box or whole(call.frame.shape), xp) if least_is_a_pair else -1
        xp.copyto(result.indices, fill, where=result.values == no_pair)
    if encoding.result_dtype == FLOAT32 and encoding.dtype != FLOAT32 and call.xp is np:
        result = result.map(to_host)  # Narrowing on a device would flush subnormal numbers.
    values = encoding.decode(result.values)
    if not objective.bounds:
        return Result(values, result.indices)
    other = encoding.decode(result.upper)
    return Result(other, upper=values) if encoding.negated else Result(values, upper=other)


def _run_blocks(call: Call, backend: Backend, plan: Plan, blocks: Blocks, out: Array | None) -> Result:
    frame, objective, dtype = call.frame, call.objective, call.encoding.result_dtype
    result = Result(
        call.xp.empty(frame.shape, dtype) if out is None else out,
        call.xp.empty(frame.shape, "int64") if objective.indices else None,
        call.xp.empty(frame.shape, dtype) if objective.bounds else None,
    )

    def solve(piece: Piece, floor: Any) -> Result:
        problem, constant = call.restricted(piece).load(backend.take), call.constant
        if floor is not None and isinstance(call.method, str):
            problem, constant = without_hopeless_entries(problem, floor), None
        part = internal_call(problem, call.budget, call.method)._replace(constant=constant)
        solver = choose(part, backend, room=plan.room)
        return shift_indices(solver.run(problem), objective, piece.index_offset)

    def evaluate(box: Box) -> list[Array]:
        combination = SUM if objective.sums else MAXIMUM
        return _decode(call, solve_box(call, blocks, box, solve, combination), box).arrays

    fill_blocks(plan.solver.name, whole(frame.shape), blocks.outputs, evaluate, result.arrays)
    return result


def follow(call: Call, backend: Backend, plan: Plan, out: Array | None = None) -> Result:
    """The decoded result, on the back end or on the host. The host array `out`, if given, gets the values."""
    with on_threads(plan.threads, backend):
        if plan.blocks is not None:
            return _run_blocks(call, backend, plan, plan.blocks, out)
        result = _decode(call, plan.solver.run(call.load(backend.take)))
    if out is not None:
        out[...] = to_host(result.values)
    return result


def execute(call: Call, backend: Backend, out: Array | None = None) -> Result:
    """Plan the call, and `follow` that plan. A small call with no budget needs only a solver."""
    entries = call.a.size + call.b.size + call.frame.size
    if entries * _MOST_ENTRY_BYTES <= memory.ALWAYS_FREE and out is None and call.budget.limit is None:
        return _decode(call, choose(call, backend).run(call.load(backend.take)))
    return follow(call, backend, make_plan(call, backend, into_file=out is not None), out)


def run(call: Call, out: Array | None = None) -> Result:
    """`execute` on the back end that suits the call."""
    most_pairs = TINY_PAIRS if call.constant is None else TINY_PAIRS // _CONSTANT_ADVANTAGE
    is_tiny = call.a.size * call.b.size <= most_pairs and not call.objective.sums
    is_unconstrained = call.budget.limit is None and call.xp is np and current().backend != "cupy"
    # Planning a tiny job would take longer than running it, and could only come to this.
    if is_tiny and is_unconstrained and call.method in ("auto", "direct") and out is None:
        backend = cpu(lambda _: 0.0)
        return _decode(call, backend.direct(call.load(backend.take)))
    call, placement = choose_place(call)
    return run_on(placement, lambda backend: execute(call, backend, out))
