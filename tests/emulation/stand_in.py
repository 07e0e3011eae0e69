"""A module that stands in for `cupy`. It has only the names that gpumaxconv uses."""

import os
import sys
import time
from contextlib import contextmanager
from types import ModuleType, SimpleNamespace
from unittest import mock

import numpy as np

from gpumaxconv._backends import selection
from tests.emulation.array import ndarray, on_device, unwrap
from tests.emulation.kernels import RawModule
from tests.emulation.machine import Device, machine

FUNCTIONS = (
    "abs add arange ascontiguousarray broadcast_to clip concatenate copyto exp flip floor full full_like "
    "isinf isnan log logaddexp maximum minimum multiply negative nextafter ones sqrt stack subtract "
    "take_along_axis trunc where zeros"
)
SYNCHRONISING = "flatnonzero unravel_index"
CUFFT = {"CUFFT_D2Z": 0x6A, "CUFFT_Z2D": 0x6C, "CUFFT_FORWARD": -1, "CUFFT_INVERSE": 1}


def empty(shape, dtype="float64"):
    """Poisoned, with a value that would win any maximum."""
    data = np.empty(shape, dtype)
    data.reshape(-1).view(np.uint8)[...] = 0x7E
    return ndarray(data)


def asarray(a):
    if isinstance(a, ndarray):
        return a
    data = np.array(a)
    machine.bytes_to_device += data.nbytes
    machine.pinned = max(machine.pinned, 1 << data.nbytes.bit_length())  # Staged in a pool that keeps it.
    return ndarray(data)


def from_dlpack(array):
    """Takes the tests' own foreign arrays, and like CuPy refuses those on the host."""
    if array.__dlpack_device__()[0] != 2:
        raise TypeError("CPU arrays cannot be directly imported to CuPy")
    return array.__dlpack__()


class CuFFTError(RuntimeError):
    pass


class Plan1d:
    def __init__(self, nx, fft_type, batch):
        if not 0 < nx * batch < 1 << 31:
            raise CuFFTError("CUFFT_INVALID_SIZE")
        try:
            self.work_area = empty(nx * batch)
        except MemoryError:
            raise CuFFTError("CUFFT_ALLOC_FAILED") from None
        machine.plans += 1
        self.nx, self.fft_type, self.batch = nx, fft_type, batch

    def fft(self, a, out, direction):
        forward = self.fft_type == CUFFT["CUFFT_D2Z"]
        real, spectra = unwrap((a, out) if forward else (out, a))
        assert direction == CUFFT["CUFFT_FORWARD" if forward else "CUFFT_INVERSE"]
        for data, dtype, length in (real, "float64", self.nx), (spectra, "complex128", self.nx // 2 + 1):
            assert (data.dtype, data.shape, data.flags.c_contiguous) == (dtype, (self.batch, length), True)
            assert data.ctypes.data % 16 == 0
        if forward:
            spectra[...] = np.fft.rfft(real)
        else:
            # cuFFT does not normalise, and ruins the input of an inverse real transform.
            real[...] = np.fft.irfft(spectra, self.nx, norm="forward")
            spectra[...] = np.nan


def _synchronize():
    machine.synchronisations += 1


class Event:
    def record(self):
        self.time = time.perf_counter()

    def synchronize(self):
        _synchronize()


class Stream:
    def __init__(self, ptr):
        self.ptr = ptr

    @classmethod
    def from_external(cls, stream):
        return cls(stream.__cuda_stream__()[1])

    def use(self):
        machine.stream = self.ptr

    def record(self):
        return self.ptr, len(machine.launches)

    def wait_event(self, event):
        machine.stream_waits.append((self.ptr, *event))

    def synchronize(self):
        _synchronize()


def _memory_info():
    machine.memory_queries += 1
    return (machine.reported_capacity or machine.capacity) - machine.used, machine.capacity


def make_module():
    cupy = ModuleType("cupy")
    cupy.__version__ = "stand-in"
    for name in [*FUNCTIONS.split(), *SYNCHRONISING.split()]:
        setattr(cupy, name, on_device(getattr(np, name), synchronises=name in SYNCHRONISING))
    for member in ndarray, empty, asarray, from_dlpack, RawModule:
        setattr(cupy, member.__name__, member)
    pool = SimpleNamespace(
        free_bytes=lambda: 0, used_bytes=lambda: machine.used, get_limit=lambda: 0, malloc=empty
    )
    cupy.get_default_memory_pool = lambda: pool
    cupy.cuda = SimpleNamespace(
        Device=Device,
        Event=Event,
        Stream=Stream,
        get_allocator=lambda: machine.allocator or pool.malloc,
        get_elapsed_time=lambda start, stop: 1e3 * (stop.time - start.time),
        get_current_stream=lambda: Stream(machine.stream),
        cufft=SimpleNamespace(Plan1d=Plan1d, CuFFTError=CuFFTError, **CUFFT),
        runtime=SimpleNamespace(
            getDeviceCount=lambda: 2,
            getDeviceProperties=lambda _: {"name": b"emulation on the CPU", "major": 0, "minor": 0},
            driverGetVersion=lambda: 0,
            memGetInfo=_memory_info,
        ),
    )
    return cupy


@contextmanager
def installed(module, cache=os.devnull):
    """Make `import cupy` give this module, or fail if it is None."""
    missing = object()
    previous, sys.modules["cupy"] = sys.modules.get("cupy", missing), module
    selection.forget_gpu()
    machine.reset()
    try:
        # What the planner notes about this device must not reach the real CuPy's cache.
        with mock.patch.dict(os.environ, CUPY_CACHE_DIR=str(cache)):
            yield module
    finally:
        sys.modules.pop("cupy", None)
        if previous is not missing:
            sys.modules["cupy"] = previous
        selection.forget_gpu()
