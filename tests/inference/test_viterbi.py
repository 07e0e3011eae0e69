import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpumaxconv as gmc
from benchmarks.cases import traced
from tests import oracle
from tests.conftest import assert_identical, configured_backend, import_or_skip


@pytest.fixture(params=["in one kernel", "step by step"])
def engine(request, backend, monkeypatch):
    if request.param == "step by step":
        chosen = configured_backend()
        monkeypatch.setattr(chosen, "costs", chosen.costs._replace(trellis_pairs=-1))


def random_model(grid, kernel, steps, rng, holes=0.0):
    shapes = grid, (*np.atleast_1d(steps), *grid), kernel
    return [rng.random(shape) * (rng.random(shape) >= holes) for shape in shapes]


@given(seed=st.integers(0, 2**32), rank=st.integers(1, 3), normalize=st.booleans(), log=st.booleans())
def test_equals_exhaustive_enumeration(backend, engine, exact_method, seed, rank, normalize, log):
    rng = np.random.default_rng(seed)
    grid = tuple(rng.integers(1, (7, 4, 3)[rank - 1], rank))
    model = random_model(
        grid, tuple(2 * rng.integers(0, 4, rank) + 1), rng.integers(1, 5), rng, rng.choice([0, 0.4])
    )
    scores = oracle.path_scores(*model, normalize)
    with np.errstate(divide="ignore"):
        model = [np.log(x) for x in model] if log else model
    options = {"log": log, "normalize": normalize, "method": exact_method}
    if scores.max() == -np.inf:
        for function in backend.viterbi, backend.max_marginals:
            with pytest.raises(gmc.InfeasibleError):
                function(*model, **options)
        return
    path, log_prob = backend.viterbi(*model, **options)
    assert path.shape == (scores.ndim, rank)[: 1 + (rank > 1)]
    states = np.ravel_multi_index(path.reshape(-1, rank).T, grid)
    np.testing.assert_allclose([log_prob, scores[tuple(states)]], scores.max(), rtol=1e-12)
    marginals = [
        np.moveaxis(scores, step, 0).reshape(len(scores), -1).max(axis=1) for step in range(scores.ndim)
    ]
    np.testing.assert_allclose(
        backend.max_marginals(*model, **options), np.reshape(marginals, (-1, *grid)), rtol=1e-12
    )


