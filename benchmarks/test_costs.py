"""`distance_transform`, and masks of awkward shapes."""

from functools import partial

import edt
import fill_voids
import numpy as np
import pytest
from scipy import ndimage

import gpumaxconv as gmc
from benchmarks.baselines import textbook_distances
from benchmarks.cases import sampled, shape_name

METRICS = {"sqeuclidean": 2, "cityblock": 1}
WEIGHT = 0.37


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("shape", sampled([((2048, 2048),), ((160, 160, 160),)], 2))
def test_beside_edt(bench, shape, metric):
    rng, call = np.random.default_rng(0), partial(gmc.distance_transform, weight=WEIGHT, metric=metric)
    costs, mask = 1e4 * rng.random(shape), rng.random(shape) < 0.99
    result = call(costs)
    np.testing.assert_allclose(
        result, textbook_distances(costs, WEIGHT, metric, range(len(shape))), rtol=1e-9
    )
    best = bench.race(
        partial(call, costs), again=partial(call, result), edt=partial(edt.edt, mask, parallel=2)
    )
    ratios = {"on noise": best["ours"] / best["edt"], "on its own result": best["again"] / best["edt"]}
    bench.row(
        "costs",
        {"costs": f"{shape_name(shape)}, {metric}", "`edt` on a mask, ms": 1e3 * best["edt"], **ratios},
    )
    bench.target("`distance_transform`, over `edt` on a mask", max(ratios.values()), at_most=1.5)


@pytest.mark.parametrize("spread", [1, 1e4])
@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("item", sampled([((16,),), ((64,),), ((128,),), ((512,),), ((13, 13, 13),)], 5))
def test_batches(bench, item, metric, spread):
    costs = spread * np.random.default_rng(0).random((2**21 // np.prod(item), *item))
    axes, power = tuple(range(1, costs.ndim)), METRICS[metric]
    kernel = WEIGHT * sum(
        abs(x - n + 1.0) ** power for x, n in zip(np.indices([2 * n - 1 for n in item]), item, strict=True)
    )
    ours = partial(gmc.distance_transform, costs, WEIGHT, metric=metric, axes=axes)
    direct = partial(gmc.maxconvolve, costs, kernel, "same", semiring="min-plus", axes=axes, method="direct")
    np.testing.assert_allclose(ours(), direct(), rtol=1e-14)
    best = bench.race(ours, direct=direct, textbook=partial(textbook_distances, costs, WEIGHT, metric, axes))
    ratio = best["ours"] / min(best["direct"], best["textbook"])
    bench.row("cost batches", {"items": shape_name(item), f"{metric}, costs up to {spread:g}": ratio})
    bench.target("`distance_transform` on batches, over `direct` or the textbook", ratio, at_most=1)


def _seed(shape):
    image = np.zeros(shape, bool)
    image[tuple(length // 2 for length in shape)] = True
    return image


def _specks(shape, order="C"):
    return np.asarray(np.random.default_rng(0).random(shape) < 0.001, order=order)


# The image, and the iterations of a dilation.
MASKS = {
    "one seed in (2, 300, 300, 2), until stable": (partial(_seed, (2, 300, 300, 2)), 0),
    "one seed in (2, 2, 20000), until stable": (partial(_seed, (2, 2, 20_000)), 0),
    "(10^6, 1), 30 times": (partial(_specks, (10**6, 1)), 30),
    "(500, 500, 3), 30 times": (partial(_specks, (500, 500, 3)), 30),
    "(500, 500, 3), once": (partial(_specks, (500, 500, 3)), 1),
    "(2000, 2000, 1), once": (partial(_specks, (2000, 2000, 1)), 1),
    "200^3 in Fortran order, once": (partial(_specks, (200, 200, 200), "F"), 1),
}


@pytest.mark.parametrize("name", sampled(MASKS, 3))
def test_masks(bench, name):
    make, iterations = MASKS[name]
    ours, theirs = (partial(x.binary_dilation, make(), iterations=iterations) for x in (gmc.ndimage, ndimage))
    np.testing.assert_array_equal(ours(), theirs())
    best = bench.race(ours, rounds=2, peer=theirs)
    ratio, is_single = best["ours"] / best["peer"], iterations == 1
    bench.row("masks", {"`binary_dilation` of": name, "our ms": 1e3 * best["ours"], "of SciPy's time": ratio})
    label = "A single dilation" if is_single else "A repeated dilation"
    bench.target(f"{label} of an awkward shape, over SciPy's", ratio, at_most=0.2 if is_single else 1.5)


@pytest.mark.parametrize("kind", ["blobs", "a hollow ball", "noise"])
def test_filling_holes(bench, kind):
    noise, radii = (
        np.random.default_rng(0).random((200,) * 3),
        np.linalg.norm(np.indices((200,) * 3) - 100, axis=0),
    )
    blobs = ndimage.gaussian_filter(noise, 3) > 0.5
    image = {"blobs": blobs, "a hollow ball": abs(radii - 70) < 3, "noise": noise < 0.5}[kind]
    ours, theirs = (partial(x.binary_fill_holes, image) for x in (gmc.ndimage, ndimage))
    np.testing.assert_array_equal(ours(), theirs())
    best = bench.race(ours, scipy=theirs, fill_voids=partial(fill_voids.fill, image))
    times = {f"{name}, ms": 1e3 * seconds for name, seconds in best.items()}
    bench.row("holes", {"`binary_fill_holes` on 200^3": kind, **times})
    bench.target("`binary_fill_holes`, over SciPy's", best["ours"] / best["scipy"], at_most=0.25)
