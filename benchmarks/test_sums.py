"""`logconvolve`, and trees that add."""

from functools import partial

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special, stats

import gpumaxconv as gmc
from benchmarks import workloads
from benchmarks.cases import peak_bytes, sampled, shape_name, spot_check

VECTOR, IMAGE = (1 << 18,), (512, 512)


def _named(family):
    return lambda shape, _: workloads.workload(family, shape, "max-plus")


def _binomials(shape, _):
    return [stats.binom.logpmf(np.arange(shape[0]), shape[0] - 1, p) for p in (0.3, 0.6)]


def _mixtures(shape, rng):
    x = np.linspace(0, 1, shape[0])
    modes = -(((x - rng.uniform(0.1, 0.9, (2, 2, 1))) / rng.uniform(0.01, 0.03, (2, 2, 1))) ** 2) / 2
    return np.logaddexp(*modes)


FAMILIES = {
    **{
        name: _named(getattr(workloads, name))
        for name in ("uniform", "bimodal", "terrain", "decay", "gaussian")
    },
    "binomials": _binomials,
    "mixtures of normals": _mixtures,
    "random walks": lambda shape, rng: rng.normal(size=(2, *shape)).cumsum(axis=1),
    "sparse": _named(workloads.sparse),
    "noise with a deviation of 30": lambda shape, rng: rng.normal(0, 30, (2, *shape)),
}
# Each with the most units that it may take.
CASES = [
    *((name, shape, 3) for name in ("uniform", "bimodal", "terrain", "decay") for shape in (VECTOR, IMAGE)),
    *((name, VECTOR, 20) for name in ("gaussian", "binomials", "mixtures of normals")),
    ("random walks", VECTOR, 50),
    ("gaussian", IMAGE, 50),
]


def _operands(name, shape):
    return FAMILIES[name](shape, np.random.default_rng(0))


@pytest.mark.parametrize(("name", "shape", "most"), sampled(CASES, 4))
def test_logconvolve(bench, place, name, shape, most, quick):
    def units(shape):
        a, b = _operands(name, shape)
        call = partial(gmc.logconvolve, place.put(a), place.put(b))
        spot_check(place.get(found := call()), a, b, semiring="log-sum-exp", rtol=1e-15, atol=1e-9)
        unit = partial(place.fftconvolve, *(place.put(np.ones(shape)) for _ in "ab"))
        return call, unit, found.nbytes

    call, unit, result_bytes = units(shape)
    peers = {"unit": unit}
    if not quick:
        larger = (10 * shape[0],) if len(shape) == 1 else (1620, 1620)
        peers["larger"], peers["larger_unit"], _ = units(larger)
    best, memory = bench.race(call, **peers), peak_bytes(call) / result_bytes
    row = {"input": f"{name}, {shape_name(shape)}", "units": best["ours"] / best["unit"]}
    if not quick:
        row["at ten times the size"] = best["larger"] / best["larger_unit"]
        bench.target(
            "`logconvolve` at ten times the size, over its limit",
            row["at ten times the size"] / most,
            at_most=1,
        )
    bench.row("sums", {**row, "memory, in results": memory})
    bench.target(f"`logconvolve` on input that may take {most} units", row["units"], at_most=most)
    bench.target("`logconvolve`'s memory, over the result's", memory, at_most=20)


@pytest.mark.parametrize("length", [3000, 1 << 14, 1 << 16])
@pytest.mark.parametrize("name", sampled(FAMILIES, 9))
def test_never_much_slower_than_direct(bench, name, length):
    call = partial(gmc.logconvolve, *_operands(name, (length,)))
    np.testing.assert_allclose(call(), call(method="direct"), rtol=1e-15, atol=1e-9)
    best = bench.race(call, rounds=2, direct=partial(call, method="direct"))
    bench.target("`logconvolve`: `auto` over `direct`", best["ours"] / best["direct"], at_most=1.5)


@pytest.mark.parametrize("name", ["uniform", "binomials", "noise with a deviation of 30"])
def test_direct(bench, name):
    a, b = _operands(name, (4096,))
    windows = sliding_window_view(np.pad(a, len(b) - 1, constant_values=-np.inf), len(b))

    def blocked():
        return np.concatenate(
            [special.logsumexp(windows[k : k + 64] + b[::-1], 1) for k in range(0, len(windows), 64)]
        )

    ours = partial(gmc.logconvolve, a, b, method="direct")
    np.testing.assert_allclose(ours(), blocked(), rtol=1e-14, atol=1e-12)
    best = bench.race(ours, peer=blocked)
    bench.target(
        "`logconvolve`'s `direct`, over a blocked `logsumexp`", best["ours"] / best["peer"], at_most=0.1
    )


def test_unlike_binary_variables(bench):
    chances = np.random.default_rng(0).random(20_000)
    factors = np.log([1 - chances, chances]).T

    def loop():
        total = np.r_[0, np.full(len(factors), -np.inf)]
        for count, (no, yes) in enumerate(factors, 1):
            total[1 : count + 1] = np.logaddexp(total[1 : count + 1] + no, total[:count] + yes)
            total[0] += no
        return total

    build = partial(gmc.ConvolutionTree, factors, semiring="log-sum-exp")
    tree = build()
    np.testing.assert_allclose(tree.total, loop(), rtol=1e-13, atol=1e-9)
    evidence = -(((np.arange(20_001) - 11_000) / 50) ** 2)
    best = bench.race(build, loop=loop, marginals=partial(tree.marginals, evidence))
    times = {
        "the total": "ours",
        "all the marginals": "marginals",
        "the total by a loop of `logaddexp`": "loop",
    }
    for job, key in times.items():
        bench.row("sum tree", {"20,000 unlike binary variables": job, "ms": 1e3 * best[key]})
    bench.target("A sum tree's total, over a NumPy loop", best["ours"] / best["loop"], at_most=0.1)
    bench.target("A sum tree's marginals, over its total", best["marginals"] / best["ours"], at_most=5)


def test_copies_of_one_factor(bench):
    factors = np.random.default_rng(0).random((3000, 100))
    copies = np.tile(factors[0], (3000, 1))
    best = bench.race(partial(gmc.ConvolutionTree, copies), distinct=partial(gmc.ConvolutionTree, factors))
    bench.target("A tree of copies, over one of distinct factors", best["ours"] / best["distinct"], at_most=1)
