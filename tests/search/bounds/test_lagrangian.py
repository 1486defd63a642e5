"""A bound that is ever too low is worse than none."""

import itertools

import numpy as np
import pytest

import jaxfair as jf
from jaxfair.search.bounds import lagrangian
from jaxfair.search.bounds.budget_table import RATES
from jaxfair.search.bounds.lagrangian import Multipliers, RoundedProblem
from jaxfair.search.bounds.linear import row_budgets
from jaxfair.search.bounds.multipliers import Incumbent, Tuner
from jaxfair.search.bounds.refinement import LagrangianBound
from tests import oracle
from tests.examples import context, make
from tests.search.drawn import drawn


def bound(grid, multipliers, n_budgets):
    kinds = lagrangian.agent_kinds(grid, multipliers, n_budgets)
    surpluses = sum(lagrangian.surpluses(grid, n_budgets, kind) for kind in kinds)
    return grid.bound(lagrangian.ceilings(grid, multipliers, n_budgets, surpluses))


@pytest.mark.slow
def test_it_holds_for_tuned_random_and_zero_multipliers_on_any_grid():
    ratios = []
    for seed in range(2000):
        instance, rng = drawn(seed)
        state, best = context(instance), oracle.optimum(instance)
        if best <= state.baseline * (1 + 1e-9):
            continue
        problem, n_budgets = state.above_baseline, int(rng.choice([8, 60]))
        best -= state.baseline
        # From grids that round everything to those that cut off most of the tail.
        grid = RoundedProblem.of(problem, best * 2.0 ** rng.uniform(-8, 1), 128)
        incumbent = Incumbent.of(state, grid.unit, grid.cells)
        cell = incumbent.threshold(np.ones(grid.cells), 0.3)
        budgets = row_budgets(problem)
        duals = rng.random(len(budgets)) * 9 / (budgets + 1)
        tried = (
            Tuner(state).by_subgradient(incumbent, 10, n_budgets / 2, cell),
            Multipliers.of(problem, rng.random(5) * 20, duals),
            Multipliers.of(problem, np.zeros(5), 0 * duals),
        )
        ratios.append([bound(grid, multipliers, n_budgets) / best for multipliers in tried])
        assert min(ratios[-1]) >= 1, seed
    assert len(ratios) > 1500
    assert np.min(ratios) < 1.001  # So a slip of a thousandth would show.


def test_the_kernel_against_the_recurrence():
    rng = np.random.default_rng(0)
    sizes, chances, costs = rng.integers(1, 90, 9), rng.random(9), np.sort(rng.integers(0, 9, 9))
    grid = RoundedProblem(
        1.0, 256, sizes[None].astype(np.int32), chances[None], np.zeros(1, int), 0, 0
    )
    table = np.zeros((30, 256))
    for size, chance, cost in zip(sizes, chances, costs, strict=True):
        taken = (1 - chance) * table + chance * np.hstack([np.ones((30, size)), table[:, :-size]])
        table[cost:] = np.maximum(table[cost:], taken[: 30 - cost])
    logs = np.log(np.vstack([table + 1e-30, np.ones(256)]))
    expected = (logs - RATES[:, None, None] * np.arange(31)[:, None] / 30).max(axis=1)
    (kind,) = lagrangian.agent_kinds(grid, Multipliers(costs[None].astype(np.int32), 0), 30)
    np.testing.assert_allclose(lagrangian.surpluses(grid, 30, kind), expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_multipliers_from_the_integer_program_hold(seed):
    pairs = list(itertools.combinations(range(7), 2))
    instance = make(
        2, 7, seed, conflicts=np.random.default_rng(seed).choice(pairs, 8, replace=False)
    )
    state, best = context(instance), oracle.optimum(instance)
    state.bound = np.inf
    LagrangianBound(state).refine_by_programs(0.01, lambda: 60)
    assert best <= state.bound < 2 * best


def test_solve_stops_at_the_gap_and_says_what_that_means():
    seen = []
    solution = jf.solve(
        make(8, 60),
        gap=0.3,
        time_limit=3600,
        progress=lambda *_, upper_bound: seen.append(upper_bound),
    )
    assert 0 < solution.gap == solution.upper_bound / solution.value - 1 <= 0.3
    assert seen == sorted(seen, reverse=True)
    assert solution.bound_trace[0].value > solution.bound_trace[-1].value == solution.upper_bound
    share = int(100 / (1 + solution.gap))
    assert f"at least {share}% of the best possible" in " ".join(str(solution).split())
    assert "too loose" in " ".join(str(jf.solve(make(20, 30), time_limit=0)).split())
