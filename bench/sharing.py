"""Endowments, groups and copies: real course seats, their cost, and a season of real clouds."""

import itertools
import json

import numpy as np

import jaxfair as jf
from bench import peers
from bench.common import even, header, once, race, ratio, row, shared, value_of
from jaxfair.model.instance import by_place
from jaxfair.studies.statistics import mean_interval

_SEASONS, _DAYS, _PARTNERS, _PHOTOGRAPHS = 20, 60, 3, 6


def ariel():
    instance = jf.load(
        json.loads(shared("data/ariel/ariel_5783_input.json").read_text()), probability=0.9
    )
    seconds, solution = once(lambda: jf.solve(instance))
    seats = by_place(instance)
    plain = jf.Instance(
        seats.weights,
        seats.probs,
        capacities=seats.capacities,
        forbidden=seats.forbidden,
        limits=seats.limits,
    )
    plans = np.array([solution.allocation, peers.cp_sat_ex_ante(plain, 10)])
    mean, error = jf.monte_carlo(instance, plans, key=1, samples=400_000)
    header("Plan", "ucp", "Standard error", "uca")
    for label, *figures in zip(
        (f"`auto`, {seconds:.1f} s", "CP-SAT, ex ante"),
        mean,
        error,
        jf.uca(instance, plans),
        strict=True,
    ):
        row(label, *(f"{figure:.2f}" for figure in figures))


def lots():
    plain, pairs = jf.random_instance(0, 10, 100), np.arange(40).reshape(20, 2)
    alike = np.array(plain.weights)
    alike[:, pairs[:, 1]] = alike[:, pairs[:, 0]]
    cases = {
        "Endowments up to 200": (plain.weights, {"endowments": np.arange(10) * 22}),
        "20 pairs in `all_of`": (plain.weights, {"all_of": pairs}),
        "20 pairs in `any_of`, equal weights": (alike, {"any_of": pairs}),
        "20 pairs in `any_of`, unequal weights": (plain.weights, {"any_of": pairs}),
    }
    header("10 × 100", "Cost of `ucp`, against plain", "ucp", "Of a plan that ignores them")
    for label, (weights, options) in cases.items():
        instance, bare = (jf.Instance(weights, plain.probs, **o) for o in (options, {}))
        rows, many = even(plain, 256 if "unequal" in label else 16_384), even(plain, 16_384)
        ours, theirs = race(
            lambda one=instance, rows=rows: jf.ucp(one, rows),
            lambda one=bare, rows=many: jf.ucp(one, rows),
            rounds=3,
        )
        plans = jf.solve(instance).allocation, jf.solve(bare, time_limit=4).allocation
        cost = f"{ratio(ours / len(rows) / theirs * len(many))}×"
        row(label, cost, *(f"{value_of(instance, plan):.1f}" for plan in plans))


def _season(seed, past, future, plans):
    """The poorest partner's total under each policy, on the same requests and the same weather."""
    rng = np.random.default_rng(seed)
    policies = list(itertools.product((jf.uca, jf.ucp), (False, True)))
    totals = np.zeros((len(policies), _PARTNERS))
    for day in future[rng.integers(len(future) - _DAYS) :][:_DAYS]:
        weights = rng.integers(100, size=(_PARTNERS, _PHOTOGRAPHS))
        sites = rng.choice(len(day), _PHOTOGRAPHS, replace=False)
        for total, (measure, carries) in zip(totals, policies, strict=True):
            today = jf.Instance.from_scenarios(weights, past[:, sites], endowments=total * carries)
            plan = plans[np.argmax(np.asarray(measure(today, plans)))]
            total += np.array(list(jf.realised(today, plan, day[sites]).values())) - total * carries
    return totals.min(axis=1)


def season():
    table = np.loadtxt(shared("data/clouds/cloud_cover_daily.csv"), delimiter=",", skiprows=1)
    clear, is_past = (table[:, 1:] >= 0) & (table[:, 1:] <= 4), table[:, 0] < 2008_00_00
    past, future = clear[is_past][::8].astype(float), clear[~is_past].astype(float)
    plans = np.array(list(itertools.product(range(_PARTNERS), repeat=_PHOTOGRAPHS)))
    poorest = np.array([_season(seed, past, future, plans) for seed in range(_SEASONS)])
    header("Planned", "Poorest total", "Gain on the first row, with its 95% interval")
    names = ("Ex ante", "Ex ante, with carry-over", "Ex post", "Ex post, with carry-over")
    for name, totals in zip(names, poorest.T, strict=True):
        gain = "{:.0f} ({:.0f} to {:.0f})".format(*mean_interval((totals - poorest[:, 0]).tolist()))
        row(name, f"{totals.mean():.0f}", gain)
    gain = mean_interval((poorest[:, 3] - poorest[:, 1]).tolist())
    print("\nWith carry-over, ex post gains {:.0f} ({:.0f} to {:.0f}) on ex ante.".format(*gain))


TABLES = {"ariel": ariel, "lots": lots, "season": season}
