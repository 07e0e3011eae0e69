"""Helpers for writing benchmark cases."""

import gc
import math
import tracemalloc

import numpy as np
import pytest
from scipy import special


def sampled(cases, every):
    """Parameters of which --quick keeps only some."""
    return [
        pytest.param(
            *(case if isinstance(case, tuple) else [case]), marks=[pytest.mark.full] * (k % every > 0)
        )
        for k, case in enumerate(cases)
    ]


def full(*cases):
    """Parameters that --quick leaves out."""
    return [pytest.param(case, marks=pytest.mark.full) for case in cases]


def shape_name(shape):
    if len(shape) == 1 and shape[0] > 64 and math.log2(shape[0]).is_integer():
        return f"2^{shape[0].bit_length() - 1}"
    return " x ".join(map(str, shape))


def spot_check(found, a, b, mode="full", semiring="max-times", rtol=0.0, atol=0.0):
    """Compare both corners and some random outputs with their definition."""
    lengths = np.array([a.shape, b.shape])
    start = {"full": 0, "same": (lengths[1] - 1) // 2, "valid": lengths.min(axis=0) - 1}[mode]
    last = np.array(found.shape) - 1
    for output in [0 * last, last, *np.random.default_rng(0).integers(0, found.shape, (24, a.ndim))]:
        total = output + start
        first, stop = np.maximum(0, total - lengths[1] + 1), np.minimum(lengths[0], total + 1)
        x = a[tuple(map(slice, first, stop))].astype(found.dtype)
        y = np.flip(b[tuple(map(slice, total - stop + 1, total - first + 1))]).astype(found.dtype)
        pairs = x * y if semiring == "max-times" else x + y
        exact = {"min-plus": np.min, "log-sum-exp": special.logsumexp}.get(semiring, np.max)(pairs)
        np.testing.assert_allclose(found[tuple(output)], exact, rtol=rtol, atol=atol)


def traced(call, warm_up=None):
    """The result, and the peak of NumPy's allocations. Kernels make none; SciPy's FFT scratch is small.

    A compile would be counted too, so the call, or a quicker one with the same kernels, runs first.
    The collector is off, so that an array that a reference cycle holds always counts.
    """
    (warm_up or call)()
    gc.disable()
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
        gc.enable()


def peak_bytes(call):
    return traced(call)[1]
