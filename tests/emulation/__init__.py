"""Runs the shipped CUDA source on the CPU, behind a strict stand-in for CuPy. This is not a GPU."""
