"""Memory-mapped .npy files: read without unpickling, and written whole or not at all."""

import math
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from gpumaxconv._core.machine import format_bytes
from gpumaxconv._core.types import Array, Shape

_HEADER_BYTES = 4096
# Any other name still works, as it always has.
_OTHER_FORMATS = {
    f".{suffix}"
    for suffix in [
        "csv",
        "tsv",
        "txt",
        "text",
        "md",
        "json",
        "xml",
        "html",
        "yaml",
        "yml",
        "toml",
        "xls",
        "xlsx",
        "ods",
        "parquet",
        "feather",
        "npz",
        "zip",
        "gz",
        "bz2",
        "xz",
        "tar",
        "png",
        "jpg",
        "jpeg",
        "gif",
        "bmp",
        "tif",
        "tiff",
        "webp",
        "svg",
        "pdf",
        "pgm",
        "ppm",
        "exr",
        "fits",
        "nii",
        "dcm",
        "h5",
        "hdf5",
        "hdf",
        "nc",
        "zarr",
        "mat",
        "pkl",
        "pickle",
        "pt",
        "pth",
        "safetensors",
        "wav",
        "mp3",
        "mp4",
        "py",
    ]
}


def map_input(path: Path) -> Array:
    try:
        with path.open("rb") as file:
            magic = file.read(len(np.lib.format.MAGIC_PREFIX))
    except OSError as error:
        raise OSError(f"cannot read {path}: {error.strerror}; check the path") from error
    if magic != np.lib.format.MAGIC_PREFIX:
        kind = "an .npz or zip archive" if magic.startswith(b"PK") else "not a .npy file"
        raise ValueError(f"{path} is {kind if magic else 'empty'}; save one array with numpy.save")
    try:
        return np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))
    except Exception as error:  # A damaged header can raise whatever Python's parser does.
        if "Python objects" in str(error):
            raise TypeError(
                f"{path} holds Python objects, which are never unpickled; save numbers"
            ) from error
        raise ValueError(f"{path} is truncated or damaged ({error}); copy or save it again") from error


@contextmanager
def mapped_output(path: Path, shape: Shape, dtype: np.dtype[Any]) -> Iterator[Array]:
    """An array that becomes `path` if the block ends normally. Otherwise `path` is left as it was."""
    if path.suffix.lower() in _OTHER_FORMATS:
        raise ValueError(
            f"cannot write {path}: the result is a .npy file, not {path.suffix}; "
            f"use -o {path.with_suffix('.npy')}"
        )
    path = path.resolve()
    if not path.parent.is_dir():
        raise OSError(f"cannot write {path}: there is no folder {path.parent}; create it first")
    if path.exists() and not path.is_file():
        raise OSError(f"cannot write {path}: it is not a regular file; name a .npy file")
    size, free = math.prod(shape) * dtype.itemsize + _HEADER_BYTES, shutil.disk_usage(path.parent).free
    if size > free:
        raise OSError(f"{path} needs {format_bytes(size)}, but its disk has {format_bytes(free)} free")
    partial = path.with_name(f".gpumaxconv-{secrets.token_hex(6)}.partial")
    try:
        try:
            array = np.lib.format.open_memmap(partial, "w+", dtype, shape)
            if hasattr(os, "posix_fallocate"):
                # A mapped write to a full disk would kill the process with SIGBUS.
                with partial.open("r+b") as file:
                    os.posix_fallocate(file.fileno(), 0, partial.stat().st_size)
        except OSError as error:
            raise OSError(f"cannot write {path}: {error.strerror}; choose another place") from error
        yield array
        array.flush()
        if os.name == "nt":
            array._mmap.close()  # type: ignore[attr-defined]  # Windows will not rename a mapped file.
        if path.exists():
            shutil.copymode(path, partial)
        partial.replace(path)
    finally:
        with suppress(OSError):  # On a read-only disk this fails too, and would hide the cause.
            partial.unlink()
