"""Compiled kernels on disk, one self-checking file each.

A file's name and its checksum both come from all that its code depends on, so a wrong or damaged file is
never loaded, and only costs a compile. No index is kept, which a race or a failed write could spoil.
"""

import hashlib
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import llvmlite
import numpy as np

from gpumaxconv._backends.cpu.signatures import TupleKind, variant_of
from gpumaxconv._backends.cpu.target import CPU_FEATURES, CPU_NAME, TRIPLE
from gpumaxconv._core.forks import cached_property

_IMPORT = re.compile(rb"^\s*from gpumaxconv\.([\w.]+) import (\w+(?:, \w+)*|\()", re.MULTILINE)
FORGONE_UNIT_SECONDS = 0.002
_CHECKSUM_BYTES = 32
_PACKAGE = Path(__file__).parents[2]


@cache
def _source(module: str) -> bytes:
    """Of a module below the package, also from a zip file. Empty if there is none."""
    try:
        loader: Any = __spec__.loader
        return loader.get_data(os.path.join(_PACKAGE, *module.split(".")) + ".py")
    except (OSError, AttributeError):
        return b""


@cache
def _imports(module: str) -> list[str]:
    """From the package."""
    found = []
    for parent, members in _IMPORT.findall(_source(module)):
        found.append(parent.decode())
        if not _source(found[-1]):
            found += [f"{parent.decode()}.{member}" for member in members.decode().split(", ")]
    return found


@cache
def _file_digest(module: str) -> bytes:
    return hashlib.sha256(_source(module)).digest()


@cache
def _sources_digest(module: str) -> str | None:
    """Of the module and all that it imports from the package, whose code or constants a kernel may hold."""
    if not _source(module):
        return None
    found, waiting = set(), [module]
    while waiting:
        if (name := waiting.pop()) not in found:
            found.add(name)
            waiting += _imports(name)
    return hashlib.sha256(b"".join(map(_file_digest, sorted(found)))).hexdigest()


@cache
def _toolchain() -> str:
    """Numba's version is read from its file, since importing it would take longer than most jobs."""
    numba_version, spec = b"", find_spec("numba")
    with suppress(OSError, AttributeError, TypeError):
        numba_version = Path(spec.origin).with_name("_version.py").read_bytes()  # type: ignore[union-attr,arg-type]
    versions = sys.version, np.__version__.partition(".")[0], llvmlite.__version__, numba_version
    return repr((versions, TRIPLE, CPU_NAME, CPU_FEATURES))


def _folders() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "gpumaxconv")
        return
    yield Path(__file__).with_name("__pycache__")
    user = (
        os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or os.path.expanduser("~/.cache")
    )
    if os.path.isabs(user):
        yield Path(user, "gpumaxconv")


def _write_whole(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{os.urandom(6).hex()}.partial")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


class KernelFiles:
    """One function's files: its code for each kind of arguments, and the time that their lack has cost."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = function.__name__
        self._module = function.__module__.removeprefix("gpumaxconv.")
        # Read now, while the files are still the ones that were imported.
        self._sources = _sources_digest(self._module)

    @cached_property
    def _stem(self) -> str:
        digest = hashlib.sha256(repr((self._module, self._sources, _toolchain())).encode())
        return f"{self._name}-{digest.hexdigest()[:24]}"

    def _paths(self, name: str) -> list[Path]:
        """None where the sources cannot be read, since nothing could then tell a stale file."""
        return [folder / name for folder in _folders()] if self._sources else []

    def symbol(self, kinds: TupleKind) -> str:
        return f"{self._stem}-{variant_of(kinds)}-{hashlib.sha256(repr(kinds).encode()).hexdigest()[:16]}"

    def _checksum(self, kinds: TupleKind, code: bytes) -> bytes:
        return hashlib.sha256(self.symbol(kinds).encode() + code).digest()

    def read(self, kinds: TupleKind) -> bytes | None:
        for path in self._paths(f"{self.symbol(kinds)}.kernel"):
            with suppress(OSError):
                content = path.read_bytes()
                if content[:_CHECKSUM_BYTES] == self._checksum(kinds, content[_CHECKSUM_BYTES:]):
                    return content[_CHECKSUM_BYTES:]
        return None

    def write(self, kinds: TupleKind, code: bytes) -> None:
        for path in self._paths(f"{self.symbol(kinds)}.kernel"):
            with suppress(OSError):
                _write_whole(path, self._checksum(kinds, code) + code)
                return

    def has(self, variant: str) -> bool:
        prefix = f"{self._stem}-{variant}-"
        for folder in self._paths(""):
            with suppress(OSError):
                if any(name.startswith(prefix) and name.endswith(".kernel") for name in os.listdir(folder)):
                    return True
        return False

    def read_forgone(self, variant: str) -> float:
        """A byte stands for a unit of time. So processes can append at once, and no content is damaged."""
        units = 0
        for path in self._paths(f"{self._stem}-{variant}.forgone"):
            with suppress(OSError):
                units += path.stat().st_size
        return units * FORGONE_UNIT_SECONDS

    def add_forgone(self, variant: str, units: int) -> None:
        for path in self._paths(f"{self._stem}-{variant}.forgone"):
            with suppress(OSError):
                path.parent.mkdir(parents=True, exist_ok=True)
                with path.open("ab") as file:
                    file.write(b"." * units)
                return


def writable_folder() -> Path | None:
    """Where new kernels go."""
    for folder in _folders():
        with suppress(OSError):
            probe = folder / f"probe-{os.getpid()}"
            _write_whole(probe, b"")
            probe.unlink()
            return folder
    return None
