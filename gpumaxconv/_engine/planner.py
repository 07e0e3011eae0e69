"""Where a call runs, with which solver, on how many threads and in what blocks."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from gpumaxconv._backends import selection
from gpumaxconv._backends.protocol import Backend
from gpumaxconv._core.arrays import namespace
from gpumaxconv._core.encoding import FLOAT32, FLOAT64
from gpumaxconv._core.frame import Frame
from gpumaxconv._core.problem import Call, result_bytes
from gpumaxconv._core.stored import Stored
from gpumaxconv._core.types import Array
from gpumaxconv._engine.blocks import Blocks, choose_blocks, piece_count
from gpumaxconv._engine.fitting import fit_threads, on_threads
from gpumaxconv._engine.memory import too_little, usable
from gpumaxconv._engine.placement import Placement, is_sent_to_flush, place
from gpumaxconv._engine.subnormals import FLUSHING, may_be_subnormal
from gpumaxconv._methods.choose import choose, direct
from gpumaxconv._methods.solver import Solver

_TINY_BUDGET = 1 << 16  # It cannot cover Python's own overhead, and is not asked to.
_SMALL_BUDGET = 1 << 18  # Beyond that overhead.
_LEAST_BLOCK_BYTES = 1 << 10
_THREAD_BYTES = 1 << 13  # Beside a solver's scratch.
_LEAST_THREAD_BYTES = 1 << 16  # With less of the budget to itself, a thread would only shrink the blocks.
_PIECE_PASSES = 50  # Cutting, bounding and merging a piece takes as long as starting this many passes.
_MASK_BYTES, _INDEX_BYTES = 1, 8
_BLOCK_RESULTS = 3  # A block's result is merged into another, which is then decoded.


class Plan(NamedTuple):
    solver: Solver
    memory: int
    threads: int
    blocks: Blocks | None = None
    room: float = math.inf  # For the solver of each block.


def transfer_bytes(call: Call) -> int:
    results = 2 if call.objective.indices else 1
    return (call.a.size + call.b.size + results * call.frame.size) * call.encoding.dtype.itemsize


def _family(call: Call) -> str:
    """Calls of one family compile the same kernels."""
    method = call.method if isinstance(call.method, str) else "pnorm"
    operation = "sums" if call.objective.sums else "plus" if call.objective.plus else "times"
    wanted = "indices" if call.objective.indices else "values"
    return f"{method}-{call.encoding.dtype.char}-{operation}-{wanted}"


def choose_place(call: Call) -> tuple[Call, Placement]:
    """The call comes back widened if a GPU would flush its subnormal float32 numbers to zero."""

    def seconds(backend: Backend) -> float:
        solver = choose(call, backend, may_sample=False)
        lacks_the_search = call.method == "pruned" and solver.name != "pruned"
        return math.inf if lacks_the_search else solver.seconds

    placement = place(_family(call), call.xp, seconds, transfer_bytes(call))
    is_sent = is_sent_to_flush(placement, call.xp)
    is_float32 = call.encoding.dtype == FLOAT32 and call.encoding.result_dtype == FLOAT32
    if not (is_sent and is_float32 and may_be_subnormal([call.a, call.b], call.objective.plus)):
        return call, placement
    if call.objective.indices:  # Ties are those of the rounded pairs, which float64 would tell apart.
        return call, Placement(selection.cpu(), FLUSHING)
    return call._replace(encoding=call.encoding._replace(dtype=FLOAT64)), placement


def _operand_entry_bytes(call: Call, operand: Array, backend: Backend, is_block: bool) -> int:
    """Of its copies, as it is read or moved, and as it is encoded."""
    encoding, total = call.encoding, 0
    is_stored = isinstance(operand, Stored)
    if is_stored or namespace(operand) is not backend.xp:
        is_widened_first = backend.flushes_subnormals
        total += max(operand.itemsize, encoding.dtype.itemsize) if is_widened_first else operand.itemsize
    is_in_order = is_stored or (operand.flags.c_contiguous and getattr(operand.flags, "aligned", True))
    is_changed = encoding.negated or any(encoding.shifts) or operand.dtype != encoding.dtype
    if is_block or is_changed or not is_in_order:
        total += encoding.dtype.itemsize
    return total


def _copies_bytes(call: Call, frame: Frame, backend: Backend, is_block: bool) -> int:
    """Of the operands, and of the result as it is decoded."""
    encoding = call.encoding
    total = math.prod(frame.a_shape) * _operand_entry_bytes(call, call.a, backend, is_block)
    total += math.prod(frame.b_shape) * _operand_entry_bytes(call, call.b, backend, is_block)
    if encoding.dtype != encoding.result_dtype:
        total += result_bytes(frame, call.objective, encoding.dtype)
    if call.objective.indices:
        total += _MASK_BYTES * frame.size  # It marks the outputs with no pair.
        if encoding.dtype.kind == "i":
            total += (_MASK_BYTES + _INDEX_BYTES) * frame.size  # Each output's first index.
    return total


def _fixed_bytes(call: Call, backend: Backend) -> int:
    if not backend.overhead_bytes:  # Threads and stores take the same memory as Python does.
        return 0
    reading = max((x.read_bytes for x in (call.a, call.b) if isinstance(x, Stored)), default=0)
    return backend.overhead_bytes + backend.threads() * _THREAD_BYTES + reading


def _in_blocks(call: Call, solver: Solver, backend: Backend, allowed: int) -> Plan:
    def engine_bytes(frame: Frame) -> int:
        entries = math.prod(frame.a_shape) + math.prod(frame.b_shape)
        hopeless_removed = entries * (call.encoding.dtype.itemsize + _MASK_BYTES)
        results = _BLOCK_RESULTS * result_bytes(frame, call.objective, call.encoding.dtype)
        return _copies_bytes(call, frame, backend, is_block=True) + hopeless_removed + results

    def all_bytes(frame: Frame) -> int:
        return solver.working_bytes(frame) + engine_bytes(frame)

    def fitted(needed: Callable[[Frame], int], room: int) -> Blocks:
        blocks = choose_blocks(call.frame, needed, room)
        least = max(needed(blocks.largest), _LEAST_BLOCK_BYTES)
        if least > room:
            raise too_little(least, allowed, call.budget)
        return blocks

    fixed = _fixed_bytes(call, backend)
    room = allowed if allowed <= _TINY_BUDGET else max(allowed - fixed, allowed // 2)
    try:
        blocks = fitted(all_bytes, room)
    except MemoryError:
        if solver.name != "direct" and allowed > _SMALL_BUDGET + fixed:
            raise
        # Scratch that does not shrink with the block is no reason to refuse a small budget.
        blocks = fitted(engine_bytes if solver.name == "direct" else all_bytes, allowed)
    solvers_room = max(solver.working_bytes(blocks.largest), room - engine_bytes(blocks.largest))
    return Plan(solver, all_bytes(blocks.largest) + fixed, backend.threads(), blocks, solvers_room)


def _plan_with(call: Call, solver: Solver, backend: Backend, into_file: bool) -> Plan:
    """One piece if that fits the budget, with fewer threads if need be, and else blocks."""
    result = result_bytes(call.frame, call.objective, call.encoding.result_dtype)
    result_stays = backend.xp is call.xp and not into_file
    copies = _copies_bytes(call, call.frame, backend, is_block=False)
    if not result_stays:
        copies += result

    def needed(threads: int) -> int:
        with on_threads(threads, backend):
            return solver.working_bytes(call.frame) + copies + _fixed_bytes(call, backend)

    threads = backend.threads()
    memory = needed(threads)
    allowed = usable(call.budget, backend, memory, result if result_stays else 0)
    if memory > allowed and threads > 1:
        alone = needed(1)
        thread_bytes = max(needed(2) - alone, (memory - alone) // (threads - 1), _LEAST_THREAD_BYTES)
        threads = fit_threads(threads, thread_bytes, alone, allowed)
        memory = needed(threads)
    if memory <= allowed:
        return Plan(solver, memory, threads)
    with on_threads(threads, backend):
        return _in_blocks(call, solver, backend, allowed)


def _planned_seconds(plan: Plan, frame: Frame, backend: Backend) -> float:
    if plan.blocks is None:
        return plan.solver.seconds
    pieces = piece_count(frame, plan.blocks)
    # Every pair is in one piece, but other solvers pay for each piece's outputs.
    repeats = 1 if plan.solver.name == "direct" else pieces * plan.blocks.largest.size / frame.size
    return repeats * plan.solver.seconds + pieces * _PIECE_PASSES * backend.costs.pass_call


def make_plan(call: Call, backend: Backend, into_file: bool = False) -> Plan:
    """Under "auto", a solver gives place to `direct` if it fits only in blocks that make it slower."""
    solver = choose(call, backend)
    if call.method != "auto" or solver.name == "direct":
        return _plan_with(call, solver, backend, into_file)
    every_pair = direct(call, backend, "it needs the least memory")
    try:
        plans = [_plan_with(call, solver, backend, into_file)]
    except MemoryError:
        return _plan_with(call, every_pair, backend, into_file)
    if plans[0].blocks is not None:
        with suppress(MemoryError):
            plans.append(_plan_with(call, every_pair, backend, into_file))
    return min(plans, key=lambda plan: _planned_seconds(plan, call.frame, backend))
