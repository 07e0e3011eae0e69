"""`posterior`, changing moves, floors and `OnlineViterbi`, beside what one would write without them."""

from functools import partial

import numpy as np
import pytest
from hmmlearn.hmm import CategoricalHMM
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, signal

import gpumaxconv as gmc
from benchmarks.pitch import make_model


def _bell(reach, width, rank=1):
    moves = np.exp(-sum((x - reach) ** 2 for x in np.indices((2 * reach + 1,) * rank)) / (2 * width**2))
    return moves / moves.sum()


def _model(grid, steps, sharpness):
    """A wandering target, seen through flat noise or through a Gaussian of this deviation."""
    rng = np.random.default_rng(0)
    prior = np.full(grid, 1 / np.prod(grid))
    if sharpness is None:
        return prior, rng.random((steps, *grid))
    track = np.multiply(grid, 0.5 + 0.3 * np.sin(np.arange(steps)[:, None] / 200 + rng.random(len(grid))))
    squares = sum(
        (x - at.reshape(-1, *(1,) * len(grid))) ** 2 for x, at in zip(np.indices(grid), track.T, strict=True)
    )
    return prior, np.exp(-squares / (2 * sharpness**2))


def _scaled_loop(prior, likelihood, moves, convolve):
    forward, message, evidence = np.empty_like(likelihood), prior, 0.0
    for step, seen in enumerate(likelihood):
        scores = message * seen
        total = scores.sum()
        forward[step], evidence = scores / total, evidence + np.log(total)
        message = convolve(forward[step], moves, "same")
    message, backwards = np.ones_like(prior), np.flip(moves)
    for step in range(len(likelihood) - 1, 0, -1):
        message = convolve(message * likelihood[step], backwards, "same")
        message /= message.sum()
        forward[step - 1] *= message
    return forward / forward.sum(axis=tuple(range(1, forward.ndim)), keepdims=True), evidence


def _record(bench, job, peer, ours, theirs, most, rounds=2):
    best = bench.race(ours, rounds=rounds, peer=theirs)
    ratio = best["ours"] / best["peer"]
    bench.row("posterior", {"job": job, "beside": peer, "our ms": 1e3 * best["ours"], "of its time": ratio})
    bench.target(f"{job}, over {peer}", ratio, at_most=most)


LOOPS = {
    "2,000 steps, 500 states, a band of 45": (
        (500,),
        2000,
        _bell(22, 5),
        np.convolve,
        "a scaled NumPy loop",
        0.5,
    ),
    "100 steps, 160 x 160, moves of 21 x 21": (
        (160, 160),
        100,
        _bell(10, 3, 2),
        signal.fftconvolve,
        "a loop of `fftconvolve`",
        1,
    ),
}


@pytest.mark.parametrize("sharpness", [None, 20, 3])
@pytest.mark.parametrize("job", LOOPS)
def test_beside_a_loop(bench, job, sharpness):
    grid, steps, moves, convolve, peer, most = LOOPS[job]
    model = *_model(grid, steps, sharpness), moves
    found, (expected, evidence) = gmc.posterior(*model), _scaled_loop(*model, convolve)
    np.testing.assert_allclose(np.exp(found.log_marginals), expected, atol=1e-9)
    assert found.log_evidence == pytest.approx(evidence, rel=1e-10)
    seen = "noise" if sharpness is None else f"deviation {sharpness}"
    _record(
        bench,
        f"`posterior`, {job}, {seen}",
        peer,
        partial(gmc.posterior, *model),
        partial(_scaled_loop, *model, convolve),
        most,
    )


@pytest.mark.full
def test_beside_hmmlearn(bench):
    rng, moves, hmm = np.random.default_rng(0), _bell(499, 60), CategoricalHMM(500, implementation="scaling")
    matrix, symbols = linalg.toeplitz(moves[499:]), rng.integers(0, 64, 2000)
    hmm.startprob_, hmm.emissionprob_ = np.full(500, 1 / 500), rng.dirichlet(np.ones(64), 500)
    hmm.transmat_ = matrix / matrix.sum(axis=1, keepdims=True)
    ours = partial(
        gmc.posterior, hmm.startprob_, hmm.emissionprob_.T, moves, observations=symbols, normalize=True
    )
    theirs = partial(hmm.predict_proba, symbols[:, None])
    np.testing.assert_allclose(np.exp(ours().log_marginals), theirs(), atol=1e-10)
    _record(
        bench,
        "`posterior`, 2,000 steps, 500 states, moves as wide",
        "hmmlearn's scaling",
        ours,
        theirs,
        0.1,
        1,
    )


@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize("name", ["viterbi", "posterior"])
def test_a_transition_for_each_step(bench, name, normalize):
    table = np.stack([_bell(22, width) for width in np.linspace(3, 8, 1999)])
    call = partial(getattr(gmc, name), *_model((500,), 2000, None), normalize=normalize)
    changing = partial(call, table, transition_index=np.arange(1999))
    job = f"`{name}`, a transition for each step{', normalised' * normalize}"
    _record(bench, job, "a fixed one", changing, partial(call, table[999]), 1.5, 4)


@pytest.mark.parametrize("name", ["viterbi", "posterior"])
def test_a_floor(bench, name):
    call, band = partial(getattr(gmc, name), *_model((10_000,), 300, None)), _bell(22, 5)
    floored = partial(call, np.pad(band, 9999 - 22) + 1e-9)
    _record(
        bench,
        f"`{name}`, a band with a floor, 10,000 states",
        "the band alone",
        floored,
        partial(call, band),
        2,
    )


@pytest.mark.parametrize("steps", [1, 100])
def test_online(bench, steps):
    likelihood, window, _ = make_model("CREPE")
    prior, pushes = np.ones(360), likelihood.reshape(-1, steps, 360)

    def online():
        decoder = gmc.OnlineViterbi(prior, window, normalize=True)
        return np.concatenate([*map(decoder.push, pushes), decoder.finish().path])

    def banded():
        padded, states, moves = (
            np.pad(np.zeros(360), 11, constant_values=-np.inf),
            np.arange(360),
            np.log(window),
        )
        windows = sliding_window_view(padded, 23)
        for seen in likelihood:
            pairs = windows + moves
            padded[11:-11] = pairs[states, pairs.argmax(axis=1)] + np.log(seen)

    whole = partial(gmc.viterbi, prior, likelihood, window, normalize=True)
    np.testing.assert_array_equal(online(), whole().path)
    peer = ("a banded NumPy step", banded, 1) if steps == 1 else ("`viterbi`", whole, 2)
    _record(bench, f"`OnlineViterbi`, CREPE's model, pushes of {steps}", peer[0], online, *peer[1:], 4)
