"""With a tolerance, a kernel that is an outer sum or product of fractions goes axis by axis too."""

import functools
import math

import numpy as np

from gpumaxconv._core.arrays import namespace, reduce, to_host
from gpumaxconv._core.problem import Call
from gpumaxconv._core.slabs import slabs
from gpumaxconv._core.types import Array, Box, Shape
from gpumaxconv._methods.solver import Context

_KERNEL_SHARE = 0.4  # Of the tolerance, for the kernel's misfit, and as much for regrouping each pair.
_FURTHER_ROUNDINGS = 3  # Beside one for each axis.


def lines_through(kernel: Array, point: Shape, side: int, context: Context) -> list[Array]:
    """Encoded, and each with the kernel's rank."""
    box = tuple(slice(place, place + 1) for place in point)
    return [
        context.encoded(side, kernel[(*box[:axis], slice(None), *box[axis + 1 :])])
        for axis in range(kernel.ndim)
    ]


def _present_range(call: Call, side: int, context: Context) -> tuple[float, float]:
    """Encoded."""
    operand, least, greatest = call.b if side else call.a, math.inf, -math.inf
    for box in slabs(operand):
        values = call.encoding.encode(operand[box], side)
        present = namespace(values).where(values > context.nothing, values, math.inf)
        least = min(least, float(reduce("min", present)))
        greatest = max(greatest, float(reduce("max", values)))
    return least, greatest


def _allowed_misfit(
    call: Call, side: int, profiles: list[Array], context: Context
) -> tuple[float, float] | None:
    """Absolute and relative, for an entry of the kernel. None if regrouping could break the tolerance."""
    objective, floats = call.objective, np.finfo(call.encoding.dtype)
    atol, rtol = _KERNEL_SHARE * objective.atol, _KERNEL_SHARE * min(objective.rtol, 1.0)
    rounding = (len(profiles) + _FURTHER_ROUNDINGS) * float(floats.eps)
    least, greatest = _present_range(call, 1 - side, context)
    lows, highs = [float(x.min()) for x in profiles], [float(x.max()) for x in profiles]
    if not objective.plus:
        lowest, highest = least * math.prod(min(x, 1.0) for x in lows), greatest * max(*highs, 1.0)
        is_in_range = lowest > 2 * floats.tiny and highest < floats.max / 2
        return (0.0, rtol) if is_in_range and rounding < rtol else None
    magnitude = max(abs(least), abs(greatest)) + sum(
        max(-low, high) for low, high in zip(lows, highs, strict=True)
    )
    if not magnitude < floats.max / 2:
        return None
    if max(greatest, *highs) <= 0 and rounding < rtol:  # No terms cancel, so their errors stay relative.
        return atol, rtol
    return (atol, 0.0) if rounding * magnitude < atol else None


def tolerated_profiles(call: Call, side: int, context: Context) -> list[Array] | None:
    """Encoded vectors whose outer sum or product is within the tolerance. Only the first holds the peak."""
    kernel, plus = call.b if side else call.a, call.objective.plus
    if call.objective.indices or not (call.objective.rtol or call.objective.atol):
        return None
    middle_lines = lines_through(kernel, tuple(length // 2 for length in kernel.shape), side, context)
    first, *others = lines_through(kernel, tuple(int(line.argmax()) for line in middle_lines), side, context)
    if not all((line > context.nothing).all() for line in (first, *others)):
        return None
    combine, remove = (np.add, np.subtract) if plus else (np.multiply, np.divide)
    profiles = [first, *(remove(line, first.max()) for line in others)]

    def fits(box: Box, atol: float, rtol: float) -> bool:
        parts = [np.broadcast_to(profile, kernel.shape)[box].astype(np.float64) for profile in profiles]
        entries = context.encoded(side, to_host(kernel[box]))
        misfit = abs(functools.reduce(combine, parts) - entries)
        return bool(((misfit <= atol + rtol * abs(entries)) & (entries > context.nothing)).all())

    # A corner rules out most kernels before the signal is read.
    if not fits((slice(0, 1),) * kernel.ndim, call.objective.atol, call.objective.rtol):
        return None
    misfit = _allowed_misfit(call, side, profiles, context)
    return profiles if misfit and all(fits(box, *misfit) for box in slabs(kernel)) else None