@pytest.mark.parametrize(
    ("grid", "kernel"),
    [((300,), (599,)), ((300,), (21,)), ((2, 90), (3, 77)), ((13, 17), (25, 33)), ((5, 6, 7), (3, 5, 3))],
)
def test_larger_grids_equal_the_dense_recursion(backend, engine, exact_method, grid, kernel, rng):
    prior, likelihood, transition = random_model(grid, kernel, 6, rng)
    transition *= np.exp(
        -sum((x - n // 2) ** 2 for x, n in zip(np.indices(kernel), kernel, strict=True)) / 300
    )
    likelihood **= 30
    with np.errstate(divide="ignore"):
        moves, scores = (
            np.log(oracle.dense_transition(transition, grid)),
            np.log(prior * likelihood[0]).ravel(),
        )
    for seen in likelihood[1:]:
        scores = (scores[:, None] + moves).max(axis=0) + np.log(seen).ravel()
    assert backend.viterbi(prior, likelihood, transition, method=exact_method).log_prob == pytest.approx(
        scores.max()
    )
    marginals = backend.max_marginals(prior, likelihood, transition, method=exact_method).reshape(6, -1)
    np.testing.assert_allclose(marginals[-1], scores)
    np.testing.assert_allclose(marginals.max(axis=1), scores.max())


def test_the_transition_is_not_transposed(backend, method):
    likelihood = np.array([[0.7, 0.1, 0.1, 0.1], [0.25] * 4, [0.25] * 4])
    path, log_prob = backend.viterbi(np.full(4, 0.25), likelihood, np.array([0.1, 0.3, 0.6]), method=method)
    assert path.tolist() == [0, 1, 2]
    assert np.exp(log_prob) == pytest.approx(0.0039375)


def test_long_sequences_do_not_underflow(backend):
    path, log_prob = backend.viterbi(
        np.full(2, 0.5), np.tile([0.4, 0.1], (2000, 1)), np.array([0.1, 0.9, 0.1])
    )
    assert not path.any()
    assert log_prob == pytest.approx(-2043.8902817, abs=1e-7)


def test_the_first_dead_step_is_named(backend, method):
    likelihood = np.array([[1, 0, 0], [0, 0, 1], [1, 1, 1]])
    with pytest.raises(gmc.InfeasibleError, match="at step 1;"):
        backend.viterbi(np.array([1, 0, 0]), likelihood, np.ones(3), method=method)
    with pytest.raises(gmc.InfeasibleError, match=r"item \[1\].*step 1"):
        backend.viterbi(
            np.array([1, 0, 0]), np.stack([likelihood * 0 + 1, likelihood]), np.ones(3), method=method
        )


def test_ties_go_to_the_lowest_state(backend, engine):
    likelihood = np.array([[1, 1, 1, 1, 1], [0, 0, 0, 1, 1]])
    assert backend.viterbi(np.ones(5), likelihood, np.ones(3)).path.tolist() == [2, 3]


def test_batches_and_tables(backend, engine, rng):
    prior, table, transition = random_model((4, 5), (3, 5), 7, rng)
    symbols = rng.integers(0, 7, (2, 3, 6)).astype("uint8")
    together = backend.viterbi(prior, table, transition, observations=symbols, normalize=True)
    marginals = backend.max_marginals(prior, table, transition, observations=symbols, normalize=True)
    assert (together.path.shape, together.log_prob.shape, marginals.shape) == (
        (2, 3, 6, 2),
        (2, 3),
        (2, 3, 6, 4, 5),
    )
    for item in np.ndindex(2, 3):
        model = prior, table[symbols[item]], transition
        alone = backend.viterbi(*model, normalize=True)
        assert_identical(together.path[item], alone.path)
        assert together.log_prob[item] == pytest.approx(alone.log_prob)
        np.testing.assert_allclose(marginals[item], backend.max_marginals(*model, normalize=True))


def test_an_approximate_path_has_its_true_score(backend, approximation, rng):
    model = random_model((9,), (7,), 5, rng, holes=0.1)
    path, log_prob = backend.viterbi(*model, method=approximation)
    assert np.isfinite(log_prob)
    assert log_prob == pytest.approx(oracle.path_scores(*model)[tuple(path)])


@pytest.mark.parametrize(
    "method", ["piecewise", "projection", gmc.Projection(48, order=1, affine=False)], ids=str
)
def test_rungs_in_stacks_equal_rungs_in_turn(backend, method, rng, monkeypatch):
    monkeypatch.setattr("gpumaxconv._methods.pnorm.descent.THIN_PAIRS", 2)
    prior, likelihood = np.zeros(60), -((np.arange(60) - rng.uniform(0, 60, (2, 2, 1))) ** 2)
    model = prior, likelihood * np.array([0.05, 30])[:, None, None], -(abs(np.arange(-40.0, 41)) ** 1.5)
    stacked = backend.max_marginals(*model, log=True, method=method)
    monkeypatch.setattr("gpumaxconv._methods.pnorm.power_sums._LONGEST_SHORT", 0)
    np.testing.assert_allclose(stacked, backend.max_marginals(*model, log=True, method=method), rtol=1e-4)
    assert not np.allclose(stacked, backend.max_marginals(*model, log=True), rtol=1e-9)


def test_real_ties_fall_as_in_a_dense_decoder(backend, rng):
    """Between two sightings, the same moves in any order are equally likely."""
    window, likelihood = 9 - abs(np.arange(-8.0, 9)), np.full((400, 90), 1e-9)
    likelihood[np.arange(0, 400, 5), rng.integers(35, 55, 80)] = 1
    likelihood[::5][likelihood[::5] < 1] = 1e-300
    matrix = np.array([np.pad(window, 90)[98 - state : 188 - state] for state in range(90)])
    with np.errstate(divide="ignore"):
        moves = np.log(matrix / matrix.sum(axis=1, keepdims=True))
    scores, sources = np.log(likelihood[0]) - 3000, []
    for own in np.log(likelihood[1:]):
        sources.append((scores[:, None] + moves).argmax(axis=0))
        scores = (scores[:, None] + moves).max(axis=0) + own
    path = [scores.argmax()]
    for source in reversed(sources):
        path.append(source[path[-1]])
    found = backend.viterbi(
        np.full(90, -3000.0), np.log(likelihood), np.log(window), log=True, normalize=True
    )
    assert_identical(found.path, np.array(path[::-1]))


def test_checkpoints_change_nothing(backend, engine, rng):
    model = random_model((40,), (9,), (3, 100), rng)
    expected, marginals = (
        backend.viterbi(*model, normalize=True),
        backend.max_marginals(*model, normalize=True),
    )
    with gmc.config_context(max_memory=70 * 40 * 8):
        found = backend.viterbi(*model, normalize=True)
        assert_identical(backend.max_marginals(*model, normalize=True), marginals)
    assert_identical(found.path, expected.path)
    with gmc.config_context(max_memory=1000), pytest.raises(MemoryError, match="at least"):
        backend.viterbi(*model)


def test_checkpoints_keep_to_the_budget(rng):
    model, symbols = random_model((2000,), (5,), 4, rng), rng.integers(0, 4, 2000)
    with gmc.config_context(max_memory=4 << 20, backend="numpy"):
        gmc.viterbi(*model, observations=symbols)
        _, peak = traced(lambda: gmc.viterbi(*model, observations=symbols))
    assert peak <= 4 << 20


def test_log_prob_equals_hmmlearns(backend, rng):
    prior, table, transition = random_model((30,), (11,), 8, rng)
    prior, table, symbols = prior / prior.sum(), table / table.sum(axis=0), rng.integers(0, 8, 200)
    peer = import_or_skip("hmmlearn.hmm").CategoricalHMM(30, n_features=8)
    peer.startprob_, peer.emissionprob_ = prior, table.T
    peer.transmat_ = oracle.dense_transition(transition, (30,), normalize=True)
    found = backend.viterbi(prior, table, transition, observations=symbols, normalize=True)
    assert found.log_prob == pytest.approx(peer.decode(symbols[:, None])[0], rel=1e-12)


def test_path_equals_librosas(backend, rng):
    sequence = import_or_skip("librosa.sequence")
    likelihood, matrix = (
        rng.random((300, 40)) ** 4,
        sequence.transition_local(40, 9, window="triangle", wrap=False),
    )
    found = backend.viterbi(np.full(40, 1 / 40), likelihood, matrix[20, 16:25], normalize=True)
    np.testing.assert_array_equal(found.path, sequence.viterbi(likelihood.T, matrix))


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"likelihood": np.ones((4, 5))}, ValueError, r"likelihood has shape \(4, 5\).*steps, 3"),
        ({"likelihood": np.ones(3)}, ValueError, "likelihood has shape"),
        ({"likelihood": np.ones((0, 3))}, ValueError, "likelihood is empty"),
        ({"transition": np.ones(4)}, ValueError, "transition.*odd length"),
        ({"transition": np.ones((3, 3))}, ValueError, "transition.*states-by-states"),
        ({"prior": np.array([1, -1, 1])}, ValueError, r"prior\[1\].*log=True"),
        ({"prior": np.array(1.0)}, ValueError, "prior is a scalar"),
        ({"transition": np.array([1, np.nan, 1])}, ValueError, r"transition\[1\].*NaN"),
        ({"prior": np.array([0, np.inf, 0]), "log": True}, ValueError, r"prior\[1\].*inf"),
        ({"observations": np.array([0, 4])}, ValueError, r"observations\[1\] is 4.*0 to 3"),
        ({"observations": np.array([-1])}, ValueError, r"observations\[0\] is -1"),
        ({"observations": np.array([0.0])}, TypeError, "observations.*integers"),
        ({"observations": []}, ValueError, "observations is empty"),
        ({"normalize": "yes"}, ValueError, "normalize"),
    ],
)
def test_bad_input(backend, changes, error, message):
    given = {"prior": np.ones(3), "likelihood": np.ones((4, 3)), "transition": np.ones(3), **changes}
    model = [given.pop(name) for name in ("prior", "likelihood", "transition")]
    for function in backend.viterbi, backend.max_marginals:
        with pytest.raises(error, match=message):
            function(*model, **given)


