"""Grey morphology beside OpenCV, DIPlib, SciPy, scikit-image, edt and kornia."""

import subprocess
import sys
from functools import partial

import cv2
import diplib
import edt
import numpy as np
import pytest
from scipy import ndimage
from skimage import data, restoration

import gpumaxconv as gmc
from benchmarks.cases import peak_bytes, sampled


def ball(radius, rank=2):
    return sum((x - radius) ** 2 for x in np.indices((2 * radius + 1,) * rank, sparse=True)) <= radius**2


# Each footprint, and the least speed-up over OpenCV.
FOOTPRINTS = {
    **{f"box of {side}": (np.ones((side, side), bool), 1) for side in (3, 15, 101)},
    **{f"disc of radius {radius}": (ball(radius), least) for radius, least in ((3, 1), (10, 2.5), (50, 10))},
}


def photograph(side, dtype):
    return np.tile(data.camera(), (4, 4))[:side, :side].astype(dtype)


def versus(bench, job, best, least=None):
    for number, peer in enumerate(list(best)[1:]):
        columns = {
            "its ms": 1e3 * best[peer],
            "our ms": 1e3 * best["ours"],
            "speed-up": best[peer] / best["ours"],
        }
        bench.row("morphology", {"job": job, "peer": peer, **columns})
        if least:
            bench.target(f"{job}: speed-up over {peer}", columns["speed-up"], at_least=least[number])


@pytest.mark.parametrize(
    ("name", "dtype"), sampled([(n, d) for d in ("uint8", "uint16", "float32") for n in FOOTPRINTS], 4)
)
def test_against_opencv(bench, name, dtype):
    image, (footprint, least) = photograph(2048, dtype), FOOTPRINTS[name]
    ours = partial(gmc.ndimage.grey_dilation, image, footprint=footprint)
    theirs = partial(cv2.dilate, image, footprint.astype("uint8"), borderType=cv2.BORDER_REFLECT)
    np.testing.assert_array_equal(ours(), theirs())
    best = bench.race(ours, rounds=1 if least == 10 else 5, theirs=theirs)
    ratio, least = best["theirs"] / best["ours"], 20 if (least, dtype) == (10, "uint8") else least
    bench.row("opencv", {"footprint": name, dtype: f"{1e3 * best['ours']:.1f} ms, {ratio:.1f} x"})
    bench.target(f"Speed-up over OpenCV, {name}" + ", uint8" * (least == 20), ratio, at_least=least)


@pytest.mark.parametrize("dtype", sampled(["uint8", "float32"], 2))
def test_a_ball_in_a_volume(bench, dtype):
    volume = (np.random.default_rng(0).random((160,) * 3) * 255).astype(dtype)
    ours = partial(gmc.ndimage.grey_dilation, volume, footprint=ball(7, 3))
    # DIPlib's own ellipse of this diameter is the same footprint.
    theirs = partial(diplib.Dilation, volume, diplib.SE(14.01, "elliptic"), ["mirror"])
    np.testing.assert_array_equal(ours()[7:-7, 7:-7, 7:-7], np.asarray(theirs())[7:-7, 7:-7, 7:-7])
    versus(bench, f"160^3 {dtype}, ball of radius 7", bench.race(ours, **{"DIPlib": theirs}), [20])


GREY_FUNCTIONS = [
    *(f"grey_{name}" for name in ("closing", "dilation", "erosion", "opening")),
    *("black_tophat", "white_tophat", "morphological_gradient", "morphological_laplace"),
    *("maximum_filter", "minimum_filter"),
]


@pytest.mark.parametrize("name", sampled(GREY_FUNCTIONS, 5))
def test_small_images_beside_scipy(bench, name):
    elements = [{"size": 3}, {"footprint": ball(1)}] + [{"structure": ball(2) * 3.0}] * ("filter" not in name)
    calls = [
        [
            partial(getattr(module, name), photograph(256, dtype), **element)
            for module in (gmc.ndimage, ndimage)
        ]
        for dtype in ("int16", "float64")
        for element in elements
    ]
    for ours, theirs in calls:
        np.testing.assert_array_equal(ours(), theirs())
    peers = {f"{k} {side}": call for k, both in enumerate(calls) for side, call in enumerate(both)}
    best = bench.race(lambda: None, rounds=3, **peers)
    for k in range(len(calls)):
        bench.target(
            "Speed-up over SciPy at 256 x 256, small elements", best[f"{k} 1"] / best[f"{k} 0"], at_least=1
        )


