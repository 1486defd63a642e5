"""Each bound, proof and kind of profile on endowed instances, against brute force."""

import tracemalloc

import numpy as np
import pytest

import jaxfair as jf
from jaxfair.model.lowering import to_search
from jaxfair.runtime.devices import placement
from jaxfair.search.bounds import linear
from jaxfair.search.bounds.refinement import LagrangianBound
from jaxfair.search.bounds.scenario_cuts import add_scenario_bound
from jaxfair.search.context import Budget, Context
from jaxfair.search.exact import riskless
from jaxfair.search.exact.branch_and_bound import by_objects
from jaxfair.search.exact.bundle_search import by_bundles
from jaxfair.search.holder.rounds import HolderBound
from jaxfair.search.local import moments
from jaxfair.search.local.curves import CurveProfiles
from jaxfair.search.local.objectives import curve_objective
from jaxfair.search.local.space import SpaceBuilder
from jaxfair.search.local.subproblems import ObjectRing
from tests import oracle
from tests.examples import context, make
from tests.search.exact.test_proofs import assert_proven
from tests.search.local.test_annealing import two_chains

BASE = make(3, 7, seed=3)
CASES = {
    "plain": (BASE.weights, [0, 30, 70]),
    "off the grid": (BASE.weights // 20, [0.3, np.pi / 2, 0.9]),
    "large": (BASE.weights, [50_040, 50_000, 50_010]),
    "gains within the tolerance": (BASE.weights, [1e11] * 3),
    "one rich agent": (BASE.weights, [1e12, 0, 5]),
    "twins but for endowments": (BASE.weights[[0, 0, 0]], [60, 0, 20]),
}
EACH_CASE = pytest.mark.parametrize("case", CASES)


def endowed(case):
    weights, endowments = CASES[case]
    return jf.Instance(weights, BASE.probs, endowments=endowments)


def poor_start(problem):
    """With two objects for each agent, and no bound."""
    state = Context(problem, placement(), np.random.default_rng(0), Budget(None, 10**6), 4e9)
    state.offer(np.array([0, 1, 2, 0, 1, 2, -1]))
    return state


def by_holder(state):
    return HolderBound(state).run(np.inf)


def assert_ends_at(state, best):
    assert state.value.lower == pytest.approx(best, rel=1e-8)
    assert best * (1 - 1e-12) <= state.bound <= best * (1 + 1e-6)


@EACH_CASE
@pytest.mark.parametrize("proof", [by_bundles, by_objects, by_holder])
def test_proofs_from_a_poor_start(case, proof):
    state = poor_start(to_search(instance := endowed(case)))
    list(proof(state))
    assert_ends_at(state, oracle.optimum(instance))


@EACH_CASE
@pytest.mark.parametrize("welfare", ["min", "sum"])
def test_the_integer_program(case, welfare):
    state = poor_start(to_search(instance := endowed(case), welfare).without_risk())
    list(riskless.integer_program(state))
    assert_ends_at(state, oracle.optimum(instance, welfare, oracle.uca))


@EACH_CASE
@pytest.mark.parametrize("welfare", ["min", "nash"])
def test_the_linear_bounds_hold(case, welfare):
    weights, endowments = CASES[case]
    quality = np.random.default_rng(0).integers(0, 3, (6, 7)) / 2
    scenarios = jf.Instance.from_scenarios(weights, quality, endowments=endowments)
    for instance in (endowed(case), scenarios):
        state = context(instance, welfare)
        linear.add_linear_bound(state, lambda: 60)
        add_scenario_bound(state, lambda: 60)
        assert oracle.optimum(instance, welfare) <= state.bound


@EACH_CASE
def test_the_lagrangian_bound_is_close_above_the_baseline(case):
    state = poor_start(to_search(instance := endowed(case)))
    list(LagrangianBound(state).refine(0.01))
    assert 1 <= (state.bound - state.baseline) / (oracle.optimum(instance) - state.baseline) < 2


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["curves", "subproblems", "moments", "states"])
def test_a_chain_scores_endowments_rightly(kind):
    plain = make(3, 150 if kind == "moments" else 8)
    instance = jf.Instance(plain.weights, plain.probs, endowments=[10, 50, 120])
    state = context(instance, welfare := jf.PowerMean(-1) if kind == "states" else "min")
    problem, space, scale = state.above_baseline, SpaceBuilder(state).build(), 120
    if kind == "moments":
        assert isinstance(space.profiles, moments.MomentProfiles)
        scale = moments.cell_edges(problem, state.allocation)[1]
    elif kind != "states":  # On the exact grid, and long enough to cut no tail.
        profiles, scale = CurveProfiles.build(problem, 300.0, None), 1
        objective = curve_objective(problem.welfare, np.arange(profiles.cells + 1.0), 3)
        ring = ObjectRing.draw(problem, 4, state.rng) if kind == "subproblems" else None
        space = space._replace(profiles=profiles, objective=objective, ring=ring)
    result = two_chains(state, space, state.allocation, [1e-2, 1e-4])
    values = np.asarray(jf.ucp(instance, result.best, welfare=welfare)) - state.baseline
    np.testing.assert_allclose(scale * np.exp(result.best_score), values, rtol=1e-3)


@pytest.mark.parametrize("welfare", ["min", "nash", jf.PowerMean(2)])
def test_objects_of_no_worth_leave_the_endowments(welfare):
    for weights, probs in ((0 * BASE.weights, BASE.probs), (BASE.weights, 0 * BASE.probs)):
        instance = jf.Instance(weights, probs, endowments=[3, 1, 2])
        solution = jf.solve(instance, welfare=welfare, time_limit=0)
        assert_proven(solution, oracle.combine(instance.endowments, welfare))
        assert not solution.notes


def test_an_endowed_agent_is_served_already():
    weights = [[0, 0], [5, 4], [0, 0], [5, 4]]
    solution = jf.solve(jf.Instance(weights, [1, 1], endowments=[2, 0, 0, 1]), max_steps=2)
    assert solution.optimal and solution.value == 0
    assert solution.notes[0].endswith("leaves out 'agent2'.") and "agent0" not in solution.notes[0]
    assert sorted(solution.allocation) == [1, 3]


@pytest.mark.slow
def test_many_agents_are_proven_in_little_memory():
    rng = np.random.default_rng(0)
    weights, probs = rng.integers(1, 100, (3000, 4)), rng.random(4)
    endowments = 1 + 5 * rng.permutation(3000)
    few = endowments < 30
    best = oracle.optimum(jf.Instance(weights[few], probs, endowments=endowments[few]))
    instance = jf.Instance(weights, probs, endowments=endowments)
    tracemalloc.start()
    solution = jf.solve(instance, max_steps=50)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert solution.optimal and solution.value == pytest.approx(best)
    assert peak < 8 * 3000**2
