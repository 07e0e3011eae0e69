"""Where a call runs, with which solver, on how many threads and in what blocks."""

import math
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from gpumaxconv._backends import selection
from gpumaxconv._backends.protocol import Backend
from gpumaxconv._core.arrays import on_device
from gpumaxconv._core.config import config_context
from gpumaxconv._core.encoding import FLOAT32, FLOAT64
from gpumaxconv._core.frame import Frame
from gpumaxconv._core.machine import worker_count
from gpumaxconv._core.problem import Call, result_bytes
from gpumaxconv._core.stored import Stored
from gpumaxconv._engine.blocks import Blocks, choose_blocks
from gpumaxconv._engine.memory import budget
from gpumaxconv._engine.placement import Placement, place
from gpumaxconv._engine.subnormals import may_be_subnormal
from gpumaxconv._methods.choose import choose, direct
from gpumaxconv._methods.solver import Solver

# Python's own objects, NumPy's buffers and the samples that choose a solver. A tiny budget cannot cover them.
_OVERHEAD_BYTES, _THREAD_BYTES = 1 << 18, 1 << 13


class Plan(NamedTuple):
    solver: Solver
    memory: int
    workers: int
    blocks: Blocks | None = None
    room: float = math.inf  # For the solver of each block.


def transfer_bytes(call: Call) -> int:
    return (
        call.a.size + call.b.size + call.frame.size * (1 + call.objective.indices)
    ) * call.encoding.dtype.itemsize


def choose_place(call: Call) -> tuple[Call, Placement]:
    """The call comes back widened if a GPU would flush its subnormal float32 numbers to zero."""

    def seconds(backend: Backend) -> float:
        solver = choose(call, backend, may_sample=False)
        return math.inf if call.method == "pruned" != solver.name else solver.seconds

    placement = place(call.on_device, seconds, transfer_bytes(call))
    if placement.backend.xp is np or call.on_device or call.encoding.result_dtype != FLOAT32:
        return call, placement
    if call.encoding.dtype != FLOAT32 or not may_be_subnormal([call.a, call.b], call.objective.plus):
        return call, placement
    if call.objective.indices:  # Ties are those of the rounded pairs, which float64 would tell apart.
        return call, Placement(selection.cpu(), "a GPU would flush subnormal numbers to zero")
    return call._replace(encoding=call.encoding._replace(dtype=FLOAT64)), placement


def _copies_bytes(call: Call, frame: Frame, remote: bool, is_block: bool) -> int:
    """Of the operands, as they are read and encoded, and of the result, as it is decoded."""
    encoding, total = call.encoding, 0
    for operand, shape in (call.a, frame.a_shape), (call.b, frame.b_shape):
        size, stored = math.prod(shape), isinstance(operand, Stored)
        in_order = stored or (operand.flags.c_contiguous and getattr(operand.flags, "aligned", True))
        moved = stored or on_device(operand) != remote
        total += moved * size * max(operand.itemsize, remote * encoding.dtype.itemsize)
        if (
            is_block
            or encoding.negated
            or any(encoding.shifts)
            or not in_order
            or operand.dtype != encoding.dtype
        ):
            total += size * encoding.dtype.itemsize
    if encoding.dtype != encoding.result_dtype:
        total += result_bytes(frame, call.objective, encoding.dtype)
    return (
        total
        + 9 * frame.size * (call.objective.indices and encoding.dtype.kind == "i")
        + frame.size * call.objective.indices
    )


def _fixed_bytes(call: Call, workers: int) -> int:
    reading = max((x.read_bytes for x in (call.a, call.b) if isinstance(x, Stored)), default=0)
    return _OVERHEAD_BYTES + workers * _THREAD_BYTES + reading


def _in_blocks(call: Call, solver: Solver, remote: bool, allowed: int, workers: int) -> Plan:
    def others(frame: Frame) -> int:
        # A block's result is merged into another, which is then decoded.
        masked = (math.prod(frame.a_shape) + math.prod(frame.b_shape)) * (call.encoding.dtype.itemsize + 1)
        return (
            _copies_bytes(call, frame, remote, True)
            + masked
            + 3 * result_bytes(frame, call.objective, call.encoding.dtype)
        )

    fixed = (not remote) * _fixed_bytes(call, workers)
    usable = max(allowed - fixed, allowed // 2) if allowed > _OVERHEAD_BYTES // 4 else allowed
    try:
        blocks = choose_blocks(call.frame, lambda frame: solver.working_bytes(frame) + others(frame), usable)
    except MemoryError:
        if allowed > 2 * _fixed_bytes(call, workers) and solver.name != "direct":
            raise
        # Scratch that does not shrink with the block is no reason to refuse a small budget.
        least = 0 if solver.name == "direct" else 1
        blocks = choose_blocks(
            call.frame, lambda frame: least * solver.working_bytes(frame) + others(frame), allowed
        )
    room = solver.working_bytes(blocks.largest)
    return Plan(
        solver,
        room + others(blocks.largest) + fixed,
        workers,
        blocks,
        max(room, usable - others(blocks.largest)),
    )


def make_plan(call: Call, backend: Backend, into_file: bool = False) -> Plan:
    """One piece if that fits the budget, else blocks. Threads go before they take a quarter of it."""
    solver, remote, frame = choose(call, backend), backend.xp is not np, call.frame
    result = result_bytes(frame, call.objective, call.encoding.result_dtype)
    result_stays = remote == call.on_device and not into_file
    copies = _copies_bytes(call, frame, remote, False) + (not result_stays) * result

    def needed(workers: int) -> int:
        with nullcontext() if workers == configured else config_context(workers=workers):
            return solver.working_bytes(frame) + copies + (not remote) * _fixed_bytes(call, workers)

    workers = configured = worker_count()
    memory = needed(workers)
    allowed = budget(backend, memory, result_stays * result)
    if memory <= allowed:
        return Plan(solver, memory, workers)
    alone = needed(1)
    while workers > 1 and (
        memory - alone > allowed / 4 or alone <= allowed < memory or workers * _OVERHEAD_BYTES > allowed
    ):
        workers = (workers + 1) // 2
        memory = needed(workers)
    if memory <= allowed:
        return Plan(solver, memory, workers)
    with config_context(workers=workers):
        try:
            return _in_blocks(call, solver, remote, allowed, workers)
        except MemoryError:
            if call.method != "auto" or solver.name == "direct":
                raise
        return _in_blocks(call, direct(call, backend, "it needs the least memory"), remote, allowed, workers)
