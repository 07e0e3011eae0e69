"""Trees that add, signed values, tolerances, and copies of one factor."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import gpumaxconv as gmc
from gpumaxconv._inference.tree import copies
from tests import oracle
from tests.inference.test_tree import order  # noqa: F401


def draw_variables(rng, rank):
    """Each factor's weights by value, and the factors as arrays with starts, or as mappings."""
    variables, factors, starts = [], [], []
    for _ in range(rng.integers(1, 7 - 2 * rank + 1)):
        shape, start = rng.integers(1, 6 - rank, rank), rng.integers(-3, 4, rank)
        weights = rng.random(shape) * (rng.random(shape) < 0.8)
        variables.append({tuple((start + at).tolist()): weights[at] for at in np.ndindex(*shape)})
        is_mapping = rng.random() < 0.4
        factors.append(variables[-1] if is_mapping else weights)
        starts.append(0 * start if is_mapping else start)
    return variables, factors, starts


def _map(function, factor):
    return {key: function(x) for key, x in factor.items()} if isinstance(factor, dict) else function(factor)


@pytest.mark.usefixtures("order")
@pytest.mark.filterwarnings("ignore:divide by zero")
@given(
    seed=st.integers(0, 2**32),
    rank=st.integers(1, 2),
    semiring=st.sampled_from(["sum-product", "log-sum-exp", "max-times"]),
)
def test_equals_enumeration_with_signs_starts_and_every_form_of_evidence(backend, seed, rank, semiring):
    rng = np.random.default_rng(seed)
    variables, factors, starts = draw_variables(rng, rank)
    signs, combine = rng.choice([1, -1], len(factors)), max if semiring == "max-times" else np.add
    encode, decode = (np.log, np.exp) if semiring == "log-sum-exp" else (np.positive, np.positive)
    given = [backend.put(_map(encode, factor)) for factor in factors]
    options = {"semiring": semiring, "starts": starts, "signs": signs}
    start = np.atleast_1d(gmc.ConvolutionTree(given, **options).start)
    tree = gmc.ConvolutionTree(given, limit=start + rng.integers(1, 12, rank), **options)
    total = np.zeros(tree.total.shape)
    weights, one_sum = rng.random(total.shape), tuple(rng.integers(0, total.shape))
    form = rng.integers(4)
    if form >= 2:
        weights = np.ones(total.shape) if form == 2 else 1.0 * (weights == weights[one_sum])
    by_sum = {tuple((start + at).tolist()): encode(weights[at]) for at in np.ndindex(total.shape)}
    evidence = [backend.put(encode(weights)), by_sum, None, as_sum(start + one_sum)][form]
    marginals, scores = [dict.fromkeys(variable, 0.0) for variable in variables], {}
    for values in itertools.product(*variables):
        position = tuple(signs @ np.array(values) - start)
        score = np.prod([variable[value] for variable, value in zip(variables, values, strict=True)])
        assert min(position) >= 0
        if np.less(position, total.shape).all():
            total[position], scores[values] = combine(total[position], score), score * weights[position]
            for marginal, value in zip(marginals, values, strict=True):
                marginal[value] = combine(marginal[value], scores[values])

    np.testing.assert_allclose(decode(backend.get(tree.total)), total, rtol=1e-12)
    infer = (
        (lambda: tree.assignment(evidence=evidence)) if combine is max else lambda: tree.marginals(evidence)
    )
    if not any(scores.values()):
        with pytest.raises(gmc.InfeasibleError):
            infer()
    elif combine is max:
        chosen = backend.get(infer()).reshape(-1, rank)
        assert scores[tuple(map(tuple, chosen.tolist()))] == pytest.approx(max(scores.values()))
    else:
        for found, marginal in zip(infer(), marginals, strict=True):
            found = list(found.values()) if isinstance(found, dict) else backend.get(found).ravel()
            np.testing.assert_allclose(
                decode(found), np.divide([*marginal.values()], sum(scores.values())), 1e-11
            )


def as_sum(point):
    return int(point[0]) if len(point) == 1 else tuple(point.tolist())


def test_a_binomial_of_100_000_variables():
    n, p = 100_000, 0.3
    tree = gmc.ConvolutionTree(np.tile([1 - p, p], (n, 1)), semiring="sum-product")
    k = np.arange(n + 1, dtype=np.longdouble)
    log_factorials = np.concatenate([[0], np.log(k[1:]).cumsum()])
    exact = log_factorials[-1] - log_factorials - log_factorials[::-1]
    exact += k * np.log(np.longdouble(p)) + (n - k) * np.log(np.longdouble(1 - p))
    np.testing.assert_allclose(tree.log_total, exact.astype(float), rtol=0, atol=1e-9)
    np.testing.assert_allclose(np.array(tree.marginals(99_000))[:, 1], 0.99, rtol=2e-9)
    with pytest.warns(RuntimeWarning, match="log_total, or .marginals"):
        assert tree.total[-1] == 0


