"""Inputs at the edges of each function's range, with their right results."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage as theirs
from skimage import morphology, restoration

import gpumaxconv as gmc
from gpumaxconv import ndimage
from gpumaxconv._backends import selection
from gpumaxconv._engine.aliasing import may_share_storage
from tests import oracle
from tests.conftest import assert_identical, import_or_skip
from tests.morphology.test_ndimage import MODES, on

MAX = np.finfo(np.float64).max


def thinned(rng, length=40_000):
    return np.where(rng.random((2, length)) < 0.08, rng.random((2, length)), -np.inf)


def by_direct(a, b):
    with gmc.config_context(backend="numpy"):
        return gmc.maxconvolve(a, b, semiring="max-plus", method="direct")


@pytest.mark.parametrize("method", ["auto", "pruned"])
def test_an_operand_near_overflow(backend, method, rng):
    a, b = thinned(rng, 40_000 if backend.name == "numpy" else 5000)
    assert_identical(
        backend.maxconvolve(a * 1e308, b, semiring="max-plus", method=method), by_direct(a * 1e308, b)
    )
    a[0], b[0] = -MAX, 0
    found = backend.maxconvolve(a, b, semiring="max-plus", method=method)
    assert found[0] == -MAX
    assert_identical(found, by_direct(a, b))


def test_the_least_integer_is_a_real_entry(backend):
    a, b = np.full(200_000, np.iinfo(np.int64).min), np.array([1] * 50 + [0] + [1] * 50)
    a[-1] = 5
    found = backend.maxconvolve(a, b, semiring="max-plus")
    assert found[0] == -(2**63) + 1
    assert_identical(found, by_direct(a, b))


def test_an_infinite_boundary_keeps_the_bits_of_integers(backend):
    image = 2**60 + np.array([1, 3, 5, 7])
    found = on(backend, "minimum_filter", image, footprint=[1, 0, 1], mode="constant", cval=np.inf)
    assert_identical(found, 2**60 + np.array([3, 1, 3, 5]))


@pytest.mark.parametrize("name", ["grey_dilation", "grey_erosion", "grey_opening", "black_tophat"])
def test_a_boolean_result_takes_any_cval_beside_a_structure(backend, name, rng):
    image, structure = rng.random((9, 11)) < 0.5, np.array([[-1.4, 2.2, -0.5], [0, -1, 1]])
    as_in_scipy = {2.5: 2.5, 50: 50, 255: 255, 256: 0, -3: 253, 1e30: 0, np.inf: 1, -np.inf: 0}
    for cval, byte in as_in_scipy.items():
        found = on(backend, name, image, structure=structure, mode="constant", cval=cval)
        expected = getattr(theirs, name)(image, structure=structure, mode="constant", cval=byte)
        assert_identical(found, expected.view("uint8") != 0)
    with pytest.raises(ValueError, match="NaN"):
        on(backend, name, image, structure=structure, mode="constant", cval=np.nan)


def test_booleans_take_fractional_weights(backend):
    image = np.array([True, False])
    assert on(backend, "grey_dilation", image, structure=[0.5], output=float).tolist() == [1.5, 0.5]
    assert on(backend, "grey_erosion", image, structure=[0.5, 0.25], output=float).tolist() == [0.5, -0.25]
    assert on(backend, "grey_erosion", image, structure=[1, 2], output="int8").tolist() == [-1, -2]


def test_unsigned_integers_above_int64(backend):
    image = np.array([2**63 + 5, 7, 2**64 - 3], "uint64")
    assert on(backend, "grey_dilation", image, structure=[1, 2, 0]).tolist() == [
        2**63 + 7,
        2**64 - 2,
        2**64 - 1,
    ]
    with pytest.raises(OverflowError):
        on(backend, "grey_dilation", image, structure=[3])


def test_an_intermediate_result_never_wraps(backend):
    assert on(backend, "grey_opening", np.uint8([0, 5, 5, 0]), structure=[1, 2, 1]).tolist() == [0, 1, 1, 0]


@pytest.mark.parametrize("budget", [None, 8 << 20])
@pytest.mark.parametrize("sides", ["labelled, labelled", "labelled, values", "values, labelled"])
def test_an_xarray_as_its_own_output(sides, budget, rng):
    labelled = import_or_skip("xarray").DataArray(rng.random((1500, 1500)))
    expected = theirs.grey_dilation(labelled.values, structure=np.ones((3, 3)))
    image, output = (labelled if side == "labelled" else labelled.values for side in sides.split(", "))
    with gmc.config_context(max_memory=budget):
        ndimage.grey_dilation(image, structure=np.ones((3, 3)), output=output)
    assert_identical(labelled.values, expected)


def test_storage_is_shared_unless_it_is_known_not_to_be(tmp_path):
    h5py, zarr = import_or_skip("h5py"), import_or_skip("zarr")
    own = np.ones(8)
    for name in "ab":
        np.save(tmp_path / name, own)
        zarr.create_array(tmp_path / f"{name}.zarr", shape=(8,), dtype="f8")
    maps = [np.load(tmp_path / f"{name}.npy", mmap_mode="r+") for name in "aab"]
    stores = [zarr.open_array(tmp_path / f"{name}.zarr") for name in "aab"]
    with h5py.File(tmp_path / "both.h5", "w") as file:
        file["a"], file["b"] = own, own
        file["link"] = h5py.SoftLink("/a")
        for first, same, other in (
            (own, own[::-1], own.copy()),
            maps,
            stores,
            (file["a"], file["link"], file["b"]),
        ):
            assert (may_share_storage(first, same), may_share_storage(first, other)) == (True, False)
            assert not may_share_storage(first, np.ones(8))
    assert may_share_storage(own, object())


def test_overflow_is_an_error_and_never_nan(backend):
    likelihood = np.array([[1e308, 0], [1e308, 1e308], [-np.inf, 1e308]])
    for function in backend.max_marginals, backend.viterbi:
        with pytest.raises(OverflowError):
            function(np.zeros(2), likelihood, np.array([-np.inf, 0, -np.inf]), log=True)
    tree = gmc.ConvolutionTree([backend.put(np.array([1e200, 1.5e308]))] * 2, semiring="max-plus")
    assert backend.get(tree.total).tolist() == [2e200, 1.5e308, np.inf]
    with pytest.raises(OverflowError):
        tree.max_marginals(np.zeros(3), normalize=True)
    with pytest.raises(OverflowError):
        on(backend, "morphological_laplace", np.array([MAX, -MAX]), structure=np.full(3, MAX))


def test_fractional_evidence_on_factors_whose_sizes_add_up_beyond_floats(backend):
    factors = [backend.put(np.array([0, -MAX]))] * 2
    marginals = gmc.ConvolutionTree(factors, semiring="max-plus").max_marginals(np.array([0.5, 0, 0]))
    assert [own.tolist() for own in backend.get(marginals)] == [[0.5, -MAX]] * 2


def test_a_score_that_overflows_only_on_the_way_is_right(backend):
    likelihood = np.array([[1e308, 0], [1e308, 0], [-1e308, 0], [-0.5e308, 1]])
    path, log_prob = backend.viterbi(np.zeros(2), likelihood, np.zeros(1), log=True)
    assert (path.tolist(), log_prob) == ([0] * 4, 0.5e308)


def test_the_manuals_knapsack_takes_an_item_of_no_weight():
    page, names = (Path(__file__).parents[2] / "docs" / "knapsacks.md").read_text(), {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    assert names["zero_one"]([(0, 5), (2, 7), (3, 9)], 5) == [1, 1, 1]


def test_host_results_do_not_depend_on_a_gpu(backend):
    tiny = np.float32(1e-40)
    found = ndimage.grey_dilation(np.zeros(4, "float32"), size=3, mode="constant", cval=1e-40)
    assert_identical(found, np.float32([tiny, 0, 0, tiny]))
    assert_identical(
        ndimage.grey_dilation([1e-40, 0, 0, 0], size=3, output="float32"), np.float32([tiny, tiny, 0, 0])
    )
    tree = gmc.ConvolutionTree(np.float32([[0, -0.5], [0, -0.5]]), semiring="max-plus")
    assert tree.max_marginals(np.float32([tiny, 0, 0]))[0][0] == tiny


def table_entries(call, monkeypatch):
    """How many entries the flat kernels load, which is what their time and memory follow."""
    backend, loaded = selection.cpu(), []

    def filter_flat(job, *arguments, original=backend.filter_flat):
        loaded.append(np.prod(np.add(job.out_shape, job.span) - 1.0))
        return original(job, *arguments)

    with monkeypatch.context() as patch, gmc.config_context(backend="numpy"):
        patch.setattr(backend, "filter_flat", filter_flat)
        return call(), sum(loaded)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("size", [301, 1001, 10**12])
def test_a_window_beyond_its_axis_costs_what_covers_it(mode, size, monkeypatch, rng):
    volume = rng.random((20, 20, 20))
    _, covering = table_entries(lambda: ndimage.maximum_filter(volume, 41, mode=mode), monkeypatch)
    found, loaded = table_entries(lambda: ndimage.maximum_filter(volume, size, mode=mode), monkeypatch)
    assert (found == volume.max()).all()
    assert loaded <= covering <= 12 * volume.size


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    ("shape", "element"),
    [
        ((1, 1, 1, 256, 256), {"size": 15}),
        ((3,) * 10, {"size": 3}),
        ((3,) * 7, {"footprint": theirs.generate_binary_structure(7, 1)}),
    ],
)
def test_short_axes_and_high_ranks_do_not_blow_up(shape, element, mode, monkeypatch, rng):
    image = rng.random(shape)
    found, loaded = table_entries(lambda: ndimage.maximum_filter(image, mode=mode, **element), monkeypatch)
    assert_identical(found, theirs.maximum_filter(image, mode=mode, **element))
    assert loaded <= 4 * image.ndim * image.size


def test_a_small_budget_does_not_cut_a_high_rank_to_shreds(rng):
    with gmc.config_context(max_memory=2 << 20, backend="numpy"):
        plan = gmc.explain(rng.random((7,) * 6), rng.random((5,) * 6))
    assert (plan.method, "one piece" in str(plan)) == ("direct", True)


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("grey_dilation", r"filled\(-np.inf\)"),
        ("minimum_filter", r"filled\(np.inf\)"),
        ("grey_opening", "omit"),
    ],
)
def test_a_masked_image_is_told_what_to_fill_with(name, advice):
    with pytest.raises(TypeError, match=advice):
        getattr(ndimage, name)(np.ma.masked_array([1.0, 2.0], [0, 1]), 3)


def test_a_decomposed_footprint_is_told_to_be_plain():
    with pytest.raises(ValueError, match="pass the plain footprint"):
        ndimage.grey_dilation(np.ones((9, 9)), footprint=morphology.disk(3, decomposition="sequence"))


@pytest.mark.parametrize("threads", [{"workers": 0}, {"workers": -1}, {"num_threads": 2}])
def test_rolling_ball_takes_scikit_images_threads(threads, rng):
    image = rng.random((12, 12))
    assert_identical(
        ndimage.rolling_ball(image, radius=3, **threads), restoration.rolling_ball(image, radius=3)
    )


def test_a_ball_beyond_the_image_is_cropped(rng):
    volume = rng.random((4, 5, 6))
    np.testing.assert_allclose(ndimage.rolling_ball(volume, radius=1e7), volume.min(), atol=1e-5)


@pytest.mark.parametrize("method", ["direct", "pruned"])
def test_host_convolutions_keep_their_subnormal_numbers(backend, method):
    bell = np.exp(-(np.linspace(-10, 10, 301) ** 2) / 2).astype("float32")
    tiny = np.float32([1e-40, 3e-39, 0, 2e-45])
    is_flushed = not np.array_equal(backend.maxconvolve(bell, bell), oracle.maxconvolve(bell, bell))
    assert is_flushed == (backend.name == "gpu")
    for a, semiring in (bell, "max-times"), (tiny, "min-plus"):
        expected = oracle.argmaxconvolve(a, a, semiring=semiring)
        assert_identical(gmc.maxconvolve(a, a, semiring=semiring, method=method), expected[0])
        assert_identical(gmc.argmaxconvolve(a, a, semiring=semiring, method=method).indices, expected[1])
    assert_identical(gmc.ConvolutionTree([tiny, tiny], semiring="min-plus").total, expected[0])
    assert_identical(ndimage.maximum_filter(tiny, 1), tiny)
    assert gmc.viterbi([1] * 4, tiny[None], [1]).path.tolist() == [1]
