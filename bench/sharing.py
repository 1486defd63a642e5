"""Endowments, groups and copies: real course seats, their cost, waste, and a season of clouds."""

import itertools
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import jaxfair as jf
from bench import peers
from bench.common import even, header, in_fresh_process, once, race, ratio, row, shared, value_of
from jaxfair.model.lowering import problem_of
from jaxfair.studies.statistics import mean_interval
from tests import oracle

_SEASONS, _DAYS, _PARTNERS, _PHOTOGRAPHS = 20, 60, 3, 6


def _with_a_column_for_each_seat(instance):
    """Ex ante, shared events do not matter, so a solver may take the seats for separate objects."""
    seats = problem_of(instance)
    matrix = seats.constraints
    costs = [dict(zip(one.indices, one.data, strict=True)) for one in matrix.costs]
    rows = zip(matrix.row_limits, matrix.row_agents, matrix.budgets, strict=True)
    limits = [jf.Limit(costs[k], budget, agent=None if a < 0 else a) for k, a, budget in rows]
    return jf.Instance(seats.raw_weights, seats.probs, limits=limits)


def ariel():
    source = shared("data/ariel/ariel_5783_input.json")
    instance = jf.load(source, probability=0.9)
    with tempfile.TemporaryDirectory() as folder:
        command = [Path(sys.executable).with_name("jaxfair"), "solve", source, "--json"]
        command += ["--time-limit", "6"]  # So that starting Python fits in the peer's 10 s too.
        cold = os.environ | {"XDG_CACHE_HOME": folder}
        seconds, printed = once(
            lambda: subprocess.check_output([*command, "--probability", "0.9"], env=cold)
        )
    ours = json.loads(printed)
    theirs = peers.cp_sat_ex_ante(_with_a_column_for_each_seat(instance), 10)
    header("Plan", "ucp", "Sampled, as a check", "uca")
    for label, plan in (
        (f"`jaxfair solve`, {seconds:.1f} s in all", ours["allocation"]),
        ("CP-SAT, ex ante", theirs),
    ):
        sampled = "{:.2f} ± {:.2f}".format(*jf.monte_carlo(instance, plan, key=1, samples=400_000))
        row(label, f"{value_of(instance, plan):.2f}", sampled, f"{jf.uca(instance, plan):.2f}")
    print(f"\nOur value is {ours['ucp_kind']}, and the bound is {ours['upper_bound']:.1f}.")


def groups():
    plain = jf.random_instance(0, 10, 100)
    cases = {"Endowments up to 200": {"endowments": np.arange(10) * 22}} | {
        f"20 groups of {size} in `{kind}`": {kind: np.arange(20 * size).reshape(20, size)}
        for kind in ("all_of", "any_of")
        for size in (2, 5)
    }
    rows = even(plain, 16_384)
    ignorant = jf.solve(plain).allocation
    header("10 × 100", "Cost of `ucp`, against plain", "ucp", "Of a plan that ignores them")
    for label, options in cases.items():
        instance = jf.Instance(plain.weights, plain.probs, **options)
        ours, theirs = race(lambda one=instance: jf.ucp(one, rows), lambda: jf.ucp(plain, rows))
        plans = jf.solve(instance).allocation, ignorant
        row(label, f"{ratio(ours / theirs)}×", *(f"{value_of(instance, p):.4g}" for p in plans))


def _small(seed):
    """3 × 6, with endowments that often make one agent the poorest."""
    rng = np.random.default_rng(seed)
    endowments = rng.integers(0, 200, 3) * (seed % 2)
    return jf.Instance(rng.integers(0, 100, (3, 6)), rng.random(6), endowments=endowments)


def _value_of_five(seed, has_idle_agent):
    five = jf.random_instance(seed, 5, 60)
    six = jf.Instance(np.pad(five.weights, ((0, 1), (0, 0))), five.probs)
    return value_of(five, jf.solve(six if has_idle_agent else five).allocation)


def _days_gain(seed, endowment):
    plain = jf.random_instance(seed, 8, 32)
    instance = jf.Instance(plain.weights, plain.probs, endowments=[endowment] * 8)
    return value_of(plain, jf.solve(instance).allocation)


def waste():
    header("Case", "Result")
    for objective in ("ex_post", "ex_ante"):
        count = 0
        for instance in map(_small, range(400)):
            plan = jf.solve(instance, objective=objective).allocation
            found = oracle.order_statistics(instance, plan, objective)
            count += np.allclose(found, oracle.leximin(instance, objective), rtol=1e-9)
        row(f"3 × 6, {objective.replace('_', ' ')}: leximin plans", f"{count} of 400")
    for label, measure, changed in (
        ("6 × 60: five agents beside one who can get nothing, against alone", _value_of_five, True),
        ("8 × 32: the day's gain on endowments of 50,000, against on none", _days_gain, 50_000),
    ):
        pairs = [[in_fresh_process(measure, seed, c) for c in (changed, 0)] for seed in range(2)]
        row(label, ", ".join(f"{ours / plain:.2%}" for ours, plain in pairs))


def _season(seed, past, future):
    """The poorest partner's total under each policy, on the same requests and the same weather."""
    rng = np.random.default_rng(seed)
    policies = list(itertools.product(("ex_ante", "ex_post"), (False, True)))
    totals = np.zeros((len(policies), _PARTNERS))
    for day in future[rng.integers(len(future) - _DAYS) :][:_DAYS]:
        weights = rng.integers(100, size=(_PARTNERS, _PHOTOGRAPHS))
        sites = rng.choice(len(day), _PHOTOGRAPHS, replace=False)
        for total, (objective, carries) in zip(totals, policies, strict=True):
            today = jf.Instance.from_scenarios(weights, past[:, sites], endowments=total * carries)
            plan = jf.solve(today, objective=objective).allocation
            total += np.array(list(jf.realised(today, plan, day[sites]).values())) - total * carries
    return totals.min(axis=1)


def season():
    table = np.loadtxt(shared("data/clouds/cloud_cover_daily.csv"), delimiter=",", skiprows=1)
    clear, is_past = (table[:, 1:] >= 0) & (table[:, 1:] <= 4), table[:, 0] < 2008_00_00
    past, future = clear[is_past][::8].astype(float), clear[~is_past].astype(float)
    poorest = np.array([_season(seed, past, future) for seed in range(_SEASONS)])
    header("Planned", "Poorest total", "Gain on the first row, with its 95% interval")
    names = ("Ex ante", "Ex ante, with carry-over", "Ex post", "Ex post, with carry-over")
    for name, totals in zip(names, poorest.T, strict=True):
        gain = "{:.0f} ({:.0f} to {:.0f})".format(*mean_interval((totals - poorest[:, 0]).tolist()))
        row(name, f"{totals.mean():.0f}", gain)
    gain = mean_interval((poorest[:, 3] - poorest[:, 1]).tolist())
    print("\nWith carry-over, ex post gains {:.0f} ({:.0f} to {:.0f}) on ex ante.".format(*gain))


TABLES = {"ariel": ariel, "groups": groups, "waste": waste, "season": season}
