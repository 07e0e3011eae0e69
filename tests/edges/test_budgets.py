"""The measured peak of every public function stays within `max_memory`, or the call is refused at once."""

import inspect

import numpy as np
import pytest

import gpumaxconv as gmc
from benchmarks.cases import traced
from gpumaxconv import ndimage
from tests.conftest import assert_identical, import_or_skip

BUDGET = 4 << 20
RING = np.pad([[0]], 2, constant_values=1)


def _tree(random):
    factors = list(random((300, 200)))
    return lambda: gmc.ConvolutionTree(factors, semiring="max-plus").total


def _items(count, limit, random):
    return [{0: 0, int(limit * share / 12) + 1: profit} for share, profit in random((count, 2))]


def _marginals(random):
    factors, evidence = _items(300, 25_000, random), random(25_001)

    def call():
        tree = gmc.ConvolutionTree(factors, semiring="max-plus", limit=25_000)
        return np.array([list(own.values()) for own in tree.max_marginals(evidence)])

    return call


def _call(function, *shapes, view=np.asarray, **options):
    def make(random):
        arrays = [view(random(shape)) for shape in shapes]
        return lambda: function(*arrays, **options)

    return make


def _tabular(random):
    model = random(4), random((7, 4)), random(3)
    symbols = (7 * random((400_000, 2))).astype("uint8").T
    return lambda: gmc.viterbi(*model, observations=symbols, lengths=[400_000, 9])


def _bytes(floats):
    return (255 * floats).astype("uint8")


def _sparse(floats):
    return floats * (floats < 0.01)


GREY = "grey_dilation grey_erosion grey_opening grey_closing white_tophat black_tophat"
CALLS = {
    "maxconvolve": _call(gmc.maxconvolve, (900, 700), (9, 9), view=np.transpose),
    "argmaxconvolve": _call(gmc.argmaxconvolve, (900, 700), (9, 9), view=np.transpose),
    "argmaxconvolve, sparse batches": _call(
        gmc.argmaxconvolve, (12, 150, 150), (12, 150, 150), view=_sparse, axes=(1, 2)
    ),
    "logconvolve": _call(gmc.logconvolve, (900, 700), (9, 9), view=np.transpose),
    "logconvolve, long": _call(gmc.logconvolve, 100_000, 60_000, view=lambda x: (x - 0.5).cumsum()),
    "maxconvolve_bounds": _call(gmc.maxconvolve_bounds, 300_000, 99),
    "explain": _call(lambda a, b: np.array(gmc.explain(a, b).pairs), 2_000_000, 9999),
    "maxdeconvolve": _call(gmc.maxdeconvolve, 4_000_000, 9),
    "maxdeconvolve, strided": _call(
        gmc.maxdeconvolve, (800, 700), (3, 4), view=np.transpose, semiring="min-plus"
    ),
    "viterbi, transposed": _call(
        gmc.viterbi, (15, 20), (20, 15, 20_000), (3, 3), view=lambda x: x.T if x.ndim == 3 else x
    ),
    "viterbi, long": _call(gmc.viterbi, 4, (2_000_000, 4), 3),
    "viterbi, many": _call(gmc.viterbi, 4, (100_000, 5, 4), 3),
    "viterbi, symbols": _tabular,
    "max_marginals": _call(
        gmc.max_marginals, (15, 20), (20, 15, 900, 2, 3), (3, 3), view=lambda x: x.T if x.ndim > 2 else x
    ),
    "posterior": _call(gmc.posterior, (15, 20), (3, 900, 15, 20), (3, 3), normalize=True, wrap=True),
    "posterior, changing moves": _call(
        gmc.posterior, 4, (400_000, 4), (2, 3), normalize=True, transition_index=np.arange(399_999) % 2
    ),
    "ConvolutionTree": _tree,
    "ConvolutionTree, marginals": _marginals,
    "rolling_ball": _call(ndimage.rolling_ball, (900, 800), view=_bytes, radius=5),
    "maximum_filter": _call(
        ndimage.maximum_filter, (4000, 4000), view=_bytes, footprint=RING, mode="constant", cval=-1
    ),
    "minimum_filter": _call(ndimage.minimum_filter, (90, 100, 110), view=np.transpose, size=9, mode="wrap"),
    **{name: _call(getattr(ndimage, name), (900, 800), structure=RING / 3) for name in GREY.split()},
    "maximum_filter1d": _call(ndimage.maximum_filter1d, (900, 800), size=99, axis=0),
    "minimum_filter1d": _call(ndimage.minimum_filter1d, (900, 800), view=np.transpose, size=9),
    "binary_dilation": _call(ndimage.binary_dilation, (2000, 2000), view=lambda x: x < 1e-3, iterations=25),
    "binary_erosion": _call(ndimage.binary_erosion, (2000, 2000), view=_bytes, mask=np.tri(2000, dtype="i1")),
    "binary_opening": _call(ndimage.binary_opening, (3000, 3000), view=_bytes, structure=RING),
    "binary_closing": _call(ndimage.binary_closing, (2000, 2000), view=lambda x: x < 0.1, iterations=3),
    "binary_fill_holes": _call(
        ndimage.binary_fill_holes, (40, 200, 200), view=lambda x: x < 0.4, axes=(1, 2)
    ),
    "binary_propagation": _call(
        ndimage.binary_propagation, (40, 200, 200), view=lambda x: x < 1e-4, axes=(1, 2)
    ),
    "distance_transform": _call(
        gmc.distance_transform, (40, 200, 200), view=np.float32, axes=(1, 2), return_indices=True
    ),
    "distance_transform, whole": _call(gmc.distance_transform, (1500, 1500), view=np.transpose, weight=1e-6),
    "maximum_filter, thin": _call(ndimage.maximum_filter, (900, 900, 3), view=np.float32, size=3),
    "binary_hit_or_miss": _call(ndimage.binary_hit_or_miss, (3000, 3000), view=lambda x: x < 0.5),
    "distance_transform_edt": _call(
        ndimage.distance_transform_edt, (1500, 1500), view=lambda x: x.T.round(), return_indices=True
    ),
    "morphological_gradient": _call(ndimage.morphological_gradient, (900, 800), size=5, nan_policy="omit"),
    "morphological_laplace": _call(ndimage.morphological_laplace, (900, 800), footprint=RING),
}


