"""gcc and the other tools, with their results cached on disk."""

import hashlib
import importlib.util
import os
import subprocess
import sysconfig
import tempfile
from pathlib import Path

HERE = Path(__file__).parent
SANITIZE = os.environ.get("VIRTUAL_GPU_SANITIZE") == "1"
_FLAGS = (
    "-shared -fPIC -w -O1 -mfma -mf16c -ffp-contract=off -fno-strict-aliasing -fwrapv -fno-math-errno -pipe"
)
# Fibers switch stacks behind the sanitizer's back, so it watches only the heap and globals.
_SANITIZER_FLAGS = "-fsanitize=address --param=asan-stack=0"


def _cache_folder():
    if chosen := os.environ.get("VIRTUAL_GPU_CACHE"):
        return Path(chosen)
    checkout = HERE.parents[1]
    parent = checkout / ".pytest_cache" if os.access(checkout, os.W_OK) else Path(tempfile.gettempdir())
    return parent / "virtual-gpu"


CACHE = _cache_folder()


def cuda_folder():
    """Of NVIDIA's wheels, or None."""
    spec = importlib.util.find_spec("nvidia")
    folders = [Path(root, "cu13") for root in (spec.submodule_search_locations if spec else ())]
    return next((folder for folder in folders if folder.is_dir()), None)


def run(*command, text=None, log=False):
    """Returns its output, or its log."""
    environment = {**os.environ, "LD_PRELOAD": ""}
    done = subprocess.run(command, input=text, capture_output=True, text=True, env=environment, check=False)
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed: {done.stderr[:3000]}")
    return done.stderr if log else done.stdout


def cached(key, suffix, write):
    """The file for this key. If there is none, `write(path)` makes it. Processes may race."""
    path = CACHE / (hashlib.sha256(key.encode()).hexdigest()[:32] + suffix)
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as folder:
            write(Path(folder, path.name))
            Path(folder, path.name).replace(path)
    return path


def output_about(file, *command):
    """The output of a command that reads an installed file."""
    key = f"{command} {file} {file.stat().st_size} {file.stat().st_mtime}"
    return cached(key, ".txt", lambda path: path.write_text(run(*command, file))).read_text()


def library(key, make_source, *flags, sanitize=SANITIZE):
    flags = [*_FLAGS.split(), *(_SANITIZER_FLAGS.split() if sanitize else []), *flags]

    def build(path):
        run("gcc", "-xc", "-", "-xnone", *flags, "-lm", "-o", path, text=make_source())

    return cached(f"{flags} {key}", ".so", build)


def sanitizer_environment():
    libraries = [run("gcc", f"-print-file-name={name}").strip() for name in ("libasan.so", "libstdc++.so")]
    options = "detect_leaks=0:allocator_may_return_null=1:malloc_context_size=0:detect_odr_violation=0"
    # The sanitizer takes over `dlopen`, and NVRTC would no longer look beside itself for its other half.
    folders = [
        *map(str, Path(sysconfig.get_path("purelib")).glob("nvidia/*/lib")),
        os.getenv("LD_LIBRARY_PATH"),
    ]
    search_path = os.pathsep.join(filter(None, folders))
    return {"LD_PRELOAD": " ".join(libraries), "ASAN_OPTIONS": options, "LD_LIBRARY_PATH": search_path}
