"""The back ends that this process has, and whether a GPU is among them."""

import os
import sys
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.cuda.streams import activated
from gpumaxconv._backends.plain.backend import PlainBackend
from gpumaxconv._backends.protocol import Backend, HostBackend, Streams
from gpumaxconv._core.config import config_context
from gpumaxconv._core.frame import make_frame
from gpumaxconv._core.problem import Objective, Problem

# Loading LLVM and a cached kernel takes about 50 ms. Plain NumPy gets less, in all and for one call.
PLAIN_SECONDS, _PLAIN_CALL_SECONDS = 0.015, 0.005
# As the runtime, the driver, cuFFT and Thrust word it. cuFFT reports some failed allocations as internal.
_OUT_OF_MEMORY = "cudaErrorMemoryAllocation", "OUT_OF_MEMORY", "ALLOC_FAILED", "CUFFT_INTERNAL", "bad_alloc"


class GpuStatus(NamedTuple):
    backend: Backend | None
    detail: str  # The device's description, or why there is none.
    faulty: bool = False  # There is a device, but it does not work.


@dataclass
class History:
    """What this process has learnt about its GPUs.

    It has no lock, which an interrupt could leave held. Two threads that probe at once only repeat the work.
    """

    statuses: dict[int | None, GpuStatus] = field(default_factory=dict)  # By device; None if there is none.
    warned: set[str] = field(default_factory=set)
    forgone: float = 0.0


history = History()


def forget_gpu() -> None:
    """Probe afresh: a forked child cannot use its parent's CUDA context."""
    global history
    history = History()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=forget_gpu)


def jit_is_disabled() -> bool:
    if (config := sys.modules.get("numba.core.config")) is not None:
        return bool(getattr(config, "DISABLE_JIT", False))
    return os.environ.get("NUMBA_DISABLE_JIT", "0").strip() not in ("", "0")


@cache
def loaded() -> HostBackend:
    """The CPU's kernels. NumPy stands in for those that are not worth compiling yet."""
    from gpumaxconv._backends.cpu.backend import NumpyBackend

    return NumpyBackend()


def compiled() -> HostBackend:
    """The same, but from now on every missing kernel is compiled. It is for timing and testing them."""
    loaded().compile_at_once()
    return loaded()


def is_loaded() -> bool:
    """Whether the CPU's kernels are loaded, and may be used."""
    return loaded.cache_info().currsize > 0 and not jit_is_disabled()


PLAIN: Any = PlainBackend()


def cpu(seconds: Callable[[Backend], float] | None = None) -> Backend:
    """The compiled back end, unless plain NumPy would finish this work sooner than that can load."""
    if jit_is_disabled():
        return PLAIN
    if seconds is None or loaded.cache_info().currsize:
        return loaded()
    affordable = min(_PLAIN_CALL_SECONDS, PLAIN_SECONDS - PLAIN.seconds_spent)
    return PLAIN if seconds(PLAIN) < affordable else loaded()


def is_out_of_memory(error: Exception) -> bool:
    return isinstance(error, MemoryError) or any(words in str(error) for words in _OUT_OF_MEMORY)


def _self_test(gpu: Backend) -> None:
    """A missing NVRTC or cuFFT shows only on first use."""
    length = 48
    a, b = np.random.default_rng(0).random((2, length))
    frame = make_frame(a.shape, b.shape, "full", None)
    products = np.fliplr(np.outer(a, b))
    expected = [products.diagonal(offset).max() for offset in range(length - 1, -length, -1)]
    found = gpu.direct(Problem(gpu.take(a), gpu.take(b), frame, Objective(plus=False))).values.get()
    if not np.array_equal(found, expected):
        raise RuntimeError("a test kernel disagrees with the CPU")
    transform = gpu.transform(frame.shape, frame.size)
    product = transform.forward(gpu.take(a[None])) * transform.forward(gpu.take(b[None]))
    found = transform.inverse(product, (slice(0, frame.size),)).get()
    if not np.allclose(found, np.convolve(a, b), rtol=0, atol=1e-12):
        raise RuntimeError("a test FFT disagrees with the CPU")


def _why_no_device() -> str | None:
    try:
        with warnings.catch_warnings(action="ignore"):
            import cupy
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            return "CuPy is not installed; install gpumaxconv's extra cuda12 or cuda13"
        return f"CuPy fails to import ({error}); reinstall it for your CUDA version"
    try:
        if cupy.cuda.runtime.getDeviceCount() == 0:
            return "CuPy finds no CUDA device; check CUDA_VISIBLE_DEVICES"
    except Exception as error:
        return f"CuPy finds no CUDA device ({error}); it needs an NVIDIA GPU and driver"
    return None


def _absence() -> GpuStatus | None:
    """Why there is no device at all, if there is none."""
    if not history.statuses and (reason := _why_no_device()):
        history.statuses[None] = GpuStatus(None, reason)
    return history.statuses.get(None)


def _unavailable(status: GpuStatus) -> RuntimeError:
    return RuntimeError(f"the cupy back end is unavailable: {status.detail}")


def import_cupy() -> Any:
    """CuPy, with no device touched yet."""
    if absence := _absence():
        raise _unavailable(absence)
    return sys.modules["cupy"]


def gpu_is_probed() -> bool:
    return bool(history.statuses)


def gpu_status() -> GpuStatus:
    """Of the current device."""
    if absence := _absence():
        return absence
    cupy, device = sys.modules["cupy"], None
    try:
        if (device := cupy.cuda.Device().id) not in history.statuses:
            from gpumaxconv._backends.cuda.backend import CupyBackend

            gpu = CupyBackend(cupy)
            with config_context(progress=False, max_memory=None):
                _self_test(gpu)
            history.statuses[device] = GpuStatus(gpu, gpu.description())
    except Exception as error:
        if is_out_of_memory(error):  # That may pass, so it is not remembered.
            return GpuStatus(None, f"the GPU is out of memory ({error}); free some", faulty=True)
        cause = f"the GPU fails on first use ({type(error).__name__}: {error}); run `gpumaxconv check`"
        history.statuses[device] = GpuStatus(None, cause, faulty=True)
    return history.statuses[device]


def require_gpu() -> Backend:
    status = gpu_status()
    if status.backend is None:
        raise _unavailable(status)
    return status.backend


def backend_of(xp: Any) -> Backend:
    """One that holds this module's arrays, and costs nothing to load. It serves for array code."""
    return PLAIN if xp is np else require_gpu()


def activate(device: int, streams: Streams) -> AbstractContextManager[None]:
    return activated(device, streams)
