"""cuFFT, on NumPy's FFT. Like the real one, it does not normalise, and may ruin the input of an inverse."""

import ctypes
import itertools
import math
from typing import NamedTuple

import numpy as np

from tests.virtual_gpu.calls import INT, handles, put, put_int
from tests.virtual_gpu.device import DeviceError, device
from tests.virtual_gpu.profiling import Record

# By cufftType: the input's dtype and the output's.
TYPES = {0x29: "FF", 0x2A: "fF", 0x2C: "Ff", 0x69: "DD", 0x6A: "dD", 0x6C: "Dd"}
FORWARD = -1 & INT
_numbers, _plans = itertools.count(1), {}


class Layout(NamedTuple):
    embedding: tuple | None
    stride: int = 1
    distance: int = 0


class Plan(NamedTuple):
    shape: tuple
    types: str
    batch: int
    layouts: tuple = (Layout(None), Layout(None))

    def view(self, address, side):
        dtype, (embedding, stride, distance) = np.dtype(self.types[side]), self.layouts[side]
        if address % np.dtype(self.types[side].upper()).itemsize:
            raise DeviceError("cuFFT needs arrays that are aligned for complex numbers")
        is_half = dtype.kind == "c" and self.types[0] != self.types[1]
        shape = (*self.shape[:-1], self.shape[-1] // 2 + 1) if is_half else self.shape
        if embedding is None:
            embedding, stride, distance = shape, 1, math.prod(shape)
        strides = [distance, *(stride * math.prod(embedding[k + 1 :]) for k in range(len(shape)))]
        size = 1 + sum(own * (length - 1) for own, length in zip(strides, (self.batch, *shape), strict=True))
        memory = (ctypes.c_char * (size * dtype.itemsize)).from_address(address)
        return np.ndarray(
            (self.batch, *shape), dtype, memory, strides=[own * dtype.itemsize for own in strides]
        )


def _ints(address, count):
    return tuple((ctypes.c_int * count).from_address(address)) if address else None


@handles()
def cufftCreate(handle):
    put_int(handle, next(_numbers))


@handles()
def cufftDestroy(handle):
    _plans.pop(handle & INT, None)


@handles()
def cufftGetVersion(version):
    put_int(version, 12000)


@handles("cufftSetAutoAllocation", "cufftSetStream", "cufftSetWorkArea")
def _needs_neither_stream_nor_work_area():
    pass


def _make_plan(handle, plan, work_bytes):
    _plans[handle & INT] = plan
    put(work_bytes, plan.batch * math.prod(plan.shape) * np.dtype(plan.types[0].lower()).itemsize)


@handles()
def cufftMakePlan1d(handle, length, kind, batch, work_bytes):
    _make_plan(handle, Plan((length & INT,), TYPES[kind & INT], batch & INT), work_bytes)


@handles()
def cufftMakePlanMany(
    handle, rank, shape, source, stride, distance, target, out_stride, out_distance, kind, batch, work_bytes
):
    layouts = (
        Layout(_ints(source, rank & INT), stride & INT, distance & INT),
        Layout(_ints(target, rank & INT), out_stride & INT, out_distance & INT),
    )
    _make_plan(handle, Plan(_ints(shape, rank & INT), TYPES[kind & INT], batch & INT, layouts), work_bytes)


def _textbook_record(plan, source, target):
    """cuFFT does not run here, so this is not counted: 5 n log n operations, and a pass per 2^10 points."""
    points, stages = min(source.size, target.size), math.log2(max(math.prod(plan.shape), 2))
    instructions, blocks = round(5 * points * stages), math.ceil(points / 2**10)
    sectors = math.ceil(stages / 10) * (source.nbytes + target.nbytes) // 32
    issues = instructions // 32
    float64_issues = issues if plan.types.lower() == "dd" else 0
    longest = instructions // (blocks * 256)
    return Record("cufft", blocks, 256, instructions, longest, sectors, sectors, issues, float64_issues)


@handles(*(f"cufftExec{kind}" for kind in ("C2C", "Z2Z", "R2C", "D2Z", "C2R", "Z2D")))
def _execute(handle, source_address, target_address, direction):
    plan = _plans[handle & INT]
    source, target = plan.view(source_address, 0), plan.view(target_address, 1)
    axes = tuple(range(1, source.ndim))
    device.note_launch("cufft")
    device.note_record(_textbook_record(plan, source, target))
    with np.errstate(all="ignore"):
        if source.dtype.kind == "f":
            target[...] = np.fft.rfftn(source, axes=axes)
        elif target.dtype.kind == "f":
            found = np.fft.irfftn(source, plan.shape, axes, norm="forward")
            source[...] = np.nan
            target[...] = found
        elif direction & INT == FORWARD:
            target[...] = np.fft.fftn(source, axes=axes)
        else:
            target[...] = np.fft.ifftn(source, axes=axes, norm="forward")