def test_a_far_tail_of_unlike_variables(backend, rng):
    logs = np.log(rng.random((120, 3)) ** 9)
    expected = logs[0]
    for row in logs[1:]:
        expected = oracle.logconvolve(row, expected)
    tree = gmc.ConvolutionTree(backend.put(logs), semiring="log-sum-exp")
    np.testing.assert_allclose(backend.get(tree.total), expected, rtol=0, atol=1e-9)
    posteriors = np.array(backend.get(tree.marginals(239)))
    odds = logs[:, 1] - logs[:, 2]
    np.testing.assert_allclose(posteriors[:, 1], special.log_softmax(odds), rtol=0, atol=2e-9)
    assert (posteriors[:, 0] == -np.inf).all()


def test_counting_subsets_of_large_weights():
    weights = [400_000, 250_000, 150_000, 650_000, 10**12]
    tree = gmc.ConvolutionTree([{0: 1, x: 1} for x in weights], semiring="sum-product", limit=800_000)
    assert tree.total[[400_000, 650_000, 800_000, 1]] == pytest.approx([2, 2, 2, 0])
    assert tree.marginals(650_000)[3] == pytest.approx({0: 0.5, 650_000: 0.5})


@pytest.mark.parametrize(("semiring", "keyword"), [("max-times", "rtol"), ("min-plus", "atol")])
def test_a_tolerance_bounds_the_total_and_the_assignment(semiring, keyword, rng):
    logs = -np.arange(900) / 77 + 1e-3 * rng.random((24, 900))
    factors, scores = (np.exp(logs), np.log) if semiring == "max-times" else (-logs, np.negative)
    exact = scores(gmc.ConvolutionTree(factors, semiring=semiring).total)
    tree = gmc.ConvolutionTree(factors, semiring=semiring, method="pruned", **{keyword: 0.01})
    assert 1e-9 < abs(scores(tree.total) - exact).max() <= 0.01
    assert logs[np.arange(24), tree.assignment(9000)].sum() >= exact[9000] - 0.01


def test_argmaxconvolve_with_a_tolerance_names_a_pair_of_its_value(backend, exact_method, rng):
    a, b = -np.arange(700 if backend.is_slow else 30_000) / 7 + 1e-3 * rng.random((2, 1))
    a = a + 1e-3 * rng.random(len(a))
    values, indices = backend.argmaxconvolve(a, b, semiring="max-plus", method=exact_method, atol=0.01)
    assert (values == a[indices] + b[np.arange(len(values)) - indices]).all()
    assert abs(values - gmc.maxconvolve(a, b, semiring="max-plus", method="direct")).max() <= 0.01


@given(seed=st.integers(0, 2**32))
def test_copies_give_the_total_of_a_plain_loop(backend, seed, monkeypatch):
    monkeypatch.setattr(copies, "LEAST_COPIES", 1)
    rng = np.random.default_rng(seed)
    kinds = rng.integers(0, 50, (rng.integers(1, 4), rng.integers(1, 7))).astype(float)
    kinds[:, 1:-1][rng.random(kinds[:, 1:-1].shape) < 0.4] = -np.inf
    factors, limit = np.repeat(kinds, rng.integers(1, 60, len(kinds)), axis=0), int(rng.integers(20, 600))
    expected = factors[0]
    for factor in factors[1:]:
        expected = oracle.maxconvolve(factor, expected, semiring="max-plus")[: limit + 1]
    tree = gmc.ConvolutionTree(backend.put(factors), semiring="max-plus", limit=limit)
    np.testing.assert_array_equal(backend.get(tree.total), expected)
    assert factors[np.arange(len(factors)), backend.get(tree.assignment())].sum() == expected.max()


@pytest.mark.parametrize(
    ("options", "call", "words"),
    [
        ({"semiring": "sum-product"}, "assignment", "use .marginals"),
        ({"semiring": "log-sum-exp"}, "max_marginals", "use .marginals"),
        ({}, "marginals", "'sum-product'"),
        ({"atol": 0.1}, "assignment", "use rtol"),
        ({"semiring": "log-sum-exp", "rtol": 0.1}, "marginals", "use atol"),
        ({"rtol": -1}, "assignment", "0 or more"),
        ({"rtol": 0.1, "method": "projection"}, "assignment", "cannot guarantee"),
        ({"semiring": "sum-product", "method": "projection"}, "marginals", "for a sum"),
        ({"signs": [2]}, "assignment", "1 to add"),
        ({"starts": [1, 2]}, "assignment", "each of the 1"),
    ],
)
def test_bad_options(options, call, words):
    with pytest.raises(ValueError, match=words):
        getattr(gmc.ConvolutionTree([[1, 2]], **options), call)(0)


def test_bad_weights():
    with pytest.raises(ValueError, match=r"factors\[0\]\[1\].*log-sum-exp"):
        gmc.ConvolutionTree([[1, -2]], semiring="sum-product")
    with pytest.raises(OverflowError, match="subtract a constant"):
        gmc.ConvolutionTree([[1e308, 0]] * 3, semiring="log-sum-exp")


@pytest.mark.parametrize(("first", "evidence"), [(-1e17, None), (0.0, [-1e17] * 3), (1e30, [1e30] * 3)])
def test_a_huge_common_term_leaves_the_marginals_alone(backend, first, evidence):
    tree = gmc.ConvolutionTree([[first, first], [0, 1]], semiring="log-sum-exp")
    np.testing.assert_allclose(
        np.exp(tree.marginals(evidence)), [[0.5, 0.5], np.array([1, np.e]) / (1 + np.e)]
    )
