"""The CUDA runtime and driver. Work is done at once, in order, and device memory is the host's."""

import ctypes
import itertools
import re
import time
from functools import cache

from tests.virtual_gpu import ptx, toolchain
from tests.virtual_gpu.calls import INT, handles, last_error, put, put_int
from tests.virtual_gpu.device import (
    COMPUTE_MAJOR,
    DEVICES,
    MOST_BLOCK,
    MOST_GRID,
    MOST_SHARED_BYTES,
    MOST_SHARED_BYTES_ON_REQUEST,
    MOST_THREADS,
    DeviceError,
    InvalidValue,
    Kernel,
    device,
    scheduler,
)

VERSION = 13000
HOST_TO_DEVICE, DEVICE_TO_HOST, INFERRED = 1, 2, 4
_NO_DEVICE = 100
_BUS_BITS = 5120
_EMBEDDED_PTX_VERSION = 120
_MAX_DYNAMIC_SHARED = 8  # A function's attribute.
_ERROR_NAMES = {0: b"cudaSuccess", 1: b"cudaErrorInvalidValue", 2: b"cudaErrorMemoryAllocation"}
_handles, _objects, _configurations = itertools.count(16), {}, []
# By address: the file and the name of each function that stands for a kernel which CuPy's wheel embeds.
embedded_kernels = {}


def _new_handle(address, value=None):
    _objects[handle := next(_handles)] = value
    put(address, handle)


def _attributes():
    """By their numbers in cudaDeviceAttr."""
    card = device.card.scaled(device.processors)
    return {
        1: MOST_THREADS,
        **dict(zip(range(2, 8), (*MOST_BLOCK, *MOST_GRID), strict=True)),
        8: MOST_SHARED_BYTES,
        10: 32,  # The size of a warp.
        12: 1 << 16,  # Registers per block.
        13: round(card.clock / 1e3),  # The clock, in kHz.
        16: device.processors,
        17: card.has_watchdog,
        36: round(
            card.bandwidth / 1e3 / (2 * _BUS_BITS / 8)
        ),  # The memory's clock. It moves data twice a cycle.
        37: _BUS_BITS,
        **dict.fromkeys([15, 20, 69, 86, 96], 0),  # Features and restrictions that it does not have.
        39: 2048,  # Threads per multiprocessor.
        75: COMPUTE_MAJOR,
        76: 0,
        81: MOST_SHARED_BYTES_ON_REQUEST,
        87: card.float64_slowdown,
        97: MOST_SHARED_BYTES_ON_REQUEST,
        115: 0,  # Whether it has memory pools of its own.
    }


# Devices and errors


@handles()
def cudaDeviceGetAttribute(value, attribute, _number):
    if attribute & INT not in _attributes():
        raise InvalidValue(f"the virtual GPU does not know attribute {attribute & INT}")
    put_int(value, _attributes()[attribute & INT])


@handles("cudaGetDeviceProperties", "cudaGetDeviceProperties_v2")
def _properties(properties, _number):
    scheduler().vgpu_describe(
        ctypes.c_void_p(properties), COMPUTE_MAJOR, device.processors, ctypes.c_size_t(device.capacity)
    )


@handles()
def cudaGetDeviceCount(count):
    put_int(count, DEVICES)


@handles("cudaGetDevice", "cuCtxGetDevice")
def _get_device(number):
    put_int(number, device.current.number)


@handles()
def cudaSetDevice(number):
    if number & INT >= DEVICES:
        raise InvalidValue(f"there is no device {number & INT}")
    device.current.number = number & INT


@handles("cudaDriverGetVersion", "cudaRuntimeGetVersion", "cuDriverGetVersion")
def _version(version):
    put_int(version, VERSION)


@handles()
def cuInit():
    """The copies of the real runtime ask as they load. They must not go on to use the driver."""
    return _NO_DEVICE


@handles()
def cuCtxGetCurrent(context):
    put(context, 1 + device.current.number)


@handles()
def cudaDeviceCanAccessPeer(answer, _number, _peer):
    put_int(answer, 0)


