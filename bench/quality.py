"""`auto` against the best known values, against its peers, at scale, and without its parts."""

import contextlib
import functools
import json
from pathlib import Path
from unittest import mock

import numpy as np

import jaxfair as jf
from bench import peers
from bench.common import (
    MissingDataError,
    even,
    header,
    in_fresh_process,
    nanoseconds,
    once,
    peak_megabytes,
    ratio,
    references,
    row,
    shared,
    size,
    timed,
    value_of,
)
from jaxfair.search.bounds.linear import add_linear_bound
from jaxfair.search.greedy.algorithm import greedy
from jaxfair.search.local.chain import Chain, anneal
from jaxfair.search.local.schedule import temperatures
from jaxfair.search.local.space import SpaceBuilder
from jaxfair.search.strategies import choice, improving, proving
from tests.examples import context

SECONDS = 10
OWN_BEST = Path(__file__).with_name("best_known.json")  # Family, size, seed and value.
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


def _known_cases():
    """Our own random instances, unless the reference ones are at hand."""
    try:
        cases = [
            (f"{family} {size(one)}", one, best) for family, one, best in references("best_known")
        ]
        return [*cases, ("photographs.csv", jf.load(shared("data/photographs.csv")), None)]
    except MissingDataError:
        return [
            (f"{family} {n} × {m:,}", jf.random_instance(seed, n, m, family=family), best)
            for family, n, m, seed, best in json.loads(OWN_BEST.read_text())
        ]


def _known_case(number):
    solution = jf.solve(_known_cases()[number][1], time_limit=SECONDS)
    return solution.value, solution.upper_bound, solution.stats["seconds"], peak_megabytes()


def best_known():
    """The default `solve` in a fresh process, against the best value known for each instance."""
    header("Instance", "ucp", "Of the best known", "Bound above it", "Took (s)", "Peak (MB)")
    shares = []
    for number, (label, _, best) in enumerate(_known_cases()):
        value, bound, seconds, megabytes = in_fresh_process(_known_case, number)
        assert bound >= (best or value)
        shares += [value / best] if best else []
        share, gap = f"{value / best:.2%}" if best else "", f"{bound / value - 1:.1%}"
        row(label, f"{value:.6g}", share, gap, f"{seconds:.1f}", f"{megabytes:.0f}")
    row("Mean", "", f"{np.mean(shares):.2%}", "", "", "")


def against_peers():
    """The `ucp` of other methods' plans, as a share of that of `auto`'s in the same time."""
    header("Instance", "`auto`", *PEERS)
    for label, instance, _ in _known_cases():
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


def _proposal_seconds(instance):
    """One proposal of a chain at the start of the schedule, and at its end."""
    state = context(instance)
    add_linear_bound(state, lambda: 10.0)
    builder = SpaceBuilder(state)
    space = state.where.replicate(builder.build())
    count = int(0.5 / builder.proposal_seconds)
    allocation = state.allocation[None].astype(np.int32)
    times = []
    # The first run compiles, and the third cools the chain.
    for seed, progress in enumerate(([0, 0], [0, 0], [0, 1], [1, 1])):
        schedule = temperatures(state, np.array([progress]))
        chain = Chain(allocation, np.uint32([[seed, 1]]), schedule, np.int32([count]))
        seconds, result = once(lambda chain=chain: state.where.run_lanes(anneal, space, chain))
        allocation = result.last
        times.append(seconds / count)
    return type(space.profiles).__name__.removesuffix("Profiles").lower(), times[1], times[3]


def scale():
    """The value, time and memory of each method on a million weights."""
    header("100 × 10,000", "ucp", "Upper bound", "Took (s)", "Peak memory (MB)")
    for label, method in (
        ("`auto`, 60 s", "auto"),
        ("Stochastic greedy, 60 s", "greedy"),
        ("Plain greedy", "local"),
    ):
        row(label, *in_fresh_process(_largest, method))


def _with_giants(instance):
    """One object in fifty is worth a hundred times as much."""
    factors = np.where(np.arange(instance.n_objects) % 50, 1, 100)
    return jf.Instance(instance.weights * factors, instance.probs)


def proposal():
    """The time of one proposal of the local search, which should not grow with the bundles."""
    base = None
    header("Size", "Profiles", "Hot (ns)", "Cold (ns)", "Hot, against 10 × 100", "Full `ucp` (ns)")
    shapes = (10, 100), (10, 1000), (10, 10_000), (100, 1000), (100, 10_000)
    cases = [(size(one), one) for one in (jf.random_instance(0, *shape) for shape in shapes)]
    cases += [(f"{label}, a few giants", _with_giants(one)) for label, one in cases[1:]]
    for label, instance in cases:
        kind, hot, cold = _proposal_seconds(instance)
        base = base or hot
        full = timed(functools.partial(jf.ucp, instance, even(instance, 64)), 0.2)[0] / 64
        growth = f"{ratio(hot / base)}×"
        row(label, kind, nanoseconds(hot), nanoseconds(cold), growth, nanoseconds(full))


def _nothing(*_):
    yield from ()


def _greedy_instead(state, _builder, _settings, share):
    return greedy(state, jf.Greedy(), share)


def _greedy_first(state, share=1.0, settings=None):
    yield from greedy(state, jf.Greedy(), 0.2 * share)
    yield from improving.improve(state, share, settings)


def _hurried_cases():
    """Proposals are dear here, so `auto` starts from the relaxation."""
    large = jf.random_instance(5, 50, 3000)
    days = np.random.default_rng(5).random((1000, large.n_objects)) < large.probs
    return (
        ("1,000 scenarios,", jf.Instance.from_scenarios(large.weights, days), "min"),
        ("OWA,", large, jf.OWA(np.arange(50, 0, -1) / 1275)),
    )


def ablation():
    """Each cell is the value as a share of the whole `auto`'s."""
    changes = {
        "No local search": ([improving], "local", _greedy_instead),
        "No relaxation": ([improving], "relax", _nothing),
        "No proof": ([choice], "proof_seconds", lambda _: np.inf),
        "With the greedy first": ([choice, proving], "improve", _greedy_first),
    }
    header("Instance", "`auto`", *changes)
    cases = (
        ("uniform", jf.random_instance(5, 5, 14), "min"),
        ("cloudy", jf.random_instance(5, 10, 80, family="cloudy"), "min"),
        ("sparse", jf.random_instance(5, 50, 3000, family="sparse"), "min"),
        *_hurried_cases(),
    )
    for label, instance, welfare in cases:
        solve = functools.partial(jf.solve, instance, welfare=welfare, time_limit=SECONDS)
        solve(time_limit=4)  # Compiles, so that the first column does not pay for all.
        whole, cells = solve(), []
        for modules, name, replacement in changes.values():
            with contextlib.ExitStack() as patches:
                for module in modules:
                    patches.enter_context(mock.patch.object(module, name, replacement))
                solution = solve()
            cells.append(f"{solution.value / whole.value:.2%}" + ", proven" * solution.optimal)
        row(f"{label} {size(instance)}", f"{whole.value:.6g}" + ", proven" * whole.optimal, *cells)


TABLES = {
    "best-known": best_known,
    "peers": against_peers,
    "scale": scale,
    "proposal": proposal,
    "ablation": ablation,
}
