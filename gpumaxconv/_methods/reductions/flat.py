"""An operand that holds one value, and perhaps "no pair", is a flat footprint for the other.

Rounding is monotone, so pairing the maximum under the footprint with that value gives the maximum of the
pairs exactly.
"""

import math

import numpy as np

from gpumaxconv._backends.protocol import Backend
from gpumaxconv._backends.shifts import FlatFilter, Margin, Step
from gpumaxconv._core.arrays import to_host
from gpumaxconv._core.encoding import pair
from gpumaxconv._core.frame import Frame
from gpumaxconv._core.problem import Call, Problem, Result
from gpumaxconv._core.slabs import slabs
from gpumaxconv._core.types import Array, Shape
from gpumaxconv._methods import chords
from gpumaxconv._methods.solver import Context, Solver, is_shared


def _span(frame: Frame, side: int) -> Shape:
    shape = frame.b_shape if side else frame.a_shape
    return tuple(1 if batch else length for length, batch in zip(shape, frame.batch, strict=True))


def _filtered_shape(frame: Frame, side: int) -> Shape:
    image = frame.a_shape if side else frame.b_shape
    return tuple(own if batch else n for own, n, batch in zip(image, frame.shape, frame.batch, strict=True))


def _run(problem: Problem, side: int, steps: tuple[Step, ...], value: Array, backend: Backend) -> Result:
    xp, frame, image = backend.xp, problem.frame, problem.a if side else problem.b
    span, maxima, margins = _span(frame, side), xp.empty(_filtered_shape(frame, side), image.dtype), []
    for start, width, count, length in zip(frame.start, span, maxima.shape, image.shape, strict=True):
        before, after = max(0, width - 1 - start), max(0, start + count - length)
        margins.append(Margin(start - width + 1, np.full(before, -1), np.full(after, -1)))
    chords.filter_flat(FlatFilter(image, maxima, steps, span, tuple(margins), problem.nothing, True), backend)
    if value != (0 if problem.objective.plus else 1):
        for box in slabs(maxima) if xp is np else [...]:
            maxima[box] = pair(maxima[box], value, problem.objective.plus)
    return Result(maxima if maxima.shape == frame.shape else xp.broadcast_to(maxima, frame.shape).copy())


def _footprint(call: Call, side: int, context: Context) -> tuple[tuple[Step, ...], Array] | None:
    """The steps for an operand that is flat, and its value."""
    operand = call.b if side else call.a
    if side == call.constant:
        return chords.box_steps(_span(call.frame, side)), context.encoded(
            side, operand[(slice(0, 1),) * operand.ndim]
        ).flat[0]
    if not is_shared(call.frame, side) or not context.is_readable(side):
        return None
    real = context.real_sample(side)
    if not len(real) or real[0] != real[-1] or real.min() != real.max():
        return None
    operand = to_host(operand)
    footprint = context.is_real(operand)
    if np.count_nonzero(operand == operand.flat[footprint.argmax()]) != np.count_nonzero(footprint):
        return None
    chords_at_least = np.count_nonzero(footprint[..., 1:] > footprint[..., :-1])
    if (
        chords_at_least * call.frame.size * real.itemsize * context.backend.costs.shifted_byte
        > context.rival.seconds
    ):
        return None
    return chords.footprint_steps(np.flip(footprint)), real[0]


def propose(call: Call, context: Context) -> Solver | None:
    if call.objective.indices:  # Rounding can tie pairs whose entries differ, so the maximum names no index.
        return None
    backend, itemsize = context.backend, call.encoding.dtype.itemsize
    smaller = int(call.b.size <= call.a.size)
    for side in (smaller, 1 - smaller) if call.constant is None else (call.constant,):
        span = _span(call.frame, side)
        size = itemsize * math.prod(
            n + width - 1 for n, width in zip(_filtered_shape(call.frame, side), span, strict=True)
        )
        if chords.seconds(size, (), backend.costs) < context.rival.seconds and (
            found := _footprint(call, side, context)
        ):
            break
    else:
        return None
    steps, value = found

    def working_bytes(frame: Frame) -> int:
        shape, span = _filtered_shape(frame, side), _span(frame, side)
        broadcast = (shape != frame.shape) * math.prod(shape)
        slab = frame.size if backend.xp is not np else min(frame.size, 1 << 17)
        return (
            backend.filter_bytes(shape, span, itemsize) + 32 * sum(span) + (itemsize + 2) * (broadcast + slab)
        )

    name, what = ("running maximum", "constant") if side == call.constant else ("chords", "a flat footprint")
    seconds = chords.seconds(size, steps, backend.costs)
    return Solver(
        name,
        f"{'ab'[side]} is {what}",
        seconds,
        working_bytes,
        lambda p: _run(p, side, steps, value, backend),
    )
