"""Type aliases shared by the package."""

from typing import Any, TypeAlias

# A NumPy or CuPy array. CuPy ships no types, and the methods must accept both.
Array: TypeAlias = Any
Shape: TypeAlias = tuple[int, ...]
Box: TypeAlias = tuple[slice, ...]
