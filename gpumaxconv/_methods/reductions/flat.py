"""An operand that holds one value, and perhaps "no pair", is a flat footprint for the other.

Rounding is monotone, so pairing the maximum under the footprint with that value gives the maximum of the
pairs exactly.
"""

import math

import numpy as np

from gpumaxconv._backends.protocol import Backend
from gpumaxconv._backends.tables.shifts import FILL, FlatFilter, Margin, Step
from gpumaxconv._core.arrays import to_host
from gpumaxconv._core.encoding import pair
from gpumaxconv._core.frame import Frame
from gpumaxconv._core.problem import Call, Problem, Result
from gpumaxconv._core.slabs import slab_entries, slabs
from gpumaxconv._core.types import Array, Shape
from gpumaxconv._methods import chords
from gpumaxconv._methods.solver import Context, Solver, is_shared

_MARGIN_BYTES = 48  # Per position of a margin, in all its copies.


def _span(frame: Frame, side: int) -> Shape:
    shape = frame.b_shape if side else frame.a_shape
    return tuple(1 if batch else length for length, batch in zip(shape, frame.batch, strict=True))


def _filtered_shape(frame: Frame, side: int) -> Shape:
    image = frame.a_shape if side else frame.b_shape
    return tuple(own if batch else n for own, n, batch in zip(image, frame.shape, frame.batch, strict=True))


def _passes(frame: Frame, side: int, steps: tuple[Step, ...], is_box: bool) -> tuple[FlatFilter, ...]:
    shape = frame.a_shape if side else frame.b_shape
    span, out_shape, margins = _span(frame, side), _filtered_shape(frame, side), []
    for start, width, count, length in zip(frame.start, span, out_shape, shape, strict=True):
        before, after = max(0, width - 1 - start), max(0, start + count - length)
        margins.append(Margin(start - width + 1, np.full(before, FILL), np.full(after, FILL)))
    own_steps = chords.box_steps(span) if is_box else steps
    return chords.plan_passes(FlatFilter(shape, out_shape, own_steps, span, tuple(margins), True, is_box))


def _run(
    problem: Problem, side: int, passes: tuple[FlatFilter, ...], value: Array, backend: Backend
) -> Result:
    frame, plus = problem.frame, problem.objective.plus
    maxima, _ = chords.run_passes(passes, problem.a if side else problem.b, problem.nothing, backend)
    maxima = maxima.reshape(_filtered_shape(frame, side))
    if value != (0 if plus else 1):
        for box in slabs(maxima):
            maxima[box] = pair(maxima[box], value, plus)
    if maxima.shape == frame.shape:
        return Result(maxima)
    return Result(backend.xp.broadcast_to(maxima, frame.shape).copy())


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
    footprint = context.is_real(side, operand)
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
    is_box = side == call.constant

    def working_bytes(frame: Frame) -> int:
        shape = _filtered_shape(frame, side)
        unbroadcast = 0 if shape == frame.shape else math.prod(shape)
        slab = min(frame.size, slab_entries(backend.is_remote))
        filtering = chords.passes_bytes(_passes(frame, side, steps, is_box), itemsize, backend)
        return filtering + _MARGIN_BYTES * sum(_span(frame, side)) + (itemsize + 2) * (unbroadcast + slab)

    def run(problem: Problem) -> Result:
        return _run(problem, side, _passes(problem.frame, side, steps, is_box), value, backend)

    name, what = ("running maximum", "constant") if is_box else ("chords", "a flat footprint")
    seconds = chords.seconds(size, steps, backend.costs)
    return Solver(name, f"{'ab'[side]} is {what}", seconds, working_bytes, run)
