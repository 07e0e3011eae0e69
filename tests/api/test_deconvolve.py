import numpy as np
import pytest
from hypothesis import given

import gpumaxconv as gmc
from tests import oracle
from tests.conftest import assert_identical
from tests.strategies import calls


def test_known_answers(backend, exact_method):
    options = {"semiring": "max-plus", "method": exact_method}
    assert_identical(
        backend.maxdeconvolve(np.array([1, 4, 3, 1]), np.array([0, -1]), **options), np.array([1, 4, 2])
    )
    hidden = backend.maxconvolve(np.array([0.0, -5, 0]), np.zeros(3), **options)
    assert_identical(backend.maxdeconvolve(hidden, np.zeros(3), **options), np.zeros(3))
    assert_identical(
        backend.maxdeconvolve(np.array([49, 98, 0, 7]), np.array([49, 0])), np.array([1.0, 2, 0])
    )
    assert_identical(backend.maxdeconvolve(np.ones(3), np.zeros(2)), np.full(2, np.inf))


@given(
    call=calls(
        dtypes=["float64", "float32", "uint8"], kinds=["uniform", "ties", "walk"], longest=(40, 8, 4, 3)
    )
)
def test_convolving_again_gives_c_back_and_never_beats_it(backend, exact_method, call):
    semiring, axes = call.options["semiring"], call.options["axes"]
    c = oracle.maxconvolve(call.a, call.b, "full", semiring, axes)
    a = backend.maxdeconvolve(c, call.b, semiring=semiring, axes=axes, method=exact_method)
    sign, tolerance = -1 if semiring == "min-plus" else 1, 1e-5 if c.dtype == "float32" else 1e-12
    assert (
        sign * a.astype(float) >= sign * call.a.astype(float) - tolerance * (1 + abs(np.nan_to_num(call.a)))
    ).all()
    again = oracle.maxconvolve(
        np.where(np.isinf(a), oracle.NO_PAIR[semiring], a).astype(a.dtype), call.b, "full", semiring, axes
    )
    assert (sign * again <= sign * c).all()
    np.testing.assert_allclose(again, c, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("semiring", oracle.SEMIRINGS)
@pytest.mark.parametrize("method", ["auto", "projection"])
def test_the_answer_is_the_greatest_for_any_c(backend, semiring, method, rng):
    c, b = rng.random((12, 15)) + 0.5, rng.random((3, 4)) + 0.5
    windows = np.lib.stride_tricks.sliding_window_view(c, b.shape)
    room = windows / b if semiring == "max-times" else windows - b
    expected = room.max(axis=(2, 3)) if semiring == "min-plus" else room.min(axis=(2, 3))
    found = backend.maxdeconvolve(c, b, semiring=semiring, method=method)
    np.testing.assert_allclose(found, expected, atol=1e-13 if method == "auto" else 0.02)


@pytest.mark.parametrize("semiring", oracle.SEMIRINGS)
def test_fft_division_inverts_a_pnorm_convolution(backend, semiring, rng):
    a, b = rng.random((2, 9, 12)) + 0.5, rng.random((4, 5)) + 0.5
    options = {"semiring": semiring, "axes": (-2, -1), "method": gmc.PNorm(4)}
    np.testing.assert_allclose(
        backend.maxdeconvolve(backend.maxconvolve(a, b, **options), b, **options), a, rtol=1e-7
    )


def test_fft_division_keeps_no_pair_exact(backend):
    c = np.array([[0.0, 0, 0, 0], [2, 1, 4, 2]])
    found = backend.maxdeconvolve(c, np.array([1, 0.5]), axes=-1, method=gmc.PNorm(2))
    np.testing.assert_allclose(found, [[0, 0, 0], [2, 0, 4]])


def test_fft_division_warns_where_it_is_ill_conditioned(backend, rng):
    b = np.exp(-(np.linspace(-6, 6, 61) ** 2))
    c = backend.maxconvolve(rng.random(100), b, method=gmc.PNorm(2))
    with pytest.warns(RuntimeWarning, match="ill-conditioned"):
        assert np.isfinite(backend.maxdeconvolve(c, b, method=gmc.PNorm(2))).all()


@pytest.mark.parametrize(
    ("c", "b", "message"),
    [
        ([1.0], [1.0, 2.0], "pass the convolution first"),
        ([1.0, np.nan], [1.0], r"c\[1\]"),
        ([[1.0]], [1.0], "c has shape"),
    ],
)
def test_bad_input(backend, c, b, message):
    with pytest.raises(ValueError, match=message):
        backend.maxdeconvolve(np.array(c), np.array(b))
