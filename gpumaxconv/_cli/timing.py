"""Time a call on the CPU or on a GPU."""

import time
from collections.abc import Callable
from typing import Any


def seconds_of(call: Callable[[], object], cupy: Any = None) -> float:
    """One run. With `cupy`, events on the current stream time it, since a launch returns at once."""
    if cupy is None:
        begin = time.perf_counter()
        call()
        return time.perf_counter() - begin
    start, stop = cupy.cuda.Event(), cupy.cuda.Event()
    cupy.cuda.get_current_stream().synchronize()
    start.record()
    call()
    stop.record()
    stop.synchronize()
    return cupy.cuda.get_elapsed_time(start, stop) / 1000
