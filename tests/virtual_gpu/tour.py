"""A script that launches every kernel of ours. It needs no CPU kernels, so nothing waits for Numba."""

import itertools
from functools import partial
from unittest import mock

import numpy as np
from scipy import ndimage

import gpumaxconv as gmc
from gpumaxconv._backends import selection
from gpumaxconv._backends.cuda import flat, kernels, trellis
from gpumaxconv._backends.tables import pyramid
from gpumaxconv._backends.tables.index_maps import MAP_AXIS, IndexMap
from gpumaxconv._backends.tables.shifts import Entries
from gpumaxconv._core.budget import users_budget
from gpumaxconv._engine.executor import run_job
from gpumaxconv._methods.search import listing
from gpumaxconv._methods.sums import guaranteed, halving
from gpumaxconv._morphology import iteration
from gpumaxconv._morphology.arguments import Arguments, make_element
from gpumaxconv._morphology.winners import FlatWinners, TapWinners
from tests import oracle
from tests.virtual_gpu import arguments, launches

SHAPES = [
    ((700,), (70,), "full"),
    ((11, 45), (13, 9), "same"),
    ((4, 3, 5), (3, 3, 2), "full"),
    ((300,), (298,), "valid"),
]


def _exact(rng):
    for semiring, dtype, (a_shape, b_shape, mode) in itertools.product(
        oracle.SEMIRINGS[:2], ("f4", "f8", "i8"), SHAPES
    ):
        a, b = (
            (rng.random(shape) * 2.0 ** (31 if semiring == "max-times" else 60)).astype(dtype)
            for shape in (a_shape, b_shape)
        )
        values, indices = oracle.argmaxconvolve(a, b, mode, semiring)
        pyramid.FAN_OUT = 8 if a.ndim == 3 else 64
        for method in "direct", "pruned":
            assert np.array_equal(gmc.maxconvolve(a, b, mode, semiring=semiring, method=method), values)
            assert np.array_equal(
                gmc.argmaxconvolve(a, b, mode, semiring=semiring, method=method).indices, indices
            )


