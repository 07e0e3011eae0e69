"""Results survive the way in from real libraries, and the way back."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from PIL import Image

import gpumaxconv as gmc
from benchmarks.cases import traced
from tests import oracle
from tests.conftest import assert_identical, import_or_skip

INF = np.inf


@pytest.fixture
def jnp():
    return import_or_skip("jax.numpy")


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        (lambda x: gmc.maxconvolve(x([100000]), x([100000])), [10**10]),
        (lambda x: gmc.argmaxconvolve(x([100000]), [100000]).values, [10**10]),
        (lambda x: gmc.ConvolutionTree([x([1, 2000])] * 3).total, [1, 2000, 4 * 10**6, 8 * 10**9]),
        (
            lambda x: gmc.ConvolutionTree([x([1, 2000])] * 2).max_marginals(x([1, 1, 999]))[0],
            [2000, 3996 * 10**6],
        ),
        (lambda x: gmc.maxdeconvolve(x([2**30]), x([-(2**30)]), semiring="max-plus"), [2**31]),
        (lambda x: gmc.maxconvolve(x([2**24]), [1, -INF], semiring="max-plus"), [2**24 + 1, -INF]),
        (lambda x: gmc.maxconvolve(x([2.0**100]), [2.0**100]), [2.0**200]),
        (lambda x: gmc.ndimage.grey_dilation(x([2**31 - 1]), structure=[1], output="int64"), [2**31]),
    ],
)
def test_jax_never_narrows_a_result(backend, jnp, call, expected):
    with pytest.raises(OverflowError, match=r"jax_enable_x64.*NumPy"):
        call(jnp.asarray)
    assert call(np.asarray).tolist() == expected
    jax = import_or_skip("jax")
    jax.config.update("jax_enable_x64", True)
    try:
        assert call(jnp.asarray).tolist() == expected
    finally:
        jax.config.update("jax_enable_x64", False)


def test_what_fits_comes_back_as_jax(backend, jnp):
    x = jnp.asarray([1, 3])
    results = [
        gmc.maxconvolve(x, x),
        *gmc.viterbi(x, x[None] / 7, [1]),
        gmc.ConvolutionTree([x, x]).assignment(2),
    ]
    results.append(gmc.maxconvolve(x.astype(jnp.bfloat16), x.astype(jnp.bfloat16)))
    assert {type(result) for result in results} == {type(x)}
    assert results[0].tolist() == results[-1].tolist() == [1, 3, 9]
    with pytest.warns(RuntimeWarning, match="too small for float32"):
        gmc.maxconvolve(jnp.asarray([1e-30]), [1e-30])


@pytest.mark.parametrize("semiring", oracle.SEMIRINGS)
def test_bounds_on_jax_arrays_are_rounded_outward(backend, jnp, semiring, rng):
    a, b = rng.random(50, "float32"), rng.random(9)
    lower, upper = map(np.asarray, gmc.maxconvolve_bounds(jnp.asarray(a), b, semiring=semiring))
    exact = oracle.maxconvolve(a, b, semiring=semiring)
    assert lower.dtype == "float32"
    assert ((lower <= exact) & (exact <= upper)).all()


def test_array_api_strict(backend):
    xp = import_or_skip("array_api_strict")
    x = xp.asarray([2**31, 1])
    results = [gmc.maxconvolve(x, x), *gmc.viterbi(x, xp.stack([x]), [1]), gmc.ndimage.maximum_filter(x, 2)]
    results.append(gmc.ConvolutionTree(xp.stack([x, x])).total)
    assert {type(result) for result in results} == {type(x)}
    assert np.from_dlpack(results[0]).tolist() == np.from_dlpack(results[-1]).tolist() == [2**62, 2**31, 1]


@pytest.mark.parametrize(
    "call",
    [
        lambda a, b: gmc.ConvolutionTree([a, b], semiring="max-plus").total,
        lambda a, b: gmc.maxconvolve(a, b, semiring="max-plus"),
        lambda a, b: gmc.argmaxconvolve(np.array(b), a, semiring="max-plus").values,
        lambda a, b: gmc.maxdeconvolve(a, b, semiring="max-plus"),
        lambda a, b: gmc.ConvolutionTree([b, b], semiring="max-plus").max_marginals(a)[0],
    ],
)
def test_integers_in_lists_do_not_pass_through_floats(backend, call):
    with pytest.raises(OverflowError, match="an integer that can never win, or pass them as floats"):
        call([0, -INF, 2**53], [0, 1])
    assert call([0, -(2**60), 2**53], [0, 1]).dtype == "int64"
    assert call([0.0, -INF, 2.0**53], [0, 1]).dtype == call([0, -INF, 2**52], [0, 1]).dtype == "float64"


@pytest.mark.parametrize("entries", [[2**70], [2**70, 0.5], [[2**53 + 1, 0.5]], [2**63, -1]])
def test_integers_that_no_dtype_holds(entries):
    with pytest.raises(OverflowError, match="pass them as floats"):
        gmc.maxconvolve(entries, entries, semiring="max-plus")
    assert gmc.maxconvolve(np.array(entries, float), [0], semiring="max-plus", axes=-1).max() > 1e15


def test_large_integers_beside_floats_get_a_warning(backend):
    a = np.array([2**53 + 1])
    with pytest.warns(UserWarning, match=r"a holds integers beyond 2\*\*53.*\.astype\(float\)"):
        rounded = backend.maxconvolve(a, np.zeros(1), semiring="max-plus")
    assert_identical(backend.maxconvolve(a.astype(float), np.zeros(1), semiring="max-plus"), rounded)
    with pytest.warns(UserWarning, match="rounded"):
        gmc.ConvolutionTree([a, np.zeros(1)], semiring="max-plus")


def test_pandas():
    table = pd.DataFrame({"x": [2**60 + 1, 2], "y": [3, 4]}).convert_dtypes()
    assert gmc.maxconvolve(table, [[1]]).tolist() == [[2**60 + 1, 3], [2, 4]]
    assert gmc.maxconvolve(table["x"], [1]).tolist() == [2**60 + 1, 2]
    assert gmc.maxconvolve(pd.DataFrame({"x": [0.5], "y": [3]}).convert_dtypes(), [[2]]).tolist() == [[1, 6]]
    with pytest.raises(OverflowError, match="would round"):
        gmc.maxconvolve(table.assign(y=[0.5, 1]), [[1]])
    table.loc[1, "y"] = pd.NA
    with pytest.raises(ValueError, match=r"a\[1, 1\].*NaN"):
        gmc.maxconvolve(table, [[1]])


def test_pillow(rng):
    grey = rng.integers(0, 256, (6, 7), "uint8")
    assert_identical(gmc.maxconvolve(Image.fromarray(grey), [[300]]), grey * np.int64(300))
    palette = Image.fromarray(grey).quantize(4)
    for call in (lambda x: gmc.maxconvolve(x, [[1]])), (lambda x: gmc.ndimage.maximum_filter(x, 1)):
        with pytest.warns(UserWarning, match=r"palette image.*\.convert\('L'\)"):
            assert call(palette).max() == 3
        assert call(palette.convert("L")).max() > 3


@pytest.fixture(params=["h5py", "chunked h5py", "zarr", "xarray"])
def store(request, tmp_path):
    library = import_or_skip(request.param.split()[-1])

    def save(array, chunk=250):
        chunks = tuple(min(chunk, length) for length in array.shape)
        if request.param == "zarr":
            return library.array(array, chunks=chunks, store=str(tmp_path / "store"), overwrite=True)
        if request.param == "xarray":
            np.save(tmp_path / "a.npy", array)
            return library.DataArray(
                da.from_array(np.load(tmp_path / "a.npy", mmap_mode="r"), chunks).map_blocks(np.array)
            )
        file = library.File(tmp_path / f"{array.shape}.h5", "w")
        request.addfinalizer(file.close)
        return file.create_dataset("a", data=array, chunks=chunks if "chunked" in request.param else None)

    return save


def test_stored_arrays_are_read_a_block_at_a_time(store, rng):
    image, kernel, budget = rng.random((1000, 750)), rng.random((5, 5)), 4 << 20
    stored = store(image)
    calls = [
        lambda x: gmc.maxconvolve(x, kernel, "same"),
        lambda x: gmc.ndimage.grey_opening(x, 3, mode="wrap"),
        lambda x: gmc.viterbi(image[0], x, kernel[0]).log_prob,
    ]
    for call in calls:
        expected = call(image)
        with gmc.config_context(max_memory=budget, backend="numpy"):
            result, peak = traced(lambda call=call: call(stored))
        assert peak - result.nbytes <= budget
        assert_identical(result, expected)


def test_stored_arrays_on_each_back_end(backend, store, rng):
    image = rng.integers(0, 2**60, (3, 30, 20))
    stored = store(image, 9)
    for budget in None, 30_000:
        with gmc.config_context(max_memory=budget):
            found = gmc.argmaxconvolve([[0, 5]], stored, semiring="min-plus", axes=(1, 2))
        assert_identical(found, oracle.argmaxconvolve([[0, 5]], image, semiring="min-plus", axes=(1, 2)))
    floats = rng.random((30, 20))
    floats[25, 3] = np.nan
    with gmc.config_context(max_memory=30_000), pytest.raises(ValueError, match=r"a\[25, 3\]"):
        gmc.maxconvolve(store(floats, 9), [1.0], axes=-1)
