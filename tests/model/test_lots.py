"""Endowments, required pairs, groups and copies, against their definitions."""

import io
import itertools
import json
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxfair as jf
from jaxfair.cli import run
from jaxfair.model import restating
from jaxfair.report import html_report
from tests import oracle

N, L = 2, 6
PLANS = np.array(list(itertools.product(range(-1, N), repeat=L)))


def drawn(seed):
    rng = np.random.default_rng(seed)
    weights, order = rng.integers(0, 9, (N, L)), rng.permutation(L).tolist()
    options = {
        "endowments": rng.integers(0, 7, N),
        "all_of": [order[:2], order[2:5]][: 1 + seed % 2],
        "required": [(1, order[seed % 6])],
        "entitlements": [1, 1 + seed % 2],
    }
    if seed % 2 == 0:
        options["any_of"] = [order[2:5]]
        weights[:, order[2:5]] = weights[:, order[2:3]] if seed % 4 else weights[:, order[2:5]]
    if seed % 3:
        options["capacities"] = [3, 3]
        options["conflicts"] = [(order[0], order[5])]
        options["bundle_conflicts"] = [(order[1], order[2])]
        options["limits"] = [jf.Limit(dict(enumerate(rng.integers(1, 4, L) / 10)), 0.9)]
    if seed % 4 == 3:
        return jf.Instance.from_scenarios(weights, rng.integers(0, 2, (9, L)), **options)
    return jf.Instance(weights, rng.random(L), **options)


def by_definition(instance, plan):
    """Each state's chance, and the agents' scaled utilities in it."""
    if instance.quality is None:
        good = np.array(list(itertools.product((0, 1), repeat=L)))
        chances = np.where(good, instance.probs, 1 - instance.probs).prod(axis=1)
    else:
        good, chances = instance.quality, instance.scenario_probs
    counts = good.astype(float)
    for group in map(list, instance.all_of):
        counts[:, group] = good[:, group].all(axis=1, keepdims=True) * (np.ptp(plan[group]) == 0)
    held = instance.weights * (plan == np.arange(N)[:, None])
    gains = counts[:, None] * held
    for group in map(list, instance.any_of):
        best = gains[:, :, group].max(axis=2)
        gains[:, :, group] = 0
        gains[:, :, group[0]] = best
    return chances, (gains.sum(axis=2) + instance.endowments) / instance.entitlements


def is_allowed(instance, plan):
    return oracle.is_feasible(instance, plan) and all(plan[o] == a for a, o in instance.required)


def values(instance):
    laws = [by_definition(instance, plan) for plan in PLANS]
    return np.array([(p @ u.min(axis=1), (p @ u).min()) for p, u in laws]).T


@pytest.mark.parametrize("seed", [0, 1, 3])
def test_every_evaluator(seed):
    instance = drawn(seed)
    post, ante = values(instance)
    for found, expected in (
        (jf.ucp(instance, PLANS), post),
        (jax.jit(jf.ucp)(instance, PLANS), post),
        (jf.prepare(instance)(PLANS), post),
        (jf.ucm(instance, PLANS, range(L)), post),
        (jf.uca(instance, PLANS), ante),
        (jf.ucp_bounds(instance, PLANS[-9:], 1e-5).upper, post[-9:]),
        (jf.distributions(instance, PLANS[400]).worst_off.mean, post[400]),
    ):
        np.testing.assert_allclose(found, expected, rtol=3e-5)
    mean, error = jf.monte_carlo(instance, PLANS, key=0)
    assert (abs(mean - post) < 5 * error + 1e-4).all()
    table = jf.state_table(instance, PLANS[400])
    assert table.probs @ (table.utilities / instance.entitlements).min(1) == pytest.approx(
        post[400]
    )


