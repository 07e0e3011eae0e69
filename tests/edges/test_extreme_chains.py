"""A chain's totals and max-marginals, with extreme values planted in its scores, beside exact fractions."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest

import gpumaxconv as gmc
from gpumaxconv._inference.tree import chain, order
from tests import oracle
from tests.conftest import EXAMPLES, configured_backend

FACTORS, LIMIT = 6, 200
TIGHT_BUDGET = 4000  # Too little for a second stored total.
# Of a product that is summed as logarithms: each may be as large as 745, and rounds accordingly.
LOGARITHM_ERROR = Fraction(1, 10**11)
KINDS = list(itertools.product(["float32", "float64", "int64"], oracle.SEMIRINGS))
pytestmark = pytest.mark.filterwarnings("ignore:some feasible scores are beyond the range")


def _floats(count, dtype, semiring, rng):
    info, plus = np.finfo(dtype), semiring != "max-times"
    scale = rng.choice([1, 1, 1 / 3, float(info.max) / 128, float(info.smallest_subnormal)])
    scores = (rng.integers(-99 if plus else 1, 100, count) * scale).astype(dtype)
    planted = oracle.extreme_floats(dtype, semiring)
    for _ in range(rng.choice([0, 1, 4])):
        scores[rng.integers(2 * FACTORS)] = planted[rng.integers(len(planted))]
    evidence = scores[2 * FACTORS :]
    for _ in range(rng.choice([0, 0, 30])):  # Many, since few totals are feasible.
        evidence[rng.integers(len(evidence))] = planted[rng.integers(len(planted))]
    return scores


def _integers(count, semiring, rng):
    """One score takes the result to either side of what a float holds, or near the end of what is allowed."""
    scores = rng.integers(1, 3, count)
    if semiring == "max-times":
        wide = 2 ** int(rng.choice([4, 17, 24, 46, 53, 55])) + 1
    else:
        wide = int(rng.choice([-1, 1])) * (2 ** int(rng.choice([4, 23, 24, 25, 52])) + 1)
    scores[rng.integers(2 * FACTORS + 1)] = wide
    return scores


def _draw(dtype, semiring, rng):
    """Each factor's two entries by their value, and the evidence."""
    count = 2 * FACTORS + LIMIT + 1
    scores = _integers(count, semiring, rng) if dtype == "int64" else _floats(count, dtype, semiring, rng)
    weights = rng.integers(34, 70, FACTORS).tolist()
    pairs = scores[: 2 * FACTORS].reshape(FACTORS, 2)
    factors = [{0: out, weight: taken} for weight, (out, taken) in zip(weights, pairs, strict=True)]
    return factors, scores[2 * FACTORS :]


def _bounds(terms, dtype, semiring):
    """On the combination of these scores, in any order."""
    if oracle.NO_PAIR[semiring] in terms:
        return (oracle.NO_PAIR[semiring],) * 2
    terms = [Fraction(term.item()) for term in terms]
    exact = math.prod(terms) if semiring == "max-times" else sum(terms)
    if dtype == "int64":
        return exact, exact
    info = np.finfo(dtype)
    rounding = len(terms) * Fraction(float(info.eps))
    if semiring == "max-times":
        error = exact * (rounding + LOGARITHM_ERROR)
    else:
        error = rounding * sum(map(abs, terms))
    # Sums near overflow are scaled down by a power of two, which costs subnormal numbers their last bits.
    error += 8 * len(terms) ** 2 * Fraction(float(info.smallest_subnormal))
    most = Fraction(float(info.max))
    lower, upper = exact - error, exact + error
    # A score that may overflow comes back as the greatest float, or as infinity.
    lower = -math.inf if lower < -most else min(lower, most)
    upper = math.inf if upper > most else max(upper, -most)
    return lower, upper


def _assert_is_the_best(found, candidates, semiring):
    best = min if semiring == "min-plus" else max
    if not candidates:
        candidates = [(oracle.NO_PAIR[semiring],) * 2]
    lowers, uppers = zip(*candidates, strict=True)
    assert best(lowers) <= np.asarray(found).item() <= best(uppers)


def _assignments(factors):
    """Those within the limit, each as its values and their scores."""
    for values in itertools.product(*factors):
        if sum(values) <= LIMIT:
            yield values, [factor[value] for factor, value in zip(factors, values, strict=True)]


def _check_chains(dtype, semiring, seeds, monkeypatch):
    monkeypatch.setattr(order, "_READ_SECONDS", 0)
    monkeypatch.setattr(order, "_FACTOR_SECONDS", 0)
    monkeypatch.setattr(chain, "LEAST_SPACING", 4)
    fold, partners_given = configured_backend().fold_sparse, []

    def spy(source, states, entries, plus, partners=None):
        partners_given.append(partners is not None)
        return fold(source, states, entries, plus, partners=partners)

    monkeypatch.setattr(configured_backend(), "fold_sparse", spy)
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        monkeypatch.setattr(chain, "MARGINAL_BYTES", int(rng.choice([0, 1 << 20])))
        factors, evidence = _draw(dtype, semiring, rng)
        given = factors
        if dtype != "int64":  # Host arrays, whose subnormal numbers survive a GPU.
            given = [oracle.dense_factor(factor, semiring).astype(dtype) for factor in factors]
        with gmc.config_context(max_memory=TIGHT_BUDGET if seed % 2 else None):
            tree = gmc.ConvolutionTree(given, semiring=semiring, limit=LIMIT)
            marginals = tree.max_marginals(evidence)
        alone, with_evidence = {}, {}
        for values, scores in _assignments(factors):
            alone.setdefault(sum(values), []).append(_bounds(scores, dtype, semiring))
            bounds = _bounds([*scores, evidence[sum(values)]], dtype, semiring)
            for entry in enumerate(values):
                with_evidence.setdefault(entry, []).append(bounds)
        for total, found in enumerate(tree.total):
            _assert_is_the_best(found, alone.get(total), semiring)
        for (number, value), candidates in with_evidence.items():
            _assert_is_the_best(marginals[number][value], candidates, semiring)
    assert sum(partners_given) > seeds


@pytest.mark.filterwarnings("ignore:some possible sums are beyond", "ignore:every max-marginal")
@pytest.mark.parametrize(("dtype", "semiring"), KINDS)
def test_extreme_scores_in_a_chain(backend, dtype, semiring, monkeypatch):
    _check_chains(dtype, semiring, EXAMPLES // 4 if backend.is_slow else EXAMPLES, monkeypatch)
