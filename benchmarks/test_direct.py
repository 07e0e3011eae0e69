"""The direct kernel, grey morphology, and the costs of a call and of a first call."""

import os
import subprocess
import sys
from functools import partial

import diplib
import numpy as np
import pytest
from scipy import ndimage
from skimage import data, restoration

import gpumaxconv as gmc
from benchmarks.baselines import plain_loop
from benchmarks.cases import sampled, shape_name, spot_check
from benchmarks.workloads import uniform, workload
from examples import rolling_ball

SEMIRINGS = "max-times", "max-plus", "min-plus"


@pytest.mark.parametrize(
    ("shape", "semiring"), sampled([(s, r) for s in [(1 << 16,), (256, 256)] for r in SEMIRINGS], 6)
)
def test_against_the_plain_loop(bench, shape, semiring):
    a, b = workload(uniform, shape, semiring)
    double, single = (
        partial(gmc.maxconvolve, a.astype(dtype), b.astype(dtype), semiring=semiring, method="direct")
        for dtype in "df"
    )
    for call in double, single:
        spot_check(call(), *call.args, semiring=semiring)
    spot_check(
        plain_loop(a.ravel()[:99], b.ravel()[:99], semiring),
        a.ravel()[:99],
        b.ravel()[:99],
        semiring=semiring,
    )
    # The plain loop takes vectors. Flattened, a matrix has as many pairs.
    best = bench.race(
        double, rounds=2, single=single, plain=partial(plain_loop, a.ravel(), b.ravel(), semiring)
    )
    rates = {name: a.size**2 / seconds / 1e9 for name, seconds in best.items()}
    columns = {"plain loop": rates["plain"], "float64": rates["ours"], "float32": rates["single"]}
    bench.row("direct", {"shape": shape_name(shape), "semiring": semiring, **columns})
    bench.target(
        "`direct` over the plain loop, 2^16 and 256 x 256, each semiring",
        best["plain"] / best["ours"],
        at_least=10,
    )
    bench.target("`direct`, float32 over float64", best["ours"] / best["single"], at_least=1.7)


AWKWARD = {
    "short last axis": ((20000, 3), (2000, 3), "full", None),
    "tiny kernel, huge array": ((4096, 4096), (3, 3), "same", None),
    "colour image": ((1024, 1024, 3), (7, 7, 1), "same", None),
    "many small items": ((1000000, 8), (1000000, 8), "full", 1),
    "few outputs": ((10000000,), (9999997,), "valid", None),
}


@pytest.mark.parametrize("name", sampled(AWKWARD, 5))
def test_awkward_shapes(bench, place, name):
    a_shape, b_shape, mode, axes = AWKWARD[name]
    rng = np.random.default_rng(0)
    a, b = rng.random(a_shape), rng.random(b_shape)
    call = partial(gmc.maxconvolve, place.put(a), place.put(b), mode, axes=axes, method="direct")
    found = call()
    spot_check(*(x if axes is None else x[-1] for x in (place.get(found), a, b)), mode)
    best = bench.race(call, copy=lambda: [x.copy() for x in (*call.args[:2], found)])
    rate = gmc.explain(a, b, mode, axes=axes).pairs / best["ours"] / 1e9
    shapes = f"{shape_name(a_shape)} with {shape_name(b_shape)}, `{mode}`"
    columns = {
        "ms": 1e3 * best["ours"],
        "G pairs/s": rate,
        "ms to copy inputs and result": 1e3 * best["copy"],
    }
    bench.row("awkward", {"case": name, "shapes": shapes, **columns})


def _versus(bench, job, best):
    for peer in list(best)[1:]:
        columns = {
            "its ms": 1e3 * best[peer],
            "our ms": 1e3 * best["ours"],
            "speed-up": best[peer] / best["ours"],
        }
        bench.row("morphology", {"job": job, "peer": peer, **columns})


