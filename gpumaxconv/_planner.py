"""Which method runs a job, in what blocks, and why. Nothing here computes a result."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from gpumaxconv._arrays import on_device
from gpumaxconv._backends.protocol import Backend, Sight
from gpumaxconv._backends.selection import Choice, choose_backend, cpu
from gpumaxconv._config import current
from gpumaxconv._frame import Frame
from gpumaxconv._job import Job, result_bytes
from gpumaxconv._machine import UNLIMITED, format_bytes
from gpumaxconv._methods import flat, pnorm, pruned
from gpumaxconv._methods.power_sums import least_length
from gpumaxconv._problem import Problem, Result
from gpumaxconv._scale.blocks import Blocks, choose_blocks
from gpumaxconv._scale.memory import budget

# Where evaluating every pair would take this many times as long as an easy search, the search is tried
# unseen: giving way then costs little. Nearer than that, a look at the data decides.
_CLEAR_ADVANTAGE = 14.0
_LOOK_SECONDS = 1e-3
_TOO_SHORT_TO_SEARCH_SECONDS = 1e-3
_MOST_LOOK_BYTES = 1 << 25


class Algorithm(NamedTuple):
    name: str
    reason: str
    seconds: Callable[[Frame], float]
    working_bytes: Callable[[Frame], int]
    run: Callable[[Problem], Result]


def _direct(job: Job, backend: Backend, reason: str) -> Algorithm:
    def seconds(frame: Frame) -> float:
        return backend.direct_seconds(frame, job.encoding.dtype, job.goal.indices)

    return Algorithm("direct", reason, seconds, lambda _: 0, backend.direct)


def _pruned(job: Job, backend: Backend, reason: str, sight: Sight = Sight.CLUSTERED) -> Algorithm:
    return Algorithm(
        "pruned",
        reason,
        lambda frame: frame.items * backend.search_seconds(frame.item, job.goal.indices, sight),
        lambda frame: pruned.working_bytes(frame, job.encoding.dtype.itemsize),
        lambda problem: pruned.pruned(problem, backend, may_give_way=job.method == "auto"),
    )


def _flat(job: Job, backend: Backend, constant: int) -> Algorithm:
    itemsize = job.encoding.dtype.itemsize
    return Algorithm(
        "running maximum",
        f"{'ab'[constant]} is constant",
        lambda frame: flat.seconds(frame, itemsize, constant, backend.costs),
        lambda frame: flat.working_bytes(frame, itemsize, constant),
        lambda problem: flat.flat(problem, backend, constant),
    )


def _is_cheap_to_look(frame: Frame) -> bool:
    item = frame.item
    needed = 64 * math.prod(map(min, item.a_shape, item.b_shape))
    return item.shape[-1] >= 3 and needed <= (current().max_memory or _MOST_LOOK_BYTES)


def _central_row(job: Job, backend: Backend) -> Problem:
    """Three neighbouring outputs of the middle batch item."""
    frame, last = job.frame, job.frame.convolved_axes[-1]
    box = tuple(slice(n // 2 - (k == last), n // 2 + 1 + (k == last)) for k, n in enumerate(frame.shape))
    piece = frame.piece(box)
    assert piece is not None
    row = piece.frame.item
    a = job.encoding.encode(backend.take(job.a[piece.a_box]), 0)
    b = job.encoding.encode(backend.take(job.b[piece.b_box]), 1)
    return Problem(a.reshape(row.a_shape), b.reshape(row.b_shape), row, job.goal)


def choose_algorithm(job: Job, backend: Backend, may_look: bool = True) -> Algorithm:
    method = job.method
    if not isinstance(method, str):
        return Algorithm(
            repr(method),
            "it was asked for",
            lambda frame: pnorm.seconds(frame, method, backend.costs),
            lambda frame: (
                pnorm.working_bytes(frame, method)
                if frame.items * least_length(frame.item) <= backend.longest_transform
                else UNLIMITED
            ),
            lambda problem: pnorm.approximate(problem, backend, method),
        )
    if method != "auto":
        return (_direct if method == "direct" else _pruned)(job, backend, "it was asked for")
    direct = _direct(job, backend, "there are too few pairs per output for a search to pay")
    seconds = direct.seconds(job.frame)
    if job.constant is not None and not job.goal.indices:
        running = _flat(job, backend, job.constant)
        if running.seconds(job.frame) < seconds:
            return running
    if seconds < _TOO_SHORT_TO_SEARCH_SECONDS:
        return direct
    search = _pruned(job, backend, "most pairs can usually be ruled out; where they cannot, it gives way")
    easy = search.seconds(job.frame)
    if seconds <= easy + _LOOK_SECONDS:
        return direct
    may_look = may_look and seconds < _CLEAR_ADVANTAGE * easy and _is_cheap_to_look(job.frame)
    if backend.look is None or not may_look:
        return search
    sight, direct_share = backend.look(_central_row(job, backend))
    search = _pruned(job, backend, f"a look at the data shows pairs that are {sight.value}", sight)
    seconds *= direct_share
    return search if search.seconds(job.frame) < seconds else direct._replace(reason=search.reason)


def choose_place(job: Job) -> Choice:
    entries = job.a.size + job.b.size + job.frame.size

    def cpu_seconds() -> float:
        return choose_algorithm(job, cpu(), may_look=False).seconds(job.frame)

    return choose_backend(job.on_device, cpu_seconds, entries * job.encoding.dtype.itemsize)


class Schedule(NamedTuple):
    algorithm: Algorithm
    memory: int
    blocks: Blocks | None


def schedule(job: Job, backend: Backend, into_file: bool = False) -> Schedule:
    """One piece if that fits the budget, else blocks."""
    algorithm, encoding = choose_algorithm(job, backend), job.encoding
    remote = backend.name == "cupy"
    itemsize, result = encoding.dtype.itemsize, result_bytes(job.frame, job.goal, encoding.result_dtype)
    result_stays = remote == job.on_device and not into_file

    memory = algorithm.working_bytes(job.frame) + (not result_stays) * result
    for operand in job.a, job.b:
        ready = (
            operand.dtype == encoding.dtype and operand.flags.c_contiguous and on_device(operand) == remote
        )
        if encoding.negated or any(encoding.shifts) or not ready:
            memory += operand.size * itemsize
    if encoding.dtype != encoding.result_dtype:
        memory += result_bytes(job.frame, job.goal, encoding.dtype)
    allowed = budget(backend, memory, result_stays * result)
    if memory <= allowed:
        return Schedule(algorithm, memory, None)

    def block_bytes(frame: Frame) -> int:
        # A block is read, then encoded. Its result is merged into another, which is then decoded.
        entries = math.prod(frame.a_shape) + math.prod(frame.b_shape)
        results = 3 * result_bytes(frame, job.goal, encoding.result_dtype)
        return algorithm.working_bytes(frame) + entries * (itemsize + 8 * remote) + results

    try:
        blocks = choose_blocks(job.frame, block_bytes, allowed)
    except MemoryError:
        if job.method != "auto" or algorithm.name == "direct":
            raise
        return schedule(job._replace(method="direct"), backend, into_file)
    return Schedule(algorithm, block_bytes(blocks.largest), blocks)


@dataclass(frozen=True)
class Plan:
    """What `maxconvolve` would do. Print it; its wording and its figures may change between releases."""

    method: str
    backend: str
    reason: str
    pairs: int
    memory: int
    _seconds: float
    _blocks: str

    def __repr__(self) -> str:
        lines = {
            "method": self.method,
            "back end": self.backend,
            "reason": self.reason,
            "work": f"{self.pairs:.3g} pairs in all; roughly {self._seconds:.1g} s",
            "memory": f"up to {format_bytes(self.memory)} beyond inputs and result, in {self._blocks}",
        }
        return "\n".join(f"{label + ':':<10}{text}" for label, text in lines.items())


def make_plan(job: Job) -> Plan:
    place = choose_place(job)
    algorithm, memory, blocks = schedule(job, place.backend)
    reason = f"{algorithm.name}, because {algorithm.reason}. {place.backend.name}, because {place.reason}."
    pieces = "one piece" if blocks is None else f"blocks of {blocks.outputs} outputs"
    seconds = algorithm.seconds(job.frame)
    return Plan(algorithm.name, place.backend.name, reason, job.frame.pairs, memory, seconds, pieces)
