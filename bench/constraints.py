"""The search under constraints: real satellite days, crowded random instances, and rotas."""

import itertools
import json

import numpy as np

import jaxfair as jf
from bench import peers
from bench.common import header, in_fresh_process, once, peak_megabytes, row, shared, value_of
from tests import oracle

DAYS = (54, 29, 42, 28, 505, 509, 1401)
SECONDS = 10


def day(number, partners):
    """The instance, and the best value known for it."""
    given = json.loads(shared(f"data/spot5/days/{number}.json").read_text())
    limits = [jf.Limit(triple, 2) for triple in given["triples"]]
    if given.get("capacity"):
        limits.append(jf.Limit(dict(enumerate(given["memory"])), given["capacity"], name="memory"))
    weights, probs, best = (
        np.array([given["weight"]]),
        np.ones(len(given["weight"])),
        given["published"],
    )
    if partners:
        weights = weights * (np.array(given["partner"]) == np.arange(3)[:, None])
        probs, best = given["chance"], given["best_known_ucp"]
    return jf.Instance(weights, probs, conflicts=given["pairs"], limits=limits), best


def _solved(instance, **options):
    seconds, solution = once(lambda: jf.solve(instance, **options))
    assert oracle.is_feasible(instance, solution.allocation)
    return solution, f"{seconds:.1f}", f"{peak_megabytes():.0f}"


def _our_day(number, partners):
    instance, best = day(number, partners)
    solution, *costs = _solved(instance)
    return (
        solution.value / best,
        "proven" if solution.optimal else f"{solution.upper_bound / solution.value - 1:.1%}",
        *costs,
    )


def _days(partners):
    header("Day", "Objects", "Ours", "Bound above it", "Took (s)", "Peak (MB)", "CP-SAT", "HiGHS")
    shares = []
    for number in DAYS:
        instance, best = day(number, partners)
        ours, *rest = in_fresh_process(_our_day, number, partners)
        plans = (peer(instance, SECONDS) for peer in (peers.cp_sat_ex_ante, peers.highs_ex_ante))
        shares.append([ours, *(value_of(instance, plan) / best for plan in plans)])
        cells = [f"{share:.2%}" for share in shares[-1]]
        row(number, instance.n_objects, cells[0], *rest, *cells[1:])
    means = [f"{share:.2%}" for share in np.mean(shares, axis=0)]
    row("Mean", "", means[0], "", "", "", *means[1:])


def crowded(
    n, m, conflicts=0, bundle_conflicts=0, capacity=None, forbidden=0.0, slots=0, budget=0.0
):
    plain, rng = jf.random_instance(0, n, m), np.random.default_rng(0)
    pairs = np.transpose(np.triu_indices(m, 1))
    in_a_slot = [p for s in range(slots) for p in itertools.combinations(range(s, m, slots), 2)]
    costs = rng.integers(1, 100, m) / 10
    return jf.Instance(
        plain.weights,
        plain.probs,
        conflicts=rng.choice(pairs, conflicts, replace=False),
        bundle_conflicts=in_a_slot or rng.choice(pairs, bundle_conflicts, replace=False),
        capacities=capacity and [capacity] * n,
        forbidden=np.argwhere(rng.random((n, m)) < forbidden),
        limits=[jf.Limit(dict(enumerate(costs)), budget * costs.sum())] if budget else [],
    )


CROWDED = (
    (10, 100, {"capacity": 8, "conflicts": 30}),
    (10, 100, {"capacity": 5, "conflicts": 150}),
    (10, 100, {"bundle_conflicts": 2000}),
    (10, 100, {"budget": 0.3}),
    (5, 300, {"conflicts": 600}),
    (30, 200, {"conflicts": 2000}),
    (40, 200, {"conflicts": 2000}),
    (30, 70, {"capacity": 2, "forbidden": 0.85}),
    (200, 400, {"capacity": 2, "conflicts": 200}),
    (50, 1000, {"capacity": 15, "forbidden": 0.5}),
    (200, 2000, {"slots": 5}),
)


def _crowded_plan(number, options):
    n, m, constraints = CROWDED[number]
    instance = crowded(n, m, **constraints)
    solution, *costs = _solved(instance, **options)
    return value_of(instance, solution.allocation), *costs


def sweep():
    header("Instance", "ucp", "Took (s)", "Peak (MB)", "Our ex-ante plan", "Our greedy")
    for number, (n, m, constraints) in enumerate(CROWDED):
        (value, *costs), *rivals = (
            in_fresh_process(_crowded_plan, number, options)
            for options in ({}, {"objective": "ex_ante"}, {"method": "greedy"})
        )
        label = ", ".join(
            f"{name.replace('_', ' ')} {amount}" for name, amount in constraints.items()
        )
        row(
            f"{n} × {m:,}, {label}",
            f"{value:.5g}",
            *costs,
            *(f"{rival[0] / value:.1%}" for rival in rivals),
        )


def rota(seed, family="uniform", n=8, m=48):
    """Objects of 1 to 8 hours, and every agent held to 95% to 110% of an equal share of them."""
    plain = jf.random_instance(seed, n, m, family=family)
    hours = np.random.default_rng(seed).integers(1, 9, m)
    share = hours.sum() / n
    limit = jf.Limit(dict(enumerate(hours)), 1.1 * share, least=0.95 * share, each=True)
    return jf.Instance(plain.weights, plain.probs, limits=[limit])


def _rota_plan(seed, family):
    solution, seconds, _ = _solved(rota(seed, family))
    return solution.value, seconds


def minimums():
    header("8 × 48", "ucp", "Took (s)", "HiGHS, ex ante", "Ours against it")
    for seed, family in enumerate(("uniform", "common", "sparse", "cloudy")):
        ours, seconds = in_fresh_process(_rota_plan, seed, family)
        plan = peers.highs_ex_ante(instance := rota(seed, family), SECONDS)
        assert oracle.is_feasible(instance, plan)
        theirs = value_of(instance, plan)
        row(f"`{family}`", f"{ours:.5g}", seconds, f"{theirs:.5g}", f"{ours / theirs:.1%}")


TABLES = {
    "one-user": lambda: _days(False),
    "partners": lambda: _days(True),
    "crowded": sweep,
    "minimums": minimums,
}
