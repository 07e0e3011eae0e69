"""Compiled kernels on disk, one self-checking file each.

Numba's own cache numbers its files and keeps an index beside them. A race or a failed write can leave
the index pointing at another signature's code. Here a file's name and its checksum both come from all
that the code depends on, so a wrong or damaged file is never loaded, and only costs a compile.
"""

import hashlib
import os
import pickle
import re
import secrets
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

import llvmlite
import numba

_IMPORT = re.compile(rb"^\s*from gpumaxconv\.([\w.]+) import (\w+(?:, \w+)*|\()", re.MULTILINE)
_CHECKSUM_BYTES = 32


@cache
def _source(module: str) -> bytes:
    """Of a module below the package, also from a zip file. Empty if there is none."""
    try:
        return resources.files("gpumaxconv").joinpath(module.replace(".", "/") + ".py").read_bytes()
    except OSError:
        return b""


@cache
def _sources_digest(module: str) -> str | None:
    """Of the module and all that it imports from the package, whose code or constants a kernel may hold."""
    if not _source(module):
        return None
    found, waiting = set(), [module]
    while waiting:
        if (name := waiting.pop()) not in found:
            found.add(name)
            for parent, members in _IMPORT.findall(_source(name)):
                waiting.append(parent.decode())
                if not _source(waiting[-1]):
                    waiting += [f"{parent.decode()}.{member}" for member in members.decode().split(", ")]
    return hashlib.sha256(b"".join(map(_source, sorted(found)))).hexdigest()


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
    partial = path.with_suffix(f".{secrets.token_hex(6)}.partial")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


class KernelCache:
    """What a Numba dispatcher asks of its cache."""

    cache_path = None

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = function.__name__
        self._module = function.__module__.removeprefix("gpumaxconv.")
        # Read now, while the files are still the ones that were imported.
        self._sources = _sources_digest(self._module)

    def _key(self, signature: Any, context: Any) -> tuple[str, bytes]:
        """A file's name, and the digest of everything that its code depends on."""
        versions = sys.version, numba.__version__, llvmlite.__version__
        parts = self._module, self._name, self._sources, versions, context.codegen().magic_tuple(), signature
        digest = hashlib.sha256(repr(parts).encode()).digest()
        return f"{self._name}-{digest.hex()[:32]}.kernel", digest

    def load_overload(self, signature: Any, context: Any) -> Any:
        for folder in _folders() if self._sources else ():
            with suppress(Exception):
                name, key = self._key(signature, context)
                content = (folder / name).read_bytes()
                checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
                if checksum == hashlib.sha256(key + payload).digest():
                    context.refresh()
                    return numba.core.compiler.CompileResult._rebuild(context, *pickle.loads(payload))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        for folder in _folders() if self._sources else ():
            with suppress(Exception):
                name, key = self._key(signature, compiled.target_context)
                payload = numba.core.serialize.dumps(compiled._reduce())
                _write_whole(folder / name, hashlib.sha256(key + payload).digest() + payload)
                return

    def flush(self) -> None:
        """Nothing can go stale, so there is nothing to forget."""
