"""The `cupy` back end: CuPy arrays, cuFFT and the kernels in the .cu files."""
