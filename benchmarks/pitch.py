"""Pitch trackers' models beside librosa's pruned decoder, which came with librosa 1.0.

Run as a module, it prints one model's times as JSON, so that a newer interpreter can take them.
"""

import json
import sys
from functools import partial

import numpy as np
from librosa import sequence
from scipy import linalg

import gpumaxconv as gmc
from gpumaxconv._backends.selection import compiled
from gpumaxconv._cli.timing import seconds_of

FRAMES = 2000
# States, and the half-width of the triangular window of moves.
MODELS = {"CREPE": (360, 12), "penn": (1440, 78), "pyin": (601, 51)}


def make_model(name):
    """The likelihood, our transition, and the dense one. A wandering pitch, an octave error and noise."""
    rng, (bins, reach) = np.random.default_rng(0), MODELS[name]
    track = bins * (0.45 + 0.2 * np.sin(np.arange(FRAMES) / 70) + 0.002 * rng.normal(size=FRAMES))
    distance = (np.arange(bins) - track[:, None]) / (bins / 200)
    salience = (
        np.exp(-(distance**2) / 2)
        + 0.5 * np.exp(-((distance - 33) ** 2) / 2)
        + 0.02 * rng.random(distance.shape)
    )
    window = reach - abs(np.arange(1.0 - reach, reach))
    matrix = linalg.toeplitz(np.pad(window[reach - 1 :], (0, bins - reach)))
    matrix /= matrix.sum(axis=1, keepdims=True)
    if name != "pyin":
        return salience / salience.sum(axis=1, keepdims=True), window, matrix
    # pyin's frames have a few candidates, and give the rest of their probability to the unvoiced states.
    peaks = salience * (salience > 0.45) * (rng.random(salience.shape) < 0.5)
    voiced = (
        peaks
        / np.maximum(peaks.sum(axis=1, keepdims=True), 1)
        * (np.sin(np.arange(FRAMES) / 40) > -0.5)[:, None]
        * 0.95
    )
    unvoiced = np.broadcast_to((1 - voiced.sum(axis=1, keepdims=True)) / bins, voiced.shape)
    switch = np.array([[0.99, 0.01], [0.01, 0.99]])
    return np.stack([voiced, unvoiced], axis=1), np.outer([0.01, 0.99, 0.01], window), np.kron(switch, matrix)


def measure(name):
    likelihood, transition, matrix = make_model(name)
    columns, grid = np.ascontiguousarray(likelihood.reshape(FRAMES, -1).T), likelihood.shape[1:]
    compiled()
    ours = partial(
        gmc.viterbi,
        np.full(grid, 1 / len(matrix)),
        likelihood + np.finfo(float).tiny,
        transition,
        normalize=True,
    )
    theirs = partial(sequence.viterbi, columns, matrix, transition_min_prob=1e-4)
    path = np.ravel_multi_index(ours().path.reshape(FRAMES, -1).T, grid)
    dense_path, dense_score = sequence.viterbi(columns, matrix, return_logp=True)
    np.testing.assert_allclose(ours().log_prob, dense_score, rtol=1e-12)
    equal = float(np.mean(path == dense_path))
    theirs()
    times = np.min([[min(seconds_of(ours) for _ in range(3)), seconds_of(theirs)] for _ in range(3)], axis=0)
    return {
        "ours": times[0],
        "theirs": times[1],
        "equal": equal,
        "version": sys.modules["librosa"].__version__,
    }


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1])))
