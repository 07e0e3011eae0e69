"""The distance transform against SciPy's."""

import dask.array
import numpy as np
import pytest
from scipy import ndimage as theirs

import gpumaxconv as gmc
from gpumaxconv.ndimage import distance_transform_edt
from tests.conftest import EXAMPLES, assert_identical
from tests.morphology.test_binary import blobs


def random_case(rng):
    rank = int(rng.integers(1, 5))
    shape = rng.integers(1, [300, 50, 16, 8][rank - 1], rank)
    image = (
        blobs(rng, shape) if rng.random() < 0.4 else rng.random(shape) >= rng.choice([0, 0.003, 0.05, 0.6])
    )
    axes = tuple(rng.permutation(rank)[: rng.integers(1, rank + 1)].tolist())
    spacings = [[1.0], [0.1, 0.3, 1.0, 2.0], [1e-20, 1.0, 1e20], [1e200, 3e200], [1e-200]][rng.integers(5)]
    return image.astype(rng.choice(list("?Bid"))), axes, rng.choice(spacings, len(axes))


def scipys(image, axes, sampling):
    items = np.moveaxis(image, axes, range(-len(axes), 0))
    found = np.full(items.shape, np.inf)
    for index in np.ndindex(items.shape[: -len(axes)]):
        if not items[index].all():
            zeros = np.argwhere(items[index] == 0)
            if max(sampling) > 1e6 * min(sampling):  # SciPy's own comparisons lose the finer axis.
                gaps = np.moveaxis(np.indices(items[index].shape), 0, -1)[..., None, :] - zeros
                found[index] = np.sqrt(((gaps * sampling) ** 2).sum(axis=-1).min(axis=-1))
            else:
                found[index] = theirs.distance_transform_edt(items[index], sampling / max(sampling)) * max(
                    sampling
                )
    return np.moveaxis(found, range(-len(axes), 0), axes)


def check_cases(count):
    for seed in range(count):
        image, axes, sampling = random_case(np.random.default_rng(seed))
        distances, indices = distance_transform_edt(image, sampling, return_indices=True, axes=axes)
        np.testing.assert_allclose(distances, scipys(image, axes, sampling), rtol=1e-14)
        assert_identical(distance_transform_edt(image, sampling, axes=axes), distances)
        assert ((indices == -1) == np.isinf(distances)).all()
        own = np.indices(image.shape)
        nearest, is_found = own.copy(), np.isfinite(distances)
        nearest[list(axes)] = indices
        assert not image[tuple(nearest)][is_found].any()
        gaps = np.moveaxis((own - nearest)[list(axes)], 0, -1) * sampling
        np.testing.assert_allclose(
            np.hypot.reduce(abs(gaps), axis=-1)[is_found], distances[is_found], rtol=1e-14
        )
        yield indices


def test_equals_scipy_and_ties_fall_alike(backend):
    found = list(check_cases(EXAMPLES))
    with gmc.config_context(backend="numpy"):
        for seed, indices in enumerate(found):
            image, axes, sampling = random_case(np.random.default_rng(seed))
            assert_identical(distance_transform_edt(image, sampling, False, True, axes=axes), indices)


def test_the_plain_kernels_agree(request):
    compiled = list(check_cases(EXAMPLES))
    request.getfixturevalue("plain")
    for own, other in zip(check_cases(EXAMPLES), compiled, strict=True):
        assert_identical(own, other)


def test_threads_share_a_large_image(rng):
    for image in blobs(rng, (700, 1300), 9), rng.random((70, 80, 90)) > 1e-5:
        np.testing.assert_allclose(
            distance_transform_edt(image), theirs.distance_transform_edt(image), rtol=1e-15
        )


def test_outputs_of_any_layout_and_the_input_itself(backend, rng):
    image = blobs(rng, (30, 40)).astype(float)
    wanted = distance_transform_edt(image, return_indices=True)
    for distances in np.empty((30, 40)), np.empty((40, 30)).T, image:
        indices = np.empty((2, 30, 40), "int32", order="C" if distances.flags.c_contiguous else "F")
        assert distance_transform_edt(image, None, True, True, distances, indices) is None
        assert_identical(distances, wanted[0])
        assert_identical(indices, wanted[1])


def test_dask_stays_lazy_along_batch_axes(rng):
    image = blobs(rng, (5, 30, 40))
    lazy = distance_transform_edt(dask.array.from_array(image, (2, 30, 40)), return_indices=True, axes=(2, 1))
    for own, wanted in zip(
        lazy, distance_transform_edt(image, return_indices=True, axes=(2, 1)), strict=True
    ):
        assert_identical(own.compute(), wanted)
    with pytest.raises(ValueError, match="rechunk"):
        distance_transform_edt(dask.array.from_array(image, (2, 30, 40)))


@pytest.mark.parametrize("sampling", [0, np.nan, np.inf, (1, 1e-200)])
def test_bad_sampling(sampling):
    with pytest.raises(ValueError, match="sampling"):
        distance_transform_edt(np.eye(3), sampling)


def test_empty_and_scalar_input():
    assert distance_transform_edt(np.zeros((0, 3)), return_indices=True)[1].shape == (2, 0, 3)
    assert distance_transform_edt(0).tolist() == [0]
    assert distance_transform_edt([0, 2], axes=()).tolist() == [0, np.inf]
