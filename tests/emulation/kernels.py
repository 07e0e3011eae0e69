"""`RawModule` for the stand-in: g++ compiles the source, and every launch is checked."""

import ctypes
import hashlib
import math
import re
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from gpumaxconv._backends.cuda.kernels import KERNELS
from tests.emulation.array import ndarray, unwrap
from tests.emulation.machine import machine

HEADER = Path(__file__).with_name("cuda_on_cpu.h")
CACHE = Path(__file__).parents[2] / ".pytest_cache" / "emulated-kernels"
_FLAGS = [
    "-std=c++17",
    "-O1",
    "-ffp-contract=off",
    "-fno-strict-aliasing",
    "-U_FORTIFY_SOURCE",
    "-shared",
    "-fPIC",
]


@cache
def _compile(code, names):
    exports = "".join(f"EXPORT_KERNEL({k}, shipped::{name})\n" for k, name in enumerate(names))
    code = re.sub(r"extern __shared__ (\w+) (\w+)\[\];", r"\1* \2 = (\1*)emulation::dynamic_shared;", code)
    shipped = f"namespace {{ namespace shipped {{\n{code}\n}} }}\nusing namespace shipped;"
    text = f"{HEADER.read_text()}\n{shipped}\n{exports}"
    library = CACHE / f"{hashlib.sha256(f'{_FLAGS}{text}'.encode()).hexdigest()[:24]}.so"
    if not library.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as folder:
            built = Path(folder, "kernel.so")
            command = ["g++", *_FLAGS, "-xc++", "-", "-o", built]
            done = subprocess.run(command, input=text, capture_output=True, text=True, check=False)
            if done.returncode:
                raise RuntimeError(done.stderr)
            built.replace(library)
    # PyDLL keeps the GIL, which guards the emulator's globals.
    return ctypes.PyDLL(str(library))


def _argument(value, star, code, position):
    """A one-entry array that holds what CuPy would pass, if that is what the kernel declares."""
    if star == "{":
        words = ord(code) - ord("0")
        if not isinstance(value, np.ndarray) or (value.size, value.nbytes) != (1, 8 * words):
            raise TypeError(f"argument {position} is not a struct of {words} words")
        return value
    if value is None and star == "*":
        return np.zeros(1, np.uintp)
    wanted = np.dtype(code)
    if isinstance(value, ndarray):
        data = unwrap(value)
        if star != "*" or data.dtype != wanted:
            raise TypeError(f"argument {position} is an array of {data.dtype}, not {star.strip()}{wanted}")
        if not data.flags.c_contiguous:
            raise TypeError(f"argument {position} is not contiguous, and kernels ignore strides")
        return np.array([data.ctypes.data if data.size else 0], np.uintp)
    if not isinstance(value, bool | int | float | np.generic):
        raise TypeError(f"argument {position} has the unsupported type {type(value)}")
    given = np.array([value])
    if star == "*" or given.dtype != wanted:
        raise TypeError(f"argument {position} is a scalar {given.dtype}, not {star.strip()}{wanted}")
    return given


class RawKernel:
    def __init__(self, name, library, number):
        self.name, self._launch = name, library[f"launch_{number}"]
        signature = library[f"signature_{number}"]
        self._launch.restype, signature.restype = ctypes.c_bool, ctypes.c_char_p
        self._parameters = re.findall("(.)(.)", signature().decode())

    def __call__(self, grid, block, args, shared_mem=0):
        grid, block = ((*sizes, 1, 1)[:3] for sizes in (grid, block))
        if min(*grid, *block) < 1 or grid[0] >= 1 << 31 or max(grid[1:]) > 65535 or math.prod(block) > 1024:
            raise ValueError(f"invalid launch of {self.name}: grid {grid}, block {block}")
        if shared_mem > 48 * 1024:
            raise ValueError(f"invalid launch of {self.name}: {shared_mem} bytes of shared memory")
        if len(args) != len(self._parameters):
            raise TypeError(f"{self.name} takes {len(self._parameters)} arguments, not {len(args)}")
        values = [_argument(value, *self._parameters[k], k) for k, value in enumerate(args)]
        pointers = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
        machine.launches.append((self.name, grid, block))
        machine.streams.add(machine.stream)
        if self.name.startswith(machine.skipped_kernels):
            machine.skipped_arguments.append(args[-2:])
            return
        if not self._launch((ctypes.c_uint * 7)(*grid, *block, shared_mem), pointers):
            raise RuntimeError(f"some threads of {self.name} ended while others waited at a barrier")


class RawModule:
    """As in CuPy, nothing compiles until a function is asked for."""

    def __init__(self, code=None, *, options=(), name_expressions=()):
        self._code, self._names = code, tuple(name_expressions)

    def get_function(self, name):
        if name not in self._names:
            raise ValueError(f"{name} is not among the name expressions")
        machine.compilations.append(name)
        # One run of g++ for all of a file's kernels is much quicker than one each.
        names = next((tuple(siblings) for siblings in KERNELS.values() if name in siblings), self._names)
        return RawKernel(name, _compile(self._code, names), names.index(name))
