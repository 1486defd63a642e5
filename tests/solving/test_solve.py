import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxfair as jf
from jaxfair.search.local.relaxation import relax
from tests import oracle
from tests.examples import LIMITED, context, even, instances, make


@settings(max_examples=10)
@pytest.mark.slow
@given(instances(3, 6, features=True), st.sampled_from(["greedy", "local"]))
def test_heuristics_keep_constraints_and_tell_the_truth(instance, method):
    solution, best = jf.solve(instance, method, max_steps=2), oracle.optimum(instance)
    assert oracle.is_feasible(instance, solution.allocation)
    assert solution.value == pytest.approx(oracle.ucp(instance, solution.allocation), rel=1e-10)
    assert solution.upper_bound >= best * (1 - 1e-12)
    assert (solution.value > 0) == (best > 0)


@pytest.mark.slow
def test_a_seed_and_max_steps_fix_the_result_and_a_start_is_never_lost():
    instance = make(8, 60)
    first, second = (jf.solve(instance, max_steps=3, seed=5) for _ in range(2))
    assert first.allocation.tolist() == second.allocation.tolist()
    assert [point.value for point in first.trace] == sorted(point.value for point in second.trace)
    assert first.trace[0].value < first.trace[-1].value == first.value
    assert jf.solve(instance, "local", start=first.bundles, max_steps=1).value >= first.value


def test_improves_below_the_range_of_float32():
    instance = jf.Instance(make(40, 44).weights, np.random.default_rng(0).uniform(0.04, 0.06, 44))
    solution = jf.solve(instance, max_steps=3)
    assert 0 < 1.01 * solution.trace[0].value < solution.value < 1e-40
    assert solution.value == pytest.approx(
        oracle.ucp_of_integers(instance.weights, instance.probs, solution.allocation),
        rel=1e-9,
        abs=0,
    )


@pytest.mark.parametrize("welfare", ["min", "nash"])
def test_the_relaxation_beats_the_first_allocation(welfare):
    state = context(jf.random_instance(0, 10, 300, family="common"), welfare)
    first = state.value.lower
    list(relax(state, 1.0))
    assert state.value.lower > 1.01 * first


def test_no_time_at_all_still_gives_a_sound_allocation():
    instance = jf.Instance(
        [[9, 1, 0], [5, 0, 0], [0, 7, 1]], [0.5] * 3
    )  # A greedy serves only two.
    assert jf.solve(instance, "greedy", time_limit=0).allocation.tolist() == [1, 0, 2]


def test_conflicts_and_scenarios_do_not_hide_a_positive_value():
    weights = [[9, 0, 1, 0], [0, 9, 0, 1]]
    for instance in (
        jf.Instance(weights, [0.5] * 4, conflicts=[(0, 1), (0, 3), (1, 2)]),
        jf.Instance.from_scenarios(
            weights, [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 1]], capacities=[1, 1]
        ),
    ):
        assert jf.solve(instance, time_limit=0).allocation.tolist() == [-1, -1, 0, 1]


def test_an_optimum_of_zero_is_explained_and_serves_the_most():
    weights = {"Ana": {"x": 1}, "Bo": {"x": 2}, "Cy": {"y": 1, "z": 1}, "Idle": {}}
    solution = jf.solve(jf.Instance(weights, dict.fromkeys("xyz", 0.5)), time_limit=60)
    assert (solution.value, solution.upper_bound, solution.optimal) == (0, 0, True)
    assert solution.bundles == {"Ana": [], "Bo": ["x"], "Cy": ["y", "z"], "Idle": []}
    assert all(text in solution.notes[0] for text in ("'Idle'", "'Ana', 'Bo'", "1 object, 'x'"))


def test_constraints_hold_when_every_weight_is_zero():
    instance = jf.Instance(np.zeros((3, 8)), np.ones(8), **LIMITED)
    for method in ("auto", "greedy", "local", "exact"):
        assert oracle.is_feasible(instance, jf.solve(instance, method).allocation)


@pytest.mark.parametrize("method", ["auto", "greedy"])
def test_carries_on_with_a_bracket(method):
    instance = make(2, 100, real=True)
    solution = jf.solve(instance, method, max_steps=1)
    lower, upper = jf.ucp_bounds(instance, solution.allocation, 1e-4)
    assert (solution.value_kind, solution.optimal) == ("bracket", False)
    assert solution.value <= upper
    assert lower <= solution.value_range[1]
    assert solution.value > jf.ucp_bounds(instance, even(instance, 1)[0]).upper
    assert "bracket" in str(solution)


def test_ctrl_c_returns_the_best_so_far():
    def interrupt(share, value):
        raise KeyboardInterrupt

    instance = make(8, 60)
    solution = jf.solve(instance, time_limit=3600, progress=interrupt)
    assert 0 < solution.value <= solution.upper_bound < np.inf
    assert "interrupted" in solution.notes[0]


def test_a_holdout_is_kept_from_the_search():
    weights = [[5, 1], [1, 5]]
    instance = jf.Instance.from_scenarios(weights, [[1, 1]] * 3 + [[0.2, 1]])
    solution = jf.solve(instance, holdout=0.25, time_limit=60)
    assert (solution.value, solution.holdout_value) == pytest.approx((5, 1))


FEATURES = {
    "all_of": [[0, 1]],
    "any_of": [[0, 1]],
    "required": [(1, 0)],
    "endowments": [0, 3],
    "entitlements": [1, 3],
    "capacities": [1, 1],
}


@pytest.mark.parametrize("copies", [None, [1, 1, 2]])
@pytest.mark.parametrize("name", FEATURES)
def test_a_holdout_values_the_plan_on_its_own_terms(name, copies):
    plain, other = (
        jf.Instance([[5, 4, 1], [2, 1, 9]], [0.5, 0.6, 0.7], copies=copies, **options)
        for options in ({}, {name: FEATURES[name]})
    )
    for instance, holdout in ((plain, other), (other, plain)):
        solution = jf.solve(instance, holdout=holdout, time_limit=0)
        assert solution.holdout_value == pytest.approx(oracle.ucp(holdout, solution.allocation))


@pytest.mark.parametrize(
    ("ours", "theirs"), [(None, [2, 1]), ([2, 1], None), ([2, 1], [1, 2]), (None, [1, 0])]
)
def test_a_holdout_with_other_copies_is_refused_before_the_search(ours, theirs):
    with pytest.raises(jf.InputError, match="other copies"):
        jf.solve(
            make(2, 2, copies=ours),
            holdout=make(2, 2, copies=theirs),
            progress=lambda *_: pytest.fail("The search began."),
        )


@pytest.mark.parametrize(
    "options",
    [
        {"method": "best"},
        {"objective": "x"},
        {"time_limit": -1},
        {"time_limit": np.nan},
        {"max_steps": 0},
        {"seed": 0.5},
        {"devices": ["cpu"]},
    ],
)
def test_bad_arguments_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        jf.solve(make(2, 3), **options)


@pytest.mark.slow
def test_a_step_among_many_conflicts_returns_in_silence(capfd):
    pairs = np.random.default_rng(0).permutation(np.transpose(np.triu_indices(200, 1)))[:2000]
    solution = jf.solve(make(40, 200, conflicts=pairs), max_steps=1)
    assert not (solution.allocation[pairs] >= 0).all(axis=1).any()
    assert solution.value <= solution.upper_bound < np.inf
    assert capfd.readouterr().out == ""
