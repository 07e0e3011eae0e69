"""Runs the shipped CUDA source on the CPU, behind a strict stand-in for CuPy. This is not a GPU.

It is quick, needs only g++, and can inject faults. tests/virtual_gpu runs the real CuPy.
"""
