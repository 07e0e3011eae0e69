"""A description of the installation, for people and bug reports."""

import platform
from importlib import metadata

from gpumaxconv._backends.selection import gpu_status
from gpumaxconv._core.config import get_config
from gpumaxconv._core.isolation import untraced
from gpumaxconv._core.machine import format_bytes, free_memory, worker_count
from gpumaxconv._version import __version__


def installation() -> dict[str, str]:
    from llvmlite.binding import get_host_cpu_name

    from gpumaxconv._backends.cpu.llvm.tiles import REGISTER_BYTES

    status = gpu_status()
    return {
        "gpumaxconv": __version__,
        "Python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "libraries": ", ".join(f"{name} {metadata.version(name)}" for name in ("numpy", "scipy", "numba")),
        "CPU": f"{get_host_cpu_name()}, {8 * REGISTER_BYTES}-bit vectors, {worker_count()} threads",
        "memory": f"{format_bytes(free_memory())} free",
        "GPU": status.detail if status.backend else f"none: {status.detail}",
        "settings": ", ".join(f"{name}={value!r}" for name, value in get_config().items()),
    }


@untraced
def show_config() -> None:
    """Print versions, hardware and settings, and why there is no GPU if there is none."""
    for label, text in installation().items():
        print(f"{label + ':':<12}{text}")
