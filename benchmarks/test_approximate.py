"""The p-norm methods' time, memory and error, and the bounds."""

from functools import partial

import numpy as np
import pytest

import gpumaxconv as gmc
from benchmarks.cases import peak_bytes, sampled, shape_name, spot_check
from benchmarks.workloads import HARD, TYPICAL, bimodal, uniform, workload
from gpumaxconv._backends.selection import cpu
from gpumaxconv._backends.tables.contours import NOISE_MARGIN
from gpumaxconv._core.frame import make_frame
from gpumaxconv._methods.pnorm.power_sums import PowerSums


@pytest.mark.parametrize(
    ("shape", "family"),
    sampled([(s, f) for s in [(256, 256), (1 << 20,), (1024, 1024)] for f in (uniform, bimodal)], 6),
)
def test_time_and_memory(bench, place, shape, family):
    a, b = workload(family, shape)
    operands = place.put(a), place.put(b)
    calls = {
        method: partial(gmc.maxconvolve, *operands, method=method) for method in ("projection", "piecewise")
    }
    for call in calls.values():
        spot_check(place.get(call()), a, b, atol=0.15 * a.max() * b.max())
    others = {
        "bounds": partial(gmc.maxconvolve_bounds, *operands),
        "exact": partial(gmc.maxconvolve, *operands),
    }
    exact, (lower, upper) = others["exact"](), others["bounds"]()
    spot_check(place.get(exact), a, b)
    assert ((lower <= exact) & (exact <= upper)).all()
    del exact, lower, upper
    best = bench.race(
        calls["projection"],
        rounds=1 + 2 * (a.size < 1e5),
        piecewise=calls["piecewise"],
        **others,
        unit=partial(place.fftconvolve, *operands),
    )
    units = {name: best[name] / best["unit"] for name in best}
    columns = {
        "`Projection()`": units["ours"],
        "`Piecewise()`": units["piecewise"],
        "bounds": units["bounds"],
    }
    bench.row(
        "approximate",
        {"family": family.__name__, "shape": shape_name(shape), **columns, "exact": units["exact"]},
    )
    bench.target("`Projection()`, units", units["ours"], at_most=18)
    bench.target("`Piecewise()`, units", units["piecewise"], at_most=14)
    peak = max(map(peak_bytes, calls.values())) / (a.nbytes * 2**a.ndim)
    bench.target("Peak memory of both, in padded float64 arrays", peak, at_most=12)


def test_error_against_time(bench):
    a, b = workload(bimodal, (256, 256))
    exact = gmc.maxconvolve(a, b)
    spot_check(exact, a, b)
    calls = {
        "auto|exact": partial(gmc.maxconvolve, a, b),
        "direct|exact": partial(gmc.maxconvolve, a, b, method="direct"),
    }
    calls |= {f"auto|rtol {rtol:g}": partial(gmc.maxconvolve, a, b, rtol=rtol) for rtol in (0.04, 0.2)}
    methods = {f"PNorm|p {p}": gmc.PNorm(p) for p in (8, 64)}
    methods |= {f"Piecewise|p_max {p}": gmc.Piecewise(p) for p in (64, 16384)}
    methods |= {f"Projection|order {order}": gmc.Projection(order=order) for order in (1, 2, 4)}
    calls |= {name: partial(gmc.maxconvolve, a, b, method=method) for name, method in methods.items()}
    errors = {name: abs(call() - exact).max() / exact.max() for name, call in calls.items()}
    best = bench.race(calls["auto|exact"], **calls)
    bench.record["series"]["errors"] = [[*name.split("|"), best[name], errors[name]] for name in calls]


@pytest.mark.parametrize("family", sampled(TYPICAL + HARD, 9))
def test_bounds(bench, family, quick):
    def measure():
        widths, violations = {}, 0
        for shape in [(256, 256)] + [(1 << 20,)] * (not quick):
            a, b = workload(family, shape)
            exact, (lower, upper) = gmc.maxconvolve(a, b), gmc.maxconvolve_bounds(a, b)
            violations += ((exact < lower) | (upper < exact)).sum()
            widths[f"median upper / lower, {shape_name(shape)}"] = (
                f"{np.median(upper[exact > 0] / lower[exact > 0]):.4g}"
            )
            widths[f"widest gap / peak, {shape_name(shape)}"] = (upper - lower).max() / exact.max()
        return widths, violations

    widths, violations = bench.once(measure)
    bench.row("bounds", {"family": family.__name__, **widths})
    bench.target("Outputs outside their bounds, every family, up to 2^20", violations, at_most=0)


def test_fft_noise(bench, quick):
    def worst(shape, fill):
        masks = np.random.default_rng(0).random((2, 1, np.prod(shape))) < fill
        masks[:, 0, masks.size // 6] = True
        frame = make_frame(shape, shape, "full", None)
        sums = np.empty((1, frame.size))
        allowance = PowerSums(list(np.where(masks, 0.0, -np.inf)), frame, cpu()).compute(1.0, sums)
        return NOISE_MARGIN * abs(sums - sums.round()).max() / allowance[0]

    shapes = [(1000,), (3**9,), (1 << 16,), (243, 300), (20, 30, 40)]
    shapes += [(10**6,), (1 << 21,), (1000, 1024)] * (not quick)
    noise = bench.once(lambda: max(worst(shape, fill) for shape in shapes for fill in (0, 1e-3, 0.5, 1)))
    bench.target("Largest FFT error, in eps times the two 2-norms", noise, at_most=NOISE_MARGIN)
