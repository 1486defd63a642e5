import itertools

import jax
import numpy as np
import pytest
from hypothesis import given

import jaxfair as jf
from jaxfair.model.cliques import cliques
from jaxfair.model.lowering import lowering_of, matrix_on_places, problem_of
from jaxfair.search.packer import complete, keep_feasible
from jaxfair.summary.constraints import broken_constraints
from tests import oracle
from tests.examples import batch, instances

NAMES = {"agents": ["Ana", "Bo"], "objects": ["a", "b", "c"]}


def limited(*limits):
    return jf.Instance([[3, 2, 1], [1, 2, 4]], [1, 1, 1], limits=limits, **NAMES)


@given(instances(3, 6, features=True))
def test_every_reader_of_the_matrix_agrees_with_the_definitions(instance):
    problem = problem_of(instance).within_reach()
    for plan in batch(instance, 30):
        assert (not broken_constraints(instance, plan)) == oracle.is_feasible(instance, plan)
        full = complete(problem, keep_feasible(problem, plan))
        assert oracle.is_feasible(instance, full)
        for agent, item in np.argwhere((instance.weights * instance.probs > 0) & (full < 0)):
            assert not oracle.is_feasible(instance, np.where(np.arange(6) == item, agent, full))


@pytest.mark.parametrize(
    ("costs", "budget"),
    [([0.1, 0.2, 0.3], 0.6), ([1.1, 2.2, 0], 3.3), ([np.pi, np.e, 1e-9], np.pi + np.e + 1e-9)],
)
def test_costs_that_add_up_to_the_budget_fit(costs, budget):
    for less, count in ((0, 3), (1e-10, 2)):
        instance = limited(jf.Limit(dict(zip("abc", costs, strict=True)), budget - less))
        for method in ("auto", "exact", "local", "greedy"):
            found = jf.solve(instance, method, welfare="sum", max_steps=1).allocation
            assert (found >= 0).sum() == count


def test_each_broken_limit_is_named():
    instance = limited(
        jf.Limit(["a", "b", "c"], 2),
        jf.Limit({"a": 1.5, "b": 4}, 5, agent="Ana", name="hours"),
        jf.Limit(["a", "b"], 1, each=True),
        jf.Limit(["c"], 0, agent="Ana"),
    )
    assert broken_constraints(instance, np.array([0, 0, 1])) == [
        "Limit 1 allows 2, but the allocation uses 3, on 'a', 'b', 'c'.",
        "Limit 'hours' allows 5, but 'Ana' uses 5.5, on 'a', 'b'.",
        "Limit 3 allows 1, but 'Ana' uses 2, on 'a', 'b'.",
    ]


@pytest.mark.parametrize(
    ("build", "mentions"),
    [
        (lambda: jf.Limit({"a": -1}, 2), ["'a'", "-1"]),
        (lambda: jf.Limit(["a"], np.nan), ["budget", "nan"]),
        (lambda: jf.Limit(["a", "z"], 1), ["Limit 1", "'z'"]),
        (lambda: jf.Limit(["a"], 1, agent="Bob", name="time"), ["'time'", "'Bob'", "'Bo'"]),
        (lambda: jf.Limit(["a", "a"], 1), ["'a'", "repeated"]),
        (lambda: jf.Limit(["a", 0], 1), ["by name and by index"]),
        (lambda: jf.Limit([1.5, 4.0, 2.0], 5), ["1.5", "{object: cost}"]),
        (lambda: jf.Limit("abc", 1), ["'abc'", "list"]),
        (lambda: jf.Limit(["a"], 1, agent="Ana", each=True), ["each"]),
        (lambda: (["a"], 1), ["jaxfair.Limit"]),
    ],
)
def test_bad_limits_are_named(build, mentions):
    with pytest.raises(jf.InputError) as error:
        limited(build())
    assert all(text in str(error.value) for text in mentions)


@pytest.mark.parametrize("density", [0.1, 0.5, 0.95])
def test_cliques_hold_exactly_the_pairs(density):
    rng = np.random.default_rng(0)
    pairs = {pair for pair in itertools.combinations(range(40), 2) if rng.random() < density}
    groups = list(cliques(pairs))
    assert {pair for group in groups for pair in itertools.combinations(group, 2)} == pairs
    assert sum(map(len, groups)) <= 2 * len(pairs)
    slots = [(a, b) for a, b in itertools.combinations(range(100), 2) if a % 5 == b % 5]
    assert list(map(len, cliques(slots))) == [20] * 5


