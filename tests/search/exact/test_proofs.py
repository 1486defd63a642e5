import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxfair as jf
from jaxfair.search.context import Context
from jaxfair.search.exact.bundle_bound import BundleBound
from tests import oracle
from tests.examples import WELFARES_OF_THREE, context, instances, make

BASE = make(3, 7, seed=3)
NEAR_TIES = 1 + 3e-6 * np.random.default_rng(1).integers(0, 4, (3, 7))
AWKWARD = {
    "tiny": jf.Instance(BASE.weights * 1e-9, BASE.probs),
    "huge": jf.Instance(BASE.weights * 1e12, BASE.probs),
    "mixed sizes": jf.Instance(BASE.weights * 10.0 ** np.arange(-9, 12, 3), BASE.probs),
    "one rich agent": jf.Instance(BASE.weights * [[1e12], [1], [1e-9]], BASE.probs),
    "near ties": jf.Instance(NEAR_TIES, np.full(7, 0.5)),
    "ucp of 1e-50": jf.Instance(BASE.weights, BASE.probs * 1e-17),
    "sure and hopeless": jf.Instance(BASE.weights, [0, 1, 1, 0.5, 0, 1, 0.2]),
    "all alike": jf.Instance(np.ones((3, 7)), np.full(7, 0.3)),
    "all zero": jf.Instance(np.zeros((3, 7)), BASE.probs),
    "repeated values": jf.Instance([[15, 9, 20, 20]] * 2, [1] * 4),
    "one agent": make(1, 5),
    "one object": make(1, 1),
    "more agents than objects": make(4, 3),
}


def assert_proven(solution, best):
    assert solution.optimal
    assert solution.value == pytest.approx(best, rel=1e-6, abs=0)
    assert best * (1 - 1e-12) <= solution.upper_bound <= best * (1 + 2e-6)
    assert oracle.is_feasible(solution.instance, solution.allocation)


def assert_all_methods_prove(instance):
    for method in ("exact", "branch_and_bound"):
        assert_proven(jf.solve(instance, method, time_limit=120), oracle.optimum(instance))
    assert_proven(
        jf.solve(instance, "exact", memory_limit=0, time_limit=120), oracle.optimum(instance)
    )
    assert_proven(
        jf.solve(instance, objective="ex_ante", time_limit=120),
        oracle.optimum(instance, measure=oracle.uca),
    )


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_instances(name):
    assert_all_methods_prove(AWKWARD[name])


@given(instances(3, 7))
def test_against_brute_force(instance):
    assert_all_methods_prove(instance)


@settings(max_examples=40)
@given(
    instances(3, 6, features=True), st.sampled_from(["min"] * 5 + WELFARES_OF_THREE), st.booleans()
)
@pytest.mark.slow
def test_auto_proves_every_combination(instance, welfare, ex_ante):
    objective, measure = ("ex_ante", oracle.uca) if ex_ante else ("ex_post", oracle.ucp)
    solution = jf.solve(instance, objective=objective, welfare=welfare, time_limit=120)
    assert_proven(solution, oracle.optimum(instance, welfare, measure))


def test_the_value_does_not_depend_on_the_order():
    instance, rng = make(4, 11, real=True), np.random.default_rng(0)
    agents, objects = rng.permutation(4), rng.permutation(11)
    shuffled = jf.Instance(instance.weights[agents][:, objects], instance.probs[objects])
    assert_proven(
        jf.solve(shuffled, "exact", time_limit=120),
        jf.solve(instance, "branch_and_bound", time_limit=120).value,
    )


def test_a_few_steps_are_enough_for_a_small_proof():
    assert jf.solve(make(4, 11, real=True), max_steps=3).optimal


def test_twins_are_searched_once():
    instance = jf.Instance(np.tile([5] * 5 + [3] * 6, (4, 1)), np.full(11, 0.5))
    solution = jf.solve(instance, "exact", time_limit=120)
    assert solution.optimal
    assert solution.stats["nodes"] < 500  # Of 4 million allocations.


