"""`auto` against the best known values, and without its parts."""

import contextlib
import functools
import json
from pathlib import Path
from unittest import mock

import numpy as np

import jaxfair as jf
from bench.common import (
    MissingDataError,
    header,
    in_fresh_process,
    peak_megabytes,
    references,
    row,
    shared,
    size,
)
from jaxfair.search.greedy.algorithm import greedy
from jaxfair.search.strategies import choice, improving, proving

SECONDS = 10
OWN_BEST = Path(__file__).with_name("best_known.json")  # Family, size, seed and value.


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
    "ablation": ablation,
}