@cache
def _error_name(code):
    return ctypes.create_string_buffer(_ERROR_NAMES.get(code, b"cudaErrorUnknown"))


@handles()
def cudaGetErrorName(code):
    return ctypes.addressof(_error_name(code & INT))


@handles()
def cudaGetErrorString(_code):
    return ctypes.addressof(last_error)


@handles()
def cuGetErrorName(code, name):
    put(name, cudaGetErrorName(code))


@handles()
def cuGetErrorString(code, text):
    put(text, cudaGetErrorString(code))


@handles(
    "cudaGetLastError", "cudaPeekAtLastError", "cudaStreamWaitEvent", "cudaStreamQuery", "cudaEventQuery"
)
def _nothing_is_pending():
    """Each call has returned its own error, and has finished its work."""


# Memory


@handles()
def cudaMalloc(pointer, size):
    put(pointer, device.allocate(size, device.current.number))


@handles()
def cudaHostAlloc(pointer, size, _flags):
    put(pointer, device.allocate(size, None))


@handles("cudaFree", "cudaFreeHost")
def _free(address):
    device.free(address)


@handles()
def cudaMemGetInfo(free, total):
    put(free, device.capacity - device.used)
    put(total, device.capacity)


def _device_of(address):
    return (device.owner(address) or (0, None))[1]


@handles()
def cudaPointerGetAttributes(attributes, address):
    number = _device_of(address)
    put_int(attributes, 2 if number is not None else int(device.owner(address) is not None))
    put_int(attributes + 4, number or 0)
    put(attributes + 8, address)
    put(attributes + 16, address if number is None else 0)


@handles()
def cudaMemcpyAsync(target, source, size, kind):
    is_inferred_upload = (
        kind & INT == INFERRED and _device_of(source) is None and _device_of(target) is not None
    )
    if kind & INT == HOST_TO_DEVICE or is_inferred_upload:
        device.uploads.append(size)
    ctypes.memmove(target, source, size)
    device.is_busy = True


@handles()
def cudaMemcpy(target, source, size, kind):
    cudaMemcpyAsync(target, source, size, kind)
    device.wait("cudaMemcpy")


@handles("cudaMemcpyPeer", "cudaMemcpyPeerAsync")
def _copy_between_devices(target, _target_device, source, _source_device, size):
    ctypes.memmove(target, source, size)


@handles("cudaMemset", "cudaMemsetAsync")
def _set_memory(address, value, size):
    ctypes.memset(address, value & 0xFF, size)
    device.is_busy = True


# Streams and events


@handles(
    "cudaStreamCreate",
    "cudaStreamCreateWithFlags",
    "cudaStreamCreateWithPriority",
    "cudaEventCreate",
    "cudaEventCreateWithFlags",
)
def _create(handle):
    _new_handle(handle)


@handles("cudaStreamDestroy", "cudaEventDestroy", "cuModuleUnload")
def _destroy(handle):
    del _objects[handle]


@handles("cudaStreamSynchronize", "cudaDeviceSynchronize", "cudaEventSynchronize")
def _synchronize():
    device.wait("synchronize")


@handles("cudaStreamIsCapturing", "cudaStreamGetFlags", "cudaStreamGetPriority")
def _stream_default(_stream, answer):
    put_int(answer, 0)


@handles()
def cudaEventRecord(event):
    _objects[event] = time.perf_counter()


@handles()
def cudaEventElapsedTime(milliseconds, start, stop):
    put(milliseconds, 1e3 * (_objects[stop] - _objects[start]), ctypes.c_float)


# Kernels that NVRTC compiles


@handles()
def cuModuleLoadData(module, image):
    text = ctypes.string_at(image)
    if b".version" not in text:
        raise DeviceError("the virtual GPU runs only PTX")
    _new_handle(module, ptx.Module(text.decode(errors="replace")))


@handles()
def cuModuleGetFunction(function, module, name):
    name = ctypes.string_at(name).decode()
    if name not in _objects[module]:
        raise DeviceError(f"the module has no kernel {name}")
    _new_handle(function, Kernel(_objects[module], name))


