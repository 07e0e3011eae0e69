"""Numba intrinsics. They are all here, so that kernels read as plain loops."""
