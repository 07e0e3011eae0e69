"""The virtual device: its limits, its memory, what has been asked of it, and how a kernel is launched."""

import ctypes
import math
import os
import threading
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache, cached_property

from tests.virtual_gpu import ptx, toolchain
from tests.virtual_gpu.model import A100, Card
from tests.virtual_gpu.profiling import COUNTS, Record
from tests.virtual_gpu.sites import Sites

COMPUTE_MAJOR, DEVICES = 8, 2
MOST_GRID, MOST_BLOCK, MOST_THREADS = (2**31 - 1, 65535, 65535), (1024, 1024, 64), 1024
MOST_SHARED_BYTES, MOST_SHARED_BYTES_ON_REQUEST, MOST_PARAMETER_BYTES = 48 * 1024, 99 * 1024, 32764
_GARBAGE = 0x7E  # It fills new memory, and would win any maximum.
_libc = ctypes.CDLL(None)


class DeviceError(Exception):
    code = 999  # The runtime and the driver both use it for an unknown error.


class InvalidValue(DeviceError):
    code = 1


class OutOfMemory(DeviceError):
    code = 2


class _PerThread(threading.local):
    number = 0  # The current device's.
    check_arguments = None  # Set during a call of a raw kernel. See arguments.py.


@dataclass
class Device:
    processors: int = int(os.environ.get("VIRTUAL_GPU_PROCESSORS", "108"))
    card: Card = A100  # Its clocks, bandwidth and float64 rate are reported.
    profiles: list = field(default_factory=list)  # The list of records of each that is open.
    capacity: int = 16 << 30
    is_reversed: bool = os.environ.get("VIRTUAL_GPU_REVERSED") == "1"
    launches: list = field(default_factory=list)
    uploads: list = field(default_factory=list)
    waits: list = field(default_factory=list)
    is_busy: bool = False  # Something was queued since the last wait.
    allocations: dict = field(default_factory=dict)  # By address: (bytes, device, or None if it is pinned).
    used: int = 0
    unreported: Exception | None = None  # The next wait raises it.
    current: _PerThread = field(default_factory=_PerThread)

    def allocate(self, size, number):
        address = ctypes.c_void_p()
        if self.used + size > self.capacity or _libc.posix_memalign(
            ctypes.byref(address), 512, ctypes.c_size_t(size)
        ):
            raise OutOfMemory("out of memory")
        ctypes.memset(address, _GARBAGE, size)
        self.allocations[address.value] = size, number
        self.used += size
        return address.value

    def free(self, address):
        if address:
            self.used -= self.allocations.pop(address)[0]
            _libc.free(ctypes.c_void_p(address))

    def owner(self, address):
        """As in `allocations`, or None for the host's own memory."""
        blocks = list(self.allocations.items())
        return next((block for first, block in blocks if first <= address < first + block[0]), None)

    def wait(self, call):
        if self.is_busy:
            self.waits.append(call)
        self.is_busy = False
        error, self.unreported = self.unreported, None
        if error is not None:
            raise error

    def note_launch(self, name):
        self.launches.append(name)
        self.is_busy = True

    def note_record(self, record):
        for records in self.profiles:
            records.append(record)


device = Device()


@contextmanager
def profile():
    """Gives a list that gains a `profiling.Record` for each launch. Its kernels are translated apart."""
    device.profiles.append(records := [])
    try:
        yield records
    finally:
        device.profiles.pop()


def _text(*names):
    return "".join((toolchain.HERE / name).read_text() for name in names)


@cache
def scheduler():
    source, include = (
        _text("threads.h", "counters.c", "scheduler.c"),
        f"-I{toolchain.cuda_folder() / 'include'}",
    )
    path = toolchain.library(source, lambda: source, include, "-O2", sanitize=False)
    # PyDLL keeps the GIL, which guards the scheduler's globals.
    library = ctypes.PyDLL(str(path), ctypes.RTLD_GLOBAL)
    library.vgpu_launch.restype = ctypes.c_char_p
    return library


@cache
def _translator_source():
    return _text("threads.h", "instructions.h", "instructions.py", "ptx.py", "sites.py")


class Kernel:
    def __init__(self, module, name, is_embedded=False):
        """A kernel that CuPy's wheel embeds may wait for earlier blocks."""
        self.name, self._is_embedded = name, is_embedded
        self._ptx = None if is_embedded else module.text
        self._functions, self._variables = module.reachable(name)
        self.parameters, most_threads, _ = self._functions[name]
        self.most_threads = most_threads or MOST_THREADS
        _, self._arrays, self._dynamic_offset = ptx.shared_layout(self._functions, self._variables)
        self.static_shared_bytes = sum(size for _, size in self._arrays)
        self.most_dynamic_bytes = MOST_SHARED_BYTES - self.static_shared_bytes
        self._synchronises = ptx.synchronises(self._functions)

    def _translated(self, sites=None):
        return _text("threads.h", "instructions.h") + ptx.to_c(
            self.name, self._functions, self._variables, sites
        )

    def _load(self, make_source, purpose):
        scheduler()
        key = repr((_translator_source(), purpose, self._functions, self._variables))
        return ctypes.CDLL(str(toolchain.library(key, make_source))).entry

    @cached_property
    def _entry(self):
        return self._load(self._translated, "running")

    @cached_property
    def _counting(self):
        """The entry that counts, and the costs of its sites."""
        source = self._translated(sites := Sites())
        costs = (ctypes.c_uint * 3 * len(sites.costs))(*map(tuple, sites.costs))
        return self._load(lambda: source, "counting"), costs

    def _check_limits(self, grid, block, shared_bytes):
        sizes, limits = (*grid, *block), (*MOST_GRID, *MOST_BLOCK)
        if (
            not all(1 <= size <= limit for size, limit in zip(sizes, limits, strict=True))
            or math.prod(block) > self.most_threads
        ):
            raise InvalidValue(f"invalid launch of {self.name}: grid {grid}, block {block}")
        if shared_bytes > self.most_dynamic_bytes:
            raise InvalidValue(f"invalid launch of {self.name}: too much shared memory")
        if sum(parameter.size for parameter in self.parameters) > MOST_PARAMETER_BYTES:
            raise InvalidValue(f"invalid launch of {self.name}: its arguments are too large")

    def launch(self, grid, block, shared_bytes, arguments):
        self._check_limits(grid, block, shared_bytes)
        if device.current.check_arguments is not None:
            device.current.check_arguments(self)
        device.note_launch(self.name)
        arrays = [
            number for array in (*self._arrays, (self._dynamic_offset, shared_bytes)) for number in array
        ]
        if device.profiles:
            (entry, costs), counts = self._counting, (ctypes.c_uint64 * len(COUNTS))()
            scheduler().vgpu_count(costs, len(costs), counts)
        else:
            entry, counts = self._entry, None
        failure = scheduler().vgpu_launch(
            entry,
            ctypes.c_void_p(arguments),
            (ctypes.c_uint * 6)(*grid, *block),
            (ctypes.c_uint * len(arrays))(*arrays),
            len(arrays) // 2,
            self._synchronises,
            device.is_reversed,
            device.is_reversed and not self._is_embedded,
        )
        if failure:
            raise DeviceError(f"{self.name} failed: {failure.decode()}")
        if counts is not None:
            memory = shared_bytes, self.static_shared_bytes
            device.note_record(
                Record(self.name, math.prod(grid), math.prod(block), *counts, *memory, self._ptx)
            )