@pytest.mark.parametrize("width", [5, 301])
@pytest.mark.parametrize("tabular", [False, True])
def test_scores_written_in_runs_give_the_same_result(backend, width, tabular, monkeypatch, rng):
    prior, table, transition = random_model((160,), (width,), 7, rng)
    symbols = rng.integers(0, 7, 50)
    model = prior, table if tabular else table[symbols], transition
    options = {"observations": symbols if tabular else None, "normalize": True}
    expected = *backend.viterbi(*model, **options), backend.max_marginals(*model, **options)
    monkeypatch.setattr("gpumaxconv._inference.hmm.decoder._LEAST_RUN", 100)
    found = *backend.viterbi(*model, **options), backend.max_marginals(*model, **options)
    for pair in zip(found, expected, strict=True):
        assert_identical(*pair)


@pytest.mark.parametrize(("bad", "log"), [(np.nan, True), (np.inf, True), (np.inf, False), (-0.5, False)])
@pytest.mark.parametrize("width", [5, 301])
def test_a_late_bad_likelihood_is_named(backend, bad, log, width, rng):
    likelihood = rng.random((2000, 200))
    likelihood[0, 0], likelihood[1990, 7] = -0.0, bad
    for function in gmc.viterbi, gmc.max_marginals:
        with pytest.raises(ValueError, match=r"likelihood\[1990, 7\]"):
            function(np.ones(200), likelihood, np.ones(width), log=log)


