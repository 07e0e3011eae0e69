"""A description of the installation, for people and bug reports."""

import platform

from gpumaxconv._backends.selection import cpu, gpu_status
from gpumaxconv._core.config import get_config
from gpumaxconv._core.isolation import untraced
from gpumaxconv._core.machine import format_bytes, free_memory
from gpumaxconv._version import __version__


def installation() -> dict[str, str]:

    from importlib import metadata  # It is slow to import.

    status = gpu_status()
    return {
        "gpumaxconv": __version__,
        "Python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "libraries": ", ".join(f"{name} {metadata.version(name)}" for name in ("numpy", "scipy", "numba")),
        "CPU": cpu().description(),
        "memory": f"{format_bytes(free_memory())} free",
        "GPU": status.detail if status.backend else f"none: {status.detail}",
        "settings": ", ".join(f"{name}={value!r}" for name, value in get_config().items()),
    }


@untraced
def show_config() -> None:
    """Print versions, hardware and settings, and why there is no GPU if there is none."""
    for label, text in installation().items():
        print(f"{label + ':':<12}{text}")
