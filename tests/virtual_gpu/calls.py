"""How C calls reach Python. Every argument arrives as the 64 bits of its register."""

import atexit
import ctypes
import inspect
import mmap
from functools import cache

from tests.virtual_gpu.device import DeviceError, device

INT = 0xFFFFFFFF  # The upper half of an int's register may hold anything.
HANDLERS = {}
last_error = ctypes.create_string_buffer(b"no error", 4096)
_UNKNOWN_ERROR = DeviceError.code
_CUFFT_EXEC_FAILED = 6
_RETURN_ZERO = b"\x31\xc0\xc3"
_patched = []


def handles(*names):
    """The function returns nothing for success, or else the call's result."""

    def register(function):
        HANDLERS.update(dict.fromkeys(names or [function.__name__], function))
        return function

    return register


def put(address, value, kind=ctypes.c_uint64):
    kind.from_address(address).value = value


def put_int(address, value):
    put(address, value, ctypes.c_int)


@cache
def _callback(name):
    def unknown():
        raise DeviceError(f"the virtual GPU does not know {name}")

    handler = HANDLERS.get(name, unknown)

    def call(*arguments):
        try:
            return handler(*arguments) or 0
        except BaseException as error:  # No exception can cross into C.
            last_error.value = f"{type(error).__name__}: {error}".encode()[: len(last_error) - 1]
            if handler is unknown:
                device.unreported = error  # In case the caller ignores the result.
            if name.startswith("cufft"):  # It has no way to pass a message.
                print(last_error.value.decode())
                return _CUFFT_EXEC_FAILED
            return getattr(error, "code", _UNKNOWN_ERROR)

    count = len(inspect.signature(handler).parameters)
    return ctypes.CFUNCTYPE(ctypes.c_uint64, *[ctypes.c_uint64] * count)(call)


def _overwrite(address, code):
    page = address - address % mmap.PAGESIZE
    access = mmap.PROT_READ | mmap.PROT_WRITE | mmap.PROT_EXEC
    if ctypes.CDLL(None).mprotect(ctypes.c_void_p(page), ctypes.c_size_t(address + len(code) - page), access):
        raise OSError("this process may not change its own code")
    ctypes.memmove(address, code, len(code))


def redirect(name, address):
    """Write a jump to the handler at the start of a function."""
    target = ctypes.cast(_callback(name), ctypes.c_void_p).value
    _overwrite(address, b"\x48\xb8" + target.to_bytes(8, "little") + b"\xff\xe0")  # mov rax, target; jmp rax
    _patched.append(address)


@atexit.register
def _disconnect():
    """CuPy frees memory and unloads modules after Python can no longer be called."""
    for address in _patched:
        _overwrite(address, _RETURN_ZERO)
