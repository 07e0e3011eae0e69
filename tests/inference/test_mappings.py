"""Factors given as mappings, a chain's ties and marginals, and the manual's knapsack recipes."""

import itertools
import re
from pathlib import Path

import numpy as np
import pytest

import gpumaxconv as gmc
from benchmarks.cases import traced
from gpumaxconv._inference.tree import chain
from tests import oracle
from tests.conftest import EXAMPLES, assert_identical


def _random_mapping(rng, rank):
    positions = rng.integers(0, [40, 7, 4][rank - 1], (rng.integers(1, 4), rank)).tolist()
    positions += [[0] * rank] * (rng.random() < 0.8)
    return {tuple(p) if rank > 1 else p[0]: float(rng.integers(1, 9)) / 4 for p in positions}


@pytest.mark.parametrize("semiring", oracle.SEMIRINGS)
@pytest.mark.filterwarnings("ignore:every max-marginal")  # A limit may leave no sum.
def test_mappings_equal_their_dense_forms(backend, semiring):
    for seed in range(EXAMPLES // 3):
        rng = np.random.default_rng(seed)
        rank = int(rng.integers(1, 4))
        mappings = [_random_mapping(rng, rank) for _ in range(rng.integers(1, 9))]
        arrays = [oracle.dense_factor(mapping, semiring) for mapping in mappings]
        mixed = [own if rng.random() < 0.7 else array for own, array in zip(mappings, arrays, strict=True)]
        limit = None if rng.random() < 0.3 else rng.integers(0, 60 // rank**2, rank)
        tree, expected = (gmc.ConvolutionTree(own, semiring=semiring, limit=limit) for own in (mixed, arrays))
        assert_identical(tree.total, expected.total)
        for total in np.argwhere(tree.total != oracle.NO_PAIR[semiring])[-2:]:
            assert_identical(tree.assignment(total), expected.assignment(total))
        evidence = rng.integers(1, 5, tree.total.shape) / 2
        for factor, found, wanted in zip(
            mixed, tree.max_marginals(evidence), expected.max_marginals(evidence), strict=True
        ):
            if isinstance(factor, dict):
                assert list(found.items()) == [(key, wanted[key]) for key in factor]
            else:
                assert_identical(found, wanted)


def _marginals_by_leaving_out(factors, evidence):
    for number, factor in enumerate(factors):
        others = np.full(len(evidence), -np.inf, object)
        others[0] = 0
        for other in factors[:number] + factors[number + 1 :]:
            shifted = [
                np.append([-np.inf] * key, others + score)[: len(others)] for key, score in other.items()
            ]
            others = np.max(shifted, axis=0)
        yield {
            key: score + max(others[: len(others) - key] + evidence[key:]) for key, score in factor.items()
        }


@pytest.mark.parametrize("scale", [1, 0.25, 2**30], ids=["float32", "fractions", "float64"])
@pytest.mark.parametrize("room", [0, 9000, 1 << 25])
def test_a_chains_marginals(backend, rng, scale, room, monkeypatch):
    monkeypatch.setattr(chain, "LEAST_SPACING", 6)
    monkeypatch.setattr(chain, "MARGINAL_BYTES", room)
    monkeypatch.setattr("gpumaxconv._backends.cuda.sparse.ONE_BLOCK_ENTRIES", room)
    factors = [{0: 0, int(w): int(p) * scale} for w, p in rng.integers(20, 90, (21, 2))]
    tree = gmc.ConvolutionTree(factors, semiring="max-plus", limit=600)
    assert tree._nodes._chain is not None
    evidence = np.where(rng.random(601) < 0.1, -np.inf, rng.integers(-99, 99, 601) * scale)
    assert tree.max_marginals(evidence) == list(_marginals_by_leaving_out(factors, evidence))


def test_marginals_of_a_chain_that_threads_or_blocks_share(backend, rng, monkeypatch):
    monkeypatch.setattr("gpumaxconv._backends.cpu.sparse._BYTE_SECONDS", 1e-8)
    factors = [{0: 0, int(w): w / 4 + 0.25, 2 * int(w): -1.5} for w in rng.integers(3000, 9000, 7)]
    tree = gmc.ConvolutionTree(factors, semiring="max-plus", limit=35_000)
    assert tree._nodes._chain is not None
    evidence = rng.integers(-9999, 9999, 35_001) / 4
    assert tree.max_marginals(evidence) == list(_marginals_by_leaving_out(factors, evidence))


@pytest.mark.parametrize("scale", [2.0**-1074, 2.0**1010], ids=["subnormal", "near overflow"])
def test_extreme_marginals_of_a_chain_under_a_budget(backend, rng, scale):
    factors = [{0: 0.0, int(w): int(p) * scale} for w, p in rng.integers((200, -90), (900, 90), (21, 2))]
    evidence = np.where(rng.random(6001) < 0.1, -np.inf, rng.integers(-99, 99, 6001) * scale)
    with gmc.config_context(max_memory=1_000_000):
        tree = gmc.ConvolutionTree(factors, semiring="max-plus", limit=6000)
        assert tree._nodes._chain is not None
        marginals = tree.max_marginals(evidence)
    assert marginals == list(_marginals_by_leaving_out(factors, evidence))


def test_ties_do_not_depend_on_the_budget(rng):
    weights = rng.integers(20, 400, 700).tolist()
    found = []
    for budget in None, 4_000_000, 700_000:
        with gmc.config_context(max_memory=budget):
            tree = gmc.ConvolutionTree([{0: 0, w: w} for w in weights], semiring="max-plus", limit=30_000)
            found.append([tree.assignment(total).tolist() for total in (777, 9_999, 30_000)])
    assert found[0] == found[1] == found[2]


@pytest.mark.parametrize("weight", [10**9, 10**18, 10**40])
def test_an_item_far_beyond_the_limit_costs_nothing(weight):
    def solve():
        tree = gmc.ConvolutionTree([{0: 0, 7: 5}, *[{0: 0, weight: 9}] * 20], semiring="max-plus", limit=100)
        return tree.assignment(7).tolist(), tree.max_marginals(np.zeros(101))[1]

    found, peak = traced(solve)
    assert (found, peak < 1 << 20) == (([7] + [0] * 20, {0: 5, weight: -np.inf}), True)
    with pytest.raises(MemoryError):
        gmc.ConvolutionTree([{0: 0, 1000 * weight: 9}])


def test_integer_scores_stay_exact():
    assert gmc.ConvolutionTree([{0: 3, 2: 2**30}] * 2).total.tolist() == [9, 0, 6 * 2**29, 0, 2**60]
    assert gmc.ConvolutionTree([{1: 2**60 + 1, 0: 0}], semiring="max-plus").total.tolist() == [0, 2**60 + 1]
    with pytest.raises(OverflowError):
        gmc.ConvolutionTree([{0: 0, 2: 2**60 + 1}], semiring="max-plus")


@pytest.mark.parametrize(
    "bad",
    [
        {},
        {0.5: 1},
        {"a": 1},
        {(): 1},
        {3: np.nan},
        {3: np.inf},
        {3: -1},
        {3: [1]},
        {1: 1, (1,): 2},
        {(0, 0): 1},
    ],
    ids=str,
)
def test_errors_name_the_factor(bad):
    with pytest.raises((ValueError, TypeError), match=r"factors\[1\]"):
        gmc.ConvolutionTree([[1, 2], bad])


def test_errors_name_the_mend():
    with pytest.raises(MemoryError, match="limit="):
        gmc.ConvolutionTree([{0: 0, 10**14: 1}], semiring="max-plus")
    with pytest.raises(OverflowError, match=r"factors\[0\] leaves values out"):
        gmc.ConvolutionTree([{0: 0, 3: 2**53 + 1}], semiring="max-plus")


@pytest.fixture(scope="module")
def recipes():
    page = (Path(__file__).parents[2] / "docs" / "knapsacks.md").read_text()
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    return names


def _items(rng, count):
    weights = rng.choice([0, 1, 2, 3, 5, 8, 30, 10**9], count).tolist()
    return list(zip(weights, rng.integers(-3, 20, count).tolist(), strict=True))


def _check(choice, choices, totals, capacity):
    """`totals` gives a choice's weight and profit."""
    best = max(profit for weight, profit in map(totals, choices) if weight <= capacity)
    weight, profit = totals(choice)
    assert (tuple(choice) in choices, weight <= capacity, profit) == (True, True, best)


@pytest.mark.parametrize("seed", range(25))
def test_the_recipes_equal_brute_force(recipes, seed):
    rng = np.random.default_rng(seed)
    items, capacity, copies = _items(rng, 4), int(rng.integers(0, 12)), rng.integers(0, 7, 4).tolist()

    def check(counts, most):
        choices = set(itertools.product(*(range(own + 1) for own in most)))
        _check(counts, choices, lambda own: np.dot(own, items), capacity)

    check(recipes["zero_one"](items, capacity), [1] * 4)
    check(recipes["bounded"](items, copies, capacity), copies)
    if any(weight == 0 < profit for weight, profit in items):
        with pytest.raises(ValueError, match="no best"):
            recipes["unbounded"](items, capacity)
    else:
        check(recipes["unbounded"](items, capacity), [capacity // max(weight, 1) for weight, _ in items])
    groups = [[*_items(rng, 3), (0, -5)] for _ in range(3)]

    def totals(picks):
        return np.sum([group[pick] for group, pick in zip(groups, picks, strict=True)], axis=0)

    _check(recipes["multiple_choice"](groups, capacity), set(np.ndindex(4, 4, 4)), totals, capacity)
