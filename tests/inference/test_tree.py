from contextlib import nullcontext

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpumaxconv as gmc
from benchmarks.baselines import knapsack_loop
from benchmarks.cases import traced
from tests import oracle
from tests.conftest import EXACT, assert_identical


@pytest.fixture(params=["as chosen", "a mix", "from checkpoints"])
def order(request, monkeypatch):
    """Small trees would never be chained, or be short of memory."""
    if request.param != "as chosen":
        monkeypatch.setattr(
            "gpumaxconv._inference.tree.order.chained_factors", lambda counts, *_: counts % 3 != 0
        )
        monkeypatch.setattr("gpumaxconv._inference.tree.chain.LEAST_SPACING", 2)
    if request.param == "from checkpoints":
        monkeypatch.setattr("gpumaxconv._inference.tree.order.usable", lambda *_: 0)


def make_tree(backend, factors, **options):
    return gmc.ConvolutionTree([backend.put(np.asarray(factor)) for factor in factors], **options)


@given(
    seed=st.integers(0, 2**32),
    rank=st.integers(1, 2),
    semiring=st.sampled_from(oracle.SEMIRINGS),
    whole=st.booleans(),
    method=st.sampled_from(EXACT),
)
def test_equals_exhaustive_enumeration(backend, order, seed, rank, semiring, whole, method):
    rng, no_pair = np.random.default_rng(seed), oracle.NO_PAIR[semiring]
    best = min if semiring == "min-plus" else max

    def draw(shape):
        if whole:
            return rng.integers(0, 6, shape)
        return np.where(rng.random(shape) < 0.3, no_pair, rng.random(shape))

    factors = [draw(rng.integers(1, 6 - rank, rank)) for _ in range(rng.integers(1, 8 - 2 * rank))]
    limit = rng.integers(0, 7, rank) if rng.random() < 0.5 else None
    tree = make_tree(backend, factors, semiring=semiring, limit=limit, method=method)
    shape = sum(np.array(factor.shape) - 1 for factor in factors) + 1
    total = np.full(shape if limit is None else np.minimum(shape, limit + 1), no_pair)
    evidence, marginals, scores = (
        draw(total.shape),
        [np.full(factor.shape, no_pair) for factor in factors],
        {},
    )
    for values, position, score in oracle.assignments(factors, semiring):
        if np.less(position, total.shape).all():
            scores[values], total[position] = score, best(total[position], score)
            joint = score * evidence[position] if semiring == "max-times" else score + evidence[position]
            for marginal, value in zip(marginals, values, strict=True):
                marginal[value] = best(marginal[value], joint)

    assert tree.total.dtype == ("int64" if whole else "float64")
    np.testing.assert_allclose(backend.get(tree.total), total, rtol=1e-12)
    is_possible = (marginals[0] != no_pair).any()
    with nullcontext() if is_possible else pytest.warns(RuntimeWarning, match="evidence"):
        absolute = backend.get(tree.max_marginals(backend.put(evidence)))
        normalised = backend.get(tree.max_marginals(backend.put(evidence), normalize=True))
    if is_possible:
        chosen = backend.get(tree.assignment(evidence=backend.put(evidence))).reshape(len(factors), -1)
        terms = [evidence[tuple(chosen.sum(axis=0))], scores[tuple(map(tuple, chosen))]]
        joint = np.prod(terms) if semiring == "max-times" else np.sum(terms)
        np.testing.assert_allclose(joint, best(marginals[0].flat), rtol=1e-12)
    for found, expected in zip(absolute, marginals, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-12)
    for found, expected in zip(normalised, marginals, strict=True):
        if (top := best(expected.flat)) != no_pair:
            expected = expected / top if semiring == "max-times" else expected - top
        np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-12, strict=True)
    for position in np.ndindex(total.shape):
        if total[position] == no_pair:
            with pytest.raises(gmc.InfeasibleError):
                tree.assignment(position)
            continue
        values = backend.get(tree.assignment(position))
        assert values.shape == (len(factors), rank)[:rank]
        values = values.reshape(-1, rank)
        assert tuple(values.sum(axis=0)) == position
        assert scores[tuple(map(tuple, values))] == pytest.approx(total[position])


