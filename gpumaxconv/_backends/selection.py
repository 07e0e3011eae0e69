"""Which back end runs a job, and whether there is a GPU to be had."""

import os
import threading
import warnings
from collections.abc import Callable
from functools import cache
from typing import NamedTuple, TypeVar

import numpy as np

from gpumaxconv._backends.protocol import Backend
from gpumaxconv._config import config_context, current
from gpumaxconv._frame import make_frame
from gpumaxconv._problem import Goal, Problem

T = TypeVar("T")

# Cautious, and not measured on a GPU: a job goes there only if the CPU would take several times longer
# than launching it and moving its bytes.
_LEAST_CPU_SECONDS = 0.02
_SECONDS_PER_BYTE = 1e-9


class GpuStatus(NamedTuple):
    backend: Backend | None
    detail: str  # The device's description, or why there is none.
    faulty: bool = False  # There is a device, but it does not work.


class Choice(NamedTuple):
    backend: Backend
    reason: str
    optional: bool = False  # The CPU may take over.


def forget_gpu() -> None:
    """Probe afresh: a forked child cannot use its parent's CUDA context, or its lock."""
    global _status, _lock, _warned
    _status, _lock, _warned = None, threading.Lock(), set()


_status: GpuStatus | None
_lock: threading.Lock
_warned: set[str]
forget_gpu()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=forget_gpu)


@cache
def cpu() -> Backend:
    from gpumaxconv._backends.cpu.backend import NumpyBackend

    return NumpyBackend()


def _self_test(gpu: Backend) -> None:
    """A missing NVRTC or cuFFT shows only on first use."""
    a, b = np.random.default_rng(0).random((2, 48))
    frame = make_frame(a.shape, b.shape, "full", None)
    products = np.fliplr(np.outer(a, b))
    expected = [products.diagonal(offset).max() for offset in range(47, -48, -1)]
    found = gpu.direct(Problem(gpu.take(a), gpu.take(b), frame, Goal(plus=False))).values.get()
    if not np.array_equal(found, expected):
        raise RuntimeError("a test kernel disagrees with the CPU")
    transform = gpu.transform((95,), 95)
    product = transform.forward(gpu.take(a[None])) * transform.forward(gpu.take(b[None]))
    found = transform.inverse(product, (slice(0, 95),)).get()
    if not np.allclose(found, np.convolve(a, b), rtol=0, atol=1e-12):
        raise RuntimeError("a test FFT disagrees with the CPU")


def _probe() -> GpuStatus:
    try:
        with warnings.catch_warnings(action="ignore"):
            import cupy
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            return GpuStatus(None, "CuPy is not installed; install gpumaxconv's extra cuda12 or cuda13")
        return GpuStatus(None, f"CuPy fails to import ({error}); reinstall it for your CUDA version")
    try:
        if cupy.cuda.runtime.getDeviceCount() == 0:
            return GpuStatus(None, "CuPy finds no CUDA device; check CUDA_VISIBLE_DEVICES")
    except Exception as error:
        return GpuStatus(None, f"CuPy finds no CUDA device ({error}); it needs an NVIDIA GPU and driver")
    try:
        from gpumaxconv._backends.cuda.backend import CupyBackend

        gpu = CupyBackend(cupy)
        with config_context(progress=False):
            _self_test(gpu)
        return GpuStatus(gpu, gpu.description())
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        return GpuStatus(None, f"the GPU fails on first use ({cause}); run `gpumaxconv check`", faulty=True)


def gpu_status() -> GpuStatus:
    global _status
    with _lock:
        if _status is None:
            _status = _probe()
        return _status


def require_gpu() -> Backend:
    status = gpu_status()
    if status.backend is None:
        raise RuntimeError(f"the cupy back end is unavailable: {status.detail}")
    return status.backend


def _warn_once(topic: str, message: str) -> None:
    if topic not in _warned:
        _warned.add(topic)
        warnings.warn(f"gpumaxconv is using the CPU: {message}", RuntimeWarning, stacklevel=2)


def choose_backend(on_device: bool, cpu_seconds: Callable[[], float], transfer_bytes: int) -> Choice:
    setting = current().backend
    if setting != "auto":
        return Choice(cpu() if setting == "numpy" else require_gpu(), "the configuration asks for it")
    if on_device:
        return Choice(require_gpu(), "the input is on the GPU")
    if cpu_seconds() < _LEAST_CPU_SECONDS + _SECONDS_PER_BYTE * transfer_bytes:
        return Choice(cpu(), "the job would not repay a transfer to a GPU")
    status = gpu_status()
    if status.backend is not None:
        return Choice(status.backend, "the job repays its transfer to the GPU", optional=True)
    if status.faulty:
        _warn_once("faulty", status.detail)
    return Choice(cpu(), status.detail.partition(";")[0])


def run_on(choice: Choice, work: Callable[[Backend], T]) -> T:
    try:
        return work(choice.backend)
    except MemoryError as error:
        if not choice.optional:
            raise
        _warn_once("memory", f"the GPU ran out of memory ({error})")
    return work(cpu())
