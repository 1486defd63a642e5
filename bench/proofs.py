"""How soon an optimum is proven, and how close the bound comes where none is."""

import numpy as np

import jaxfair as jf
from bench.common import (
    header,
    in_fresh_process,
    once,
    peak_megabytes,
    ratio,
    references,
    row,
    size,
)

LIMIT = 30  # Seconds for each instance.
WARM_UP_LIMIT = 6


def _solve_all(shape, count, method):
    """The solutions, their seconds, and those of a short solve before them that compiles."""
    instances = [jf.random_instance(seed, *shape) for seed in range(count)]
    warm_up, _ = once(lambda: jf.solve(instances[0], method, time_limit=WARM_UP_LIMIT).value)
    solutions = [jf.solve(instance, method, time_limit=LIMIT) for instance in instances]
    return solutions, np.array([solution.stats["seconds"] for solution in solutions]), warm_up


def _proof_table(counts_by_shape):
    header("Size", "Proven", "Median (s)", "Longest (s)", "Warm-up (s)", "Largest gap left")
    for shape, count in counts_by_shape.items():
        solutions, seconds, warm_up = _solve_all(shape, count, "exact")
        gaps = [solution.gap for solution in solutions if not solution.optimal]
        times = (f"{value:.3g}" for value in (np.median(seconds), seconds.max(), round(warm_up, 1)))
        proven = f"{count - len(gaps)} of {count}"
        row("{} × {}".format(*shape), proven, *times, f"{max(gaps):.1%}" if gaps else "")


def exact():
    """Sizes that are always proven, and the optima of an independent solver."""
    _proof_table({(5, 12): 100, (7, 12): 100, (5, 16): 20, (7, 16): 20})
    matches = []
    for _, instance, best in references("optima"):
        solution = jf.solve(instance, "exact", time_limit=LIMIT)
        matches.append(solution.optimal and abs(solution.value / best - 1) <= 1e-5)
    print(f"\nReference optima, proven and equal: {sum(matches)} of {len(matches)}.")


def frontier():
    """Sizes past the reach of the tables."""
    _proof_table({(5, 20): 10, (7, 21): 5, (5, 30): 5, (10, 30): 3})


def _cold(name, number, method, seconds):
    solution = jf.solve(list(references(name))[number][1], method, time_limit=seconds)
    return (
        solution.value,
        solution.gap,
        solution.optimal,
        solution.stats["seconds"],
        peak_megabytes(),
    )


def _cold_table(name, method, limits):
    """Each instance in a fresh process, for as many seconds as `limits` gives it, if any."""
    header("Instance", "Of the reference", "Bound above it", "Took (s)", "Peak (MB)")
    for number, (family, instance, best) in enumerate(references(name)):
        if seconds := limits(instance):
            value, gap, optimal, took, peak = in_fresh_process(_cold, name, number, method, seconds)
            assert value * (1 + gap) >= best * (1 - 1e-9)
            bound = "proven" if optimal else f"{gap:.2%}"
            row(
                f"{family} {size(instance)}",
                f"{value / best:.2%}",
                bound,
                f"{took:.1f}",
                f"{peak:.0f}",
            )


def large():
    """The reference optima at 28 to 40 objects."""
    _cold_table("large_optima", "exact", lambda one: LIMIT * (1 + (one.n_objects >= 40)))


def gaps():
    """`auto` for 30 s, on the reference instances with small bundles."""
    _cold_table("best_known", "auto", lambda one: LIMIT * (one.n_objects < 8 * one.n_agents))


def speedup():
    """`exact` against the paper's branch and bound, at a size that both prove."""
    ours, our_seconds, _ = _solve_all((5, 11), 20, "exact")
    papers, paper_seconds, _ = _solve_all((5, 11), 20, "branch_and_bound")
    np.testing.assert_allclose([s.value for s in ours], [s.value for s in papers], rtol=1e-6)
    gain = paper_seconds.sum() / our_seconds.sum()
    print(f"\nOn 20 instances of 5 × 11, `exact` is {ratio(gain)} times as fast as (d).")


TABLES = {"exact": exact, "frontier": frontier, "large": large, "gaps": gaps, "speedup": speedup}
