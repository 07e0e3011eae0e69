"""A kernel that is an outer sum, such as a paraboloid, is one convolution along each axis.

That regroups each pair's sum, so an exact result needs whole numbers. See also nearly_separable.py.
"""

import math
from typing import Any

import numpy as np

from gpumaxconv._backends.protocol import Backend
from gpumaxconv._core.arrays import along, namespace, reduce, to_host
from gpumaxconv._core.encoding import FLOAT32, pair
from gpumaxconv._core.frame import Frame, whole
from gpumaxconv._core.problem import Call, Problem, Result, shift_indices
from gpumaxconv._core.slabs import slabs
from gpumaxconv._core.types import Array
from gpumaxconv._methods.reductions.nearly_separable import lines_through, tolerated_profiles
from gpumaxconv._methods.solver import Context, Solver, is_shared

_FIRST_SHARE = 12  # The first try takes about this fraction of the kernel along each axis.
_FLOAT32_WHOLE = 1 << 23  # Whole numbers up to this are exact in float32, with a bit to spare.
_SIGNAL_PASSES = 4  # Checking that the signal is whole, and finding its magnitude.
_SAMPLES = 10  # The other checks take as long as this many samples.
_INDEX_BYTES = 48  # Per entry of a pass, in the int64 arrays that carry indices on to the next.


def _is_whole(values: Array) -> bool:
    return bool((np.floor(values) == values).all())


