"""Viterbi beside its dense peers, and the growth of convolution trees."""

from functools import partial

import numpy as np
import pytest
from hmmlearn.hmm import CategoricalHMM
from librosa import sequence
from scipy import linalg, signal

import gpumaxconv as gmc
from benchmarks.cases import sampled, shape_name, spot_check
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
    bench.row("viterbi", {"states": states, **columns})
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