def test_grey_dilation(bench):
    rng = np.random.default_rng(0)
    image, kernel = rng.random((512, 512)), rng.random((31, 31))
    ours = partial(gmc.maxconvolve, image, kernel, "same", semiring="max-plus")
    element = diplib.SE(diplib.Image(kernel[::-1, ::-1].copy()))
    peers = {
        "SciPy `grey_dilation`": partial(
            ndimage.grey_dilation, image, structure=kernel, mode="constant", cval=-np.inf
        ),
        "DIPlib `Dilation`": lambda: np.asarray(diplib.Dilation(image, element, ["add min"])),
    }
    for peer in peers.values():
        np.testing.assert_allclose(ours(), peer())
    best = bench.race(ours, rounds=2, **peers)
    _versus(bench, "512 x 512, non-flat 31 x 31", best)
    for peer, least in zip(peers, (25, 5), strict=True):
        bench.target(f"Speed-up over {peer}", best[peer] / best["ours"], at_least=least)


def test_flat_kernel(bench):
    image, peer = np.random.default_rng(0).random((1024, 1024)), "SciPy `maximum_filter`"
    ours = partial(gmc.maxconvolve, image, np.ones((51, 51)), "same")
    theirs = partial(ndimage.maximum_filter, image, 51, mode="constant")
    np.testing.assert_array_equal(ours(), theirs())
    best = bench.race(ours, rounds=3, **{peer: theirs})
    _versus(bench, "1024 x 1024, flat 51 x 51", best)
    bench.target(f"Speed-up over {peer}", best[peer] / best["ours"], at_least=1)


def test_rolling_ball(bench):
    image, peer = data.coins(), "scikit-image `rolling_ball`"
    ours = partial(rolling_ball.background, image, 50)
    theirs = partial(restoration.rolling_ball, image.astype(float), radius=50)
    np.testing.assert_allclose(ours(), theirs())
    best = bench.race(ours, rounds=2, **{peer: theirs})
    _versus(bench, "303 x 384 photograph, ball of radius 50", best)
    bench.target(f"Speed-up over {peer}", best[peer] / best["ours"], at_least=30)


def test_a_small_call(bench):
    a, b = workload(uniform, (64,))
    spot_check(gmc.maxconvolve(a, b), a, b)
    with gmc.config_context(backend="auto"):
        best = bench.race(
            lambda: [gmc.maxconvolve(a, b) for _ in range(999)],
            rounds=5,
            peer=lambda: [np.convolve(a, b) for _ in range(999)],
        )
    bench.target("Two vectors of 64, in calls of `numpy.convolve`", best["ours"] / best["peer"], at_most=20)


def _python(code, **environment):
    return subprocess.check_output([sys.executable, "-c", code], env={**os.environ, **environment}, text=True)


def test_import(bench):
    best = bench.race(partial(_python, "import gpumaxconv"), peer=partial(_python, "import scipy.signal"))
    bench.target("Import, as a share of `import scipy.signal`", best["ours"] / best["peer"], at_most=1)


FIRST_CALLS = [
    ("direct", (1 << 16,)),
    ("projection", (1 << 16,)),
    ("pruned", (1 << 16,)),
    ("auto", (256, 256)),
]


@pytest.mark.parametrize(("method", "shape"), sampled(FIRST_CALLS, 4))
def test_first_call(bench, method, shape, quick, tmp_path):
    code = f"""
import time, numpy, gpumaxconv
a, b = numpy.random.default_rng(0).random((2, *{shape}))
start = time.perf_counter()
gpumaxconv.maxconvolve(a, b, method={method!r})
print(time.perf_counter() - start)
"""

    def two_processes(cache):
        return [
            float(_python(code, NUMBA_CACHE_DIR=str(cache), GPUMAXCONV_BACKEND="numpy")) for _ in range(2)
        ]

    trials = bench.once(lambda: [two_processes(tmp_path / str(k)) for k in range(1 if quick else 3)])
    first, later = np.median(trials, axis=0)
    times = {"first ever, s": first, "slowest": np.max(trials), "first of a later process, s": later}
    bench.row("first call", {"method": f"`{method}`", "shape": shape_name(shape), **times})
    bench.target(f"First call ever, `{method}`, seconds", first, at_most=10)
