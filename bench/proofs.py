"""The exact methods, at 30 s an instance."""

import numpy as np

import jaxfair as jf
from bench.common import against, header, once, ratio, references, row

LIMIT = 30


def _solve_all(shape, count, method):
    """The first solve is repeated, so that compiling is timed apart."""
    instances = [jf.random_instance(seed, *shape) for seed in range(count)]
    cold, _ = once(lambda: jf.solve(instances[0], method, time_limit=LIMIT).value)
    solutions = [jf.solve(instance, method, time_limit=LIMIT) for instance in instances]
    seconds = np.array([solution.stats["seconds"] for solution in solutions])
    return solutions, seconds, max(0, cold - seconds[0])


def _proof_row(label, shape, count, method, target):
    solutions, seconds, compiling = _solve_all(shape, count, method)
    proven = sum(solution.optimal for solution in solutions)
    gaps = [
        solution.upper_bound / solution.value - 1 for solution in solutions if not solution.optimal
    ]
    goal = "" if target is None else against(target, proven >= target)
    times = (f"{value:.3g}" for value in (np.median(seconds), seconds.max(), round(compiling, 1)))
    row(
        label,
        "{} × {}".format(*shape),
        f"{proven} of {count}",
        goal,
        *times,
        f"{max(gaps):.1%}" if gaps else "",
    )
    return solutions, seconds


def _header():
    header(
        "Method",
        "Size",
        "Proven",
        "Target",
        "Median (s)",
        "Longest (s)",
        "Compilation (s)",
        "Largest gap left",
    )


def exact():
    results = [
        (jf.solve(instance, "exact", time_limit=LIMIT), best)
        for _, instance, best in references("optima")
    ]
    equal = sum(
        solution.optimal and abs(solution.value / best - 1) <= 1e-5 for solution, best in results
    )
    print(f"\nReference optima, proven and equal: {equal} of {len(results)}.")
    _header()
    for shape, count in (((5, 12), 100), ((7, 12), 100), ((5, 16), 20), ((7, 16), 20)):
        _proof_row("`exact`", shape, count, "exact", count)


def frontier():
    _header()
    for shape in ((5, 18), (5, 20)):
        _proof_row("`exact`", shape, 10, "exact", None)


def classic():
    _header()
    # The targets are counts out of 100, so meeting one within fewer instances settles it.
    table_2 = {(5, 9): 100, (5, 10): 100, (5, 11): 52, (7, 8): 100, (7, 9): 100, (7, 10): 32}
    results = {
        shape: _proof_row("(d)", shape, min(100, target + 8), "branch_and_bound", target)
        for shape, target in table_2.items()
    }
    (ours, our_seconds), (theirs, their_seconds) = (
        _proof_row("`exact`", (5, 11), 60, "exact", None),
        results[5, 11],
    )
    for first, second in zip(ours, theirs, strict=True):
        assert not second.optimal or abs(first.value - second.value) <= 1e-6 * first.value
    speedup = their_seconds.sum() / our_seconds.sum()
    print(
        f"\nAt 5 × 11 `exact` is {ratio(speedup)} times as fast as (d), in total time. Target: "
        f"{against(20, speedup >= 20)}."
    )


TABLES = {"exact": exact, "frontier": frontier, "classic": classic}
