"""CuPy and PyTorch each keep the memory that they have freed. Each gives it back once it idly holds more
than the device has left, so that neither starves the other.
"""

import sys
from typing import Any

_NEGLIGIBLE_BYTES = 1 << 26


def _starves_others(idle_bytes: int, cupy: Any) -> bool:
    return idle_bytes > _NEGLIGIBLE_BYTES and idle_bytes > cupy.cuda.runtime.memGetInfo()[0]


def reclaim_from_torch(cupy: Any) -> None:
    torch = sys.modules.get("torch")
    if torch is None or not torch.cuda.is_initialized():
        return
    # `memory_reserved` and `memory_allocated` would each flatten and sort all of these.
    statistics = torch.cuda.memory_stats_as_nested_dict(cupy.cuda.Device().id)
    reserved, allocated = (
        statistics[kind]["all"]["current"] for kind in ("reserved_bytes", "allocated_bytes")
    )
    if _starves_others(reserved - allocated, cupy):
        torch.cuda.empty_cache()


def return_to_torch(cupy: Any) -> None:
    pool = cupy.get_default_memory_pool()
    if _starves_others(pool.free_bytes(), cupy):
        pool.free_all_blocks()
