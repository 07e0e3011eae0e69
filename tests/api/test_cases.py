"""Small inputs of the kinds that have gone wrong in other libraries."""

import numpy as np
import pytest

import gpumaxconv as gmc
from benchmarks.cases import traced
from tests.conftest import assert_identical

INF = np.inf
CASES = {
    "even kernel": ([0, 0, 5, 0, 0], [0, -1], {"mode": "same"}, [0, 0, 5, 4, 0]),
    "flipped kernel": ([1, 2], [0, 1, 5, 1, 0], {}, [1, 2, 6, 7, 3, 2]),
    "long kernel": ([1, 2], [0, 1, 5, 1, 0], {"mode": "same"}, [6, 7]),
    "negative centre": ([5, 0, 0], [-1, -2, -1], {"mode": "same"}, [3, 4, -1]),
    "uint8": (np.uint8([250, 10, 0]), np.uint8([10, 10, 10]), {}, [260, 260, 260, 20, 10]),
    "beyond float64": ([2**53 + 1, 0], [0, 0], {}, [2**53 + 1, 2**53 + 1, 0]),
    "beyond float32": ([2**24, 0], [1, 1], {}, [2**24 + 1, 2**24 + 1, 1]),
    "float weights": ([1, 2, 3], [0.5, 0.5, 0.5], {}, [1.5, 2.5, 3.5, 3.5, 3.5]),
    "infinities": ([0, -INF, -INF, 2], [0, 1], {}, [0, 1, -INF, 2, 3]),
    "zeros": ([1, 0, 0, 2], [1, 3], {"semiring": "max-times"}, [1, 3, 0, 2, 6]),
}


@pytest.mark.parametrize("case", CASES)
def test_known_answers(backend, exact_method, case):
    a, b, options, expected = CASES[case]
    found = backend.maxconvolve(
        np.array(a), np.array(b), method=exact_method, **{"semiring": "max-plus", **options}
    )
    assert_identical(found, np.array(expected))


def test_integer_product_overflows(backend, exact_method):
    with pytest.raises(OverflowError, match="float64"):
        backend.maxconvolve(np.array([2]), np.array([2**62]), method=exact_method)


def test_nan_is_named(backend, method):
    with pytest.raises(ValueError, match=r"^a\[1\] \(index 1\) is NaN"):
        backend.maxconvolve(np.array([1, np.nan, 3]), np.zeros(2), semiring="max-plus", method=method)


@pytest.mark.parametrize("case", ["infinities", "zeros"])
def test_no_pair_stays_exact(backend, approximation, case):
    a, b, options, expected = CASES[case]
    found = backend.maxconvolve(
        np.array(a), np.array(b), method=approximation, **{"semiring": "max-plus", **options}
    )
    assert found[2] == expected[2]
    np.testing.assert_allclose(found, expected, atol=0.01)


def test_small_entries_survive(backend, exact_method):
    a = np.pad([1, 1e-10, 1e-20, 1e-30], (0, 9996))
    found = backend.maxconvolve(a, a, method=exact_method)
    np.testing.assert_allclose(found, np.pad(10.0 ** np.arange(0, -70, -10), (0, 19992)), rtol=1e-15)


@pytest.mark.parametrize("method", ["auto", "pruned", "piecewise", "projection"])
def test_all_ties(backend, method):
    ones = np.ones(10**4 if backend.is_slow else 10**6)
    found = backend.maxconvolve(ones, ones, method=method)
    np.testing.assert_allclose(found, 1, rtol=0 if method in ("auto", "pruned") else 1e-9)


@pytest.mark.parametrize("method", ["auto", "direct"])
def test_memory_does_not_grow_with_the_kernel(method, rng):
    a, b = rng.random((400, 400)), rng.random((300, 300))
    with gmc.config_context(backend="numpy"):
        gmc.maxconvolve(a, b, semiring="max-plus", method=method)
        result, peak = traced(lambda: gmc.maxconvolve(a, b, semiring="max-plus", method=method))
    assert peak < 8 * result.nbytes


def test_argmin(backend, exact_method):
    found = backend.argmaxconvolve(
        np.array([1, 0, 1]), np.array([0, 1]), semiring="min-plus", method=exact_method
    )
    assert (found.values.tolist(), found.indices.tolist()) == ([1, 0, 1, 2], [0, 1, 1, 2])