def test_memory_of_a_large_footprint(bench):
    image = photograph(2048, "uint8")
    peak = bench.once(lambda: peak_bytes(partial(gmc.ndimage.grey_dilation, image, footprint=ball(200))))
    bench.target("Radius 200 on 2048 x 2048: working memory, in images", peak / image.nbytes - 1, at_most=2)


def test_a_structure(bench):
    rng = np.random.default_rng(0)
    image, kernel = rng.random((512, 512)), rng.random((31, 31))
    options = {"structure": kernel, "mode": "constant", "cval": -np.inf}
    ours, element = (
        partial(gmc.ndimage.grey_dilation, image, **options),
        diplib.SE(diplib.Image(kernel[::-1, ::-1].copy())),
    )
    peers = {
        "DIPlib": lambda: np.asarray(diplib.Dilation(image, element, ["add min"])),
        "SciPy": partial(ndimage.grey_dilation, image, **options),
    }
    for peer in peers.values():
        np.testing.assert_allclose(ours(), peer())
    versus(bench, "512 x 512, non-flat 31 x 31", bench.race(ours, rounds=2, **peers), [5, 25])


def test_a_constant_kernel(bench):
    image = np.random.default_rng(0).random((1024, 1024))
    ours = partial(gmc.maxconvolve, image, np.ones((51, 51)), "same")
    theirs = partial(ndimage.maximum_filter, image, 51, mode="constant")
    np.testing.assert_array_equal(ours(), theirs())
    versus(
        bench, "1024 x 1024, `maxconvolve` with 51 x 51 ones", bench.race(ours, rounds=3, SciPy=theirs), [1]
    )


@pytest.mark.full
def test_rolling_ball(bench):
    ours, theirs = (
        partial(module.rolling_ball, data.coins(), radius=50) for module in (gmc.ndimage, restoration)
    )
    np.testing.assert_array_equal(ours(), theirs())
    versus(
        bench,
        "303 x 384, rolling ball of radius 50",
        bench.race(ours, rounds=2, **{"scikit-image": theirs}),
        [30],
    )


@pytest.mark.parametrize("share", sampled([1e-3, 0.1], 2))
def test_distance_transform(bench, share):
    features, line = np.random.default_rng(0).random((1024, 1024)) < share, np.arange(-1023.0, 1024) ** 2
    ours = partial(
        gmc.maxconvolve, np.where(features, 0, np.inf), line[:, None] + line, "same", semiring="min-plus"
    )
    theirs = partial(edt.edtsq, ~features, parallel=0)
    np.testing.assert_array_equal(ours(), theirs())
    best = bench.race(ours, rounds=3, edt=theirs)
    versus(bench, f"1024 x 1024, `maxconvolve` as squared distances to {share:.1%} of the pixels", best)
    bench.target("A squared distance transform, over `edt`", best["ours"] / best["edt"], at_most=2.5)


@pytest.mark.full
def test_gradients(bench):
    import kornia
    import torch

    x, w = torch.rand(8, 16, 128, 128, requires_grad=True), torch.rand(7, 7, requires_grad=True)
    ours = partial(gmc.maxconvolve, x, w, "same", semiring="max-plus", axes=(-2, -1))
    theirs = partial(kornia.morphology.dilation, x, torch.ones(7, 7), w)
    torch.testing.assert_close(ours(), theirs())
    best = bench.race(lambda: ours().sum().backward(), kornia=lambda: theirs().sum().backward())
    versus(bench, "8 x 16 x 128 x 128 by 7 x 7, forward and backward", best, [15])


@pytest.mark.full
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("side", [7, 31])
def test_memory_of_gradients(bench, side):
    code = f"""
import re, torch, gpumaxconv as gmc
def status(name):
    return 1024 * int(re.search(name + r":\\s*(\\d+)", open("/proc/self/status").read())[1])
def step(x):
    gmc.maxconvolve(x, w, "same", semiring="max-plus", axes=(-2, -1)).sum().backward()
x, w = torch.rand(8, 16, 128, 128, requires_grad=True), torch.rand({side}, {side}, requires_grad=True)
step(x[:1].detach().requires_grad_())
open("/proc/self/clear_refs", "w").write("5")
before = status("VmRSS")
step(x)
print((status("VmHWM") - before) / x.nbytes)
"""
    ratio = bench.once(lambda: float(subprocess.check_output([sys.executable, "-c", code])))
    bench.row("gradient memory", {"kernel": f"{side} x {side}", "peak memory, in inputs": ratio})
    bench.target("Forward and backward: peak memory, in inputs", ratio, at_most=8)
