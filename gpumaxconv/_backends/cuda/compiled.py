"""Which families of kernels CuPy's disk cache already holds, so that the planner can price a first call.

An empty file beside CuPy's own stands for each. It goes when that cache is cleared.
"""

import hashlib
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from gpumaxconv._backends.cuda.kernels import KERNELS, OPTIONS, source


class CompiledFamilies:
    def __init__(self, cupy: Any) -> None:
        self._known: set[str] = set()
        self._folder = Path(os.getenv("CUPY_CACHE_DIR") or os.path.expanduser("~/.cupy/kernel_cache"))
        sources = hashlib.sha256("".join([*OPTIONS, *map(source, KERNELS)]).encode()).hexdigest()[:16]
        self._prefix = f"gpumaxconv-{sources}-{cupy.__version__}-{cupy.cuda.Device().compute_capability}"

    def _marker(self, family: str) -> Path:
        return self._folder / f"{self._prefix}-{family}"

    def has(self, family: str) -> bool:
        return family in self._known or os.path.exists(self._marker(family))

    def note(self, family: str) -> None:
        if family not in self._known:
            self._known.add(family)
            with suppress(OSError):  # If CuPy keeps no cache, or cannot write to it, nor do we.
                self._marker(family).touch()
