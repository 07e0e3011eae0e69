"""Posteriors, changing moves, circles and floors, against a dense recursion in logarithms."""

import collections
import itertools

import numpy as np
import pytest
from scipy import special, stats

import gpumaxconv as gmc
from gpumaxconv._inference.hmm import marginals
from gpumaxconv._inference.hmm.recursion import Recursion
from gpumaxconv._inference.hmm.transition import Transitions
from gpumaxconv._methods.sums import halving
from tests import oracle
from tests.conftest import EXAMPLES, assert_identical, configured_backend, import_or_skip


@pytest.fixture(params=["in one kernel", "step by step", "a launch a step"])
def route(request, backend, monkeypatch):
    if request.param == "a launch a step":
        if backend.xp is np:
            pytest.skip("only a GPU launches")
        monkeypatch.setattr("gpumaxconv._backends.cuda.trellis.SHARED_BYTES", 0)
    if request.param == "step by step":
        chosen = configured_backend()
        monkeypatch.setattr(chosen, "costs", chosen.costs._replace(trellis_pairs=-1))


def draw_logs(shape, rng, holes):
    logs = -rng.choice([3, 3, 5000]) * rng.random(shape)
    return np.where(rng.random(shape) < holes, -np.inf, logs.round() if rng.random() < 0.3 else logs)


def draw_transitions(kinds, grid, rng, holes):
    if rng.random() < 0.7:
        widths = 2 * rng.integers(0, np.multiply(grid, rng.choice([0.3, 1.5])) + 2) + 1
        if rng.random() < 0.4:
            return draw_logs((kinds, *widths[:-1], 1), rng, holes) + draw_logs(widths[-1], rng, holes)
        return draw_logs((kinds, *widths), rng, holes)
    logs = np.zeros((kinds, *(2 * length - 1 for length in grid)))
    band = logs[(slice(None), *(slice(max(length - 2, 0), length + 1) for length in grid))]
    band -= draw_logs(band.shape, rng, 0) * (rng.random(band.shape) < 0.8)
    return logs - rng.integers(0, 9, (kinds, *(1,) * len(grid)))


def draw_model(rng, longest):
    """The arguments, and each item's prior, likelihoods and matrices, flat and in logarithms."""
    rank, holes = rng.integers(1, 4), rng.choice([0, 0, 0.25])
    grid, steps = tuple(rng.integers(1, longest[rank - 1], rank).tolist()), int(rng.integers(1, 8))
    batch, has_kinds = [(), (), (3,), (2, 2)][rng.integers(4)], rng.random() < 0.5
    seen_batch = batch[rng.integers(len(batch) + 1) :] if has_kinds else batch
    prior, table = draw_logs(grid, rng, holes), draw_logs((5, *grid), rng, holes)
    transitions = draw_transitions(3 if has_kinds else 1, grid, rng, holes)
    symbols, index = (
        rng.integers(0, 5, (*seen_batch, steps)),
        rng.integers(0, len(transitions), (*batch, steps - 1)),
    )
    wraps, lengths = rng.random(rank) < 0.4, np.broadcast_to(steps, batch)
    options = {"log": True, "normalize": bool(rng.random() < 0.5), "wrap": tuple(wraps.tolist())}
    matrices = [oracle.log_matrix(logs, grid, wraps, options["normalize"]) for logs in transitions]
    if batch and rng.random() < 0.5:
        options["lengths"] = lengths = rng.integers(1, steps + 1, batch)
    items = [
        (
            prior.ravel(),
            table.reshape(5, -1)[np.broadcast_to(symbols, (*batch, steps))[item][: lengths[item]]],
            [matrices[kind] for kind in index[item][: lengths[item] - 1]],
        )
        for item in np.ndindex(batch)
    ]
    if has_kinds:
        options["transition_index"] = np.where(np.arange(steps - 1) < lengths[..., None] - 1, index, 99)
    if rng.random() < 0.4:
        options["observations"] = symbols
    arrays = [
        prior,
        table if "observations" in options else table[symbols],
        transitions if has_kinds else transitions[0],
    ]
    if max(abs(x).max(where=x > -np.inf, initial=0) for x in arrays) < 600:
        arrays, options["log"] = list(map(np.exp, arrays)), False
    return arrays, options, items


def assert_logs(found, expected):
    """With -inf beyond the steps that are expected."""
    np.testing.assert_allclose(found[: len(expected)], expected, rtol=1e-13, atol=1e-9)
    assert (found[len(expected) :] == -np.inf).all()


