"""The searches with endowments, required pairs, groups and copies, against brute force."""

import numpy as np
import pytest

import jaxfair as jf
from jaxfair.model.any_of import AnyOfIndex
from jaxfair.model.welfare import Min
from jaxfair.search.local import moments
from jaxfair.search.local.any_of_curves import AnyOfCurveProfiles
from jaxfair.search.local.curves import CurveProfiles
from jaxfair.search.local.objectives import curve_objective
from jaxfair.search.local.space import SpaceBuilder
from jaxfair.search.local.subproblems import ObjectRing
from tests import oracle
from tests.examples import context, make
from tests.features import with_features
from tests.search.local.test_annealing import two_chains

SLOW = pytest.mark.slow


@pytest.mark.parametrize("seed", [0, 1, 2, 3, *(pytest.param(s, marks=SLOW) for s in range(4, 12))])
def test_proofs_find_the_best_allowed_plan(seed):
    instance = with_features(seed)
    for objective, measure in (("ex_post", oracle.ucp), ("ex_ante", oracle.uca)):
        solution = jf.solve(instance, "exact", objective=objective, time_limit=120)
        assert solution.optimal and oracle.is_feasible(instance, solution.allocation)
        assert solution.value == pytest.approx(measure(instance, solution.allocation))
        assert solution.value == pytest.approx(oracle.optimum(instance, measure=measure))


@pytest.mark.parametrize(("welfare", "objective"), [("sum", "ex_post"), ("min", "ex_ante")])
def test_auto_proves_any_of_where_nothing_has_a_timing_effect(welfare, objective):
    instance = jf.Instance([[9, 8, 7], [2, 1, 3]], [0.5, 0.75, 0.5], any_of=[[0, 1, 2]])
    solution = jf.solve(instance, welfare=welfare, objective=objective, max_steps=30)
    assert solution.optimal
    assert solution.value == pytest.approx(oracle.optimum(instance, welfare, oracle.uca))


@pytest.mark.parametrize("copies", [[0, 1, 1], [0, 1, 2]])
def test_an_object_without_copies_goes_to_no_one(copies):
    instance = jf.Instance([[9, 1, 2], [9, 2, 1]], [1, 1, 1], copies=copies)
    solution = jf.solve(instance, time_limit=120)
    assert solution.optimal and solution.value == pytest.approx(2)
    assert solution.allocation[0] == -1


def test_alike_objects_in_different_groups_are_not_interchangeable():
    instance = jf.Instance(np.ones((2, 4)), np.full(4, 0.5), any_of=[[0, 1], [2, 3]])
    solution = jf.solve(instance, start=[0, 0, 1, 1], time_limit=120)
    assert solution.optimal and solution.value == pytest.approx(0.625)


@pytest.mark.parametrize("method", ["local", "greedy"])
def test_heuristics_keep_the_constraints_and_a_true_bound(method):
    instance = with_features(8)
    solution, best = jf.solve(instance, method, max_steps=1), oracle.optimum(instance)
    assert oracle.is_feasible(instance, solution.allocation)
    assert solution.value == pytest.approx(oracle.ucp(instance, solution.allocation))
    assert 0.9 * best <= solution.value <= best * (1 + 1e-9) <= solution.upper_bound * (1 + 1e-8)


def test_a_start_may_hold_a_required_copy_in_any_place():
    instance = jf.Instance(
        [[5, 1], [5, 1]], [1, 1], copies=[2, 1], required=[(1, 0)], capacities=[1, 1]
    )
    assert jf.solve(instance, start=[0, 1, -1], time_limit=120).value == 5


BOTH_LAYOUTS = pytest.mark.parametrize("filler", [0, pytest.param(1030, marks=SLOW)])


@BOTH_LAYOUTS
def test_the_greedy_gives_away_members_that_add_next_to_nothing(filler):
    weights = np.pad(np.ones((1, 12)), ((0, 0), (0, filler)))
    instance = jf.Instance(weights, np.ones(12 + filler), any_of=[range(12)])
    assert (np.asarray(jf.sample_greedy(instance, key=0, runs=1))[0, :12] == 0).all()


