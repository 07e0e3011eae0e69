"""The exact kernels in plain NumPy: for small jobs that would not repay loading Numba, and without it."""
