"""The real CuPy, executing on a CPU. This is not a GPU: it shows no timing and no asynchrony.

NVRTC compiles to PTX, which `ptx.py` translates to C. The CUDA runtime, the driver and cuFFT are replaced
by jumps into Python, written in this process's memory alone. See docs/virtual-gpu.md.
"""

from tests.virtual_gpu.boot import start, why_unavailable
from tests.virtual_gpu.device import device, profile

# The names of all kernels launched so far, the bytes of each upload, and the call behind each wait.
launches, uploads, waits = device.launches, device.uploads, device.waits

__all__ = ["device", "launches", "profile", "start", "uploads", "waits", "why_unavailable"]