def plain_branch_and_bound(instance, dynamic):
    """The paper's search, one leaf at a time."""
    gains, counts, best = instance.weights * instance.probs, {"nodes": 0, "leaves": 0}, [0.0]

    def visit(owners, wealth):
        free = np.flatnonzero(owners < 0)
        item = free[gains[wealth.argmin(), free].argmax()] if dynamic else free[0]
        for agent in np.argsort(wealth, kind="stable") if dynamic else range(len(wealth)):
            counts["nodes"] += 1
            child, richer = owners.copy(), wealth.copy()
            child[item] = agent
            richer[agent] += gains[agent, item]
            if (richer + gains[:, child < 0].sum(axis=1)).min() <= best[0] * (1 + 1e-9):
                continue
            if len(free) > 1:
                visit(child, richer)
            else:
                counts["leaves"] += 1
                best[0] = max(best[0], oracle.ucp(instance, child))

    visit(np.full(instance.n_objects, -1), np.zeros(instance.n_agents))
    return counts


@pytest.mark.parametrize("configuration", "abcd")
def test_batching_keeps_the_papers_counts(configuration):
    stats = jf.solve(
        BASE, jf.BranchAndBound(configuration=configuration, mixed_size=5), time_limit=120
    ).stats
    assert {name: stats[name] for name in ("nodes", "leaves")} == plain_branch_and_bound(
        BASE, configuration != "a"
    )
    assert (stats["exact_evaluations"] < stats["leaves"]) == (configuration == "d")
    assert 0 < stats["exact_seconds"] < stats["search_seconds"]


@settings(max_examples=12)
@given(instances(3, 8))
def test_the_bound_of_every_inner_node_covers_its_best_completion(instance):
    state = context(instance)
    if state.value.lower == 0:
        assert oracle.optimum(instance) == 0
        return
    tables = BundleBound(state)
    list(tables.build())
    allocations = oracle.all_allocations(instance)
    values = oracle.values(instance, allocations)
    allocations, values = (
        array[values > state.value.lower * (1 + 1e-8)] for array in (allocations, values)
    )
    masks = [
        (allocations[:, tables.objects] == agent) @ 2 ** np.arange(len(tables.objects))
        for agent in tables.agents
    ]
    fixed, remaining = 0.0, sum(masks)
    for depth, rest in enumerate(tables.rest):
        fixed, remaining = (
            fixed + np.asarray(tables.own[depth], float)[masks[depth]],
            remaining - masks[depth],
        )
        bounds = tables.unit * np.exp(fixed + np.asarray(rest)[remaining]).sum(axis=1)
        assert (bounds * (1 + 1e-4) >= values).all()


def test_a_proof_cut_short_leaves_a_bound_that_holds(monkeypatch):
    instance = make(4, 11, real=True)
    best = jf.solve(instance, "exact", time_limit=120).value
    monkeypatch.setattr(Context, "in_steps", lambda _, work: (None for _ in work))  # A step each.
    for method, steps in itertools.product(("exact", "branch_and_bound"), (1, 6, 9)):
        solution = jf.solve(instance, method, max_steps=steps)
        assert solution.value <= best * (1 + 1e-9) <= solution.upper_bound * (1 + 1e-8)
        assert not solution.optimal or solution.value == pytest.approx(best)


@pytest.mark.parametrize(
    ("instance", "options", "feature"),
    [
        (BASE, {"welfare": "nash"}, "welfare"),
        (make(3, 7, capacities=[2, 2, 2]), {}, "capacities"),
        (jf.Instance.from_scenarios([[1]], [[1]]), {}, "scenarios"),
        (make(3, 40), {}, "28 objects"),
    ],
)
def test_the_papers_method_refuses_by_name(instance, options, feature):
    with pytest.raises(ValueError, match=f"branch_and_bound.*{feature}"):
        jf.solve(instance, "branch_and_bound", **options)
