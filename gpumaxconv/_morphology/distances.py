"""The Euclidean distance transform: a pass along each axis. See ../_backends/tables/distances.py."""

import math
from typing import NamedTuple

import numpy as np

from gpumaxconv._backends import selection
from gpumaxconv._backends.protocol import Backend, DistanceKernels
from gpumaxconv._backends.tables.distances import SCRATCH_BYTES, Lines
from gpumaxconv._core.arrays import namespace, on_device
from gpumaxconv._core.config import config_context
from gpumaxconv._core.machine import worker_count
from gpumaxconv._core.slabs import slabs
from gpumaxconv._core.stored import Stored
from gpumaxconv._core.types import Array, Shape
from gpumaxconv._engine.memory import budget, require_room, too_little
from gpumaxconv._engine.placement import place, run_on

_LINE_BYTES = 2 * SCRATCH_BYTES  # Per entry of a line: its envelope, a copy, and its nearest positions.
_AMPLE_SCRATCH = 1 << 26


class Job(NamedTuple):
    axes: Shape
    sampling: tuple[float, ...]  # For each of `axes`. All are positive.
    wants_distances: bool
    wants_indices: bool


class Found(NamedTuple):
    distances: Array
    indices: Array  # [axis, *shape], in the order of the job's axes, or None.


def _seconds(job: Job, shape: Shape, backend: Backend) -> float:
    """A line is one thread's work, so few long lines leave a GPU idle."""
    size, costs = math.prod(shape), backend.costs
    lines = (min(size // shape[axis], costs.envelope_lines) for axis in job.axes)
    return sum(costs.pass_call + size * costs.envelope_entry / count for count in lines)


def _zero_pattern(image: Array, squares: Array, backend: DistanceKernels) -> Array:
    """An array of bytes or of float64 that is zero where the image is. It may be `squares`."""
    if image.itemsize == 1 and not isinstance(image, Stored) and image.flags.c_contiguous:
        return backend.take(image).view("uint8")
    for box in slabs(image):
        squares[box] = backend.take(image[box] != 0)
    return squares


def _passes(
    job: Job, pattern: Array, squares: Array, indices: Array, room: int, backend: DistanceKernels
) -> None:
    """Rising axes put the scans where they run across many lines, and the last pass along memory."""
    shape = squares.shape
    # A power of two changes no digit, and keeps the squares from overflowing.
    scale = 2.0 ** (math.frexp(max(job.sampling))[1] - 1)
    for plane, (axis, spacing) in enumerate(sorted(zip(job.axes, job.sampling, strict=True))):
        around = math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :])
        is_last = plane == len(job.axes) - 1

        lines = Lines(squares.reshape(-1), indices, around, plane, spacing / scale, scale if is_last else 0.0)
        if plane == 0:
            backend.scan_lines(pattern, lines)
        else:
            backend.envelope_lines(lines, room)


def _in_given_order(indices: Array, axes: Shape) -> None:
    """From rising axes, by swapping planes a slab at a time."""
    held = sorted(axes)
    for plane, axis in enumerate(axes):
        other = held.index(axis)
        if other != plane:
            held[plane], held[other] = axis, held[plane]
            for box in slabs(indices[plane]):
                kept = indices[plane][box].copy()
                indices[plane][box] = indices[other][box]
                indices[other][box] = kept


def _transform(job: Job, image: Array, targets: Found, backend: Backend) -> Found:
    xp, shape, planes = backend.xp, image.shape, len(job.axes) if job.wants_indices else 0
    is_sent = backend.is_remote != on_device(image)
    if is_sent:
        targets = Found(None, None)
    sizes = Found(8 * image.size, 4 * planes * image.size)
    new = sum(size for size, target in zip(sizes, targets, strict=True) if target is None)
    require_room(new, backend.is_remote)
    unwanted_squares = 0 if job.wants_distances else sizes.distances
    # A device that the image is sent to also holds its pattern of zeros, and the results.
    working = new + image.size if is_sent else unwanted_squares
    line = _LINE_BYTES * max((shape[axis] for axis in sorted(job.axes)[1:]), default=0)
    scratch = max(line, min(_LINE_BYTES * image.size, _AMPLE_SCRATCH))
    allowed = budget(backend, working + scratch, max(new - working, 0))
    if working + line > allowed:
        raise too_little(working + line, allowed)

    squares = xp.empty(shape, "float64") if targets.distances is None else targets.distances
    indices = xp.empty((planes, *shape), "int32") if targets.indices is None else targets.indices
    room = min(allowed - working, scratch)
    with config_context(workers=max(1, min(worker_count(), room // max(2 * line, 1)))):
        pattern = _zero_pattern(image, squares, backend)
        _passes(job, pattern, squares, indices.reshape(planes, image.size), room, backend)
    if job.wants_indices:
        _in_given_order(indices, job.axes)
    return Found(squares if job.wants_distances else None, indices if job.wants_indices else None)


def transform(job: Job, image: Array, targets: Found) -> Found:
    """Each target is None, or a C-order array beside the image, which the result may be written to."""
    if image.size == 0 or not job.axes:
        xp = namespace(image)
        distances = xp.where(image[tuple(map(slice, image.shape))] != 0, np.inf, 0.0)
        return Found(distances, xp.empty((len(job.axes), *image.shape), "int32"))
    transfer = image.size * (1 + 8 + (4 * len(job.axes) if job.wants_indices else 0))
    placement = place(
        "distances", on_device(image), lambda backend: _seconds(job, image.shape, backend), transfer
    )
    if placement.backend is selection.PLAIN and budget(placement.backend, _AMPLE_SCRATCH) < _AMPLE_SCRATCH:
        # The plain scans make whole temporary arrays.
        placement = placement._replace(backend=selection.cpu())
    return run_on(placement, lambda backend: _transform(job, image, targets, backend))