def test_the_slope_in_an_endowment_is_the_chance_of_being_poorest():
    def value(endowments):
        return jf.ucp(jf.Instance([[4, 0], [0, 4]], [0.5, 0.5], endowments=endowments), [0, 1])

    np.testing.assert_allclose(jax.grad(value)(np.array([1.0, 2.0])), [0.75, 0.25], rtol=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_proofs_find_the_best_allowed_plan(seed):
    instance = drawn(seed)
    allowed = [is_allowed(instance, plan) for plan in PLANS]
    for objective, expected in zip(("ex_post", "ex_ante"), values(instance), strict=True):
        solution = jf.solve(instance, objective=objective, time_limit=120)
        assert solution.optimal and is_allowed(instance, solution.allocation)
        assert solution.value == pytest.approx(expected[allowed].max())


def test_heuristics_the_sampler_and_the_report():
    instance = drawn(1)
    assert all(
        is_allowed(instance, p) for p in np.asarray(jf.sample_greedy(instance, key=0, runs=99))
    )
    for method in ("local", "greedy"):
        solution = jf.solve(instance, method, max_steps=1)
        chances, utilities = by_definition(instance, solution.allocation)
        assert is_allowed(instance, solution.allocation)
        assert solution.value == pytest.approx(chances @ utilities.min(axis=1))
    assert "is required for" in html_report(instance, np.full(L, -1), time_limit=0.1)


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


@pytest.mark.parametrize("seed", [0, 2])
def test_attempts_stay_exact_when_the_states_are_too_many_to_list(seed, monkeypatch):
    monkeypatch.setattr(restating, "_MOST_LISTED_ENTRIES", 1)
    instance = drawn(seed)
    post, ante = values(instance)
    np.testing.assert_allclose(jf.ucp(instance, PLANS[::7]), post[::7], rtol=1e-5)
    np.testing.assert_allclose(jf.uca(instance, PLANS), ante, rtol=1e-5)
    mean, error = jax.jit(lambda one: jf.monte_carlo(one, PLANS, key=0))(instance)
    assert (abs(mean - post) < 5 * error + 1e-4).all()
    solution = jf.solve(instance, "local", max_steps=2)
    best = post[[is_allowed(instance, plan) for plan in PLANS]].max()
    assert 0.9 * best < solution.value <= best * (1 + 1e-9) <= solution.upper_bound * (1 + 1e-8)


def seats(**options):
    weights = {"Ana": {"x": 4, "y": 1}, "Bo": {"x": 3, "y": 2}, "Cy": {"x": 2, "z": 5}}
    return jf.Instance(weights, {"x": 0.5, "y": 0.8, "z": 0.4}, copies={"x": 9, "y": 2}, **options)


def seated_value(instance, holds):
    good = np.array(list(itertools.product((0, 1), repeat=3)))
    chances = np.where(good, instance.probs, 1 - instance.probs).prod(axis=1)
    return chances @ (good @ (instance.weights * holds).T).min(axis=1)


def test_copies_share_one_fate(tmp_path):
    instance = seats(capacities=[2, 1, 2], required=[("Bo", "y")])
    assert jf.ucp(instance, {"Ana": ["x"], "Bo": ["x"], "Cy": ["x"]}) == pytest.approx(1)
    assert jf.uca(instance, [0, 0, 2, 1, -1, 2], welfare="sum") == pytest.approx(2 + 1.6 + 3)
    tables = np.array(list(itertools.product((0, 1), repeat=9))).reshape(-1, 3, 3)
    fits = (tables.sum(1) <= [3, 2, 1]).all(1) & (tables.sum(2) <= [2, 1, 2]).all(1)
    best = max(seated_value(instance, holds) for holds in tables[fits & (tables[:, 1, 1] == 1)])
    solution = jf.solve(instance, time_limit=120)
    assert solution.optimal and solution.value == pytest.approx(best)
    assert solution.bundles["Bo"] == ["y"] and "Cy" in html_report(solution, time_limit=0.1)
    jf.save(instance, tmp_path / "seats.json")
    jf.save(solution, tmp_path / "plan.csv")
    assert jf.load(tmp_path / "seats.json").copies == (9, 2, 1)
    files = [str(tmp_path / name) for name in ("seats.json", "plan.csv", "again.json")]
    assert run(["evaluate", *files[:2], "--output", files[2]]) == 0
    assert json.loads(Path(files[2]).read_text())["allocation"] == solution.bundles


def test_many_shared_fates_are_sampled_and_never_multiplied(monkeypatch):
    monkeypatch.setattr(restating, "_MOST_LISTED_ENTRIES", 1)
    instance, plan = seats(), {"Ana": ["x"], "Bo": ["x"], "Cy": ["x"]}
    for exact in (jf.ucp, jf.ucp_bounds, jf.distributions, lambda one, _: jf.prepare(one)):
        with pytest.raises(jf.TooLargeError, match="monte_carlo"):
            exact(instance, plan)
    assert jf.monte_carlo(instance, plan, key=0).mean == pytest.approx(1, abs=0.05)
    solution = jf.solve(instance, max_steps=2)
    holds = [[name in own for name in "xyz"] for own in solution.bundles.values()]
    assert solution.value_kind == "sampled" and not solution.optimal
    assert solution.value == pytest.approx(seated_value(instance, np.array(holds)), rel=0.01)


def test_seats_and_attempts_in_a_table():
    text = "course,probability,seats,any of,Ana,Bo\nx,0.5,2,,1,2\ny,0.5,,t,3,4\nz,0.5,1,t,5,6\n"
    instance = jf.load(io.StringIO(text))
    assert (instance.agents, instance.copies, instance.any_of) == (
        ("Ana", "Bo"),
        (2, 1, 1),
        ((1, 2),),
    )
