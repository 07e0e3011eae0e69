"""An operand that holds one value, and perhaps "no pair", is a flat footprint for the other.

Rounding is monotone, so pairing the maximum under the footprint with that value gives the maximum of the
pairs exactly.
"""

import math

import numpy as np

from gpumaxconv._backends.protocol import Backend
from gpumaxconv._backends.tables.shifts import FILL, FlatFilter, Margin, Step, table_shape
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
    return tuple(
        length if batch else n for length, n, batch in zip(image, frame.shape, frame.batch, strict=True)
    )


def _passes(
    frame: Frame, side: int, steps: tuple[Step, ...], is_box: bool, tile_side: int
) -> tuple[FlatFilter, ...]:
    shape = frame.a_shape if side else frame.b_shape
    span, out_shape = _span(frame, side), _filtered_shape(frame, side)
    margins = []
    for start, width, count, length in zip(frame.start, span, out_shape, shape, strict=True):
        before, after = max(0, width - 1 - start), max(0, start + count - length)
        margins.append(Margin(start - width + 1, np.full(before, FILL), np.full(after, FILL)))
    filter_steps = chords.box_steps(span) if is_box else steps
    job = FlatFilter(shape, out_shape, filter_steps, span, tuple(margins), greatest=True, is_box=is_box)
    return chords.plan_passes(job, tile_side)


def _run(
    problem: Problem, side: int, passes: tuple[FlatFilter, ...], value: Array, backend: Backend
) -> Result:
    frame, plus = problem.frame, problem.objective.plus
    maxima, _ = chords.run_passes(passes, problem.a if side else problem.b, problem.nothing, backend)
    maxima = maxima.reshape(_filtered_shape(frame, side))
    identity = 0 if plus else 1
    if value != identity:
        for box in slabs(maxima):
            maxima[box] = pair(maxima[box], value, plus)
    if maxima.shape == frame.shape:
        return Result(maxima)
    return Result(backend.xp.broadcast_to(maxima, frame.shape).copy())


def _footprint(call: Call, side: int, context: Context) -> tuple[tuple[Step, ...], Array] | None:
    """The steps for an operand that is flat, and its value."""
    operand = call.b if side else call.a
    if side == call.constant:
        corner = context.encoded(side, operand[(slice(0, 1),) * operand.ndim])
        return chords.box_steps(_span(call.frame, side)), corner.flat[0]
    if not is_shared(call.frame, side) or not context.is_readable(side):
        return None
    present = context.present_sample(side)
    if not len(present) or present[0] != present[-1] or present.min() != present.max():
        return None
    operand = to_host(operand)
    footprint = context.is_present(side, operand)
    first_present = operand.flat[footprint.argmax()]
    if np.count_nonzero(operand == first_present) != np.count_nonzero(footprint):
        return None
    chords_at_least = np.count_nonzero(footprint[..., 1:] > footprint[..., :-1])
    shifted_bytes = chords_at_least * call.frame.size * present.itemsize
    if shifted_bytes * context.backend.costs.shifted_byte > context.rival.seconds:
        return None
    return chords.footprint_steps(np.flip(footprint)), present[0]


def propose(call: Call, context: Context) -> Solver | None:
    if call.objective.indices:  # Rounding can tie pairs whose entries differ, so the maximum names no index.
        return None
    backend, itemsize = context.backend, call.encoding.dtype.itemsize
    smaller_first = [1, 0] if call.b.size <= call.a.size else [0, 1]
    sides = smaller_first if call.constant is None else [call.constant]
    for side in sides:
        table = table_shape(_filtered_shape(call.frame, side), _span(call.frame, side))
        size = itemsize * math.prod(table)
        if chords.seconds(size, (), backend.costs) >= context.rival.seconds:
            continue
        found = _footprint(call, side, context)
        if found is not None:
            break
    else:
        return None
    steps, value = found
    is_box = side == call.constant

    def working_bytes(frame: Frame) -> int:
        shape = _filtered_shape(frame, side)
        unbroadcast = 0 if shape == frame.shape else math.prod(shape)
        slab = min(frame.size, slab_entries(backend.xp))
        filtering = chords.passes_bytes(
            _passes(frame, side, steps, is_box, backend.filter_side), itemsize, backend
        )
        return filtering + _MARGIN_BYTES * sum(_span(frame, side)) + (itemsize + 2) * (unbroadcast + slab)

    def run(problem: Problem) -> Result:
        return _run(
            problem, side, _passes(problem.frame, side, steps, is_box, backend.filter_side), value, backend
        )

    name, what = ("running maximum", "constant") if is_box else ("chords", "a flat footprint")
    seconds = chords.seconds(size, steps, backend.costs)
    return Solver(name, f"{'ab'[side]} is {what}", seconds, working_bytes, run, "filter")
