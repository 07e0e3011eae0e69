"""What is accepted, and what each mistake is told."""

import numpy as np
import pytest
from scipy import signal

import gpumaxconv as gmc
from tests import oracle
from tests.conftest import assert_identical

ONES = np.ones(3)


@pytest.mark.parametrize(
    ("a", "b", "options", "error", "message"),
    [
        (ONES, np.array([1, -2.0]), {}, ValueError, r"b\[1\].*negative.*max-plus"),
        (np.array([[1, 2], [-3, -4]]), np.ones((1, 1)), {}, ValueError, r"a\[1, 0\].*negative"),
        (np.array([1, np.inf]), ONES, {}, ValueError, r"a\[1\].*inf; use a finite value, or 0"),
        (np.array([-np.inf, np.inf]), ONES, {"semiring": "max-plus"}, ValueError, r"a\[1\].*or -inf"),
        (np.array([np.inf, -np.inf]), ONES, {"semiring": "min-plus"}, ValueError, r"a\[1\].*or inf"),
        (np.array([np.inf, np.nan]), ONES, {"semiring": "min-plus"}, ValueError, r"a\[1\].*NaN"),
        (np.ones((0, 2)), ONES, {}, ValueError, "a is empty"),
        (ONES, [], {}, ValueError, "b is empty"),
        ([[1], [1, 2]], ONES, {}, ValueError, "a is ragged"),
        (ONES, ONES, {"mode": "wrap"}, ValueError, "'full', 'same', 'valid'"),
        (ONES, ONES, {"mode": ["full"]}, ValueError, "'full', 'same', 'valid'"),
        (ONES, ONES, {"semiring": "tropical"}, ValueError, "'max-times', 'max-plus', 'min-plus'"),
        (ONES, ONES, {"method": "fft"}, ValueError, "'auto', 'direct', 'pruned', 'piecewise', 'projection'"),
        (ONES, ONES, {"method": gmc.Projection}, ValueError, r"Projection\(...\)"),
        (ONES, ONES, {"rtol": -1}, ValueError, "rtol"),
        (ONES, ONES, {"atol": np.nan}, ValueError, "atol"),
        (ONES, ONES, {"rtol": 0.1, "method": "projection"}, ValueError, "drop rtol"),
        (ONES, ONES, {"axes": 1}, ValueError, "from -1 to 0"),
        (ONES, ONES, {"axes": ()}, ValueError, "at least one axis"),
        (ONES, ONES, {"axes": (0, -1)}, ValueError, "twice"),
        (ONES, ONES, {"axes": 0.5}, ValueError, "integer"),
        (np.ones((2, 3)), ONES, {}, ValueError, "axes="),
        (np.ones((2, 3)), np.ones((4, 3)), {"axes": 1}, ValueError, "do not broadcast along batch axis 0"),
        (np.ones((2, 3)), np.ones((3, 2)), {"mode": "valid"}, ValueError, "valid"),
        (ONES * 1j, ONES, {}, TypeError, "a has dtype complex"),
        (ONES, ["x"], {}, TypeError, "b has dtype"),
        (ONES, None, {}, TypeError, "b has dtype object"),
        ([2**63 + 1, -1], [0], {"semiring": "max-plus"}, OverflowError, "int64"),
        (np.array([-(2**63)]), np.array([-1]), {"semiring": "min-plus"}, OverflowError, "int64"),
    ],
)
def test_bad_input(backend, a, b, options, error, message):
    with pytest.raises(error, match=message):
        backend.maxconvolve(a, b, **options)


def test_masked_arrays_are_refused():
    for masked in np.ma.array(ONES, mask=True), [ONES, np.ma.array(ONES, mask=True)]:
        with pytest.raises(TypeError, match="filled"):
            gmc.maxconvolve(masked, ONES, axes=-1)


def test_the_first_bad_entry_of_a_large_array_is_named(backend):
    a = np.ones((3, 500, 400))
    a[1, 450, 7], a[2, 0, 0] = np.nan, -1
    with pytest.raises(ValueError, match=r"a\[1, 450, 7\]"):
        backend.maxconvolve(a, ONES, axes=-1)


