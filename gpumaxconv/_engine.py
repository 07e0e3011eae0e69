"""Run a job as scheduled: encode, solve, decode."""

from typing import Any

import numpy as np

from gpumaxconv._arrays import namespace, to_host
from gpumaxconv._backends.protocol import Backend
from gpumaxconv._backends.selection import cpu, run_on
from gpumaxconv._config import current
from gpumaxconv._encoding import INT_MIN, nothing
from gpumaxconv._frame import Frame, Piece, boxes, whole
from gpumaxconv._job import Job
from gpumaxconv._planner import Algorithm, choose_algorithm, choose_place, schedule
from gpumaxconv._problem import Problem, Result, shift_indices
from gpumaxconv._progress import progress
from gpumaxconv._scale.blocks import Blocks, solve_box
from gpumaxconv._types import Array, Box

# Up to this many pairs only a constant operand can beat `direct`, and up to a sixteenth of it nothing can.
_TINY_PAIRS = 1 << 21


def _load(job: Job, backend: Backend) -> Problem:
    encode = job.encoding.encode
    return Problem(encode(backend.take(job.a), 0), encode(backend.take(job.b), 1), job.frame, job.goal)


def _first_indices(frame: Frame, box: Box, xp: Any) -> Array:
    """The lowest index in `a` that reaches each output."""
    total = 0
    for axis, part in enumerate(box):
        first = xp.maximum(
            xp.arange(part.start, part.stop) + (frame.start[axis] - frame.b_shape[axis] + 1), 0
        )
        total = total + (first * frame.index_strides[axis]).reshape(-1, *(1,) * (len(box) - 1 - axis))
    return total


def _decode(job: Job, result: Result, box: Box | None = None) -> Result:
    values, extra = result
    encoding, goal = job.encoding, job.goal
    if goal.indices:
        xp, no_pair = namespace(values), nothing(encoding.dtype, goal.plus)
        # Integer sums always have a pair: if they span all of int64, the least is real, and all pairs tie.
        real = encoding.dtype.kind == "i" and no_pair == INT_MIN
        fill = _first_indices(job.frame, box or whole(job.frame.shape), xp) if real else -1
        xp.copyto(extra, fill, where=values == no_pair)
    if not goal.bounds:
        return Result(encoding.decode(values), extra)
    bounds = encoding.decode(values), encoding.decode(extra)
    return Result(*(bounds[::-1] if encoding.negated else bounds))


def _run_blocks(
    job: Job, backend: Backend, algorithm: Algorithm, blocks: Blocks, out: Array | None
) -> Result:
    frame, goal, dtype = job.frame, job.goal, job.encoding.result_dtype
    xp = backend.xp if job.on_device else np
    extra = xp.empty(frame.shape, "int64" if goal.indices else dtype) if goal.indices or goal.bounds else None
    result = Result(xp.empty(frame.shape, dtype) if out is None else out, extra)

    def solve(piece: Piece) -> Result:
        part = job._replace(a=job.a[piece.a_box], b=job.b[piece.b_box], frame=piece.frame)
        # A block may be too small for the method that suits the whole. `direct` needs the least memory.
        own = choose_algorithm(part, backend)
        run = own.run if own.name == "direct" else algorithm.run
        return shift_indices(run(_load(part, backend)), goal, piece.index_offset)

    with progress(frame.size, algorithm.name) as advance:
        for box in boxes(frame.shape, blocks.outputs):
            block = _decode(job, solve_box(job, blocks, box, solve), box)
            if xp is np:
                block = Result(*(to_host(array) for array in block if array is not None))
            result.view(box).assign(block)
            advance(block.values.size)
            del block
    return result


def execute(job: Job, backend: Backend, out: Array | None = None) -> Result:
    """The decoded result, on the back end or on the host. The host array `out`, if given, gets the values."""
    algorithm, _, blocks = schedule(job, backend, into_file=out is not None)
    if blocks is not None:
        return _run_blocks(job, backend, algorithm, blocks, out)
    result = _decode(job, algorithm.run(_load(job, backend)))
    if out is not None:
        out[...] = to_host(result.values)
    return result


def run(job: Job, out: Array | None = None) -> Result:
    """`execute` on the back end that suits the job."""
    tiny = job.a.size * job.b.size * (1 if job.constant is None else 16) <= _TINY_PAIRS
    if tiny and job.method == "auto" and out is None and not job.on_device:
        config = current()
        # Planning a tiny job would take longer than running it, and could only come to this.
        if config.backend != "cupy" and config.max_memory is None:
            return _decode(job, cpu().direct(_load(job, cpu())))
    return run_on(choose_place(job), lambda backend: execute(job, backend, out))