@handles()
def cuFuncGetAttribute(value, attribute, function):
    kernel = _objects[function]
    known = {
        0: kernel.most_threads,
        1: kernel.static_shared_bytes,
        _MAX_DYNAMIC_SHARED: kernel.most_dynamic_bytes,
    }
    if attribute & INT not in known:
        raise DeviceError(f"the virtual GPU does not know a kernel's attribute {attribute & INT}")
    put_int(value, known[attribute & INT])


@handles()
def cuFuncSetAttribute(function, attribute, value):
    if attribute & INT != _MAX_DYNAMIC_SHARED or value & INT > MOST_SHARED_BYTES_ON_REQUEST:
        raise InvalidValue(
            f"the virtual GPU cannot set a kernel's attribute {attribute & INT} to {value & INT}"
        )
    _objects[function].most_dynamic_bytes = value & INT


@handles()
def cuLaunchKernel(function, grid_x, grid_y, grid_z, x, y, z, shared_bytes, _stream, arguments):
    grid, block = (tuple(size & INT for size in sizes) for sizes in ((grid_x, grid_y, grid_z), (x, y, z)))
    _objects[function].launch(grid, block, shared_bytes & INT, arguments)


# Kernels of CUB and Thrust. A dim3 arrives in two registers.


@cache
def _embedded_module(file):
    return ptx.Module(toolchain.output_about(file, toolchain.cuda_folder() / "bin" / "cuobjdump", "-ptx"))


@cache
def _embedded(function):
    file, name = embedded_kernels[function]
    module = _embedded_module(file)
    # The host's name marks internal linkage with an L, and the device's does not.
    spellings = [name, *(name[: mark.start()] + name[mark.end() :] for mark in re.finditer(r"L(?=\d)", name))]
    name = next((spelling for spelling in spellings if spelling in module), name)
    return Kernel(module, name, is_embedded=True)


def _launch_embedded(function, *configuration):
    try:
        _embedded(function).launch(*configuration)
    except Exception as error:
        device.unreported = DeviceError(f"{type(error).__name__}: {error}")  # CuPy ignores what CUB returns.
        raise


def _dim3(xy, z):
    return xy & INT, xy >> 32, z & INT


@handles("cudaLaunchKernel", "__cudaLaunchKernel")
def _launch(function, grid_xy, grid_z, xy, z, arguments, shared_bytes):
    _launch_embedded(function, _dim3(grid_xy, grid_z), _dim3(xy, z), shared_bytes, arguments)


@handles()
def cudaLaunchKernelExC(configuration, function, arguments):
    sizes = (ctypes.c_uint * 7).from_address(configuration)
    _launch_embedded(function, tuple(sizes[:3]), tuple(sizes[3:6]), sizes[6], arguments)


@handles("__cudaGetKernel")
def _get_kernel(handle, function):
    put(handle, function)


@handles("__cudaPushCallConfiguration")
def _push(grid_xy, grid_z, xy, z, shared_bytes, stream):
    _configurations.append((_dim3(grid_xy, grid_z), _dim3(xy, z), shared_bytes, stream))


@handles("__cudaPopCallConfiguration")
def _pop(grid, block, shared_bytes, stream):
    own = _configurations.pop()
    (ctypes.c_uint * 3).from_address(grid)[:], (ctypes.c_uint * 3).from_address(block)[:] = own[:2]
    put(shared_bytes, own[2])
    put(stream, own[3])


@handles()
def cudaFuncGetAttributes(attributes, _function):
    """CUB asks in order to learn which of its tunings was compiled."""
    ctypes.memset(attributes, 0, 24)
    (ctypes.c_int * 4).from_address(attributes + 24)[:] = (
        MOST_THREADS,
        32,
        _EMBEDDED_PTX_VERSION,
        _EMBEDDED_PTX_VERSION,
    )


@handles(
    "cudaOccupancyMaxActiveBlocksPerMultiprocessorWithFlags", "cuOccupancyMaxActiveBlocksPerMultiprocessor"
)
def _occupancy(blocks):
    put_int(blocks, 1)
