import numpy as np
import pytest

import jaxfair as jf
from jaxfair.model.instance import constraints_of
from jaxfair.model.lowering import loose_members, lowering_of, to_search
from jaxfair.search import feasibility
from jaxfair.search.clashes import small_clash
from jaxfair.search.exact.branch_and_bound import by_objects
from jaxfair.search.local.schedule import local
from jaxfair.search.local.space import SpaceBuilder
from tests import oracle
from tests.examples import context, make
from tests.features import rebuilt, with_minimums

NAMES = {"agents": ["Ana", "Bo"], "objects": ["a", "b", "c"]}


def named(*limits, **options):
    return jf.Instance([[3, 2, 0], [1, 2, 0]], [1, 1, 1], limits=limits, **NAMES, **options)


def possible(seeds, n=2):
    instances = (with_minimums(seed, n) for seed in seeds)
    return [instance for instance in instances if len(oracle.all_allocations(instance))]


def test_the_columns_of_a_search_reach_every_feasible_allocation():
    for instance in possible(range(1, 48, 2)):
        problem, columns = to_search(instance), loose_members(instance)
        every = oracle.all_allocations(instance)
        for plan in every[:: len(every) // 5 + 1]:
            owners = columns.of_objects(lowering_of(instance).with_required_first(plan))
            back = columns.to_objects(owners)
            assert oracle.is_feasible(instance, back)
            assert oracle.ucp(instance, back) == pytest.approx(oracle.ucp(instance, plan))
        for owners in np.random.default_rng(0).integers(-1, 2, (20, problem.n_objects)):
            if problem.are_feasible(owners[None])[0]:
                assert oracle.is_feasible(instance, columns.to_objects(owners))


def test_a_plan_is_found_just_when_one_exists_and_is_best_ex_ante():
    for instance in map(with_minimums, range(0, 60, 2)):
        if not len(oracle.all_allocations(instance)):
            with pytest.raises(jf.InputError, match="No plan exists"):
                jf.solve(instance)
            continue
        solution = jf.solve(instance, objective="ex_ante", time_limit=120)
        assert solution.optimal and oracle.is_feasible(instance, solution.allocation)
        assert solution.upper_bound == pytest.approx(oracle.optimum(instance, "min", oracle.uca))


@pytest.mark.slow
@pytest.mark.parametrize(("welfare", "objective"), [("min", "ex_post"), ("nash", "ex_ante")])
def test_proofs_agree_with_brute_force(welfare, objective):
    measure = oracle.ucp if objective == "ex_post" else oracle.uca
    for instance in possible(range(20)):
        solution = jf.solve(instance, "exact", welfare=welfare, objective=objective, time_limit=120)
        assert solution.optimal and oracle.is_feasible(instance, solution.allocation)
        assert solution.upper_bound == pytest.approx(oracle.optimum(instance, welfare, measure))


def test_the_tree_tells_twins_apart_by_their_minimums():
    for least in ({"agent": 0}, {"agent": 1}, {}):
        limits = [jf.Limit([1, 3, 5], least=2, **least), jf.Limit(range(6), 3 + bool(least))]
        instance = jf.Instance([[4, 4, 1, 1, 0, 0]] * 2, [0.5] * 6, limits=limits)
        list(by_objects(state := context(instance)))
        assert state.proven and state.bound == pytest.approx(oracle.optimum(instance))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_the_local_search_finds_the_optimum_where_every_limit_is_an_equation(seed):
    plain, hours = make(3, 9, seed), dict(enumerate([1, 2, 3, 1, 2, 3, 1, 2, 3]))
    limits = [jf.Limit(hours, 5, least=5, each=True), jf.Limit([0, 1], least=2)]
    instance = rebuilt(plain, weights=plain.weights * (np.arange(9) > 0), limits=limits)
    state = context(instance, steps=1)
    next(local(state, SpaceBuilder(state), jf.Local(chains=1)))
    assert state.value.lower == pytest.approx(oracle.optimum(instance))


def test_an_unwanted_object_is_allocated_only_when_it_is_needed():
    most = jf.Limit(["a", "b", "c"], 2, each=True)
    assert jf.solve(named(most, jf.Limit(["b", "c"], least=1))).allocation.tolist() == [0, 1, -1]
    assert jf.solve(named(most, jf.Limit(["c"], least=1))).allocation.min() >= 0


def test_a_minimum_can_split_an_all_of_group():
    limits = jf.Limit(["a"], least=1, agent="Ana"), jf.Limit(["b"], least=1, agent="Bo")
    for start in (None, [0, 1, -1]):
        solution = jf.solve(named(*limits, all_of=[["a", "b"]]), start=start)
        assert solution.allocation[:2].tolist() == [0, 1]


def test_minimums_hold_beside_a_shortage_and_among_many_agents():
    limits = [jf.Limit([0, 1], least=1, agent=5)]
    solution = jf.solve(make(6, 2, limits=limits))
    assert 5 in solution.allocation and "This plan leaves out" in solution.notes[0]
    instance = make(6, 2, limits=limits, endowments=[1, 2, 300, 400, 500, 600])
    solution = jf.solve(instance, objective="ex_ante")
    assert solution.upper_bound == pytest.approx(oracle.optimum(instance, "min", oracle.uca))


def test_seats_that_cannot_run_out_still_keep_a_minimum(monkeypatch):
    monkeypatch.setattr("jaxfair.solving.solve.has_many_seats", lambda _: True)
    solution = jf.solve(named(jf.Limit(["c"], least=2), copies=[2, 2, 2]))
    assert solution.bundles == {"Ana": ["a", "b", "c"], "Bo": ["a", "b", "c"]}


HOURS = jf.Limit({"a": 2, "b": 3, "c": 1}, least=3, each=True, name="hours")
HARMLESS = jf.Limit(["a"], least=1), jf.Limit(["a", "b", "c"], 3)


@pytest.mark.parametrize(
    ("options", "clash"),
    [
        ({"capacities": [1, 1]}, "each of 'Ana', 'Bo' has a capacity of 1"),
        ({"conflicts": [("a", "c")]}, "the conflict of 'a', 'c' holds"),
        ({"copies": [1, 1, 0]}, "'c' has no copies"),
        ({"forbidden": [("Ana", "b"), ("Bo", "c")]}, None),
        (
            {"forbidden": [("Ana", "b"), ("Ana", "c")]},
            "3 for 'Ana'; each of 'b', 'c' is forbidden for 'Ana'",
        ),
        (
            {"required": [("Ana", "b"), ("Ana", "c")]},
            "3 for 'Bo'; each of 'b', 'c' is required for 'Ana'",
        ),
    ],
)
def test_a_clash_is_named_in_the_users_words(options, clash):
    instance = named(*HARMLESS, HOURS, **options)
    if clash is None:
        assert jf.solve(instance).allocation.tolist() == [0, 1, 0]
        return
    with pytest.raises(jf.InputError, match="No plan exists") as error:
        jf.solve(instance)
    assert "limit 'hours' needs at least 3" in str(error.value) and clash in str(error.value)
    assert "limit 1" not in str(error.value) and "limit 2" not in str(error.value)


def test_no_part_of_a_clash_can_be_spared():
    for instance in map(with_minimums, range(0, 80, 2)):
        if len(oracle.all_allocations(instance)):
            continue
        matrices = constraints_of(instance).matrix, constraints_of(instance).minimums
        every = oracle.all_allocations(
            jf.Instance(instance.weights, instance.probs, capacities=[6, 6])
        )
        broken = np.hstack(
            [
                np.array([matrix.sense * matrix.room_after(plan)[rows] < 0 for plan in every])
                for matrix, rows in zip(matrices, small_clash(*matrices, lambda: 60.0), strict=True)
                if len(rows)
            ]
        )
        assert broken.any(axis=1).all() and broken[broken.sum(axis=1) == 1].any(axis=0).all()


def test_none_found_in_time_is_not_none_exists():
    """It is hard to tell whether large numbers can be shared out in equal parts."""
    hours = np.random.default_rng(0).integers(10**5, 10**6, 40)
    hours[0] -= hours.sum() % 4
    limit = jf.Limit(dict(enumerate(hours)), least=hours.sum() // 4, each=True)
    with pytest.raises(jf.InputError, match="found in time, though one may exist"):
        jf.solve(make(4, 40, limits=[limit]), time_limit=0)


def test_a_plan_that_fits_only_to_the_solvers_tolerance_is_not_returned(monkeypatch):
    monkeypatch.setattr(feasibility, "_greedy", lambda *_: None)
    costs = {"a": np.pi, "b": np.e, "c": 1.0}
    limits = jf.Limit(costs, least=(np.pi + np.e) * (1 + 4e-13)), jf.Limit(costs.keys(), 2)
    with pytest.raises(jf.InputError, match="No plan exists"):
        jf.solve(named(*limits))


def test_what_cannot_keep_minimums_names_what_can():
    instance = named(HOURS)
    for method in ("greedy", "branch_and_bound"):
        with pytest.raises(jf.UnsupportedError, match=r"minimums.*'exact'"):
            jf.solve(instance, method)
    with pytest.raises(jf.UnsupportedError, match=r"minimums.*'auto'"):
        jf.sample_greedy(instance, key=0, runs=1)
    with pytest.raises(jf.InputError, match="start breaks a constraint: Limit 'hours' needs"):
        jf.solve(instance, start=[0, 0, 1])
