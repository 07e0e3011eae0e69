"""The CPU that kernels are compiled for, and the loading of their code. It needs LLVM, but not Numba."""

import ctypes
import os
from collections.abc import Callable
from functools import cache
from typing import Any

from llvmlite import binding

# The names that `llvm/entry.py` calls. Not every system finds them in the process by itself.
PYTHON_FUNCTIONS = (
    "PyTuple_Size",
    "PyTuple_GetItem",
    "PyLong_AsLongLong",
    "PyObject_IsTrue",
    "PyErr_Occurred",
    "PyEval_SaveThread",
    "PyEval_RestoreThread",
)


def _name_and_features() -> tuple[str, str]:
    """Numba's variables choose another CPU, as they do for Numba."""
    name, features = os.environ.get("NUMBA_CPU_NAME"), os.environ.get("NUMBA_CPU_FEATURES")
    if features is None:
        try:
            features = "" if name == "generic" else binding.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM cannot ask on some systems.
            features = ""
    if os.environ.get("NUMBA_ENABLE_AVX", "").strip() == "0":
        features = features.replace("+avx", "-avx")
    return binding.get_host_cpu_name() if name is None else name, features


CPU_NAME, CPU_FEATURES = _name_and_features()
TRIPLE = binding.get_process_triple()


def _register_bytes() -> int:
    present = CPU_FEATURES.split(",")
    if "+avx512f" in present:
        return 64
    return 32 if "+avx" in present else 16


REGISTER_BYTES = _register_bytes()


def target_machine() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(TRIPLE)
    relocation = "static" if target.name.startswith("x86") else "pic" if "ppc" in target.name else "default"
    return target.create_target_machine(
        CPU_NAME, CPU_FEATURES, opt=3, reloc=relocation, codemodel="jitdefault", jit=True
    )


@cache
def _engine() -> Any:
    for name in PYTHON_FUNCTIONS:
        binding.add_symbol(name, ctypes.cast(getattr(ctypes.pythonapi, name), ctypes.c_void_p).value)
    machine = target_machine()
    return binding.create_mcjit_compiler(binding.parse_assembly(""), machine)


def load_entry(object_code: bytes, symbol: str) -> Callable[[Any, Any], int]:
    """The function that `llvm/entry.py` describes. Its code stays for as long as the process does."""
    engine = _engine()
    engine.add_object_file(binding.ObjectFileRef.from_data(object_code))
    engine.finalize_object()
    prototype = ctypes.PYFUNCTYPE(ctypes.c_int64, ctypes.py_object, ctypes.py_object)
    return prototype(engine.get_function_address(symbol))