@pytest.mark.parametrize(
    "make",
    [
        lambda: gmc.PNorm(0),
        lambda: gmc.PNorm(np.inf),
        lambda: gmc.Piecewise("8"),
        lambda: gmc.Piecewise(affine="no"),
        lambda: gmc.Projection(order=0),
        lambda: gmc.Projection(order=2.5),
        lambda: gmc.Projection(order=9),
        lambda: gmc.maxconvolve_bounds(ONES, ONES, p_max=-1),
        lambda: gmc.argmaxconvolve(ONES, ONES, method="projection"),
    ],
)
def test_bad_method_options(make):
    with pytest.raises(ValueError, match="must be"):
        make()


def test_a_result_that_cannot_fit_is_refused_before_the_input_is_read():
    tall, wide = np.broadcast_to(np.nan, (10**7, 1)), np.broadcast_to(1.0, (1, 10**7))
    with pytest.raises(MemoryError, match=r"needs 727\.6 TiB"):
        gmc.maxconvolve(tall, wide)


@pytest.mark.parametrize(
    ("a", "b", "exact", "approximate"),
    [
        ("float32", "float32", "float32", "float32"),
        ("float16", "float16", "float32", "float32"),
        ("int8", "float32", "float32", "float32"),
        ("int32", "float32", "float64", "float64"),
        ("float32", "float64", "float64", "float64"),
        ("bool", "bool", "int64", "float64"),
        ("uint64", "int8", "int64", "float64"),
    ],
)
def test_dtypes(backend, a, b, exact, approximate):
    a, b = np.array([1, 0, 1], a), np.array([1, 1], b)
    for semiring in oracle.SEMIRINGS:
        expected = oracle.maxconvolve(a, b, semiring=semiring)
        assert_identical(backend.maxconvolve(a, b, semiring=semiring), expected.astype(exact))
    assert backend.maxconvolve(a, b, method="projection").dtype == approximate
    assert [bound.dtype for bound in backend.maxconvolve_bounds(a, b)] == [approximate] * 2


@pytest.mark.parametrize("semiring", ["max-times", "min-plus"])
def test_any_host_layout_is_read_and_none_is_written(backend, method, semiring, tmp_path, rng):
    a, b = rng.random((6, 8)), rng.random((3, 4))
    expected = gmc.maxconvolve(a, b, semiring=semiring, method=method)
    np.save(tmp_path / "a.npy", a)
    unaligned = np.frombuffer(b"\0" + a.tobytes(), offset=1).reshape(a.shape)
    strided, mapped = a[::-1].repeat(2, axis=1)[::-1, ::2], np.load(tmp_path / "a.npy", mmap_mode="r")
    for form in a, np.asfortranarray(a), a.astype(">f8"), a.tolist(), strided, unaligned, mapped:
        found = gmc.maxconvolve(form, b, semiring=semiring, method=method)
        assert type(found) is np.ndarray
        assert_identical(found, expected)
        np.testing.assert_array_equal(form, np.load(tmp_path / "a.npy"))
    assert a.flags.writeable


@pytest.mark.parametrize("mode", oracle.MODES)
def test_modes_are_scipys(backend, mode):
    for m, n in (5, 2), (2, 5), (4, 4), (6, 3), (1, 4):
        for spike in range(n):
            a, b = np.arange(1.0, m + 1), np.eye(n)[spike]
            assert_identical(backend.maxconvolve(a, b, mode), signal.convolve(a, b, mode, method="direct"))


def test_scalars(backend, method):
    found = backend.maxconvolve(np.array(2.0), np.array(3.0), method=method)
    assert found.shape == ()
    assert found == pytest.approx(6)


def test_only_the_contracts_names_are_public():
    functions = "maxconvolve argmaxconvolve maxconvolve_bounds maxdeconvolve explain viterbi max_marginals"
    functions += " logconvolve distance_transform posterior"
    rest = "PNorm Piecewise Projection ConvolutionTree OnlineViterbi InfeasibleError"
    rest += " config_context set_config get_config show_config ndimage"
    public = {name for name in dir(gmc) if not name.startswith("_")}
    assert public == {*functions.split(), *rest.split()} == set(gmc.__all__) - {"__version__"}
