"""Endowments, required pairs, groups and copies: their checks, files and reports."""

import io
import json
import weakref
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxfair as jf
from jaxfair.cli import run
from jaxfair.model.lowering import lowering_of, problem_of
from jaxfair.model.lowering.seats import has_many_seats, held_weights, uncontested_allocation
from jaxfair.report import html_report
from jaxfair.report.fairness import fairness
from tests import oracle


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"endowments": [1, -1]}, "endowment of agent 'agent1'"),
        ({"all_of": [[0, 1], [1, 2]]}, "'object1' is in two groups"),
        ({"required": [(0, 1), (1, 1)]}, "'object1' is required for 'agent0', 'agent1'"),
        ({"required": [(0, 0), (1, 2)], "conflicts": [(0, 2)]}, "object0 for agent0.*object2"),
    ],
)
def test_bad_input_names_the_culprits(options, message):
    with pytest.raises(jf.InputError, match=message):
        jf.Instance(np.ones((2, 3)), np.ones(3), **options)


TABLE = """object,probability,all of,required,Ana,Bo
left,0.5,pair,,2,1
right,0.5,pair,,2,1
wide,0.5,,Bo,1,3
"""


def test_files_carry_them(tmp_path):
    instance = jf.load(io.StringIO(TABLE + "endowment,,,,7,\n"))
    jf.save(instance, tmp_path / "day.json")
    for one in (instance, jf.load(tmp_path / "day.json")):
        assert (one.all_of, one.required, list(one.endowments)) == (((0, 1),), ((1, 2),), [7, 0])


@pytest.mark.parametrize("suffix", ["csv", "json"])
def test_totals_carry_over(suffix, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("day.csv").write_text(TABLE)
    Path("plan.json").write_text('{"Ana": ["left", "right"], "Bo": ["wide"]}')
    Path("sky.csv").write_text("object,good\nleft,yes\nright,no\nwide,0.5\n")
    stored = Path(__file__).parents[1] / "io" / "formats" / f"totals-1.{suffix}"
    flags = ["--outcome", "sky.csv", "--endowments", str(stored), "--output", f"next.{suffix}"]
    assert run(["evaluate", "day.csv", "plan.json", *flags]) == 0
    tomorrow = jf.load("day.csv", endowments=f"next.{suffix}")
    assert list(tomorrow.endowments) == [3.5, 1.5]
    assert jf.realised(tomorrow, [0, 0, 1], ["left", "right"]) == {"Ana": 7.5, "Bo": 1.5}
    with pytest.raises(jf.InputError, match="says nothing of 'wide'"):
        jf.realised(tomorrow, [0, 0, 1], {"left": 1, "right": 1})


def seats(**options):
    weights = {"Ana": {"x": 4, "y": 1}, "Bo": {"x": 3, "y": 2}, "Cy": {"x": 2, "z": 5}}
    return jf.Instance(weights, {"x": 0.5, "y": 0.8, "z": 0.4}, copies={"x": 9, "y": 2}, **options)


def test_copies_share_one_event(tmp_path):
    instance = seats(capacities=[2, 1, 2], required=[("Bo", "y")])
    assert jf.ucp(instance, {"Ana": ["x"], "Bo": ["x"], "Cy": ["x"]}) == pytest.approx(1)
    assert jf.uca(instance, [0, 0, 2, 1, -1, 2], welfare="sum") == pytest.approx(2 + 1.6 + 3)
    solution = jf.solve(instance, time_limit=120)
    assert solution.optimal and solution.value == pytest.approx(oracle.optimum(instance))
    assert "is required for" in html_report(instance, np.full(6, -1), time_limit=0.1)
    assert solution.bundles["Bo"] == ["y"] and "Cy" in html_report(solution, time_limit=0.1)
    jf.save(instance, tmp_path / "seats.json")
    jf.save(solution, tmp_path / "plan.csv")
    assert jf.load(tmp_path / "seats.json").copies == (9, 2, 1)
    files = [str(tmp_path / name) for name in ("seats.json", "plan.csv", "again.json")]
    assert run(["evaluate", *files[:2], "--output", files[2]]) == 0
    assert json.loads(Path(files[2]).read_text())["allocation"] == solution.bundles


def test_seats_and_any_of_groups_in_a_table():
    text = "course,probability,seats,any of,Ana,Bo\nx,0.5,2,,1,2\ny,0.5,,t,3,4\nz,0.5,1,t,5,6\n"
    instance = jf.load(io.StringIO(text))
    assert (instance.agents, instance.copies, instance.any_of) == (
        ("Ana", "Bo"),
        (2, 1, 1),
        ((1, 2),),
    )


REQUESTS = """student,course,bid,seats,any of,required
Ana,x,1,2,,yes
Ana,y,3,,t,
Bo,x,2,2,,no
Bo,z,6,1,t,
Bo,y,4,,,Y
"""


def test_seats_groups_and_required_pairs_among_requests():
    instance = jf.load(io.StringIO(REQUESTS), probability=0.5)
    assert (instance.copies, instance.any_of) == ((2, 1, 1), ((1, 2),))
    assert instance.required == ((0, 0), (1, 1))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("Bo,x,2,2", "Bo,x,2,3", "Row 4, column 4: the number of copies of 'x' is '3', but"),
        ("4,,,Y", "4,,u,Y", "Row 6, column 5: the group of 'y' is 'u', but"),
        ("yes", "maybe", "Row 2, column 6: 'maybe' does not say"),
        ("any of", "copies", "Both 'seats' and 'copies'"),
    ],
)
def test_requests_that_disagree_are_refused(old, new, message):
    with pytest.raises(jf.InputError, match=message):
        jf.load(io.StringIO(REQUESTS.replace(old, new)), probability=0.5)