def test_a_required_pair_leaves_exactly_the_rest_of_the_budget():
    limit = jf.Limit({"x": 100.1, "z": 0.1}, 100.1 + 0.1)
    weights, probs = {"A": {"x": 5}, "B": {"z": 4}}, {"x": 0.9, "z": 0.9}
    solution = jf.solve(jf.Instance(weights, probs, limits=[limit], required=[("A", "x")]))
    assert solution.optimal and solution.value == pytest.approx(3.24)


def awkward(seed):
    """Two limits whose budgets are float sums of some of their costs, which differ much in size."""
    rng, limits = np.random.default_rng(seed), []
    for scope in rng.choice([{}, {"each": True}, {"agent": 0}, {"agent": 1}], 2):
        costs = rng.integers(1, 30, 5) / 10 + rng.choice([0, 100, 7000], 5)
        costs = costs * rng.uniform(1, 2, 5) if seed % 3 == 0 else costs
        budget = sum(costs[(rng.random(5) < 0.5) | (np.arange(5) == 0)].tolist())
        limits.append(jf.Limit(dict(enumerate(costs)), budget, **scope))
    return jf.Instance(
        rng.integers(1, 9, (2, 5)),
        rng.random(5),
        limits=limits,
        required=[(seed // 4 % 2, 0)],
        all_of=[None, [[0, 1]], [[1, 2]], [[2, 3, 4]]][seed % 4],
        copies=[None, {4: 2}, {2: 2, 3: 2}, {0: 2} if seed % 4 != 1 else None, None][seed % 5],
        capacities=[3, 4] if seed % 7 == 0 else None,
    )


def test_columns_fit_just_when_the_places_that_they_stand_for_do():
    for instance in map(awkward, range(120)):
        lowering, matrix = lowering_of(instance), problem_of(instance).constraints
        binding, leads = matrix.binding, lowering.all_of_groups.leads
        columns = np.random.default_rng(0).integers(-1, 2, (25, len(leads)))
        columns[:, ~leads] = -1
        plans = lowering.to_objects(columns)
        for held, plan, fits in zip(
            columns, plans, oracle.is_feasible(instance, plans), strict=True
        ):
            assert (matrix_on_places(instance).room_after(plan).min() >= 0) == fits
            assert (matrix.room_after(held).min() >= 0) == fits
            is_permitted = matrix.permitted[held, np.arange(len(held))][held >= 0].all()
            assert (is_permitted and not (binding and any(binding.breaches(held)))) == fits


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_proofs_with_awkward_costs_agree_with_brute_force(seed):
    solution = jf.solve(instance := awkward(seed), "exact", time_limit=120)
    assert solution.optimal and oracle.is_feasible(instance, solution.allocation)
    assert solution.value == pytest.approx(oracle.optimum(instance))


def test_the_traced_check_agrees_with_the_one_in_numpy():
    limits = [jf.Limit({"a": 0.1, "b": 0.2, "c": 0.3}, 0.5), jf.Limit(["a", "b"], 1, agent="Bo")]
    matrix = problem_of(limited(*limits)).constraint_matrix
    admits = jax.jit(lambda matrix, *move: matrix.admits(*move))
    for plan in map(np.array, itertools.product([-1, 0, 1], repeat=3)):
        for agent, item in itertools.product([0, 1], np.flatnonzero(plan < 0)):
            after = np.where(np.arange(3) == item, agent, plan)
            fits = matrix.room_after(after).min() >= 0
            assert admits(matrix.for_kernels(), agent, item, plan) == fits


def test_a_limit_on_each_agent_keeps_its_costs_once():
    n_agents, costs = 30, dict(enumerate(np.arange(1, 91) / 10))
    instance = jf.Instance(
        np.ones((n_agents, 90)),
        np.ones(90),
        capacities=2 + np.arange(n_agents),
        limits=[jf.Limit(costs, 20, each=True)],
        required=[(agent, agent) for agent in range(n_agents)],
    )
    problem = problem_of(instance)
    for matrix in (problem.constraints, problem.constraint_matrix):
        assert len(matrix.limit_costs) == 2 * 60
        assert matrix.budgets[n_agents:].tolist() == list(range(199, 169, -1))


def test_constraints_among_some_agents_are_theirs():
    limits = [jf.Limit([0, 1], 1, agent=0), jf.Limit([1, 2], 1, agent=2), jf.Limit([0, 2], 1)]
    instance = jf.Instance(np.ones((3, 3)), np.ones(3), capacities=[3, 1, 2], limits=limits)
    matrix = problem_of(instance).constraints.among([1, 2])
    for plan in map(np.array, itertools.product([-1, 0, 1], repeat=3)):
        assert any(matrix.breaches(plan)) != oracle.is_feasible(instance, plan + (plan >= 0))
