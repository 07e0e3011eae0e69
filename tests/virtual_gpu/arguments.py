"""A raw kernel's arguments reach the driver as bare bytes, so they are checked on their way there."""

import re
import sys
from functools import cache

import numpy as np

from tests.virtual_gpu import toolchain
from tests.virtual_gpu.device import InvalidValue, device

_C_TYPES = {
    **{"bool": "?", "signed char": "b", "unsigned char": "B", "short": "h", "unsigned short": "H"},
    **{
        "int": "i",
        "unsigned int": "I",
        "long long": "q",
        "unsigned long long": "Q",
        "float": "f",
        "double": "d",
    },
}


@cache
def declaration(name):
    """As the source has it, without "void"."""
    return toolchain.run("c++filt", name).strip().removeprefix("void ")


def _declared_types(kernel):
    """C++ types, or None for each parameter of an `extern "C"` kernel."""
    text = declaration(kernel.name)
    if "(" not in text:
        return [None] * len(kernel.parameters)
    while "<" in text:
        text = re.sub(r"<[^<>]*>", "", text)
    return text[text.rindex("(") + 1 : -1].replace(" const", "").split(", ")


def _fault(value, parameter, declared):
    if value is None:  # CuPy passes a null pointer.
        takes_pointer = parameter.size == 8 if declared is None else declared.endswith("*")
        return None if takes_pointer else "is None, and the parameter is no pointer"
    is_array = hasattr(value, "__cuda_array_interface__")
    given = value.dtype if is_array else np.asarray(value).dtype
    if (8 if is_array else given.itemsize) != parameter.size:
        return f"is not of {parameter.size} bytes"
    if declared is None:
        is_float = not is_array and given.kind == "f"
        mistyped = parameter.type[0] != "b" and is_float != (parameter.type[0] == "f")
        return f"is not of the type {parameter.type}" if mistyped else None
    wanted = _C_TYPES.get(declared.rstrip("*"))
    if is_array != declared.endswith("*") or (wanted is not None and given != wanted):
        return f"is {'an array' if is_array else 'a scalar'} of {given}, not {declared}"
    return (
        "is not contiguous, and kernels ignore strides" if is_array and not value.flags.c_contiguous else None
    )


def _checked(call, grid, block, args, **options):
    def check(kernel):
        if len(args) != len(kernel.parameters):
            raise InvalidValue(f"{kernel.name} takes {len(kernel.parameters)} arguments, not {len(args)}")
        for position, described in enumerate(
            zip(args, kernel.parameters, _declared_types(kernel), strict=False)
        ):
            if fault := _fault(*described):
                raise InvalidValue(f"argument {position} of {declaration(kernel.name)} {fault}")

    # CuPy's own code passes 64-bit integers for shorter ones, which happens to work.
    is_cupys_own = sys._getframe(2).f_globals["__name__"].startswith("cupy")
    device.current.check_arguments = None if is_cupys_own else check
    try:
        call(grid, block, args, **options)
    finally:
        device.current.check_arguments = None


class _CheckedFunction:
    def __init__(self, kernel):
        vars(self)["_kernel"] = kernel

    def __getattr__(self, name):
        return getattr(self._kernel, name)

    def __setattr__(self, name, value):
        setattr(self._kernel, name, value)

    def __call__(self, grid, block, args, **options):
        _checked(self._kernel, grid, block, args, **options)


def check_raw_kernels(cupy):
    class RawKernel(cupy.RawKernel):
        def __call__(self, grid, block, args, **options):
            _checked(super().__call__, grid, block, args, **options)

    class RawModule(cupy.RawModule):
        def get_function(self, name):
            return _CheckedFunction(super().get_function(name))

    cupy.RawKernel, cupy.RawModule = RawKernel, RawModule