def test_a_stored_file_with_every_feature_opens_intact():
    instance = jf.load(Path(__file__).parents[1] / "io/formats/instance-2-groups.json")
    assert (instance.endowments.tolist(), instance.required) == ([2.5, 0], ((1, 0),))
    assert (instance.any_of, instance.all_of) == (((1, 2),), ((3, 4),))
    assert instance.copies == (2, 1, 1, 1, 1)


def test_fairness_sees_both_kinds_of_group():
    weights = [[4, 4, 3, 3], [4, 4, 3, 3]]
    instance = jf.Instance(weights, [1, 0.5, 0.5, 0.5], any_of=[[0, 1]], all_of=[[2, 3]])
    first, second = fairness(instance, np.array([0, 0, 1, 1]))
    assert first.proportional_share == pytest.approx((4 + 1.5) / 2)
    assert (first.envies, second.envies, second.envies_beyond_one) == ([], ["agent0"], ["agent0"])
    assert (first.chance_of_share, second.chance_of_share) == pytest.approx((0.75, 0.25))


def test_an_all_of_group_with_copies_cannot_have_a_required_member():
    with pytest.raises(
        jf.UnsupportedError, match="'object0', 'object1' are an all_of group with copies"
    ):
        jf.Instance(np.ones((2, 2)), [1, 1], all_of=[[0, 1]], copies=[2, 2], required=[(0, 1)])


@pytest.mark.parametrize("n_agents", [3, 40])  # Few copies are compared, and many are sorted.
def test_a_second_copy_counts_for_no_one(n_agents):
    lowering = lowering_of(jf.Instance(np.ones((n_agents, 3)), [1, 1, 1], copies=[99, 1, 99]))
    plans = np.random.default_rng(0).integers(-1, n_agents, (5, 2 * n_agents + 1), np.int8)
    expected = plans.copy()
    for plan in expected:
        pairs = list(zip(lowering.sources, plan, strict=True))
        plan[[pair in pairs[:place] for place, pair in enumerate(pairs)]] = -1
    assert np.array_equal(lowering.of_objects(plans), expected)
    assert np.array_equal(jax.jit(lowering.of_objects)(plans), expected)


def test_copies_that_make_too_many_weights_are_refused():
    instance = jf.Instance(np.ones((3000, 20)), np.ones(20), copies=[2000] * 20)
    with pytest.raises(jf.TooLargeError, match="3,000 agents and 40,000 copies"):
        jf.solve(instance)


def test_a_problem_is_remembered_for_as_long_as_its_instance_lives():
    instance = seats(capacities=[2, 1, 2])
    problem = weakref.ref(problem_of(instance))
    assert problem_of(instance) is problem()
    del instance
    assert problem() is None


@pytest.mark.parametrize(
    ("options", "is_uncontested"),
    [
        ({}, True),
        ({"forbidden": [("Bo", "x")], "required": [("Ana", "z")], "copies": [2, 2, 3]}, True),
        ({"copies": [3, 0, 1], "capacities": [1, 1, 2]}, True),
        ({"copies": [2, 2, 1]}, False),
        ({"capacities": [2, 1, 2]}, False),
        ({"conflicts": [("y", "z")]}, False),
    ],
)
def test_seats_that_cannot_run_out_need_no_search(options, is_uncontested):
    plain = seats()
    options = {"copies": plain.copies} | options
    instance = jf.Instance(plain.weights, plain.probs, plain.agents, plain.objects, **options)
    allocation = uncontested_allocation(instance)
    assert (allocation is not None) == is_uncontested
    if is_uncontested:
        assert oracle.is_feasible(instance, allocation)
        assert oracle.ucp(instance, allocation, "sum") == pytest.approx(
            oracle.optimum(instance, "sum")
        )
        held = instance.weights * oracle.holdings(instance, allocation)
        assert np.array_equal(held_weights(instance, allocation), held)


def test_a_million_seats_keep_one_place_for_each_agent():
    instance = jf.Instance(np.ones((3000, 20)), np.ones(20), copies=[10**6] * 20)
    assert has_many_seats(instance) and not has_many_seats(seats())
    assert np.array_equal(uncontested_allocation(instance), np.tile(np.arange(3000), 20))