def check_model(backend, arrays, options, items):
    grid = arrays[0].shape
    if any(oracle.forward_backward(*item, np.maximum)[0][-1].max() == -np.inf for item in items):
        for function in backend.viterbi, backend.max_marginals, backend.posterior:
            with pytest.raises(gmc.InfeasibleError, match="at step"):
                function(*arrays, **options)
        return "infeasible"
    smoothed, evidence = backend.posterior(*arrays, **options)
    filtered, same_evidence = backend.posterior(*arrays, **options, smooth=False)
    best, (paths, scores) = backend.max_marginals(*arrays, **options), backend.viterbi(*arrays, **options)
    smoothed, filtered, best = (x.reshape(len(items), -1, arrays[0].size) for x in (smoothed, filtered, best))
    for number, (prior, logs, matrices) in enumerate(items):
        forward, through = oracle.forward_backward(prior, logs, matrices, np.logaddexp)
        assert_logs(
            np.ravel([evidence, same_evidence])[number :: len(items)], [special.logsumexp(forward[-1])] * 2
        )
        assert_logs(smoothed[number], special.log_softmax(through, axis=1))
        assert_logs(filtered[number], special.log_softmax(forward, axis=1))
        through = oracle.forward_backward(prior, logs, matrices, np.maximum)[1]
        assert_logs(best[number], through)
        path = np.ravel_multi_index(paths.reshape(len(items), -1, len(grid))[number, : len(logs)].T, grid)
        moved = sum(matrix[move] for matrix, move in zip(matrices, itertools.pairwise(path), strict=True))
        score = prior[path[0]] + logs[np.arange(len(logs)), path].sum() + moved
        assert_logs(np.array([score, np.ravel(scores)[number]]), [through.max()] * 2)
    return "feasible"


@pytest.mark.filterwarnings("ignore:observations has shape")
def test_every_combination_of_options(backend, route, monkeypatch):
    seen, band = collections.Counter(), Transitions.band

    def counting(transitions, *arguments, **options):
        found = band(transitions, *arguments, **options)
        seen["floor"] += len(found.floors)
        return found

    monkeypatch.setattr(Transitions, "band", counting)
    monkeypatch.setattr("gpumaxconv._inference.hmm.transition._LEAST_STAGES_GAIN", 1)
    run_stages = Recursion._run_stages
    monkeypatch.setattr(
        Recursion, "_run_stages", lambda *given: seen.update(["stages"]) or run_stages(*given)
    )
    for seed in range(EXAMPLES if backend.is_slow else 5 * EXAMPLES):
        monkeypatch.setattr(marginals, "_SHORTEST_TURN_SECONDS", seed % 2)
        monkeypatch.setattr(marginals, "_LONGEST_TURN_SECONDS", 1e-5 if seed % 4 else 1)
        longest = (40, 7, 4) if backend.is_slow else (200, 16, 6)
        seen[check_model(backend, *draw_model(np.random.default_rng(seed), longest))] += 1
    assert len(+seen) == 4, seen


def test_a_surprising_observation(backend):
    states, moves = np.arange(200), stats.norm.logpdf(np.arange(-199, 200), 0, 3)
    prior, logs = np.full(200, -np.log(200)), stats.norm.logpdf(states, [[50], [110]], 2)
    forward, through = oracle.forward_backward(
        prior, logs, [oracle.log_matrix(moves, (200,), False, False)], np.logaddexp
    )
    found, evidence = backend.posterior(prior, logs, moves, log=True)
    assert float(evidence) == pytest.approx(special.logsumexp(forward[-1]), abs=1e-11)
    assert_logs(found, special.log_softmax(through, axis=1))


def test_wide_moves_on_a_large_grid_go_through_ffts(rng, monkeypatch):
    calls, original = [], halving.Halving._add_transformed
    monkeypatch.setattr(
        halving.Halving, "_add_transformed", lambda *given: calls.append(1) or original(*given)
    )
    states, moves = 120_000, -((np.arange(-119_999, 120_000) / 4000) ** 2)
    logs = -(((np.arange(states) - rng.uniform(0, states, (2, 1))) / 3000) ** 2)
    found, evidence = gmc.posterior(np.zeros(states), logs, moves, log=True, smooth=False)
    forward = logs[0]
    for seen in logs[1:]:
        forward = gmc.logconvolve(forward, moves, "same", method="direct") + seen
    assert calls
    assert_logs(found[-1] + evidence, forward)


