"""`auto` against the best known values, against its peers, at scale, and without its parts."""

from unittest import mock

import numpy as np

import jaxfair as jf
from bench import peers
from bench.common import (
    against,
    header,
    in_fresh_process,
    nanoseconds,
    once,
    peak_megabytes,
    references,
    row,
    shared,
    size,
    value_of,
)
from jaxfair.runtime.devices import placement
from jaxfair.search import strategies
from jaxfair.search.annealing import Chain, Terrain, anneal
from jaxfair.search.greedy import greedy
from jaxfair.search.landscapes import curve_landscape
from jaxfair.search.proposals import Proposer
from jaxfair.welfare import Min

SECONDS = 10
PEERS = {
    "CP-SAT, ex ante": peers.cp_sat_ex_ante,
    "HiGHS, ex ante": peers.highs_ex_ante,
    "CP-SAT, 100 states": peers.cp_sat_sampled,
    "Risk ignored": peers.ignoring_risk,
    "Round robin": peers.round_robin,
    "Our greedy": lambda instance, seconds: (
        jf.solve(instance, "greedy", time_limit=seconds).allocation
    ),
}


def best_known():
    header(
        "Instance",
        "10 s, compiling included",
        "Took (s)",
        "Bound above the value",
        "1 s, already compiled",
    )
    shares = []
    for family, instance, best in references("best_known"):
        seconds, solution = once(lambda instance=instance: jf.solve(instance, time_limit=SECONDS))
        shares.append([solution.value / best, jf.solve(instance, time_limit=1).value / best])
        gap = solution.upper_bound / solution.value - 1
        row(
            f"{family} {size(instance)}",
            f"{shares[-1][0]:.2%}",
            f"{seconds:.1f}",
            f"{gap:.0%}",
            f"{shares[-1][1]:.2%}",
        )
    for label, reduce, target in (("Mean", np.mean, 0.995), ("Least", np.min, 0.985)):
        slow, quick = reduce(shares, axis=0)
        row(
            f"{label} (target {against(f'{target:.1%}', slow >= target)})",
            f"{slow:.2%}",
            "",
            "",
            f"{quick:.2%}",
        )


def against_peers():
    header("Instance", "`auto`", *PEERS)
    cases = [
        (f"{family} {size(instance)}", instance) for family, instance, _ in references("best_known")
    ]
    cases += [
        (name, jf.load(shared(f"data/{name}"))) for name in ("courses.csv", "photographs.csv")
    ]
    for label, instance in cases:
        ours = jf.solve(instance, time_limit=SECONDS).value
        shares = [value_of(instance, peer(instance, SECONDS)) / ours for peer in PEERS.values()]
        cells = (
            "tie" if abs(s - 1) < 1e-6 else f"{s:.2%}" + ", **ahead of us**" * (s > 1)
            for s in shares
        )
        row(label, f"{ours:.6g}", *cells)


def _largest(method):
    instance = jf.random_instance(0, 100, 10_000)
    seconds, solution = once(
        lambda: jf.solve(instance, method, time_limit=0 if method == "local" else 60)
    )
    return (
        f"{solution.value:.1f}",
        f"{solution.upper_bound:.1f}",
        f"{seconds:.1f}",
        f"{peak_megabytes():.0f}",
    )


def _proposal_seconds(n_agents, n_objects, count=100_000):
    instance, where = jf.random_instance(0, n_agents, n_objects), placement()
    start = jf.solve(instance, "local", time_limit=2)
    landscape = curve_landscape(instance, Min(), 1.6 * start.value, None)
    terrain = where.replicate(
        Terrain(landscape, Proposer.build(instance, np.ones(n_agents), np.random.default_rng(0)))
    )
    where.run_lanes(
        anneal,
        terrain,
        Chain(
            start.allocation[None].astype(np.int32),
            np.uint32([[0, 0]]),
            np.ones((1, 2)),
            np.int32([1]),
        ),
    )
    rows, times = start.allocation[None].astype(np.int32), []
    for temperature in (1e-2, 1e-5, 1e-5):  # The first cold run only settles the chain.
        chain = Chain(
            rows,
            np.uint32([[1, len(times)]]),
            np.full((1, 2), temperature / n_objects),
            np.int32([count]),
        )
        seconds, result = once(lambda chain=chain: where.run_lanes(anneal, terrain, chain))
        rows, times = result.last, [*times, seconds / count]
    return landscape.cells, nanoseconds(times[2]), nanoseconds(times[0])


def scale():
    header("100 × 10,000", "ucp", "Upper bound", "Took (s)", "Peak memory (MB)")
    for label, method in (
        ("`auto`, 60 s", "auto"),
        ("Stochastic greedy, 60 s", "greedy"),
        ("Plain greedy", "local"),
    ):
        row(label, *in_fresh_process(_largest, method))


def step():
    header("Size", "Cells in a curve", "One step, cold (ns)", "One step, warm (ns)")
    for shape in ((10, 100), (10, 1000), (100, 1000), (100, 10_000)):
        row("{} × {:,}".format(*shape), *_proposal_seconds(*shape))


def _nothing(*_):
    yield from ()


def _greedy_first(context, share, improve=strategies._improve):
    yield from greedy(context, jf.Greedy(), 0.2 * share)
    yield from improve(context, share)


def ablation():
    """Each cell is the value as a share of the whole `auto`'s."""
    changes = {
        "No local search": ("local", lambda context, _, share: greedy(context, jf.Greedy(), share)),
        "No relaxation": ("relax", _nothing),
        "No proof": ("_proof_seconds", lambda _: np.inf),
        "With the greedy first": ("_improve", _greedy_first),
    }
    header("Instance", "`auto`", *changes)
    cases = (
        ("uniform", 5, 14),
        ("uniform", 50, 1000),
        ("cloudy", 10, 80),
        ("sparse", 50, 3000),
    )
    for family, *shape in cases:
        instance = jf.random_instance(5, *shape, family=family)
        whole, cells = jf.solve(instance, time_limit=SECONDS), []
        for name, replacement in changes.values():
            with mock.patch.object(strategies, name, replacement):
                solution = jf.solve(instance, time_limit=SECONDS)
            cells.append(f"{solution.value / whole.value:.2%}" + ", proven" * solution.optimal)
        row(f"{family} {size(instance)}", f"{whole.value:.6g}" + ", proven" * whole.optimal, *cells)


TABLES = {
    "best-known": best_known,
    "peers": against_peers,
    "scale": scale,
    "step": step,
    "ablation": ablation,
}
