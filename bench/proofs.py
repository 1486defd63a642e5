"""The exact methods, at 30 s an instance."""

import numpy as np

import jaxfair as jf
from bench.common import header, once, ratio, references, row

LIMIT = 30


def _solve_all(shape, count, method):
    """A short solve of the first instance comes before, so that compiling is timed apart."""
    instances = [jf.random_instance(seed, *shape) for seed in range(count)]
    cold, _ = once(lambda: jf.solve(instances[0], method, time_limit=min(LIMIT, 6)).value)
    solutions = [jf.solve(instance, method, time_limit=LIMIT) for instance in instances]
    seconds = np.array([solution.stats["seconds"] for solution in solutions])
    return solutions, seconds, cold


def _proof_row(label, shape, count, method):
    solutions, seconds, compiling = _solve_all(shape, count, method)
    proven = sum(solution.optimal for solution in solutions)
    gaps = [
        solution.upper_bound / solution.value - 1 for solution in solutions if not solution.optimal
    ]
    times = (f"{value:.3g}" for value in (np.median(seconds), seconds.max(), round(compiling, 1)))
    row(
        label,
        "{} × {}".format(*shape),
        f"{proven} of {count}",
        *times,
        f"{max(gaps):.1%}" if gaps else "",
    )


def _header():
    header(
        "Method",
        "Size",
        "Proven",
        "Median (s)",
        "Longest (s)",
        "Warm-up (s)",
        "Largest gap left",
    )


def exact():
    _header()
    for shape, count in (((5, 12), 100), ((7, 12), 100), ((5, 16), 20), ((7, 16), 20)):
        _proof_row("`exact`", shape, count, "exact")
    results = [
        (jf.solve(instance, "exact", time_limit=LIMIT), best)
        for _, instance, best in references("optima")
    ]
    equal = sum(
        solution.optimal and abs(solution.value / best - 1) <= 1e-5 for solution, best in results
    )
    print(f"\nReference optima, proven and equal: {equal} of {len(results)}.")


def frontier():
    _header()
    for shape, count in (((5, 20), 10), ((5, 24), 1), ((7, 21), 1)):
        _proof_row("`exact`", shape, count, "exact")


def classic():
    _header()
    for shape in ((5, 9), (5, 10), (5, 11), (7, 8), (7, 9)):
        _proof_row("(d)", shape, 30, "branch_and_bound")


def speedup():
    (ours, our_seconds, _), (theirs, their_seconds, _) = (
        _solve_all((5, 11), 20, method) for method in ("exact", "branch_and_bound")
    )
    np.testing.assert_allclose([s.value for s in ours], [s.value for s in theirs], rtol=1e-6)
    gain = their_seconds.sum() / our_seconds.sum()
    print(f"\nOn 20 instances of 5 × 11, `exact` is {ratio(gain)} times as fast as (d).")


TABLES = {
    "exact": exact,
    "frontier": frontier,
    "classic": classic,
    "speedup": speedup,
}
