"""Binary morphology, distances and small calls, beside SciPy, OpenCV and `edt`."""

from functools import cache, partial

import cv2
import edt
import numpy as np
import pytest
from scipy import ndimage as scipys

from gpumaxconv import ndimage
from gpumaxconv._core.machine import worker_count

IMAGE, VOLUME = (2048, 2048), (200, 200, 200)


@cache
def blobs(shape, level=0.0):
    smooth = scipys.gaussian_filter(np.random.default_rng(0).normal(size=shape).astype("float32"), 6)
    return smooth > level * smooth.std()


def _few(shape, count):
    points = np.zeros(shape, bool)
    points.flat[np.random.default_rng(0).integers(0, points.size, count)] = True
    return points


def _disc(radius):
    return (np.square(np.indices((2 * radius + 1,) * 2) - radius).sum(axis=0) <= radius**2).astype("uint8")


def _report(bench, job, peer, best, least, repeats=1):
    ratio = best["peer"] / best["ours"]
    times = {"its ms": 1e3 * best["peer"] / repeats, "our ms": 1e3 * best["ours"] / repeats}
    bench.row("binary", {"job": job, "peer": peer, **times, "times as fast": ratio})
    bench.target(f"Over {peer}: {job.partition(' (')[0]}", ratio, at_least=least)


DILATIONS = {
    "binary dilation by the cross (2048 x 2048)": (10, lambda: (blobs(IMAGE), {})),
    "binary dilation by the cross (200^3)": (10, lambda: (blobs(VOLUME), {})),
    "7 iterations (200^3)": (4, lambda: (blobs(VOLUME), {"iterations": 7})),
    "300 iterations (blobs)": (0.85, lambda: (blobs(IMAGE, 2), {"iterations": 300})),
    "300 iterations (5 points)": (0.85, lambda: (_few(IMAGE, 5), {"iterations": 300})),
    "until nothing changes, under a mask (2048 x 2048)": (
        0.85,
        lambda: (_few(IMAGE, 20), {"iterations": 0, "mask": blobs(IMAGE, -0.3)}),
    ),
    "until nothing changes, under a mask (200^3)": (
        0.85,
        lambda: (_few(VOLUME, 20), {"iterations": 0, "mask": blobs(VOLUME)}),
    ),
}


@pytest.mark.parametrize("job", DILATIONS)
def test_dilation(bench, job):
    least, (image, options) = DILATIONS[job][0], DILATIONS[job][1]()
    ours, peer = (partial(module.binary_dilation, image, **options) for module in (ndimage, scipys))
    np.testing.assert_array_equal(ours(), peer())
    _report(bench, job, "SciPy", bench.race(ours, peer=peer), least)


@pytest.mark.parametrize("radius", [15, 20])
def test_disc(bench, radius):
    ours = partial(ndimage.binary_dilation, blobs(IMAGE, 1), _disc(radius))
    peer = partial(cv2.dilate, blobs(IMAGE, 1).view("uint8"), _disc(radius))
    np.testing.assert_array_equal(ours(), peer())
    _report(bench, f"binary dilation by a disc (radius {radius})", "OpenCV", bench.race(ours, peer=peer), 4)


DISTANCES = {
    "blobs, 2048 x 2048": lambda: (blobs(IMAGE), (1, 1)),
    "5 zeros, 2048 x 2048": lambda: (~_few(IMAGE, 5), (1, 1)),
    "blobs, 200^3, anisotropic": lambda: (blobs(VOLUME), (2.5, 0.7, 0.7)),
}


@pytest.mark.parametrize("name", DISTANCES)
def test_distances(bench, name):
    image, sampling = DISTANCES[name]()
    ours = partial(ndimage.distance_transform_edt, image, sampling)
    peer = partial(edt.edt, image, sampling, parallel=worker_count())
    np.testing.assert_allclose(ours(), peer(), rtol=1e-5)
    _report(bench, f"distances ({name})", "`edt`", bench.race(ours, rounds=2, peer=peer), 1.5)


_HILL = -0.3 * np.hypot(*np.ogrid[-1:2, -1:2])
SMALL = {
    "`maximum_filter`, 32 x 32": ("maximum_filter", (32, 32), "float64", {"size": 3}),
    "`grey_opening`, 32 x 32": ("grey_opening", (32, 32), "uint8", {"size": (5, 5)}),
    "`grey_erosion` by a disc, 32 x 32": ("grey_erosion", (32, 32), "float32", {"footprint": _disc(2)}),
    "`grey_dilation` with weights, 32 x 32": ("grey_dilation", (32, 32), "float32", {"structure": _HILL}),
    "`maximum_filter1d`, 32 x 32": ("maximum_filter1d", (32, 32), "float64", {"size": 5}),
    "`binary_dilation`, 32 x 32": ("binary_dilation", (32, 32), "bool", {}),
    "`binary_opening`, 32 x 32": ("binary_opening", (32, 32), "bool", {"iterations": 2}),
    "`grey_dilation`, 64 colour images": ("grey_dilation", (64, 32, 32, 3), "uint8", {"size": (1, 3, 3, 1)}),
    "`binary_erosion`, 64 colour images": ("binary_erosion", (64, 32, 32, 3), "bool", {"axes": (1, 2)}),
}


@pytest.mark.parametrize("name", SMALL)
def test_small_filters(bench, name):
    function, shape, dtype, options = SMALL[name]
    image, repeats = (2 * np.random.default_rng(0).random(shape)).astype("uint8").astype(dtype), 50
    ours, peer = (partial(getattr(module, function), image, **options) for module in (ndimage, scipys))
    np.testing.assert_array_equal(ours(), peer())
    best = bench.race(
        lambda: [ours() for _ in range(repeats)], 3, peer=lambda: [peer() for _ in range(repeats)]
    )
    _report(bench, f"small filters ({name})", "SciPy", best, 1, repeats)
