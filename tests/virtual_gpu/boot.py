"""Put the virtual device under CuPy, before that is imported."""

import ctypes
import importlib.util
import os
import platform
import re
import shutil
import sys
from functools import cache
from importlib import metadata
from pathlib import Path

from tests.virtual_gpu import arguments, calls, fft, runtime, toolchain  # noqa: F401  `fft` adds its handlers.

CUPY_VERSION = "14.2."  # The jumps and the embedded kernels depend on how this wheel was linked.
_PACKAGES = "nvrtc", "runtime", "crt", "cccl", "cuobjdump"
# Each has its own copy of the runtime, linked statically.
_WITH_RUNTIME = (
    "cupy_backends/cuda/api/runtime",
    "cupy/cuda/cub",
    "cupy/cuda/thrust",
    "cupy/random/_generator_api",
)
_RUNTIME_CALL = re.compile(
    r"cuda[A-Z]\w*|__cuda(GetKernel|LaunchKernel|PushCallConfiguration|PopCallConfiguration)"
)


def _version(package):
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return ""


@cache
def why_unavailable():
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        return "it needs Linux on x86-64"
    if not {"fma", "f16c"} <= set(Path("/proc/cpuinfo").read_text().split()):
        return "it needs a CPU with FMA and F16C"
    if not _version("cupy-cuda13x").startswith(CUPY_VERSION) or not all(
        _version(f"nvidia-cuda-{name}") for name in _PACKAGES
    ):
        return f"it needs cupy-cuda13x {CUPY_VERSION}* and NVIDIA's wheels; install the extra cuda-evidence"
    if not all(map(shutil.which, ["gcc", "nm", "c++filt"])):
        return "it needs gcc and binutils"
    return None


def _extension(name):
    site = Path(importlib.util.find_spec("cupy").origin).parents[1]
    return next(site.glob(f"{name}.*.so"))


def _replace_library(soname, names):
    """Load a library of that name first, so that the real one never is."""
    names = sorted(set(names))
    source = "".join(f'void {name}(void) {{ __asm__(".fill 16, 1, 0x90"); }}\n' for name in names)
    path = toolchain.library(source, lambda: source, f"-Wl,-soname,{soname},--default-symver", sanitize=False)
    library = ctypes.CDLL(str(path), ctypes.RTLD_GLOBAL)
    for name in names:
        calls.redirect(name, ctypes.cast(library[name], ctypes.c_void_p).value)


def _replace_runtime(file):
    listed = re.findall(r"^(\w+) [tTwW] (\S+)$", toolchain.output_about(file, "nm"), re.MULTILINE)
    offsets = {name: int(offset, 16) for offset, name in listed}
    start = f"PyInit_{file.name.partition('.')[0]}"
    base = ctypes.cast(ctypes.CDLL(str(file))[start], ctypes.c_void_p).value - offsets[start]
    for name, offset in offsets.items():
        if _RUNTIME_CALL.fullmatch(name):
            calls.redirect(name, base + offset)
        elif "." not in name:
            runtime.embedded_kernels[base + offset] = file, name


@cache
def start():
    """Returns the real `cupy`."""
    if reason := why_unavailable():
        raise RuntimeError(f"the virtual GPU is unavailable: {reason}")
    if "cupy" in sys.modules:
        raise RuntimeError("start the virtual GPU before cupy is imported")
    header = (toolchain.cuda_folder() / "include" / "cuda.h").read_text()
    _replace_library("libcuda.so.1", re.findall(r"\b(cu[A-Z]\w+)\b", header))
    imports = toolchain.output_about(_extension("cupy/cuda/cufft"), "nm", "-Du")
    _replace_library("libcufft.so.12", re.findall(r"\bcufft[A-Z]\w+", imports))
    for name in _WITH_RUNTIME:
        _replace_runtime(_extension(name))
    own_settings = {"CUPY_COMPILE_WITH_PTX": "1", "CUPY_CACHE_DIR": str(toolchain.CACHE / "nvrtc")}
    os.environ.update(own_settings)
    import cupy

    arguments.check_raw_kernels(cupy)
    if toolchain.SANITIZE:
        cupy.cuda.set_allocator(None)  # Within the pool, an overrun would land in another array.
    return cupy
