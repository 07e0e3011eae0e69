"""The best over a flat footprint, as a few passes over shifted copies.

A box is separable, and a running maximum along an axis doubles its reach with each pass. Any other
footprint is cut into *chords* along its last axis (Urbach and Wilkinson, 2008). One running maximum grows
through the chords' lengths, and each chord reads it once, or a few times if it is shorter.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from gpumaxconv._backends.protocol import Costs, ShiftKernels
from gpumaxconv._backends.tables.shifts import FILL, NO_MARGIN, FlatFilter, Margin, Step
from gpumaxconv._core.types import Array, Shape

_MOST_GROWTH = 4  # Of a running maximum's reach, in one pass.
_PASS_READS = 3  # What a pass costs besides its shifted reads, counted in those.
SHORT_ROW = 16
_MOST_HALO_GROWTH = 4.0  # Of a table over its tile. Beyond it, another pass over the image is cheaper.
_CALL_PASSES = 20  # Setting up takes as long as starting this many passes.
_MEMORY_READS = 24  # Loading and storing a byte takes as long as this many shifted reads from the cache.


def _cover(length: int, reach: int) -> list[int]:
    """Where runs of this reach start, that together cover the length."""
    return [*range(0, length - reach, reach), length - reach]


def _growth(axis: int, rank: int, reach: int, length: int) -> list[Step]:
    steps = []
    while reach < length:
        target = min(length, reach * _MOST_GROWTH)
        steps.append(Step(False, np.outer(_cover(target, reach), np.arange(rank) == axis)))
        reach = target
    return steps


def reads(steps: tuple[Step, ...] | list[Step]) -> int:
    return sum(len(step.shifts) + _PASS_READS for step in steps)


def _chord_steps(footprint: Array) -> list[Step]:
    rank = footprint.ndim
    edges = np.argwhere(np.diff(footprint, prepend=False, append=False))
    starts, lengths = edges[::2], edges[1::2, -1] - edges[::2, -1]
    steps: list[Step] = []
    shifts: list[Array] = []
    reach = 1
    for length in np.unique(lengths).tolist():
        growth, longer = _growth(rank - 1, rank, reach, length), lengths[lengths >= length]
        if (-(-longer // reach) + (-longer // length)).sum() > reads(growth) + _PASS_READS * bool(shifts):
            steps += [Step(True, np.concatenate(shifts))] if shifts else []
            steps, reach, shifts = steps + growth, length, []
        along = np.outer(_cover(length, reach), np.arange(rank) == rank - 1)
        shifts.append((starts[lengths == length][:, None] + along).reshape(-1, rank))
    return [*steps, Step(True, np.concatenate(shifts))]


def _separable_steps(span: Shape, axes: list[int]) -> list[Step]:
    return [step for axis in axes for step in _growth(axis, len(span), 1, span[axis])]


@lru_cache(maxsize=16)
def box_steps(span: Shape) -> tuple[Step, ...]:
    *steps, last = _separable_steps(span, list(range(len(span)))) or [
        Step(True, np.zeros((1, len(span)), np.int64))
    ]
    return (*steps, Step(True, last.shifts))


@lru_cache(maxsize=4)
def _steps(span: Shape, bits: bytes) -> tuple[Step, ...]:
    footprint = np.unpackbits(np.frombuffer(bits, np.uint8), count=math.prod(span)).view(bool).reshape(span)
    if footprint.all():
        return box_steps(span)
    uniform = [k for k in range(len(span)) if span[k] > 1 and (footprint == footprint.take([0], k)).all()]
    section = footprint[tuple(slice(1 if axis in uniform else None) for axis in range(len(span)))]
    return (*_separable_steps(span, uniform), *_chord_steps(section))


def footprint_steps(footprint: Array) -> tuple[Step, ...]:
    """For a boolean host array with at least one true entry."""
    return _steps(footprint.shape, np.packbits(footprint).tobytes())


def seconds(size: int, steps: tuple[Step, ...], costs: Costs) -> float:
    """For `size` bytes of extended image."""
    starting = (_CALL_PASSES + len(steps)) * costs.pass_call
    return starting + size * (reads(steps) + _MEMORY_READS) * costs.shifted_byte


def _is_idle(job: FlatFilter, axis: int) -> bool:
    """Whether the filter leaves this axis as it is."""
    return job.span[axis] == 1 and job.shape[axis] == job.out_shape[axis] and job.margins[axis].first == 0


def _merge_with_next(job: FlatFilter, axis: int) -> FlatFilter:
    """The next axis is idle, so this one can run on into it, as a row of pixels does into their colours."""
    depth = job.shape[axis + 1]

    def merged(values: tuple[Any, ...], joint: Any) -> tuple[Any, ...]:
        return (*values[:axis], joint, *values[axis + 2 :])

    def spread(positions: Array) -> Array:
        sources = positions[:, None] * depth + np.arange(depth)
        return np.where(positions[:, None] == FILL, FILL, sources).reshape(-1)

    margin, scale = job.margins[axis], merged((1,) * len(job.shape), depth)
    return FlatFilter(
        merged(job.shape, job.shape[axis] * depth),
        merged(job.out_shape, job.out_shape[axis] * depth),
        tuple(Step(step.gathers, np.delete(step.shifts, axis + 1, 1) * scale) for step in job.steps),
        merged(job.span, (job.span[axis] - 1) * depth + 1),
        merged(job.margins, Margin(margin.first * depth, spread(margin.before), spread(margin.after))),
        job.greatest,
        is_box=False,
    )


def _with_fewer_axes(job: FlatFilter) -> FlatFilter:
    """The kernels pay for each axis of each row, so short rows and many axes are slow."""
    for axis in reversed(range(len(job.shape) - 1)):
        is_short_row = axis + 2 == len(job.shape) and job.shape[-1] <= SHORT_ROW
        if _is_idle(job, axis + 1) and (is_short_row or _is_idle(job, axis)):
            job = _merge_with_next(job, axis)
    return job


def _axis_groups(job: FlatFilter, side: int) -> list[list[int]]:
    """Halos multiply, so a box takes only as many axes in one pass as keep them small."""
    groups: list[list[int]] = []
    growth = math.inf
    for axis in (axis for axis in range(len(job.shape)) if not _is_idle(job, axis)):
        axis_growth = 1 + (job.span[axis] - 1) / min(job.out_shape[axis], side)
        if growth * axis_growth > _MOST_HALO_GROWTH:
            groups.append([])
            growth = 1.0
        groups[-1].append(axis)
        growth *= axis_growth
    return groups


def plan_passes(job: FlatFilter, side: int) -> tuple[FlatFilter, ...]:
    """Filters that together do the job, each on the result of the last, in tiles of about this side."""
    if not job.is_box or len(groups := _axis_groups(job, side)) <= 1:
        return (_with_fewer_axes(job),)
    passes, shape, axes = [], job.shape, range(len(job.shape))
    for group in groups:
        span = tuple(job.span[axis] if axis in group else 1 for axis in axes)
        margins = tuple(job.margins[axis] if axis in group else NO_MARGIN for axis in axes)
        out_shape = tuple(job.out_shape[axis] if axis in group else shape[axis] for axis in axes)
        group_filter = FlatFilter(shape, out_shape, box_steps(span), span, margins, job.greatest, is_box=True)
        passes.append(_with_fewer_axes(group_filter))
        shape = out_shape
    return tuple(passes)


def passes_bytes(passes: tuple[FlatFilter, ...], itemsize: int, backend: ShiftKernels) -> int:
    tables = max(backend.filter_bytes(job.out_shape, job.span, itemsize) for job in passes)
    intermediates = sorted(math.prod(job.out_shape) for job in passes[:-1])[-2:]
    return tables + itemsize * sum(intermediates)


def run_passes(
    passes: tuple[FlatFilter, ...], image: Array, fill: Any, backend: ShiftKernels
) -> tuple[Array, Any]:
    """A new array, whose axes may be merged, and whether a NaN was read, as `filter_flat` says it."""
    xp, has_nan = backend.xp, None
    for job in passes:
        out = xp.empty(job.out_shape, image.dtype)
        found = backend.filter_flat(job, xp.ascontiguousarray(image).reshape(job.shape), out, fill)
        if has_nan is None:  # The first pass reads every entry.
            has_nan = found
        image = out
    return image, fill != fill or has_nan
