"""Make a device current for a call, and order the call's work with PyTorch's."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from gpumaxconv._backends.cuda.pools import reclaim_from_torch, return_to_torch
from gpumaxconv._backends.protocol import Streams


class _ForeignStream(NamedTuple):
    pointer: int

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self.pointer


@contextmanager
def _sharing_with_pytorch(cupy: Any, device: int, streams: Streams) -> Iterator[None]:
    """The work follows all that either stream has queued, and precedes all that either queues later."""
    pointer = sys.modules["torch"].cuda.current_stream(device).cuda_stream
    cupys = cupy.cuda.get_current_stream()
    if cupys.ptr == pointer:
        yield
        return
    pytorchs = cupy.cuda.Stream.from_external(_ForeignStream(pointer))
    working, other = (pytorchs, cupys) if streams is Streams.PYTORCH else (cupys, pytorchs)
    working.wait_event(other.record())
    try:
        working.use()  # Leaving a `with` block would forget a stream that the user had chosen by `use`.
        yield
    finally:
        cupys.use()
        other.wait_event(working.record())


@contextmanager
def activated(device: int, streams: Streams) -> Iterator[None]:
    """CuPy works on its current device and stream, not on its operands'."""
    cupy = sys.modules["cupy"]
    with cupy.cuda.Device(device):
        if streams is Streams.CUPY:
            yield
            return
        reclaim_from_torch(cupy)
        with _sharing_with_pytorch(cupy, device, streams):
            yield
        return_to_torch(cupy)
