"""`OnlineViterbi` against `viterbi` on each prefix."""

import copy
import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpumaxconv as gmc
from benchmarks.cases import traced
from gpumaxconv._inference.hmm import online
from tests.conftest import assert_identical
from tests.inference.test_posterior import draw_logs, draw_transitions


@given(seed=st.integers(0, 2**32), lag=st.sampled_from([None, None, 0, 1, 4, 99]))
def test_the_pieces_are_viterbis_however_the_steps_are_cut(backend, seed, lag, monkeypatch):
    monkeypatch.setattr(online, "_SPARE_SCORES", 0)
    monkeypatch.setattr(online, "_CHUNK_ARRAYS", 1 << 14 if seed % 2 else 4)
    rng = np.random.default_rng(seed)
    rank, steps = rng.integers(1, 3), rng.integers(1, 30)
    grid = tuple(rng.integers(1, (90, 7)[rank - 1], rank).tolist())
    prior, logs = draw_logs(grid, rng, 0), draw_logs((steps, *grid), rng, rng.choice([0, 0.2]))
    transition = draw_transitions(1, grid, rng, 0)[0]
    options = {"log": True, "normalize": bool(rng.integers(2)), "wrap": rng.random(rank) < 0.4}
    decoder, pieces = gmc.OnlineViterbi(backend.put(prior), transition, lag=lag, **options), []

    def decode(length):
        with gmc.config_context(backend="numpy"):
            return gmc.viterbi(prior, logs[:length], transition, **options)

    try:
        expected, log_prob = decode(steps)
    except gmc.InfeasibleError as error:
        with pytest.raises(gmc.InfeasibleError, match=str(error)):
            decoder.push(logs)
        return
    if lag is not None:
        expected = np.array([decode(step + lag + 1).path[step] for step in range(steps)])
    ends = [0, *np.sort(rng.integers(0, steps + 1, rng.choice([0, 3, 40]))), steps]
    for first, stop in itertools.pairwise(ends):
        pieces.append(backend.get(decoder.push(backend.put(logs[first:stop]))))
        assert lag is None or sum(map(len, pieces)) >= stop - lag
    rest, score = backend.get(decoder.finish())
    assert_identical(np.concatenate([*pieces, rest]), expected)
    assert float(score) == pytest.approx(log_prob, rel=1e-13, abs=1e-12)


def test_a_step_is_decided_as_soon_as_the_paths_agree(backend):
    decoder = gmc.OnlineViterbi([1, 1, 1], [1, 2, 1])
    rows = [1, 1, 1], [1, 1, 1], [0, 1, 0], [1, 9, 1], [1, 1, 1]
    assert [backend.get(decoder.push([row])).tolist() for row in rows] == [[], [], [1, 1, 1], [], [1]]


def test_a_push_that_raises_changes_nothing(backend, rng, monkeypatch):
    monkeypatch.setattr(online, "_CHUNK_ARRAYS", 1 << 30)
    prior, likelihood, transition = rng.random(20), rng.random((50, 20)), rng.random(5)
    decoder = gmc.OnlineViterbi(prior, transition)
    pieces = [decoder.push(likelihood[:20])]
    for value, error, words in [
        (0, gmc.InfeasibleError, "at step 49"),
        (np.nan, ValueError, r"likelihood\[29, 0\]"),
        (-1, ValueError, "log=True"),
    ]:
        with pytest.raises(error, match=words):
            decoder.push(np.vstack([rng.random((29, 20)), np.full(20, value)]))
    with pytest.raises(ValueError, match=r"likelihood\[None\]"):
        decoder.push(likelihood[0])
    for twin in copy.copy(decoder), pickle.loads(pickle.dumps(decoder)), decoder:
        path = np.concatenate([*pieces, twin.push([]), twin.push(likelihood[20:]), twin.finish().path])
        assert_identical(path, gmc.viterbi(prior, likelihood, transition).path)
    for call in decoder.finish, lambda: decoder.push(likelihood):
        with pytest.raises(RuntimeError, match="has finished"):
            call()


@pytest.mark.parametrize("steps", [1, 3])
@pytest.mark.parametrize(
    ("logs", "transition"),
    [
        ([[0, 1e308, 0], [-np.inf, 0, 1e307], [0, -np.inf, 0]], [1e308, 3e307, 3e307]),
        ([[1e308, 0], [-np.inf, 0], [0, -np.inf]], [0, 1e308, 0]),
    ],
)
def test_an_overflow_into_a_forbidden_state_is_an_error(backend, logs, transition, steps):
    decoder = gmc.OnlineViterbi(backend.put(np.zeros(len(logs[0]))), transition, log=True)
    with pytest.raises(OverflowError, match="subtract a constant"):
        list(map(decoder.push, np.reshape(logs, (3 // steps, steps, -1))))


def test_bad_options():
    for lag in -1, 1.5, True:
        with pytest.raises(ValueError, match="lag must be"):
            gmc.OnlineViterbi([1], [1], lag=lag)
    with pytest.raises(ValueError, match="push at least one"):
        gmc.OnlineViterbi([1], [1]).finish()
    with pytest.raises(OverflowError, match="subtract a constant"):
        gmc.OnlineViterbi([0, 0], [0], log=True).push(np.full((3, 2), 1e308))


@pytest.mark.parametrize(("transition", "lag"), [([1, 2, 1], None), ([1], 20)])
def test_a_million_steps_take_no_more_memory_than_ten_thousand(transition, lag, rng):
    likelihood = rng.random((1000, 8))

    def peak(pushes):
        def decode():
            decoder = gmc.OnlineViterbi(np.ones(8), transition, lag=lag)
            return sum(len(decoder.push(likelihood)) for _ in range(pushes))

        decided, size = traced(decode)
        assert decided > 1000 * pushes - 200
        return size

    peak(2000)  # It fills Python's own lists of spare objects.
    assert peak(1000) <= 1.02 * peak(10)
