"""What kernels are written in, without importing the compiler.

Any lower-case name that is imported from here stands for the operation of that name in `llvm/`.
"""

from typing import Any, NamedTuple

from gpumaxconv._backends.cpu.target import REGISTER_BYTES as REGISTER_BYTES

ROWS = 8
LANES = 8  # Of the tiles that `load` gives, so that a mask fits in one int64.
SLOTS = ROWS * LANES
PART_ROWS = REGISTER_BYTES // 8
PART = PART_ROWS * LANES
PART_BITS = -1 if PART == SLOTS else (1 << PART) - 1
# Between the rows of the direct method's window. An odd number of cache lines spreads them over the sets.
WINDOW_PITCH_BYTES = 41 * 64


class Primitive(NamedTuple):
    name: str


def __getattr__(name: str) -> Any:
    if name.startswith("_") or not name.islower():
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return Primitive(name)
