"""Other libraries: Dask, PyTorch and SciPy. Each is imported only once a call needs it."""