def _others(rng):
    """The kernels that only some shapes, or some data, reach."""
    gpu = selection.require_gpu()
    for semiring, dtype in itertools.product(oracle.SEMIRINGS[:2], ("f4", "f8", "i8")):
        options = {"semiring": semiring}

        def draw(*shapes, scale=2.0 ** (31 if semiring == "max-times" else 60), dtype=dtype):
            return [(rng.random(shape) * scale).astype(dtype) for shape in shapes]

        for a, b, more in [
            (*draw((40, 9), (40, 7)), {"axes": 1}),
            *[(*draw((70, 100), (n, n)), {}) for n in (3, 4, 5)],
        ]:
            values, indices = oracle.argmaxconvolve(b, a, **options, **more)
            assert np.array_equal(gmc.maxconvolve(b, a, **options, **more), values)
            assert np.array_equal(gmc.argmaxconvolve(b, a, **options, **more).indices, indices)
            swapped = oracle.argmaxconvolve(a, b, **options, **more)[1] if b.size == 9 else None
            assert swapped is None or np.array_equal(gmc.argmaxconvolve(a, b, **options).indices, swapped)
        source, weights = draw((3, 70), 2)
        entries = Entries(np.arange(3), np.array([[1, 2], [0, -3]]), weights // 2**20)
        source, partners = source // 2**20, draw((2, 4, 75), 1)[0] // 2**20
        found = []
        for backend in gpu, selection.PLAIN:
            states = backend.xp.empty((2, 4, 75), dtype)
            fold = partial(backend.fold_sparse, backend.take(source), states, entries, semiring == "max-plus")
            fold()
            found.append([fold(backend.take(partners)).tolist(), states.tolist()])
        assert found[0] == found[1]
    for dtype in "bBhHiIlLfd":
        image, footprint = (rng.random((9, 40)) * 99).astype(dtype), np.tri(5, 7)
        assert np.array_equal(gmc.maxconvolve(gpu.take(image)[::-1, ::3], [[1.0]]).get(), image[::-1, ::3])
        assert np.array_equal(
            gmc.ndimage.minimum_filter(image, footprint=footprint),
            ndimage.minimum_filter(image, footprint=footprint),
        )
        with mock.patch.object(flat, "TABLE_BYTES", (0, 0)):
            assert np.array_equal(*(x.maximum_filter(image, (3, 9)) for x in (gmc.ndimage, ndimage)))
    for dtype, kind in itertools.product("fd", (FlatWinners, TapWinners)):
        image, structure = rng.integers(0, 9, (9, 40)).astype(dtype), rng.random((3, 3))
        assert np.array_equal(*(x.grey_erosion(image, structure=structure) for x in (gmc.ndimage, ndimage)))
        element = make_element(Arguments((3, 3), None, None, "nearest", 0, 0, None), image.shape, True)
        (winners,) = run_job(kind(element, gpu.take(image), (0, 1), False), gpu.xp, users_budget())
        assert 0 <= winners.get().min() < winners.get().max() < (image.size if kind is FlatWinners else 9)
    for dtype, size in itertools.product("fd", (3, 90)):
        index_map = IndexMap(np.array([(700, size, size, 0, 0, 1, 1, 0)], MAP_AXIS), np.empty(0, int))
        winners, terms = rng.integers(-1, size, 700), rng.integers(0, 9, 700).astype(dtype)
        sums = gpu.scatter_along(index_map, gpu.take(winners), gpu.take(terms), size)
        assert np.array_equal(sums.get(), np.bincount(winners + 1, terms, size + 1)[1:])
        gathered = gpu.gather_along(index_map, gpu.take(winners.astype("int32")), sums)
        assert np.array_equal(gathered.get(), np.append(sums.get(), 0)[winners])
    mask = rng.random((30, 41)) < 0.8
    seed = np.eye(30, 41, 25, dtype=bool) & mask
    iteration.BURST = 1
    assert np.array_equal(*(module.binary_dilation(seed, None, 0, mask) for module in (gmc.ndimage, ndimage)))
    for scale, sampling in (True, 1), (2.0, 0.3):
        image = scale * (rng.random((150, 141)) < 0.99)
        distances, _ = gmc.ndimage.distance_transform_edt(image, sampling, return_indices=True)
        assert np.allclose(distances, ndimage.distance_transform_edt(image, sampling))
    ramp = np.arange(300) + rng.random(300)
    assert np.array_equal(
        gmc.maxconvolve(ramp, ramp, semiring="max-plus", method="pruned"),
        oracle.maxconvolve(ramp, ramp, semiring="max-plus"),
    )
    model = rng.random(70), rng.random((2, 4, 70)), rng.random(139)
    posterior = gmc.posterior(*model, wrap=True).log_marginals
    expected, trellis.SHARED_BYTES = gmc.max_marginals(*model, lengths=[4, 2]), 0
    assert np.array_equal(gmc.max_marginals(*model, lengths=[4, 2]), expected)
    assert np.allclose(gmc.posterior(*model, wrap=True).log_marginals, posterior)


def tour():
    rng, listing.LEAST_WEIGHTS = np.random.default_rng(0), 8
    with gmc.config_context(backend="cupy"):
        _exact(rng)
        a, b = rng.random((2, 3, 150))
        exact, (lower, upper) = oracle.maxconvolve(a, b, axes=1), gmc.maxconvolve_bounds(a, b, axes=1)
        assert ((lower <= exact) & (exact <= upper)).all()
        for method in "piecewise", gmc.Projection(order=8):
            assert np.allclose(gmc.maxconvolve(a, b, axes=1, method=method), exact, rtol=0.02)
        model = rng.random((3, 4)), rng.random((3, 3, 4)), rng.random((5, 3))
        scores = oracle.path_scores(*model)
        assert np.isclose(gmc.viterbi(*model).log_prob, scores.max())
        assert np.allclose(gmc.max_marginals(*model)[0].ravel(), scores.max(axis=(1, 2)))
        _others(rng)
        guaranteed.RISKED_SHARE, halving.LEAF_ENTRIES = 1e9, 16
        guaranteed.cover = lambda *_: guaranteed.Cover([], np.inf)
        logs = -(np.linspace(-30, 30, 300) ** 2) / np.linspace(1, 20, 300)
        assert np.allclose(gmc.logconvolve(logs, logs), oracle.logconvolve(logs, logs), rtol=0, atol=1e-9)
    reached = {
        arguments.declaration(name).partition("(")[0].replace("unsigned int", "unsigned") for name in launches
    }
    print(set(itertools.chain(*kernels.KERNELS.values())) - reached or "every kernel ran")


if __name__ == "__main__":
    tour()
