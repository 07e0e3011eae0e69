"""python -m tests.virtual_gpu SCRIPT [ARGS], or -m MODULE [ARGS], with the real CuPy on the virtual device.

VIRTUAL_GPU_SANITIZE=1 runs under AddressSanitizer, and VIRTUAL_GPU_REVERSED=1 reverses threads and blocks.
"""

import os
import runpy
import sys

from tests.virtual_gpu import start, toolchain, why_unavailable

if len(sys.argv) < 2 or sys.argv[1:] == ["-m"]:
    sys.exit(__doc__)
if reason := why_unavailable():
    sys.exit(f"the virtual GPU is unavailable: {reason}")
if toolchain.SANITIZE and "libasan" not in os.environ.get("LD_PRELOAD", ""):
    os.execve(sys.executable, sys.orig_argv, {**os.environ, **toolchain.sanitizer_environment()})
start()
del sys.argv[0]
if sys.argv[0] == "-m":
    del sys.argv[0]
    runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
else:
    sys.path.insert(0, os.path.dirname(os.path.abspath(sys.argv[0])))
    runpy.run_path(sys.argv[0], run_name="__main__")
