"""A kernel that is an outer sum, such as a paraboloid, is one convolution along each axis.

That regroups each pair's sum, so it applies only to whole numbers, whose sums are exact.
"""

import math
from typing import Any

import numpy as np

from gpumaxconv._backends.protocol import Backend
from gpumaxconv._core.arrays import along, namespace, on_device, reduce, to_host
from gpumaxconv._core.encoding import FLOAT32
from gpumaxconv._core.frame import Frame, whole
from gpumaxconv._core.problem import Call, Problem, Result, shift_indices
from gpumaxconv._core.slabs import slabs
from gpumaxconv._core.types import Array
from gpumaxconv._methods.solver import Context, Solver, is_shared

_FIRST_SHARE = 12  # The first try takes about this fraction of the kernel along each axis.


def _is_whole(values: Array) -> bool:
    return bool((np.floor(values) == values).all())


def _profiles(kernel: Array, side: int, context: Context) -> list[Array] | None:
    """Encoded vectors whose outer sum is the kernel, if it is one. All but the first are 0 in the middle."""
    middle = tuple(slice(length // 2, length // 2 + 1) for length in kernel.shape)
    lines = [
        context.encoded(side, kernel[(*middle[:axis], slice(None), *middle[axis + 1 :])])
        for axis in range(kernel.ndim)
    ]
    if not all(np.isfinite(line).all() for line in lines):
        return None
    centre = lines[0].flat[kernel.shape[0] // 2]
    profiles = [lines[0], *(line.astype(np.float64) - centre for line in lines[1:])]
    # A corner rules out most kernels before the whole is read.
    corner = context.encoded(side, kernel[(slice(0, 1),) * kernel.ndim]).flat[0]
    return (
        profiles
        if corner == sum(profile.flat[0] for profile in profiles) and all(map(_is_whole, profiles))
        else None
    )


def _is_outer_sum(kernel: Array, profiles: list[Array], sign: int, xp: Any) -> bool:
    parts = [xp.asarray(sign * profile) for profile in profiles]
    for box in [tuple(map(slice, kernel.shape))] if on_device(kernel) else slabs(kernel):
        terms = [
            part[tuple(cut if k == axis else slice(None) for k, cut in enumerate(box))]
            for axis, part in enumerate(parts)
        ]
        if not reduce("all", sum(terms[1:], terms[0]) == kernel[box]):
            return False
    return True


def _whole_magnitude(signal: Array, xp: Any) -> float:
    """Of the finite entries, or infinity if one is not whole."""
    most = 0.0
    for box in [...] if on_device(signal) else slabs(signal):
        sizes = xp.abs(signal[box].astype("float64", copy=False))
        xp.copyto(sizes, 0.0, where=sizes == math.inf)
        if not reduce("all", xp.floor(sizes) == sizes):
            return math.inf
        most = max(most, float(to_host(reduce("max", sizes))))
    return most


def _pass_frame(frame: Frame, signal: tuple[int, ...], side: int, axis: int) -> Frame:
    def only(values: Any, others: Any) -> tuple[Any, ...]:
        return tuple(values[k] if k == axis else other for k, other in enumerate(others))

    rank = len(signal)
    kernel = only(frame[side], (1,) * rank)
    a_shape, b_shape = (signal, kernel) if side else (kernel, signal)
    batch = tuple(k != axis for k in range(rank))
    return Frame(
        a_shape,
        b_shape,
        only(frame.start, (0,) * rank),
        only(frame.shape, signal),
        batch,
        only((1,) * rank, (0,) * rank),
    )


def _frames(frame: Frame, side: int) -> list[tuple[int, Frame]]:
    """The last axis comes first, so that each later pass breaks ties by a more significant position."""
    passes, signal = [], frame.a_shape if side else frame.b_shape
    for axis in reversed(frame.convolved_axes):
        passes.append((axis, _pass_frame(frame, signal, side, axis)))
        signal = passes[-1][1].shape
    return passes


def _by_axis(problem: Problem, side: int, profiles: list[Array], backend: Backend) -> Result:
    xp, frame, objective = backend.xp, problem.frame, problem.objective
    values, indices = problem.a if side else problem.b, None
    for axis, own in _frames(frame, side):
        kernel, length = xp.asarray(profiles[axis].astype(values.dtype)), values.shape[axis]
        values, places = backend.direct(
            Problem(*((values, kernel) if side else (kernel, values)), own, objective)
        )
        if places is not None:
            total = along(xp.arange(own.shape[axis]) + own.start[axis], axis, values.ndim)
            sources = xp.clip(places if side else total - places, 0, length - 1)
            inner = 0 if indices is None else xp.take_along_axis(indices, sources, axis)
            indices = inner + (sources if side else total - sources) * frame.index_strides[axis]
    return Result(values, indices)


def _within(problem: Problem, side: int, profiles: list[Array], fall: float, backend: Backend) -> Result:
    """From the box of the kernel that holds every entry less than `fall` below its peak."""
    frame, kept = (
        problem.frame,
        [np.flatnonzero(profile.max() - profile.reshape(-1) <= fall) for profile in profiles],
    )
    box = tuple(slice(int(own[0]), int(own[-1]) + 1) for own in kept)
    piece = frame.piece(whole(frame.shape), *((None, box) if side else (box, None)))
    if piece is None or piece.frame.shape != frame.shape:
        return _by_axis(problem, side, profiles, backend)
    signal = backend.xp.ascontiguousarray(problem.a[piece.a_box] if side else problem.b[piece.b_box])
    parts = [
        profile[(slice(None),) * axis + (part,)]
        for axis, (profile, part) in enumerate(
            zip(profiles, piece.b_box if side else piece.a_box, strict=True)
        )
    ]
    result = _by_axis(Problem(signal, signal, piece.frame, problem.objective), side, parts, backend)
    return shift_indices(result, problem.objective, piece.index_offset)


def _run(problem: Problem, side: int, profiles: list[Array], dtype: Any, backend: Backend) -> Result:
    """The kernel's peak alone gives a floor, which shows how much of the rest can matter."""
    signal, first = (
        (problem.a if side else problem.b).astype(dtype, copy=False),
        problem.frame.convolved_axes[0],
    )
    narrow = problem._replace(a=signal, b=signal)
    if first:  # The centre's value goes with the first convolved axis.
        profiles = [profile + profiles[0] * (axis == first) for axis, profile in enumerate(profiles)]
        profiles[0] = 0 * profiles[0]
    longest = max((profile.reshape(-1) for profile in profiles), key=len)
    fall = float(longest.max() - np.sort(longest)[-1 - len(longest) // _FIRST_SHARE])
    result = _within(narrow, side, profiles, fall, backend)
    top, worst = to_host(backend.xp.stack([reduce("max", signal), reduce("min", result.values)])).tolist()
    if (needed := top + sum(float(profile.max()) for profile in profiles) - worst) > fall:
        del result
        result = _within(narrow, side, profiles, needed, backend)
    return result._replace(values=result.values.astype(problem.a.dtype, copy=False))


def propose(call: Call, context: Context) -> Solver | None:
    frame, backend, dtype = call.frame, context.backend, call.encoding.dtype
    if not call.objective.plus or dtype.kind != "f" or not all(map(context.is_readable, (0, 1))):
        return None
    for side, kernel, signal in (1, call.b, call.a), (0, call.a, call.b):
        if sum(length > 1 for length in kernel.shape) < 2 or not is_shared(frame, side):
            continue
        passes = [own for _, own in _frames(frame, side)]
        touched = (
            kernel.size + 4 * signal.size + frame.size
        ) * backend.costs.pass_entry + 10 * backend.costs.sample
        seconds = touched + sum(
            backend.direct_seconds(own, FLOAT32, call.objective.indices) for own in passes
        )
        if seconds > context.rival.seconds or not (
            _is_whole(context.sample(0)) and _is_whole(context.sample(1))
        ):
            continue
        if (profiles := _profiles(kernel, side, context)) is None:
            continue
        xps = namespace(kernel), namespace(signal)
        magnitude = sum(float(abs(profile).max()) for profile in profiles) + _whole_magnitude(signal, xps[1])
        if magnitude <= 2.0 ** np.finfo(dtype).nmant and _is_outer_sum(
            kernel, profiles, -1 if call.encoding.negated else 1, xps[0]
        ):
            break
    else:
        return None
    narrow = FLOAT32 if magnitude <= 1 << 23 else dtype

    def working_bytes(own: Frame) -> int:
        stages = [stage for _, stage in _frames(own, side)]
        largest = max(math.prod(own.a_shape if side else own.b_shape), *(stage.size for stage in stages))
        scratch = max(backend.direct_bytes(stage, narrow, call.objective.indices) for stage in stages)
        return largest * (2 * dtype.itemsize + 48 * call.objective.indices) + scratch

    reason = f"{'ab'[side]} is an outer sum of whole numbers"
    return Solver(
        "axis by axis", reason, seconds, working_bytes, lambda p: _run(p, side, profiles, narrow, backend)
    )