def test_equals_hmmlearn(rng):
    hmm, window = import_or_skip("hmmlearn.hmm").CategoricalHMM(40), rng.random(9)
    hmm.startprob_, hmm.emissionprob_ = rng.dirichlet(np.ones(40)), rng.dirichlet(np.ones(6), 40)
    hmm.transmat_, symbols = oracle.dense_transition(window, (40,), True), rng.integers(0, 6, 3000)
    found = gmc.posterior(hmm.startprob_, hmm.emissionprob_.T, window, observations=symbols, normalize=True)
    evidence, expected = hmm.score_samples(symbols[:, None])
    np.testing.assert_allclose(np.exp(found.log_marginals), expected, atol=1e-10)
    assert found.log_evidence == pytest.approx(evidence, rel=1e-13)


@pytest.mark.parametrize("wrap", [False, True])
@pytest.mark.parametrize("grid", [(150,), (9, 14)])
def test_a_floor_changes_no_bit_of_the_maxima(backend, grid, wrap, rng, monkeypatch):
    moves = np.full([2 * length - 1 for length in grid], 0.125)
    moves[tuple(slice(length - 3, length + 2) for length in grid)] *= rng.integers(1, 9, (5,) * len(grid))
    model, results = (np.ones(grid), rng.integers(0, 4, (30, *grid)) ** 3, moves), []
    for share in 0.5, 2:
        monkeypatch.setattr("gpumaxconv._inference.hmm.transition._LEAST_FLOOR_SHARE", share)
        options = {"wrap": wrap, "normalize": True}
        results.append([*backend.viterbi(*model, **options), backend.max_marginals(*model, **options)])
    for pair in zip(*results, strict=True):
        assert_identical(*pair)


def test_huge_logarithms(backend):
    logs = np.array([[1e300, 1e300], [-1e300, -1e300], [0, np.log(3)]])
    found, _ = backend.posterior(np.zeros(2), logs, np.zeros(3), log=True)
    np.testing.assert_allclose(np.exp(found), [[0.5, 0.5], [0.5, 0.5], [0.25, 0.75]])
    for score in 1e308, 1e307, -1e307:
        with pytest.raises(OverflowError, match="constant"):
            backend.posterior(np.zeros(2), np.full((40, 2), score), np.zeros(3), log=True)


@pytest.mark.parametrize(
    ("transition", "options", "error", "words"),
    [
        (np.ones((2, 3)), {}, ValueError, "pass transition_index"),
        (np.ones(3), {"transition_index": [0, 0]}, ValueError, "with transition_index, stack"),
        (np.ones((2, 3)), {"transition_index": [0, 0, 1]}, ValueError, "each of the 2 moves"),
        (np.ones((2, 3)), {"transition_index": [0, 2]}, ValueError, r"transition_index\[1\] is 2"),
        (np.ones((2, 3)), {"transition_index": [-1, 0]}, ValueError, "from 0 to 1"),
        (np.ones((2, 3)), {"transition_index": [0.0, 1]}, TypeError, "integers"),
        (np.ones(3), {"wrap": (0,)}, ValueError, "True or False"),
        (np.ones(3), {"wrap": (True, True)}, ValueError, "1 axes"),
    ],
)
@pytest.mark.parametrize("name", ["viterbi", "max_marginals", "posterior"])
def test_bad_input(name, transition, options, error, words):
    with pytest.raises(error, match=words):
        getattr(gmc, name)(np.ones(4), np.ones((3, 4)), transition, **options)


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("huge", ["prior", "step", "transition"])
def test_a_huge_common_term_changes_only_the_evidence(backend, smooth, huge, rng):
    prior, likelihood, transition = rng.random(5), rng.random((2, 4, 5)), rng.random(3)
    {"prior": prior, "step": likelihood[1, 2], "transition": transition}[huge][...] = 0
    expected = backend.posterior(prior, likelihood, transition, log=True, smooth=smooth, lengths=[3, 4])
    {"prior": prior, "step": likelihood[1, 2], "transition": transition}[huge][...] = -1e30
    found = backend.posterior(prior, likelihood, transition, log=True, smooth=smooth, lengths=[3, 4])
    np.testing.assert_allclose(found.log_marginals, expected.log_marginals, atol=1e-12)
    assert found.log_evidence[1] == pytest.approx(-3e30 if huge == "transition" else -1e30)
