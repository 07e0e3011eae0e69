"""The default method on the standard families, on hard ones, and on the inputs that users bring."""

import math
from functools import partial

import numpy as np
import pytest

import gpumaxconv as gmc
from benchmarks.baselines import plain_loop
from benchmarks.cases import full, peak_bytes, sampled, shape_name, spot_check
from benchmarks.other_inputs import LIBRARY_CHECKER, OTHERS
from benchmarks.workloads import HARD, SHAPES, TYPICAL, ramp, terrain, uniform, workload

FORMS = "max-times", "max-plus"


def checked(place, a, b, semiring, **options):
    """The call, and the unit to compare it with. FFTs of infinities would not be a fair unit."""
    call = partial(gmc.maxconvolve, place.put(a), place.put(b), semiring=semiring, **options)
    spot_check(place.get(call()), a, b, semiring=semiring, rtol=options.get("rtol", 0))
    return call, partial(place.fftconvolve, *(place.put(np.where(np.isfinite(x), x, 0.0)) for x in (a, b)))


@pytest.mark.parametrize(
    ("shape", "family"), sampled([(shape, family) for shape in SHAPES for family in TYPICAL], 9)
)
def test_typical(bench, place, shape, family):
    (times, unit), (plus, _) = (checked(place, *workload(family, shape, form), form) for form in FORMS)
    best = bench.race(times, rounds=1 + (math.prod(shape) < 1e5), plus=plus, unit=unit)
    units = [best[name] / best["unit"] for name in ("ours", "plus")]
    bench.row("families", {"family": family.__name__, shape_name(shape): "{:.1f} / {:.1f}".format(*units)})
    if place.name == "numpy":
        bench.record["series"]["families"] = [family.__name__, shape_name(shape), units[0]]
    for form, value in zip(FORMS, units, strict=True):
        bench.target(f"Typical families, {form}: geometric mean of units", value, at_most=1.5, over="geomean")
        bench.target("Typical families: units of the worst case", value, at_most=6)
        if family is uniform and shape == (1 << 20,):
            bench.target("`uniform` at 2^20, units", value, at_most=3)


@pytest.mark.full
@pytest.mark.parametrize("family", [uniform, terrain])
@pytest.mark.parametrize("form", FORMS)
def test_growth(bench, family, form):
    calls = []
    for size in 1 << 20, 10 << 20:
        a, b = workload(family, (size,), form)
        calls.append(partial(gmc.maxconvolve, a, b, semiring=form))
        spot_check(calls[-1](), a, b, semiring=form)
    best = bench.race(calls[1], small=calls[0])
    bench.target("Growth of time from 2^20 to ten times that", best["ours"] / best["small"], at_most=16)
    bench.target(
        "Growth of memory from 2^20 to ten times that",
        peak_bytes(calls[1]) / peak_bytes(calls[0]),
        at_most=11,
    )


@pytest.mark.parametrize(
    ("family", "shape", "form"),
    sampled([(f, s, r) for f in HARD for s in [(1 << 16,), (256, 256)] for r in FORMS], 7),
)
def test_hard(bench, place, family, shape, form):
    a, b = workload(family, shape, form)
    (auto, unit), (direct, _), (tolerant, _) = (
        checked(place, a, b, form, **options) for options in ({}, {"method": "direct"}, {"rtol": 1e-9})
    )
    best = bench.race(auto, rounds=2, direct=direct, tolerant=tolerant, unit=unit)
    columns = {"`auto`": "ours", "`direct`": "direct", "`rtol=1e-9`": "tolerant"}
    units = {label: best[name] / best["unit"] for label, name in columns.items()}
    bench.row("hard", {"family": family.__name__, "shape": shape_name(shape), "form": form, **units})
    bench.target("Hard families: `auto` over `direct`", best["ours"] / best["direct"], at_most=1.25)
    if family is ramp:
        bench.target("`ramp` with `rtol=1e-9`, units", best["tolerant"] / best["unit"], at_most=10)


@pytest.mark.parametrize("name", sampled(LIBRARY_CHECKER, 10))
def test_library_checker(bench, place, name):
    call, unit = checked(place, *LIBRARY_CHECKER[name](), "min-plus")
    best = bench.race(call, unit=unit)
    problem = name.partition(":")[0]
    bench.target(f"Library Checker at 2^19, {problem}: units", best["ours"] / best["unit"], at_most=10)


@pytest.mark.full
@pytest.mark.parametrize("name", OTHERS)
def test_other_inputs(bench, place, name):
    a, b, semiring = OTHERS[name]()
    call, unit = checked(place, a, b, semiring)
    argmax = partial(gmc.argmaxconvolve, *call.args, semiring=semiring)
    np.testing.assert_array_equal(place.get(argmax().values), place.get(call()))
    best = bench.race(call, argmax=argmax, unit=unit)
    columns = {
        "`maxconvolve`": best["ours"] / best["unit"],
        "`argmaxconvolve`": best["argmax"] / best["unit"],
    }
    bench.row(
        "other inputs", {"input": name, "shapes": f"{shape_name(a.shape)}, {shape_name(b.shape)}", **columns}
    )


@pytest.mark.parametrize(
    "size", [*sampled([1 << power for power in range(6, 17, 2)], 2), *full(1 << 18, 1 << 20, 1 << 22)]
)
def test_time_against_size(bench, place, size):
    a, b = workload(uniform, (size,))
    auto, unit = checked(place, a, b, "max-times")
    peers = {"fftconvolve (not a maximum)": unit}
    for method in "projection", "piecewise", *["direct"] * (size <= 1 << 18):
        peers[method] = partial(auto, method=method)
        spot_check(place.get(peers[method]()), a, b, atol=0 if method == "direct" else 0.05)
    if size <= 1 << 16:
        peers["plain Numba loop"] = partial(plain_loop, a, b, "max-times")
        spot_check(peers["plain Numba loop"](), a, b)
    best = bench.race(auto, rounds=1 + 2 * (size < 1 << 16), **peers)
    bench.record["series"][f"sizes {place.name}"] = [size, {"auto": best.pop("ours"), **best}]
