"""Intrinsics, and all else that touches LLVM. They are here, so that kernels read as plain loops."""
