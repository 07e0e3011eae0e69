"""The direct kernel, and the costs of a small call and of the import."""

import os
import subprocess
import sys
from functools import partial

import numpy as np
import pytest

import gpumaxconv as gmc
from benchmarks.baselines import peak_rate
from benchmarks.cases import sampled, shape_name, spot_check
from benchmarks.workloads import uniform, workload

SEMIRINGS = "max-times", "max-plus", "min-plus"


@pytest.mark.parametrize(
    ("shape", "semiring"), sampled([(s, r) for s in [(1 << 16,), (256, 256)] for r in SEMIRINGS], 6)
)
def test_against_the_peak(bench, shape, semiring):
    a, b = workload(uniform, shape, semiring)
    double, single = (
        partial(gmc.maxconvolve, a.astype(dtype), b.astype(dtype), semiring=semiring, method="direct")
        for dtype in "df"
    )
    for call in double, single:
        spot_check(call(), *call.args, semiring=semiring)
    peaks = []
    best = bench.race(double, rounds=2, single=single, peak=lambda: peaks.append(peak_rate()))
    rates = {"float64": a.size**2 / best["ours"] / 1e9, "float32": a.size**2 / best["single"] / 1e9}
    share = 100 * rates["float64"] * 1e9 / max(peaks)
    bench.row(
        "direct", {"shape": shape_name(shape), "semiring": semiring, **rates, "float64, % of the peak": share}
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
