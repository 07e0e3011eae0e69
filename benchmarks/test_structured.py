"""Lattices, stairs, periods and shared slopes; middle sizes, batches and volumes."""

import warnings
from functools import partial

import numpy as np
import pytest
from scipy import signal

import gpumaxconv as gmc
from benchmarks.cases import sampled, shape_name, spot_check
from benchmarks.structured import PAIRS
from benchmarks.workloads import bimodal, comb, gaussian, make, uniform, workload

MOST_UNITS = {"lattice": 3, "stairs": 10, "periodic": 25, "same slope": 3}


def _unit(a, b, **options):
    return partial(signal.fftconvolve, *(np.where(np.isfinite(x), x, 0.0) for x in (a, b)), **options)


@pytest.mark.parametrize(
    ("kind", "name"), sampled([(kind, name) for kind in PAIRS for name in PAIRS[kind]], 4)
)
def test_structured(bench, kind, name):
    (a, b, semiring), rtol = PAIRS[kind][name](1 << 18), 1e-12 * (kind == "same slope")
    call = partial(gmc.maxconvolve, a, b, semiring=semiring, rtol=rtol)
    spot_check(call(), a, b, semiring=semiring, rtol=rtol)
    best = bench.race(call, unit=_unit(a, b))
    units, method = best["ours"] / best["unit"], gmc.explain(a, b, semiring=semiring, rtol=rtol).method
    label = f"{name}, `rtol=1e-12`" if rtol else name
    bench.row("structured", {"input": label, "shape": "2^18", "method": method, "units": units})
    bench.target(f'"{kind}" at 2^18, units', units, at_most=MOST_UNITS[kind])


PATTERNS = {
    "stripes": lambda rows, columns: columns % 3 == 0,
    "checkerboard of noise and zeros": lambda rows, columns: (rows + columns) % 2 == 0,
    "checkerboard of ones and noise": None,
}


@pytest.mark.parametrize("name", sampled(PATTERNS, 3))
def test_patterns(bench, name):
    shape, pattern = (512, 512), PATTERNS[name]
    a, b = (
        (x * pattern(*np.indices(shape)) for x in workload(uniform, shape))
        if pattern
        else workload(comb, shape)
    )
    spot_check(gmc.maxconvolve(a, b), a, b)
    best = bench.race(partial(gmc.maxconvolve, a, b), unit=_unit(a, b))
    units = best["ours"] / best["unit"]
    bench.row(
        "structured",
        {"input": name, "shape": "512 x 512", "method": gmc.explain(a, b).method, "units": units},
    )
    bench.target("Stripes and checkerboards at 512 x 512, units", units, at_most=4)


@pytest.mark.full
@pytest.mark.parametrize(
    ("name", "size"), [*((name, 1 << 18) for name in PAIRS["same slope"]), ("geometric", 1 << 20)]
)
def test_the_worst_case(bench, name, size):
    a, b, semiring = PAIRS["same slope"][name](size)
    call = partial(gmc.maxconvolve, a, b, semiring=semiring)
    with warnings.catch_warnings(action="ignore"):
        best = bench.race(call, rounds=1 / 3, direct=partial(call, method="direct"), unit=_unit(a, b))
    units = best["ours"] / best["unit"]
    bench.row(
        "structured",
        {
            "input": f"{name}, exact",
            "shape": shape_name((size,)),
            "method": "handed over to direct",
            "units": units,
        },
    )
    bench.target('"same slope", exact: `auto` over `direct`', best["ours"] / best["direct"], at_most=1.25)


@pytest.mark.parametrize(
    ("power", "family"), sampled([(k, f) for k in range(10, 17) for f in (uniform, gaussian)], 5)
)
def test_middle_sizes(bench, power, family):
    a, b = (np.array([make(family, (1 << power,), 16 * k + seed) for seed in range(16)]) for k in (0, 1))
    alone, batch = partial(gmc.maxconvolve, a[0], b[0]), partial(gmc.maxconvolve, a, b, axes=-1)
    spot_check(batch()[-1], a[-1], b[-1])
    best = bench.race(alone, rounds=2, unit=_unit(a[0], b[0]), batch=batch, batch_unit=_unit(a, b, axes=-1))
    units = best["ours"] / best["unit"], best["batch"] / best["batch_unit"]
    name = family.__name__
    bench.row("middle sizes", {"length": f"2^{power}", name: units[0], f"{name}, batch of 16": units[1]})
    bench.target("2^10 to 2^16, units", units[0], at_most=5)
    bench.target("2^10 to 2^16 in batches of 16, units", units[1], at_most=5)


@pytest.mark.full
@pytest.mark.parametrize(
    ("family", "shape", "most"),
    [(uniform, (160,) * 3, 7), (bimodal, (160,) * 3, 7), (bimodal, (4096,) * 2, 3)],
)
def test_large_tensors(bench, family, shape, most):
    a, b = workload(family, shape)
    results = []
    best = bench.race(lambda: results.append(gmc.maxconvolve(a, b)), rounds=1 / 3, unit=_unit(a, b))
    spot_check(results[0], a, b)
    units = best["ours"] / best["unit"]
    bench.row(
        "large tensors",
        {"family": family.__name__, "shape": shape_name(shape), "seconds": best["ours"], "units": units},
    )
    bench.target(f"`{family.__name__}` at {shape_name(shape)}, units", units, at_most=most)


@pytest.mark.full
@pytest.mark.parametrize("period", [52.18, 168, 365.25])
def test_long_noisy_seasons(bench, period):
    noise = 0.05 * np.random.default_rng(0).normal(size=(2, 1 << 17))
    a, b = np.sin(np.arange(1 << 17) * 2 * np.pi / period) + noise
    call = partial(gmc.maxconvolve, a, b, semiring="max-plus")
    spot_check(call(), a, b, semiring="max-plus")
    best = bench.race(call, direct=partial(call, method="direct"))
    bench.target("Long noisy seasons: `auto` over `direct`", best["ours"] / best["direct"], at_most=1.25)
