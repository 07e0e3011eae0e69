"""Which back end runs a call."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpumaxconv._backends import selection
from gpumaxconv._backends.protocol import Backend
from gpumaxconv._core.advice import warn
from gpumaxconv._core.config import current
from gpumaxconv._engine.subnormals import FLUSHING

T = TypeVar("T")

# None of these is measured on a GPU. `gpumaxconv check` prints what would correct them.
CLEAR_WIN = 2.0  # Host arrays go to the GPU only if it is predicted to be this many times as fast.
CALL_SECONDS = 1e-3
SECONDS_PER_BYTE = 2e-10  # From and to pageable host memory.
START_SECONDS = 1.5  # Importing CuPy, making a context, and the self-test.
# For a family of kernels that is not cached yet, with CuPy's own. A search's PTX alone takes NVRTC 5 s.
COMPILE_SECONDS = 8.0


class Placement(NamedTuple):
    backend: Backend
    reason: str
    fallback: Backend | None = None  # It takes over if the GPU runs out of memory.
    forgone: float = 0.0  # The seconds that a GPU might have saved, had it been ready.
    family: str = ""  # Of the kernels that the work compiles.


def transfer_seconds(size: int) -> float:
    return CALL_SECONDS + SECONDS_PER_BYTE * size


def _warn_once(topic: str, message: str) -> None:
    if topic not in selection.history.warned:
        selection.history.warned.add(topic)
        warn(f"gpumaxconv is using the CPU: {message}", RuntimeWarning)


def _place(family: str, xp: Any, seconds: Callable[[Backend], float], transfer_bytes: int) -> Placement:
    setting, history = current().backend, selection.history
    if setting == "cupy":
        return Placement(selection.require_gpu(), "the configuration asks for it")
    if xp is not np and setting == "auto":
        return Placement(selection.require_gpu(), "the input is on the GPU")
    host = selection.cpu(seconds)
    if setting == "numpy":
        return Placement(host, "the configuration asks for it")
    cpu_seconds, transfer = seconds(host), transfer_seconds(transfer_bytes)
    if cpu_seconds < CLEAR_WIN * (transfer + CALL_SECONDS):
        return Placement(host, "the job would not repay a transfer to a GPU")
    # Jobs too small to repay the start add up, so that a long run of them still reaches the GPU.
    at_stake = history.forgone + cpu_seconds
    if not selection.gpu_is_probed() and at_stake < CLEAR_WIN * START_SECONDS:
        return Placement(host, "the job would not repay starting a GPU", forgone=cpu_seconds - transfer)
    status = selection.gpu_status()
    if status.backend is None:
        if status.faulty:
            _warn_once("faulty", status.detail)
        return Placement(host, status.detail.partition(";")[0])
    gpu_seconds = seconds(status.backend) + transfer
    times = f"about {gpu_seconds:.1g} s with transfers, against {cpu_seconds:.1g} s on the CPU"
    if cpu_seconds < CLEAR_WIN * gpu_seconds:
        return Placement(host, f"the GPU would be no clear win: {times}")
    if not status.backend.has_compiled(family) and at_stake < CLEAR_WIN * (gpu_seconds + COMPILE_SECONDS):
        return Placement(
            host, "the job would not repay compiling for the GPU", forgone=cpu_seconds - gpu_seconds
        )
    return Placement(status.backend, f"the GPU should take {times}", fallback=host)


def place(family: str, xp: Any, seconds: Callable[[Backend], float], transfer_bytes: int) -> Placement:
    """For inputs of the module `xp`. `seconds` predicts the work's time, without reading the data."""
    return _place(family, xp, seconds, transfer_bytes)._replace(family=family)


def is_sent_to_flush(placement: Placement, xp: Any) -> bool:
    """Whether the user's host arrays go to a back end that would flush their subnormal numbers."""
    return placement.backend.flushes_subnormals and placement.backend.xp is not xp


def without_flushing(placement: Placement, xp: Any, would_flush: Callable[[], bool]) -> Placement:
    if is_sent_to_flush(placement, xp) and would_flush():
        return Placement(selection.cpu(), FLUSHING)
    return placement


def run_on(placement: Placement, work: Callable[[Backend], T]) -> T:
    selection.history.forgone += placement.forgone
    if placement.backend.xp is np:
        return work(placement.backend)
    try:
        result = work(placement.backend)
        placement.backend.note_compiled(placement.family)
        return result
    except Exception as error:
        if not selection.is_out_of_memory(error):
            raise
        if placement.fallback is None:
            if isinstance(error, MemoryError):
                raise
            raise MemoryError(f"the GPU ran out of memory ({error}); free some, or set max_memory") from error
        _warn_once("memory", f"the GPU ran out of memory ({error})")
    return work(placement.fallback)
