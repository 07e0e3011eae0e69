"""The `numpy` back end: NumPy arrays, SciPy FFTs and Numba kernels."""
