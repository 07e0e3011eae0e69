"""Knapsacks beside OR-tools, and the cost of a chain's max-marginals."""

from functools import partial

import numpy as np
import pytest
from ortools.algorithms.python.knapsack_solver import KnapsackSolver, SolverType

import gpumaxconv as gmc

TIME_LIMIT = 10
SOLVERS = {
    "branch and bound": SolverType.KNAPSACK_MULTIDIMENSION_BRANCH_AND_BOUND_SOLVER,
    "divide and conquer": SolverType.KNAPSACK_DIVIDE_AND_CONQUER_SOLVER,
}


def _tree(weights, profits, capacity):
    factors = [{0: 0, weight: profit} for weight, profit in zip(weights, profits, strict=True)]
    return gmc.ConvolutionTree(factors, semiring="max-plus", limit=capacity)


@pytest.mark.full
@pytest.mark.parametrize("kind", ["uncorrelated", "strongly correlated"])
def test_against_or_tools(bench, kind):
    weights, profits = np.random.default_rng(0).integers(1, 1001, (2, 2000))
    profits = weights + 100 if kind == "strongly correlated" else profits
    capacity, outcomes = int(weights.sum()) // 4, {}

    def ours():
        tree = _tree(weights.tolist(), profits.tolist(), capacity)
        return profits[tree.assignment() > 0].sum()

    def theirs(name):
        solver = KnapsackSolver(SOLVERS[name], name)
        solver.set_time_limit(TIME_LIMIT)
        solver.init(profits.tolist(), [weights.tolist()], [capacity])
        outcomes[name] = solver.solve(), solver.is_solution_optimal()

    optimum = ours()
    best = bench.race(ours, **{name: partial(theirs, name) for name in SOLVERS})
    row = {"2,000 items, with profits": kind, "our ms": 1e3 * best["ours"]}
    for name, (profit, is_proved) in outcomes.items():
        assert profit == optimum or (profit < optimum and not is_proved)
        row[f"OR-tools' {name}, ms"] = 1e3 * best[name] if is_proved else f"unfinished at {TIME_LIMIT} s"
    bench.row("or-tools", row)


@pytest.mark.parametrize("scale", [1, 0.37], ids=["whole profits", "fractional profits"])
def test_marginals_of_a_chain(bench, scale):
    rng, capacity = np.random.default_rng(0), 10**6
    build = partial(
        _tree, rng.integers(1, 20_000, 300).tolist(), (scale * rng.integers(1, 1001, 300)).tolist(), capacity
    )
    tree = build()
    marginals = partial(tree.max_marginals, np.zeros(capacity + 1))
    np.testing.assert_allclose([max(own.values()) for own in marginals()], tree.total.max())
    best = bench.race(marginals, rounds=2, build=build)
    bench.target(
        "300 items, capacity 10^6: max-marginals over building", best["ours"] / best["build"], at_most=5
    )
