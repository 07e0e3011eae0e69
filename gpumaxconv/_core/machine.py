"""The cores and memory that this process may use, container limits included."""

import math
import os
from functools import cache
from pathlib import Path

from gpumaxconv._core.config import current

PROC = Path("/proc")
CGROUP = Path("/sys/fs/cgroup")
UNLIMITED = 1 << 62
_SPARE_THREADS = 64  # `workers` is taken at its word up to here, or up to the number of cores.
# Per cgroup version: the controller, and its names for the limit, the usage and the reclaimable cache.
_MEMORY_FILES = (
    ("", "memory.max", "memory.current", "inactive_file"),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _number(path: Path, label: str | None = None) -> int | None:
    """The file's first word, or the one after `label`, if it is a count."""
    words = _words(path)
    if label is not None:
        words = words[words.index(label) + 1 :] if label in words else []
    return int(words[0]) if words and words[0].isdigit() else None


def _groups(controller: str) -> list[Path]:
    """This process's cgroup and its ancestors, any of which may set a limit."""
    root = CGROUP / controller
    for line in _words(PROC / "self/cgroup"):
        fields = line.split(":", 2)
        if len(fields) == 3 and controller in fields[1].split(","):
            group = Path(fields[2].lstrip("/"))
            return [root / part for part in (group, *group.parents)]
    return [root]


def free_memory() -> int:
    kibibytes = _number(PROC / "meminfo", "MemAvailable:")
    if kibibytes is not None:
        free = kibibytes * 1024
    else:
        import psutil  # Linux is spared the time that this takes.

        free = psutil.virtual_memory().available
    for controller, limit_file, usage_file, cache_label in _MEMORY_FILES:
        for group in _groups(controller):
            limit = _number(group / limit_file)
            if limit is not None and limit < UNLIMITED:
                cached = _number(group / "memory.stat", cache_label) or 0
                free = min(free, limit - (_number(group / usage_file) or 0) + cached)
    return max(free, 0)


@cache
def _cpu_quota() -> int:
    limits = [_words(group / "cpu.max") for group in _groups("")]
    limits += [_words(g / "cpu.cfs_quota_us") + _words(g / "cpu.cfs_period_us") for g in _groups("cpu")]
    shares = [int(pair[0]) / int(pair[1]) for pair in limits if len(pair) == 2 and pair[0].isdigit()]
    return math.ceil(min(shares, default=UNLIMITED))


def worker_count() -> int:
    workers = current().workers
    if workers is not None:
        if workers <= _SPARE_THREADS:
            return workers
        return min(workers, max(_SPARE_THREADS, os.cpu_count() or 1))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _cpu_quota())


def format_bytes(size: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB", "TiB"):
        if size < 1024:
            return f"{size:.4g} {unit}"
        size /= 1024
    return f"{size:.4g} PiB"
