"""The best over a flat footprint, as a few passes over shifted copies.

A box is separable, and a running maximum along an axis doubles its reach with each pass. Any other
footprint is cut into *chords* along its last axis (Urbach and Wilkinson, 2008). One running maximum grows
through the chords' lengths, and each chord reads it once, or a few times if it is shorter.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from gpumaxconv._backends.protocol import Backend, Costs
from gpumaxconv._backends.shifts import FlatFilter, Margin, Step
from gpumaxconv._core.types import Array, Shape

_MOST_GROWTH = 4  # Of a running maximum's reach, in one pass.
_PASS_READS = 3  # What a pass costs besides its shifted reads, counted in those.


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
    return (20 + len(steps)) * costs.pass_call + size * (reads(steps) + 24) * costs.shifted_byte


def _merge_last_axes(job: FlatFilter) -> FlatFilter:
    """Where the footprint does not span the last axis, as with colours, rows run on into the axis before."""
    *margins, margin, _ = job.margins
    depth = job.image.shape[-1]

    def merged(positions: Array) -> Array:
        return np.where(positions[:, None] < 0, -1, positions[:, None] * depth + np.arange(depth)).reshape(-1)

    scale = [1] * (job.image.ndim - 2) + [depth]
    return job._replace(
        image=job.image.reshape(*job.image.shape[:-2], -1),
        out=job.out.reshape(*job.out.shape[:-2], -1),
        steps=tuple(Step(step.gathers, step.shifts[:, :-1] * scale) for step in job.steps),
        span=(*job.span[:-2], (job.span[-2] - 1) * depth + 1),
        margins=(*margins, Margin(margin.first * depth, merged(margin.before), merged(margin.after))),
    )


def filter_flat(job: FlatFilter, backend: Backend) -> Any:
    """As the back end's, which is slow on short rows."""
    shapes = job.image.shape, job.out.shape
    if (
        job.image.ndim > 1
        and job.span[-1] == 1
        and shapes[0][-1] == shapes[1][-1] <= 16
        and not job.margins[-1].first
    ):
        return filter_flat(_merge_last_axes(job), backend)
    return backend.filter_flat(job)
