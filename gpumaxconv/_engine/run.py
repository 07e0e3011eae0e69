"""Run a call as planned: encode, solve, decode."""

from typing import Any

import numpy as np

from gpumaxconv._backends.protocol import Backend
from gpumaxconv._backends.selection import cpu
from gpumaxconv._core.arrays import along, namespace, on_device, to_host
from gpumaxconv._core.config import config_context, current
from gpumaxconv._core.encoding import FLOAT32, INT_MIN, nothing
from gpumaxconv._core.frame import Frame, Piece, boxes, whole
from gpumaxconv._core.machine import worker_count
from gpumaxconv._core.problem import Call, Result, internal_call, shift_indices
from gpumaxconv._core.progress import progress
from gpumaxconv._core.types import Array, Box
from gpumaxconv._engine import memory
from gpumaxconv._engine.blocks import Blocks, solve_box, without_hopeless_entries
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
    values, extra = result
    encoding, objective = call.encoding, call.objective
    if objective.indices:
        xp, no_pair = namespace(values), nothing(encoding.dtype, objective.plus)
        # Integer sums always have a pair: if they span all of int64, the least is real, and all pairs tie.
        real = encoding.dtype.kind == "i" and no_pair == INT_MIN
        fill = _first_indices(call.frame, box or whole(call.frame.shape), xp) if real else -1
        xp.copyto(extra, fill, where=values == no_pair)
    elif encoding.result_dtype == FLOAT32 != encoding.dtype and on_device(values) and not call.on_device:
        # Narrowing on the device would flush subnormal numbers.
        values, extra = to_host(values), None if extra is None else to_host(extra)
    if not objective.bounds:
        return Result(encoding.decode(values), extra)
    bounds = encoding.decode(values), encoding.decode(extra)
    return Result(*(bounds[::-1] if encoding.negated else bounds))


def _run_blocks(call: Call, backend: Backend, plan: Plan, blocks: Blocks, out: Array | None) -> Result:
    frame, objective, dtype = call.frame, call.objective, call.encoding.result_dtype
    xp = backend.xp if call.on_device else np
    extra = None
    if objective.indices or objective.bounds:
        extra = xp.empty(frame.shape, "int64" if objective.indices else dtype)
    result = Result(xp.empty(frame.shape, dtype) if out is None else out, extra)

    def solve(piece: Piece, floor: Any) -> Result:
        problem, constant = call.restricted(piece).load(backend.take), call.constant
        if floor is not None and isinstance(call.method, str):
            problem, constant = without_hopeless_entries(problem, floor), None
        part = internal_call(problem, call.method)._replace(constant=constant)
        return shift_indices(
            choose(part, backend, room=plan.room).run(problem), objective, piece.index_offset
        )

    with progress(frame.size, plan.solver.name) as advance:
        for box in boxes(frame.shape, blocks.outputs):
            block = _decode(call, solve_box(call, blocks, box, solve), box)
            if not on_device(result.values):
                block = Result(*(to_host(array) for array in block if array is not None))
            result.view(box).assign(block)
            advance(block.values.size)
            del block
    return result


def _solve(call: Call, backend: Backend, plan: Plan, out: Array | None) -> Result:
    if plan.blocks is not None:
        return _run_blocks(call, backend, plan, plan.blocks, out)
    result = _decode(call, plan.solver.run(call.load(backend.take)))
    if out is not None:
        out[...] = to_host(result.values)
    return result


def follow(call: Call, backend: Backend, plan: Plan, out: Array | None = None) -> Result:
    """The decoded result, on the back end or on the host. The host array `out`, if given, gets the values."""
    if plan.workers == worker_count():
        return _solve(call, backend, plan, out)
    with config_context(workers=plan.workers):
        return _solve(call, backend, plan, out)


def execute(call: Call, backend: Backend, out: Array | None = None) -> Result:
    """Plan the call, and `follow` that plan. A small call with no budget needs only a solver."""
    entries = call.a.size + call.b.size + call.frame.size
    is_small = entries * _MOST_ENTRY_BYTES <= memory.ALWAYS_FREE and not backend.is_remote
    if is_small and out is None and current().max_memory is None:
        return _decode(call, choose(call, backend).run(call.load(backend.take)))
    return follow(call, backend, make_plan(call, backend, into_file=out is not None), out)


def run(call: Call, out: Array | None = None) -> Result:
    """`execute` on the back end that suits the call."""
    most_pairs = TINY_PAIRS if call.constant is None else TINY_PAIRS // _CONSTANT_ADVANTAGE
    is_tiny = call.a.size * call.b.size <= most_pairs
    if is_tiny and call.method in ("auto", "direct") and out is None and not call.on_device:
        config = current()
        # Planning a tiny job would take longer than running it, and could only come to this.
        if config.backend != "cupy" and config.max_memory is None:
            backend = cpu(lambda _: 0.0)
            return _decode(call, backend.direct(call.load(backend.take)))
    call, placement = choose_place(call)
    return run_on(placement, lambda backend: execute(call, backend, out))