def test_known_answer(backend, method):
    tree = make_tree(backend, [[0.6, 0.4], [0.3, 0.7], [0.8, 0.2]], method=method)
    assert tree.assignment(2).tolist() == [1, 1, 0]
    assert tree.total.tolist()[2] == pytest.approx(0.224, rel=1e-12 if isinstance(method, str) else 0.02)
    with pytest.raises(gmc.InfeasibleError, match="from 0 to 3"):
        tree.assignment(4)


def test_thousands_of_factors_do_not_underflow(backend, rng):
    count = 300 if backend.is_slow else 3000
    factors = rng.random((count, 2)) * 1e-3
    chosen = backend.get(make_tree(backend, factors).assignment(count // 3))
    assert set(np.flatnonzero(chosen)) == set(np.argsort(factors[:, 0] / factors[:, 1])[: count // 3])


def test_tiny_evidence_does_not_underflow_on_the_way_down(backend):
    tree = make_tree(backend, [[1e100, 1e100], [1e-100, 1e-100]])
    marginal = backend.get(tree.max_marginals(backend.put(np.full(3, 1e-290)))[0])
    np.testing.assert_allclose(marginal, 1e-290, rtol=1e-10)


def test_large_integers_stay_exact(backend):
    tree = make_tree(backend, [[2**60 + 1, 0], [3, -(2**60)]], semiring="min-plus")
    assert_identical(backend.get(tree.total), np.array([2**60 + 4, 1, -(2**60)]))
    with pytest.raises(OverflowError, match="float64"):
        make_tree(backend, [[2**40, 1]] * 2)


def test_the_tree_owns_its_numbers():
    factor = np.array([1.0, 2.0])
    tree = gmc.ConvolutionTree([factor, factor])
    factor[:], tree.total[:] = 0, 0
    assert tree.assignment(2).tolist() == [1, 1]


def solve_knapsack(backend, profits, weights, capacities):
    factors = []
    for profit, weight in zip(profits, weights, strict=True):
        factor = np.full(weight + 1, -np.inf)
        factor.flat[0] = 0
        factor[tuple(weight)] = profit
        factors.append(factor)
    tree = make_tree(backend, factors, semiring="max-plus", limit=capacities)
    total = backend.get(tree.total)
    added = backend.get(tree.assignment(np.unravel_index(total.argmax(), total.shape))).reshape(weights.shape)
    taken = (added == weights).all(axis=1)
    assert not added[~taken].any()
    assert (weights[taken].sum(axis=0) <= capacities).all()
    assert profits[taken].sum() == total.max()
    return total.max()


def test_published_knapsacks(backend, data):
    paths = sorted((data / "knapsack").glob("*_100_*" if backend.is_slow else "*"))
    assert paths
    for path in paths:
        count, *numbers = map(int, path.read_text().split())
        if path.suffix == ".dat":
            optimum, table, capacities = numbers[1], np.reshape(numbers[2:-2], (3, count)).T, numbers[-2:]
        else:
            capacities, table = numbers[:1], np.reshape(numbers[1:-count], (count, 2))
            optimum = table[:, 0] @ numbers[-count:]
        assert solve_knapsack(backend, table[:, 0], table[:, 1:], capacities) == optimum


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gmc.ConvolutionTree([]), "factors is empty"),
        (lambda: gmc.ConvolutionTree([0.5, 0.5]), r"factors\[0\] is a scalar"),
        (lambda: gmc.ConvolutionTree([[1], []]), r"factors\[1\] is empty"),
        (lambda: gmc.ConvolutionTree([[1], [[1]]]), r"factors\[1\] has 2 dimensions"),
        (lambda: gmc.ConvolutionTree([[1], [1, -1]]), r"factors\[1\]\[1\].*negative"),
        (lambda: gmc.ConvolutionTree([[1]], limit=-1), "limit must be 0 or more"),
        (lambda: gmc.ConvolutionTree([[1]], limit=(1, 2)), "limit must be an integer"),
        (lambda: gmc.ConvolutionTree([[1, 1]]).assignment(0.5), "total must be an integer"),
        (lambda: gmc.ConvolutionTree([[1, 1]]).max_marginals([1]), r"evidence has shape \(1,\)"),
        (lambda: gmc.ConvolutionTree([[1, 1]]).max_marginals([1, np.nan]), r"evidence\[1\].*NaN"),
    ],
)
def test_bad_input(backend, call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_marginals_that_underflow_get_a_warning_and_a_mend(backend, rng):
    factors = rng.random((400, 2)) * 1e-3
    tree, evidence = gmc.ConvolutionTree(backend.put(factors)), backend.put(np.ones(401))
    with pytest.warns(RuntimeWarning, match="normalize=True"):
        assert not np.any(backend.get(tree.max_marginals(evidence)))
    found = backend.get(tree.max_marginals(evidence, normalize=True))
    np.testing.assert_allclose(found, factors / factors.max(axis=1, keepdims=True), rtol=1e-9)


@pytest.mark.parametrize("rank", [1, 2])
def test_factors_of_many_sizes(backend, order, rank, rng):
    shapes = np.ceil(2 ** rng.uniform(0, 7 if rank == 1 else 3.5, (25, rank))).astype(int)
    factors, expected = [rng.integers(0, 2**55, shape) for shape in shapes], np.zeros((1,) * rank, int)
    for factor in factors:
        expected = oracle.maxconvolve(factor, expected, semiring="min-plus")
    tree, middle = make_tree(backend, factors, semiring="min-plus"), tuple(n // 2 for n in expected.shape)
    assert_identical(backend.get(tree.total), expected)
    values = backend.get(tree.assignment(middle)).reshape(-1, rank)
    assert tuple(values.sum(axis=0)) == middle
    assert (
        sum(factor[tuple(value)] for factor, value in zip(factors, values, strict=True)) == expected[middle]
    )


def test_the_order_is_the_same_on_every_back_end(backend, rng):
    factors = [rng.random(length) * (rng.random(length) < 9 / length) for length in rng.integers(1, 400, 30)]
    factors = [np.r_[0.5, factor] for factor in factors]
    found = backend.get(make_tree(backend, factors, limit=900).total)
    with gmc.config_context(backend="numpy", workers=1, max_memory=1 << 20):
        assert_identical(found, gmc.ConvolutionTree(factors, limit=900).total)


@pytest.mark.parametrize("kind", ["knapsack", "dense"])
def test_the_budget_covers_the_stored_nodes(kind, rng):
    factors, budget = list(rng.random((2048, 24))), 4 << 20
    if kind == "knapsack":
        factors = [np.r_[0, np.full(weight, -np.inf), rng.random()] for weight in rng.integers(0, 400, 1500)]

    def solve():
        return gmc.ConvolutionTree(factors, semiring="max-plus", limit=60_000).assignment(20_000)

    with gmc.config_context(backend="numpy"):
        expected, unlimited = traced(solve)
        with gmc.config_context(max_memory=budget):
            found, peak = traced(solve)
    assert_identical(found, expected)
    assert peak <= budget < unlimited


@pytest.mark.parametrize("unit", [1, 0.1, 2**45])
@pytest.mark.parametrize("capacities", [[6000], [70, 90]])
def test_knapsacks_equal_the_loop(backend, capacities, unit, rng):
    """The best items lie together, so that the way back sometimes moves much further than before."""
    weights = rng.integers(2, max(capacities) // 20 + 3, (301, len(capacities)))
    profits = rng.integers(1, 99, 301) * np.where(np.arange(301) // 30 == 3, 9, 1) * unit
    factors = [np.full(weight + 1, -np.inf) for weight in weights]
    for factor, profit in zip(factors, profits, strict=True):
        factor.flat[[0, -1]] = 0, profit
    tree = gmc.ConvolutionTree(factors, semiring="max-plus", limit=capacities)
    best = np.unravel_index(tree.total.argmax(), tree.total.shape)
    taken = tree.assignment(best).reshape(weights.shape)
    assert tuple(taken.sum(axis=0)) == best
    assert tree.total[best] == knapsack_loop(profits, weights, capacities)
    assert sum(profits[taken.any(axis=1)].astype(float).tolist()) == pytest.approx(
        tree.total[best], rel=1e-14
    )