@BOTH_LAYOUTS
def test_the_greedy_counts_endowments_and_sees_what_another_member_adds(filler):
    weights = np.pad([[10, 10, 6, 0], [1, 2, 1, 0]], ((0, 0), (0, filler)))
    probs = np.full(4 + filler, 0.9)
    # The first agent stays the poorer for two turns, and its second member would add only 0.9.
    instance = jf.Instance(weights, probs, any_of=[[0, 1]], endowments=[0, 12])
    for plan in np.asarray(jf.sample_greedy(instance, key=0, runs=4, phi=0)):
        assert sorted(plan[:2]) == [0, 1] and plan[2] == 0


@pytest.mark.parametrize(
    "kind",
    ["curves", pytest.param("capacities", marks=SLOW), "states", pytest.param("means", marks=SLOW)],
)
def test_a_chain_scores_any_of_groups_rightly(kind):
    plain, capacities = make(3, 8), [3] * 3 if kind == "capacities" else None
    instance = jf.Instance(
        plain.weights // 5, plain.probs, any_of=[[0, 3, 5, 7], [1, 2]], capacities=capacities
    )
    welfare = {"states": jf.PowerMean(-1), "means": "sum"}.get(kind, "min")
    state = context(instance, welfare)
    space, scale = SpaceBuilder(state).build(), instance.weights.max()
    if isinstance(space.profiles, AnyOfCurveProfiles):
        space, scale = with_long_curves(state, space, 100.0), 1
    result = two_chains(state, space, [0, 1, 2, -1, -1, -1, -1, -1], [0.3, 0.003])
    values = oracle.ucp(instance, result.best, welfare)
    np.testing.assert_allclose(scale * np.exp(result.best_score), values, rtol=1e-3)
    assert values.max() == pytest.approx(oracle.optimum(instance, welfare))


def test_undoing_an_ejection_chain_restores_the_held_groups():
    state = context(with_features(8))
    result = two_chains(state, SpaceBuilder(state).build(), state.allocation, [0.3, 0.003])
    values = [state.offer(best).lower for best in result.best]
    scale = state.problem.amounts.max()
    np.testing.assert_allclose(scale * np.exp(result.best_score), values, rtol=1e-3)


def with_long_curves(state, space, reach):
    profiles = CurveProfiles.build(state.problem, reach, None)
    objective = curve_objective(Min(), np.arange(profiles.cells + 1.0), state.problem.n_agents)
    profiles = AnyOfCurveProfiles(
        **vars(profiles), groups=AnyOfIndex.of(state.problem.any_of, state.problem.weights)
    )
    return space._replace(profiles=profiles, objective=objective)


@SLOW
@pytest.mark.parametrize("kind", ["cumulants", "subproblems"])
def test_large_bundles_with_any_of_groups(kind):
    plain = make(4, 240)
    weights = plain.weights if kind == "cumulants" else plain.weights // 25
    instance = jf.Instance(weights, plain.probs, any_of=np.arange(240).reshape(-1, 3))
    state = context(instance)
    space, scale = (
        SpaceBuilder(state).build(),
        moments.cell_edges(state.problem, state.allocation)[1],
    )
    if kind == "subproblems":
        ring = ObjectRing.draw(state.problem, 32, np.random.default_rng(0))
        space, scale = with_long_curves(state, space, 256.0)._replace(ring=ring), 1
    assert isinstance(space.profiles, moments.MomentProfiles) == (kind == "cumulants")
    result = two_chains(state, space, state.allocation, [1e-3, 1e-5])
    values = [jf.distributions(instance, best).worst_off.mean for best in result.best]
    np.testing.assert_allclose(scale * np.exp(result.best_score), values, rtol=1e-3)
    assert min(values) > 1.01 * state.value.lower


def test_many_shared_events_give_a_value_marked_as_sampled():
    instance = jf.Instance(np.ones((2, 40)), np.full(40, 0.5), copies=[2] * 40)
    solution = jf.solve(instance, "greedy", max_steps=1)
    assert solution.value_kind == "sampled" and not solution.optimal
    assert solution.value == pytest.approx(20, rel=0.01) and "sampled" in str(solution)
