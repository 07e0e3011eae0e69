"""Run a job: choose its device, its threads and its blocks within a budget, and gather its results."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gpumaxconv._backends.protocol import Backend
from gpumaxconv._backends.selection import backend_of
from gpumaxconv._core.arrays import is_current
from gpumaxconv._core.budget import Budget
from gpumaxconv._core.frame import box_shape, boxes, whole
from gpumaxconv._core.progress import progress
from gpumaxconv._core.stored import Stored
from gpumaxconv._core.types import Array, Box, Shape
from gpumaxconv._engine.destination import write_box
from gpumaxconv._engine.fitting import fit_block, fit_threads, on_threads
from gpumaxconv._engine.memory import SMALLER_RESULT, require_room, too_little, usable
from gpumaxconv._engine.placement import Placement, place, run_on, without_flushing

_BLOCK_SHARE = 0.85  # Of a job's own part of the budget. The rest is for threads and for Python.


class Output(NamedTuple):
    dtype: np.dtype[Any]
    planes: Shape = ()  # Axes in front of the job's own.

    @property
    def entry_bytes(self) -> int:
        return self.dtype.itemsize * math.prod(self.planes)


class Resources(NamedTuple):
    """What the evaluation of one box may use."""

    backend: Backend
    budget: Budget  # For the jobs and convolutions that it starts.
    targets: Sequence[Array] = ()  # For each output, None or a C-order array that it may be written to.


class Job(ABC):
    """Maps any box of outputs to their values. Only `working_bytes` and `evaluate` have no default."""

    family: ClassVar[str]  # Names its progress bar, and the kernels that it compiles.
    inner_share: ClassVar[float] = 0.0  # Of the budget, for what its evaluation starts.
    thread_bytes = 0  # The scratch of each thread.
    writes_in_place: ClassVar[bool] = False  # Whether it heeds `Resources.targets`.
    may_exceed_budget: ClassVar[bool] = False  # Or else it is refused if its least block does not fit.
    mend: ClassVar[str] = ""  # For a lack of memory, besides the usual ones.

    def __init__(self, inputs: Sequence[Array], shape: Shape, outputs: Sequence[Output]) -> None:
        self.inputs, self.shape, self.outputs = inputs, shape, outputs

    def halo(self, axis: int) -> tuple[int, int]:
        """How far before and after an output its value reaches."""
        return 0, 0

    def seconds(self, backend: Backend) -> float:
        """Predicted without reading the data. It decides where the job runs."""
        return 0.0

    def only_backend(self) -> Backend | None:
        """The one that it must run on, if it has no choice."""
        return None

    def would_flush(self) -> bool:
        """Whether its host inputs could lose subnormal numbers on a GPU."""
        return False

    @abstractmethod
    def working_bytes(self, block: Shape, backend: Backend) -> int:
        """For a box of this shape on one thread, beside its results."""

    def whole_bytes(self, shape: Shape, backend: Backend) -> float:
        """The same for all the outputs at once, or inf if blocks that stay in the cache are quicker."""
        return self.working_bytes(shape, backend)

    def ample_bytes(self, shape: Shape, backend: Backend) -> int:
        """Those of the largest block that it would want."""
        return self.working_bytes(shape, backend)

    @abstractmethod
    def evaluate(self, box: Box, resources: Resources) -> Sequence[Array]:
        """An array for each output."""

    def is_whole(self, axis: int) -> bool:
        """Whether every output reaches along all of this axis."""
        return min(self.halo(axis)) >= self.shape[axis] - 1

    def with_halo(self, box: Box) -> Box:
        halos = map(self.halo, range(len(box)))
        return tuple(
            slice(max(part.start - before, 0), min(part.stop + after, length))
            for part, (before, after), length in zip(box, halos, self.shape, strict=True)
        )


def fill_blocks(
    label: str, region: Box, block: Shape, evaluate: Callable[[Box], Sequence[Array]], results: Sequence[Any]
) -> None:
    """`results` cover the region, and need only take assignments to boxes."""
    shape = box_shape(region)
    with progress(math.prod(shape), label) as advance:
        for part in boxes(shape, block):
            box = tuple(slice(x.start + r.start, x.stop + r.start) for x, r in zip(part, region, strict=True))
            arrays = evaluate(box)
            for result, values in zip(results, arrays, strict=True):
                planes = whole(values.shape[: values.ndim - len(part)])
                write_box(Stored(result) if hasattr(result, "chunks") else result, (*planes, *part), values)
            del arrays, values
            advance(math.prod(box_shape(part)))


def _is_workable(out: Any, backend: Backend) -> bool:
    """Whether kernels can write straight into it."""
    if not isinstance(out, backend.xp.ndarray) or not out.flags.c_contiguous or not out.dtype.isnative:
        return False
    return getattr(out.flags, "aligned", True) and is_current(out)


class _Plan(NamedTuple):
    block: Shape
    threads: int
    targets: list[Array]


def _plan(job: Job, shape: Shape, outs: Sequence[Any], xp: Any, backend: Backend, budget: Budget) -> _Plan:
    size = math.prod(shape)
    targets = [out if job.writes_in_place and _is_workable(out, backend) else None for out in outs]
    reserved = staged = 0  # Results that stay on the back end, and those that only pass through it.
    for output, out, target in zip(job.outputs, outs, targets, strict=True):
        if out is None and backend.xp is xp:
            reserved += size * output.entry_bytes
        elif target is None:
            staged += size * output.entry_bytes
    most_threads = backend.threads()
    in_one_piece = job.whole_bytes(shape, backend) + staged
    if in_one_piece < math.inf:
        allowed = usable(budget, backend, int(in_one_piece) + most_threads * job.thread_bytes, reserved)
        if in_one_piece <= (1 - job.inner_share) * allowed or (
            budget.limit is None and in_one_piece <= allowed
        ):
            return _Plan(shape, fit_threads(most_threads, job.thread_bytes, in_one_piece, allowed), targets)

    entry_bytes = sum(output.entry_bytes for output in job.outputs)

    def needed(block: Shape) -> int:
        return job.working_bytes(block, backend) + entry_bytes * math.prod(block)

    stores = [source for source in job.inputs if isinstance(source, Stored)]
    stores += [Stored(out) for out in outs if hasattr(out, "chunks")]  # Writing a chunk costs as much.
    reading = max((store.read_bytes for store in stores), default=0)
    block_share = _BLOCK_SHARE * (1 - job.inner_share)
    wanted = math.ceil(
        job.ample_bytes(shape, backend) * needed(shape) / max(job.working_bytes(shape, backend), 1)
    )
    allowed = usable(budget, backend, math.ceil((wanted + reading) / block_share), reserved)
    room = max(block_share * allowed - reading, block_share * allowed / 2)
    uncut = [axis for axis in range(len(shape)) if job.is_whole(axis)]
    block = fit_block(shape, needed, min(wanted, math.ceil(room)), uncut)
    if needed(block) > allowed and not job.may_exceed_budget:
        raise too_little(math.ceil(needed(block) / block_share), allowed, budget, job.mend)
    threads = (
        most_threads
        if budget.limit is None
        else fit_threads(most_threads, job.thread_bytes, math.inf, allowed)
    )
    return _Plan(block, threads, [None] * len(outs))


def _place(job: Job, size: int, xp: Any) -> Placement:
    if (backend := job.only_backend()) is not None:
        return Placement(backend, "the job runs nowhere else")
    entry_bytes = sum(source.itemsize for source in job.inputs) + sum(x.entry_bytes for x in job.outputs)
    share = size / math.prod(job.shape)
    placement = place(job.family, xp, lambda backend: share * job.seconds(backend), size * entry_bytes)
    return without_flushing(placement, xp, job.would_flush)


def run_job(
    job: Job, xp: Any, budget: Budget, outs: Sequence[Any] | None = None, region: Box | None = None
) -> list[Any]:
    """Each output, or that box of it: in its entry of `outs`, or else in a new array of the module `xp`."""
    region = region or whole(job.shape)
    shape, size = box_shape(region), math.prod(box_shape(region))
    given = outs or [None] * len(job.outputs)
    new_bytes = sum(
        size * output.entry_bytes for output, out in zip(job.outputs, given, strict=True) if out is None
    )
    require_room(new_bytes, xp, job.mend or SMALLER_RESULT)

    def work(backend: Backend) -> list[Any]:
        block, threads, targets = _plan(job, shape, given, xp, backend, budget)
        resources = Resources(backend, budget.share(job.inner_share), targets)
        with on_threads(threads, backend):
            if block == shape:
                found = zip(job.evaluate(region, resources), given, strict=True)
                return [_delivered(values, out, xp) for values, out in found]
            results = [
                xp.empty((*output.planes, *shape), output.dtype) if out is None else out
                for output, out in zip(job.outputs, given, strict=True)
            ]
            fill_blocks(job.family, region, block, lambda box: job.evaluate(box, resources), results)
            return results

    return run_on(_place(job, size, xp), work)


def _delivered(values: Array, out: Any, xp: Any) -> Any:
    if out is None:
        return backend_of(xp).take(values)
    if values is not out:
        write_box(out, whole(values.shape), values)
    return out