def _profiles(kernel: Array, side: int, context: Context) -> list[Array] | None:
    """Encoded vectors whose outer sum is the kernel, if it is one. All but the first are 0 in the middle."""
    lines = lines_through(kernel, tuple(length // 2 for length in kernel.shape), side, context)
    if not all(np.isfinite(line).all() for line in lines):
        return None
    centre = lines[0].flat[kernel.shape[0] // 2]
    profiles = [lines[0], *(line.astype(np.float64) - centre for line in lines[1:])]
    # A corner rules out most kernels before the whole is read.
    corner = context.encoded(side, kernel[(slice(0, 1),) * kernel.ndim]).flat[0]
    if corner != sum(profile.flat[0] for profile in profiles):
        return None
    return profiles if all(map(_is_whole, profiles)) else None


def _is_outer_sum(kernel: Array, profiles: list[Array], sign: int, xp: Any) -> bool:
    parts = [xp.asarray(sign * profile) for profile in profiles]
    for box in slabs(kernel):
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
    for box in slabs(signal):
        sizes = xp.abs(signal[box].astype("float64", copy=False))
        xp.copyto(sizes, 0.0, where=sizes == math.inf)
        if not reduce("all", xp.floor(sizes) == sizes):
            return math.inf
        most = max(most, float(to_host(reduce("max", sizes))))
    return most


def _pass_frame(frame: Frame, signal: tuple[int, ...], side: int, axis: int) -> Frame:
    """Convolve along one axis. All the others are batch axes."""
    rank = len(signal)
    zeros, ones = (0,) * rank, (1,) * rank

    def on_axis(values: Any, elsewhere: Any) -> tuple[Any, ...]:
        return tuple(values[k] if k == axis else elsewhere[k] for k in range(rank))

    kernel = on_axis(frame.b_shape if side else frame.a_shape, elsewhere=ones)
    a_shape, b_shape = (signal, kernel) if side else (kernel, signal)
    return Frame(
        a_shape,
        b_shape,
        start=on_axis(frame.start, elsewhere=zeros),
        shape=on_axis(frame.shape, elsewhere=signal),
        batch=tuple(k != axis for k in range(rank)),
        index_strides=on_axis(ones, elsewhere=zeros),
    )


def _frames(frame: Frame, side: int) -> list[tuple[int, Frame]]:
    """The last axis comes first, so that each later pass breaks ties by a more significant position."""
    passes = []
    signal = frame.a_shape if side else frame.b_shape
    for axis in reversed(frame.convolved_axes):
        axis_frame = _pass_frame(frame, signal, side, axis)
        passes.append((axis, axis_frame))
        signal = axis_frame.shape
    return passes


def _by_axis(problem: Problem, side: int, profiles: list[Array], backend: Backend) -> Result:
    xp, frame, objective = backend.xp, problem.frame, problem.objective
    values = problem.a if side else problem.b
    indices = None
    for axis, axis_frame in _frames(frame, side):
        kernel = xp.asarray(profiles[axis].astype(values.dtype))
        length = values.shape[axis]
        one_axis = (
            Problem(values, kernel, axis_frame, objective)
            if side
            else Problem(kernel, values, axis_frame, objective)
        )
        values, places, _ = backend.direct(one_axis)
        del one_axis  # It would keep the last pass's values alive.
        if places is not None:
            total = along(xp.arange(axis_frame.shape[axis]) + axis_frame.start[axis], axis, values.ndim)
            sources = xp.clip(places if side else total - places, 0, length - 1)
            inner = 0 if indices is None else xp.take_along_axis(indices, sources, axis)
            indices = inner + (sources if side else total - sources) * frame.index_strides[axis]
    return Result(values, indices)


def _within(problem: Problem, side: int, profiles: list[Array], fall: float, backend: Backend) -> Result:
    """From the box of the kernel that holds every entry less than `fall` below its peak."""
    frame = problem.frame
    kept = [np.flatnonzero(profile.max() - profile.reshape(-1) <= fall) for profile in profiles]
    box = tuple(slice(int(places[0]), int(places[-1]) + 1) for places in kept)
    a_box, b_box = (None, box) if side else (box, None)
    piece = frame.piece(whole(frame.shape), a_box, b_box)
    if piece is None or piece.frame.shape != frame.shape:
        return _by_axis(problem, side, profiles, backend)
    signal = backend.xp.ascontiguousarray(problem.a[piece.a_box] if side else problem.b[piece.b_box])
    kernel_box = piece.b_box if side else piece.a_box
    parts = []
    for axis, profile in enumerate(profiles):
        earlier_axes = (slice(None),) * axis
        parts.append(profile[(*earlier_axes, kernel_box[axis])])
    result = _by_axis(Problem(signal, signal, piece.frame, problem.objective), side, parts, backend)
    return shift_indices(result, problem.objective, piece.index_offset)


def _run(problem: Problem, side: int, profiles: list[Array], dtype: Any, backend: Backend) -> Result:
    """The kernel's peak alone gives a floor, which shows how much of the rest can matter."""
    signal = (problem.a if side else problem.b).astype(dtype, copy=False)
    narrow = problem._replace(a=signal, b=signal)
    first = problem.frame.convolved_axes[0]
    if first > 0:  # The centre's value goes with the first convolved axis.
        centre = profiles[0]
        profiles = [0 * centre, *profiles[1:]]
        profiles[first] = pair(profiles[first], centre, problem.objective.plus)
    if not problem.objective.plus:
        return _by_axis(narrow, side, profiles, backend)
    longest = max((profile.reshape(-1) for profile in profiles), key=len)
    fall = float(longest.max() - np.sort(longest)[-1 - len(longest) // _FIRST_SHARE])
    result = _within(narrow, side, profiles, fall, backend)
    top, worst = to_host(backend.xp.stack([reduce("max", signal), reduce("min", result.values)])).tolist()
    peak = sum(float(profile.max()) for profile in profiles)
    needed = top + peak - worst
    if needed > fall:
        del result
        result = _within(narrow, side, profiles, needed, backend)
    return result._replace(values=result.values.astype(problem.a.dtype, copy=False))


def _exact_profiles(call: Call, side: int, context: Context) -> tuple[list[Array], Any] | None:
    """With the narrowest dtype in which all sums are exact."""
    (kernel, signal), dtype = (call.b, call.a) if side else (call.a, call.b), call.encoding.dtype
    if not (call.objective.plus and _is_whole(context.sample(0)) and _is_whole(context.sample(1))):
        return None
    if (profiles := _profiles(kernel, side, context)) is None:
        return None
    magnitude = sum(float(abs(profile).max()) for profile in profiles)
    magnitude += _whole_magnitude(signal, namespace(signal))
    sums_are_exact = magnitude <= 2.0 ** np.finfo(dtype).nmant
    sign = -1 if call.encoding.negated else 1
    if not (sums_are_exact and _is_outer_sum(kernel, profiles, sign, namespace(kernel))):
        return None
    return profiles, FLOAT32 if magnitude <= _FLOAT32_WHOLE else dtype


def propose(call: Call, context: Context) -> Solver | None:
    frame, backend, dtype = call.frame, context.backend, call.encoding.dtype
    may_regroup = call.objective.plus or call.objective.rtol
    if not may_regroup or dtype.kind != "f" or not all(map(context.is_readable, (0, 1))):
        return None
    for side, kernel, signal in (1, call.b, call.a), (0, call.a, call.b):
        if sum(length > 1 for length in kernel.shape) < 2 or not is_shared(frame, side):
            continue
        passes = [sub_frame for _, sub_frame in _frames(frame, side)]
        touched = kernel.size + _SIGNAL_PASSES * signal.size + frame.size
        checking = touched * backend.costs.pass_entry + _SAMPLES * backend.costs.sample
        convolving = sum(
            backend.direct_seconds(sub_frame, FLOAT32, call.objective.indices) for sub_frame in passes
        )
        seconds = checking + convolving
        if seconds > context.rival.seconds:
            continue
        if exact := _exact_profiles(call, side, context):
            (profiles, narrow), kind = exact, "sum of whole numbers"
            break
        if call.encoding.result_dtype.kind == "f" and (tolerated := tolerated_profiles(call, side, context)):
            profiles, narrow = tolerated, dtype
            kind = f"{'sum' if call.objective.plus else 'product'}, within the tolerance"
            break
    else:
        return None

    def working_bytes(sub_frame: Frame) -> int:
        stages = [stage for _, stage in _frames(sub_frame, side)]
        largest = max(
            math.prod(sub_frame.a_shape if side else sub_frame.b_shape), *(stage.size for stage in stages)
        )
        scratch = max(backend.direct_bytes(stage, narrow, call.objective.indices) for stage in stages)
        entry_bytes = 2 * dtype.itemsize
        if call.objective.indices:
            entry_bytes += _INDEX_BYTES
        return largest * entry_bytes + scratch

    reason = f"{'ab'[side]} is an outer {kind}"
    return Solver(
        "axis by axis", reason, seconds, working_bytes, lambda p: _run(p, side, profiles, narrow, backend)
    )