def within(budget, call):
    with gmc.config_context(max_memory=budget, backend="numpy"):
        result, peak = traced(call)
    parts = result if isinstance(result, tuple) else [result]
    assert peak - sum(part.nbytes for part in parts if isinstance(part, np.ndarray)) <= budget
    return parts


def test_every_public_function_is_measured():
    own = {name for name in ndimage.__all__ if inspect.isfunction(getattr(ndimage, name))}
    computing = {
        name for name in gmc.__all__ if name.islower() and not name.endswith(("config", "context", "_"))
    }
    assert {name.partition(",")[0] for name in CALLS} == {*own, *computing, "ConvolutionTree"} - {"ndimage"}


@pytest.mark.parametrize("name", CALLS)
def test_the_budget_holds_and_changes_no_result(name, rng):
    call = CALLS[name](rng.random)
    found = within(2 << 20 if name == "maximum_filter" else BUDGET, call)
    if name.startswith(("logconvolve", "posterior")):
        expected = call()
        np.testing.assert_allclose(
            found[0], expected[0] if isinstance(expected, tuple) else expected, 0, 2e-9
        )
    elif name != "maxconvolve_bounds":  # An approximation depends on its blocks.
        with gmc.config_context(backend="numpy"):
            expected = call()
        for part, whole in zip(found, expected if isinstance(expected, tuple) else [expected], strict=True):
            assert_identical(part, whole)


def test_stored_arrays(tmp_path, rng):
    image = rng.random((3000, 3000))
    with import_or_skip("h5py").File(tmp_path / "arrays.h5", "w") as file:
        source, target = file.create_dataset("in", data=image), file.create_dataset("out", image.shape, "f8")
        within(BUDGET, lambda: ndimage.grey_dilation(source, 3, output=target))
        assert_identical(target[...], ndimage.grey_dilation(image, 3))
        strip, kernel, prior = file.create_dataset("strip", data=image[:300]), image[:3, :3], image[0]
        assert_identical(
            within(BUDGET, lambda: gmc.maxdeconvolve(strip, kernel))[0],
            gmc.maxdeconvolve(image[:300], kernel),
        )
        path, _ = within(BUDGET, lambda: gmc.viterbi(prior, strip, kernel[0]))
        assert_identical(path, gmc.viterbi(prior, image[:300], kernel[0]).path)


def test_what_cannot_fit_is_refused(rng):
    long = rng.random(1_000_000)
    calls = [
        lambda: gmc.maxdeconvolve(long, long[:400_000]),
        lambda: gmc.viterbi(long, long[None], [1]),
        lambda: ndimage.grey_dilation(long.reshape(1000, 1000), structure=np.eye(400)),
    ]
    for call in calls:
        with gmc.config_context(max_memory=1 << 20), pytest.raises(MemoryError, match="raise max_memory"):
            call()


def test_a_tree_warns_of_a_budget_that_it_cannot_keep(rng):
    factors, evidence = _items(40, 400_000, rng.random), rng.random(400_001)
    expected = gmc.ConvolutionTree(factors, semiring="max-plus", limit=400_000)
    with gmc.config_context(max_memory=BUDGET), pytest.warns(UserWarning, match="raise max_memory, or lower"):
        tree = gmc.ConvolutionTree(factors, semiring="max-plus", limit=400_000)
    with gmc.config_context(max_memory=30 << 20), pytest.warns(UserWarning, match="max_marginals may need"):
        marginals = tree.max_marginals(evidence)
    assert_identical(tree.total, expected.total)
    assert marginals == expected.max_marginals(evidence)


@pytest.mark.parametrize("kind", ["h5py", "zarr", "Fortran"])
def test_distances_into_an_array_that_kernels_cannot_write(kind, tmp_path, rng):
    image = rng.random((40, 150, 150)) < 0.99
    if kind == "h5py":
        out = import_or_skip("h5py").File(tmp_path / "out.h5", "w").create_dataset("out", image.shape, "f8")
    elif kind == "zarr":
        out = import_or_skip("zarr").zeros(image.shape, chunks=(1, 150, 150), dtype="f8")
    else:
        out = np.empty(image.shape, order="F")
    within(BUDGET, lambda: ndimage.distance_transform_edt(image, distances=out, axes=(1, 2)))
    assert_identical(np.array(out[...], order="C"), ndimage.distance_transform_edt(image, axes=(1, 2)))
    with gmc.config_context(max_memory=BUDGET), pytest.raises(MemoryError, match="C-order memory map"):
        ndimage.distance_transform_edt(image, distances=out)
    mapped = np.lib.format.open_memmap(tmp_path / "out.npy", "w+", "f8", image.shape)
    within(BUDGET, lambda: ndimage.distance_transform_edt(image, distances=mapped))
    assert_identical(np.asarray(mapped), ndimage.distance_transform_edt(image))


def test_advice_on_distances_too_large_for_memory():
    with pytest.raises(MemoryError, match="memory maps") as caught:
        ndimage.distance_transform_edt(np.broadcast_to(True, (1 << 20, 1 << 20)))
    assert "Dask" not in str(caught.value)
