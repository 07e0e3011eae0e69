"""Viterbi beside hmmlearn and librosa, and convolution trees beside the NumPy loop."""

import json
import os
import subprocess
import sys
from functools import partial
from importlib import import_module, metadata

import numpy as np
import pytest
from hmmlearn.hmm import CategoricalHMM
from librosa import sequence
from scipy import linalg, signal

import gpumaxconv as gmc
from benchmarks.baselines import knapsack_loop
from benchmarks.cases import peak_bytes, sampled, shape_name, spot_check
from benchmarks.workloads import uniform, workload

STEPS, SYMBOLS = 2504, 128


def _gaussian(grid, width):
    return np.exp(
        -sum((x - n + 1) ** 2 for x, n in zip(np.indices([2 * n - 1 for n in grid]), grid, strict=True))
        / (2 * width**2)
    )


def _model(states):
    """A full-width transition in which every move is possible."""
    rng = np.random.default_rng(0)
    table = rng.random((SYMBOLS, states))
    model = np.full(states, 1 / states), table / table.sum(axis=0), _gaussian((states,), states / 8)
    return model, rng.integers(0, SYMBOLS, STEPS)


@pytest.mark.parametrize(("states", "least"), sampled([(512, 20), (2048, 50)], 2))
def test_against_dense_viterbi(bench, states, least):
    (prior, table, transition), symbols = _model(states)
    symbols = symbols[: STEPS * 512**2 // states**2]  # The peers would take minutes.
    matrix = linalg.toeplitz(transition[states - 1 :: -1], transition[states - 1 :])
    hmm = CategoricalHMM(states, n_features=SYMBOLS)
    hmm.startprob_, hmm.emissionprob_, hmm.transmat_ = (
        prior,
        table.T,
        matrix / matrix.sum(axis=1, keepdims=True),
    )
    ours = partial(gmc.viterbi, prior, table[symbols], transition, normalize=True)
    short = gmc.viterbi(prior, table[symbols[:50]], transition, normalize=True)
    assert short.log_prob == pytest.approx(hmm.decode(symbols[:50, None])[0], rel=1e-12)
    np.testing.assert_array_equal(short.path, sequence.viterbi(table[symbols[:50]].T, hmm.transmat_))
    peers = {
        "hmmlearn": partial(hmm.decode, symbols[:, None]),
        "librosa": partial(sequence.viterbi, table[symbols].T, hmm.transmat_),
    }
    best = bench.race(ours, direct=partial(ours, method="direct"), **peers)
    columns = {"`auto`": best["ours"], "`direct`": best["direct"], **{peer: best[peer] for peer in peers}}
    bench.row("viterbi", {"states": states, "steps": len(symbols), **columns})
    for peer in peers:
        bench.target(
            f"`viterbi`, {states} states: speed-up over hmmlearn and librosa",
            best[peer] / best["ours"],
            at_least=least,
        )


@pytest.mark.parametrize("tabular", [False, True])
def test_band(bench, tabular):
    (prior, table, transition), symbols = _model(512)
    call = (
        partial(gmc.viterbi, prior, table, observations=symbols)
        if tabular
        else partial(gmc.viterbi, prior, table[symbols])
    )
    band = partial(call, transition[501:522])
    assert band().log_prob == pytest.approx(gmc.max_marginals(*band.args, **band.keywords)[0].max())
    best = bench.race(band, rounds=5, full=partial(call, transition, method="direct"))
    bench.target(
        "`viterbi`, band of 21: speed-up over `direct` at full width",
        best["full"] / best["ours"],
        at_least=10,
    )


@pytest.mark.parametrize("grid", sampled([((65536,),), ((256, 256),)], 2))
def test_large_grids(bench, place, grid, quick):
    rng, steps = np.random.default_rng(0), 20 if quick else 100
    prior, likelihood, transition = rng.random(grid), rng.random((steps, *grid)), _gaussian(grid, grid[0] / 8)
    model = [place.put(x) for x in (prior, likelihood, transition)]
    scores = [
        float(gmc.viterbi(model[0], model[1][:3], model[2], method=m).log_prob) for m in ("auto", "direct")
    ]
    assert scores[0] == scores[1]
    best = bench.race(
        partial(gmc.viterbi, *model),
        unit=lambda: [place.fftconvolve(model[0], model[2], "same") for _ in range(10)],
    )
    units = best["ours"] / steps / (best["unit"] / 10)
    bench.row(
        "large grids",
        {"grid": shape_name(grid), "ms a step": 1e3 * best["ours"] / steps, "units a step": units},
    )
    bench.target("`viterbi`, 65,536 states and 256 x 256: units a step", units, at_most=5)


@pytest.mark.parametrize("semiring", sampled(["max-times", "max-plus"], 2))
def test_tree_growth(bench, semiring):
    factors = np.random.default_rng(0).random((1000, 256))
    few, many = (partial(gmc.ConvolutionTree, factors[:n], semiring=semiring) for n in (100, 1000))
    combine = np.prod if semiring == "max-times" else np.sum
    assert many().total.max() == pytest.approx(combine(factors.max(axis=1)))
    best = bench.race(many, rounds=2, few=few)
    bench.row(
        "tree",
        {"semiring": semiring, "100 factors, ms": 1e3 * best["few"], "1,000 factors, ms": 1e3 * best["ours"]},
    )
    bench.target("Growth of a tree's time from 100 to 1,000 factors", best["ours"] / best["few"], at_most=25)


@pytest.mark.full
@pytest.mark.parametrize("semiring", ["max-times", "max-plus"])
def test_deconvolution(bench, semiring):
    a, b = workload(uniform, (1 << 18,), semiring)
    c = gmc.maxconvolve(a, b, semiring=semiring)
    call = partial(gmc.maxdeconvolve, c, b, semiring=semiring)
    spot_check(c, call(), b, semiring=semiring, rtol=1e-12, atol=1e-12)
    best = bench.race(
        call,
        forward=partial(gmc.maxconvolve, a, b, semiring=semiring),
        unit=partial(signal.fftconvolve, a, b),
    )
    columns = {
        "`maxdeconvolve`": best["ours"] / best["unit"],
        "`maxconvolve`": best["forward"] / best["unit"],
    }
    bench.row("deconvolution", {"semiring": semiring, **columns})


def _versus(bench, job, peer, best, least):
    ours, theirs = best["ours"], best["theirs"]
    bench.row(
        "inference",
        {"job": job, "peer": peer, "its ms": 1e3 * theirs, "our ms": 1e3 * ours, "speed-up": theirs / ours},
    )
    bench.target(f"{job}: speed-up over {peer}", theirs / ours, at_least=least)


@pytest.mark.full
@pytest.mark.parametrize(("name", "least"), [("CREPE", 15), ("penn", 25), ("pyin", 25)])
def test_pitch_models(bench, name, least):
    python = os.environ.get("GPUMAXCONV_BENCH_LIBROSA_PYTHON", sys.executable)
    if python == sys.executable and metadata.version("librosa").startswith("0."):
        pytest.skip("librosa 1.x needs a newer Python; name one in GPUMAXCONV_BENCH_LIBROSA_PYTHON")
    found = bench.once(lambda: json.loads(subprocess.check_output([python, "-m", "benchmarks.pitch", name])))
    _versus(bench, f"{name}'s model, 2,000 frames", f"librosa {found['version']}, pruned", found, least)
    bench.target("Pitch models: share of frames equal to librosa's dense path", found["equal"], at_least=1)


@pytest.mark.full
def test_heavy_tails(bench):
    rng, states = np.random.default_rng(0), 500
    transition = (1 + (np.arange(1 - states, states) / 4) ** 2 / 3) ** -2.0
    table = np.exp(-(((np.arange(states) - np.linspace(0, states, SYMBOLS)[:, None]) / 15) ** 2) / 2) + 1e-6
    symbols = (SYMBOLS // 2 + np.cumsum(rng.standard_t(3, STEPS))).astype(int) % SYMBOLS
    matrix = linalg.toeplitz(transition[states - 1 :])
    hmm = CategoricalHMM(states, n_features=SYMBOLS)
    hmm.startprob_, hmm.emissionprob_ = np.full(states, 1 / states), (table / table.sum(axis=0)).T
    hmm.transmat_ = matrix / matrix.sum(axis=1, keepdims=True)
    ours = partial(
        gmc.viterbi, hmm.startprob_, hmm.emissionprob_.T, transition, observations=symbols, normalize=True
    )
    theirs = partial(hmm.decode, symbols[:, None])
    assert ours().log_prob == pytest.approx(theirs()[0], rel=1e-12)
    _versus(bench, "500 states under Student's t", "hmmlearn", bench.race(ours, theirs=theirs), 30)


@pytest.mark.full
def test_an_approximate_decoder(bench, monkeypatch):
    if not (folder := os.environ.get("GPUMAXCONV_TEST_DATA")):
        pytest.skip("GPUMAXCONV_TEST_DATA does not name the folder of reference data")
    monkeypatch.syspath_prepend("examples")
    example = import_module("unemployment")
    exact = example.decoder(example.read_weeks(example.Path(folder, "economy")))
    best = bench.race(partial(exact, method=gmc.Projection()), exact=exact)
    bench.target(
        "`Projection()` on the unemployment data, over the exact method",
        best["ours"] / best["exact"],
        at_most=100,
    )


KNAPSACKS = {
    "10,000 uncorrelated items": (10_000, 1000, [50_000], 1.5),
    "10,000 strongly correlated items": (10_000, 1000, [50_000], 1.5),
    "105 items under two constraints": (105, 300, [3000, 3000], 1),
}


@pytest.mark.parametrize("name", sampled(KNAPSACKS, 3))
def test_knapsack(bench, name):
    rng, (count, heaviest, capacities, least) = np.random.default_rng(0), KNAPSACKS[name]
    weights = rng.integers(1, heaviest + 1, (count, len(capacities)))
    profits = weights[:, 0] + 100 if "strongly" in name else rng.integers(1, 1001, count)
    factors = [np.full(weight + 1, -np.inf) for weight in weights]
    for factor, profit in zip(factors, profits, strict=True):
        factor.flat[[0, -1]] = 0, profit

    def ours():
        return gmc.ConvolutionTree(factors, semiring="max-plus", limit=capacities).assignment()

    theirs = partial(knapsack_loop, profits, weights, capacities)
    assert profits[ours().reshape(weights.shape).any(axis=1)].sum() == theirs()
    _versus(
        bench,
        f"Knapsack of {name}, with the items",
        "a NumPy loop, value only",
        bench.race(ours, theirs=theirs),
        least,
    )
    if len(capacities) == 1:
        bench.target("Knapsack of 10,000 items: peak MiB", peak_bytes(ours) / 2**20, at_most=256)


def test_many_binary_factors(bench):
    rng = np.random.default_rng(0)
    factors, evidence = list(rng.random((100_000, 2))), rng.random(100_001)
    build = partial(gmc.ConvolutionTree, factors)
    tree = build()
    assert tree.assignment(30_000).sum() == 30_000
    marginals, unit = (
        partial(tree.max_marginals, evidence, normalize=True),
        partial(signal.fftconvolve, evidence, evidence),
    )
    best = bench.race(
        build, few=partial(gmc.ConvolutionTree, factors[:10_000]), marginals=marginals, unit=unit
    )
    for job, name, most in ("building", "ours", 50), ("max-marginals", "marginals", 100):
        bench.row(
            "binary tree",
            {"100,000 binary factors": job, "ms": 1e3 * best[name], "units": best[name] / best["unit"]},
        )
        bench.target(f"100,000 binary factors, {job}: units", best[name] / best["unit"], at_most=most)
    bench.target(
        "Growth of a tree's time from 10,000 to 100,000 factors", best["ours"] / best["few"], at_most=15
    )