@pytest.mark.parametrize("budget", [None, 12_000])
@pytest.mark.parametrize("tabular", [False, True])
@pytest.mark.parametrize(("grid", "kernel"), [((13,), (5,)), ((3, 4), (3, 3))])
def test_ragged_batches_equal_their_sequences_alone(backend, engine, grid, kernel, tabular, budget, rng):
    prior, table, transition = random_model(grid, kernel, 5, rng)
    transition[tuple(n // 2 for n in kernel)] = 0  # Staying put is no way to idle through the padding.
    lengths, symbols = np.array([[90, 1], [37, 2]], "uint8"), rng.integers(0, 5, (2, 2, 90))
    beyond, likelihood = np.arange(90) >= lengths[..., None], table[symbols]
    likelihood[beyond], symbols[beyond] = np.nan, -7
    model = prior, table if tabular else likelihood, transition
    options = {"observations": symbols if tabular else None, "normalize": True, "lengths": lengths}
    with gmc.config_context(max_memory=budget):
        (path, log_prob), marginals = (
            backend.viterbi(*model, **options),
            backend.max_marginals(*model, **options),
        )
    assert (set(path[beyond].ravel()), set(marginals[beyond].ravel())) == ({-1}, {-np.inf})
    for item in np.ndindex(2, 2):
        own = prior, likelihood[item][: lengths[item]], transition
        alone = backend.viterbi(*own, normalize=True)
        assert_identical(path[item][: lengths[item]], alone.path)
        assert log_prob[item] == pytest.approx(alone.log_prob, rel=1e-12)
        assert_identical(marginals[item][: lengths[item]], backend.max_marginals(*own, normalize=True))


def test_only_what_lies_within_the_lengths_can_be_at_fault(backend):
    likelihood = np.array([[[1, 0, 0], [0, 0, 1], [-1, 1, 1]]] * 2, "float32")
    model = np.ones(3), likelihood, np.ones(3)
    assert backend.viterbi(*model, lengths=[1, 1]).path.tolist() == [[0, -1, -1]] * 2
    with pytest.raises(gmc.InfeasibleError, match=r"item \[1\].*step 1"):
        backend.viterbi(*model, lengths=[1, 2])
    with pytest.raises(ValueError, match=r"likelihood\[1, 2, 0\]"):
        backend.viterbi(*model, lengths=[1, 3])


@pytest.mark.parametrize(
    ("lengths", "error", "message"),
    [
        ([4, 0], ValueError, r"lengths\[1\] is 0; use a length from 1 to the 4"),
        ([5, 1], ValueError, r"lengths\[0\] is 5"),
        ([1.0, 2.0], TypeError, "pass integers"),
        ([True, True], TypeError, "pass integers"),
        ([1, 2, 3], ValueError, r"the batch has shape \(2,\)"),
        (2, ValueError, "one length for each"),
    ],
)
def test_bad_lengths(backend, lengths, error, message):
    with pytest.raises(error, match=message):
        backend.viterbi(np.ones(3), np.ones((2, 4, 3)), np.ones(3), lengths=lengths)


@pytest.mark.parametrize(("grid", "kernel"), [((500,), (999,)), ((700,), (155,)), ((2, 150), (3, 101))])
def test_ruling_out_sources_changes_nothing(grid, kernel, rng):
    prior, likelihood, _ = random_model(grid, kernel, 30, rng, holes=0.1)
    heavy_tails = (
        1 + sum((x - n // 2) ** 2 for x, n in zip(np.indices(kernel), kernel, strict=True))
    ) ** -2.0
    model = prior, likelihood ** rng.choice([1, 40, 300], (30,) + (1,) * len(grid)), heavy_tails
    assert_identical(gmc.max_marginals(*model), gmc.max_marginals(*model, method="direct"))


@pytest.mark.parametrize(
    ("grid", "kernel"), [((2, 300), (3, 41)), ((5, 90), (3, 31)), ((4, 3, 70), (3, 3, 25))]
)
def test_ruling_out_stripes_of_moves_changes_nothing(backend, grid, kernel, rng):
    prior, likelihood, transition = random_model(grid, kernel, 12, rng, holes=0)
    # Long chunks of a row are far less likely than their neighbours, and a few states in them are not.
    depths = rng.choice([1, 1e-3, 1e-90], (12, *grid[:-1], 2)).repeat(grid[-1] // 2, axis=-1)
    model = prior, likelihood * np.where(rng.random(depths.shape) < 0.004, 50, depths), transition + 0.01
    assert_identical(backend.max_marginals(*model), backend.max_marginals(*model, method="direct"))


def test_our_own_logarithms(monkeypatch, rng):
    model = random_model((70,), (9,), (2, 9), rng, holes=0.1)
    model[1][0, 0, :3] = 1e-310, 1e300, 1
    expected = gmc.max_marginals(*model)
    monkeypatch.setattr("gpumaxconv._backends.cpu.trellis.VECTOR_LOGARITHMS_FROM", 0)
    np.testing.assert_allclose(gmc.max_marginals(*model), expected, rtol=1e-13)


@pytest.mark.parametrize("width", [71, 101])
def test_plateaus_where_no_source_can_be_ruled_out(backend, width, rng):
    likelihood = np.ones((12, 2, 400))
    likelihood[:, 0] = np.where(rng.random((12, 400)) < 0.01, 900, 1e-9)
    likelihood[4:8, 1, 150:] = 1e-3
    model = np.ones((2, 400)), likelihood, np.outer([0.01, 0.99, 0.01], np.bartlett(width + 2)[1:-1])
    assert_identical(backend.max_marginals(*model), backend.max_marginals(*model, method="direct"))
