import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfair as jf
from jaxfair.model.lowering import problem_of
from jaxfair.model.welfare import Min
from jaxfair.search.local import moments
from jaxfair.search.local.bundles import Bundles
from jaxfair.search.local.chain import Chain, anneal
from jaxfair.search.local.curves import CurveProfiles
from jaxfair.search.local.objectives import curve_objective
from jaxfair.search.local.proposals import Trade
from jaxfair.search.local.space import SpaceBuilder
from jaxfair.search.local.states import StateProfiles
from jaxfair.search.local.subproblems import ObjectRing
from tests import oracle
from tests.examples import LIMITED, context, even, make


def two_chains(state, space, start, temperatures):
    seeds, steps = np.uint32([[1, 2], [3, 4]]), np.int32([20_000] * 2)
    chains = Chain(np.int32([start] * 2), seeds, np.float32([temperatures] * 2), steps)
    return state.where.run_lanes(anneal, space, chains)


@pytest.mark.parametrize("welfare", ["min", "nash", jf.OWA([0.2, 0.5, 0.3]), jf.PowerMean(-1)])
def test_incremental_scores_add_up_to_the_true_value(welfare):
    instance = make(3, 8, **LIMITED)
    state = context(instance, welfare)
    space, scale = SpaceBuilder(state).build(), instance.weights.max()
    if isinstance(space.profiles, CurveProfiles):  # Long enough to cut no tail.
        profiles, scale = CurveProfiles.build(state.problem, 300.0, None), 1
        objective = curve_objective(state.problem.welfare, np.arange(profiles.cells + 1.0), 3)
        space = space._replace(profiles=profiles, objective=objective)
    result = two_chains(state, space, [0, 1, 2, -1, -1, -1, -1, -1], [0.3, 0.003])
    values = oracle.ucp(instance, result.best, welfare)
    assert oracle.is_feasible(instance, [*result.last, *result.best]).all()
    np.testing.assert_allclose(scale * np.exp(result.best_score), values, rtol=1e-3)
    assert values.max() == pytest.approx(oracle.optimum(instance, welfare))


@pytest.mark.parametrize("family", ["uniform", "cloudy"])
def test_curves_from_cumulants_follow_the_exact_ones(family):
    instance = jf.random_instance(0, 3, 150, family=family)
    allocation = even(instance, 1)[0]
    edges = moments.cell_edges(problem_of(instance), allocation)
    profiles = jax.device_put(moments.MomentProfiles.build(problem_of(instance), edges))
    drawn = profiles.start(Bundles.of(jnp.int32(allocation), 3)).bank
    middles = (edges[1:] + edges[:-1]) / 2
    masses = oracle.masses_of_integers(instance.weights, instance.probs, allocation)
    for curve, exact in zip(drawn, masses, strict=False):
        tail = np.interp(middles, np.arange(len(exact)) + 0.5, 1 - np.cumsum(exact))
        np.testing.assert_allclose(curve, tail, atol=1e-3)


@pytest.mark.parametrize("options", [{}, {"capacities": [45] * 4, "conflicts": [(0, 1), (2, 3)]}])
def test_scores_of_large_bundles_add_up_to_the_true_value(options):
    instance = make(4, 200, **options)
    state = context(instance)
    space = SpaceBuilder(state).build()
    assert isinstance(space.profiles, moments.MomentProfiles)
    result = two_chains(state, space, state.allocation, [1e-3, 1e-5])
    values = [
        oracle.ucp_of_integers(instance.weights, instance.probs, best) for best in result.best
    ]
    scale = moments.cell_edges(state.problem, state.allocation)[1]
    np.testing.assert_allclose(scale * np.exp(result.best_score), values, rtol=3e-4)
    assert oracle.is_feasible(instance, result.best).all()
    assert min(values) > 1.003 * state.value.lower


PAIRS = np.random.default_rng(0).permutation(160).reshape(-1, 2).tolist()
TIGHT = {
    "capacities": [30, 40, 40, 50],
    "forbidden": [(item % 4, item) for item in range(160)],
    "conflicts": PAIRS[:20],
    "bundle_conflicts": [(item, (item + gap) % 160) for item in range(160) for gap in (7, 31)],
}


@pytest.mark.parametrize("options", [{}, TIGHT])
def test_fixed_objects_count_in_scores_and_constraints(options):
    rng = np.random.default_rng(1)
    weights = rng.integers(1, 4, (4, 160)) * np.where(np.arange(160) % 20, 1, 30)
    instance = jf.Instance(weights, rng.random(160), **options)
    state = context(instance)
    profiles = CurveProfiles.build(
        state.problem, 600.0, None
    )  # Exact, and long enough to cut no tail.
    objective = curve_objective(Min(), np.arange(profiles.cells + 1.0), 4)
    ring = ObjectRing.draw(state.problem, 32, rng)
    space = SpaceBuilder(state).build()._replace(profiles=profiles, objective=objective, ring=ring)
    result = two_chains(state, space, state.allocation, [1e-2, 1e-4])
    values = [oracle.ucp_of_integers(weights, instance.probs, best) for best in result.best]
    np.testing.assert_allclose(np.exp(result.best_score), values, rtol=1e-4)
    assert oracle.is_feasible(instance, [*result.last, *result.best]).all()
    assert ((result.last != state.allocation).sum(axis=1) > 20).all()
    assert min(values) > (0.999 if options else 1.01) * state.value.lower


def test_cumulants_are_not_used_where_they_mislead():
    plain = make(4, 200)
    giant = plain.weights * np.where(np.arange(200), 1, 100)
    for instance, welfare in (
        (make(4, 20), "min"),
        (jf.Instance(giant, plain.probs), "min"),
        (jf.Instance(plain.weights, np.full(200, 0.999)), "min"),
        (jf.Instance(plain.weights * [[1], [1], [1], [50]], plain.probs), "nash"),
        (plain, jf.OWA([0, 0, 0, 1])),
    ):
        assert isinstance(SpaceBuilder(context(instance, welfare)).build().profiles, CurveProfiles)


def test_an_object_leaves_no_trace_in_the_states():
    rng = np.random.default_rng(0)
    quality = rng.random((64, 3))
    instance = jf.Instance.from_scenarios([[0.1, 1e3, 0.7]] * 2, quality)
    profiles = jax.device_put(
        StateProfiles.build(problem_of(instance, jf.PowerMean(-1)), rng, False)[0]
    )
    bundles = Bundles.of(jnp.int32([0, 0, 0]), 2)
    state = profiles.start(bundles)
    np.testing.assert_allclose(1e3 * state.bank[0], quality @ instance.weights[0], rtol=1e-5)
    for item in range(3):
        state = profiles.commit(state, bundles, Trade(*jnp.int32([0, item, 3])), jnp.int32(1))
    assert not state.bank.any()


def test_scenarios_keep_small_weights_beside_a_huge_one():
    weights = make(2, 7, seed=3).weights.copy()
    weights[:, 0] = 1e12
    quality = np.random.default_rng(0).random((20, 7))
    instance = jf.Instance.from_scenarios(weights, quality)
    welfare = jf.PowerMean(-9)
    found = jf.solve(instance, "local", welfare=welfare, max_steps=3)
    assert found.value == pytest.approx(oracle.optimum(instance, welfare))
