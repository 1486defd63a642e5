"""The stochastic greedy: its speed, and what it finds."""

import numpy as np

import jaxfair as jf
from bench import baselines
from bench.common import against, header, once, ratio, references, row, shared, size, timed
from jaxfair.runtime.devices import placement
from jaxfair.search.greedy.algorithm import lane_runs
from jaxfair.search.greedy.construction import Construction, construct


def _constructions(instance):
    where, gains, generators = (
        placement(),
        instance.weights * instance.probs,
        baselines.generators(),
    )
    plan = where.replicate(Construction.build(instance, (0.3, 0.3), False, lane_runs(instance)))
    seeds = np.arange(8, dtype=np.uint32).reshape(4, 2)

    def ours():
        return where.run_lanes(construct, plan, seeds).reshape(-1, instance.n_objects)

    first, _ = once(ours)
    our_time, built = timed(ours)
    their_time, expected = timed(lambda: baselines.greedy_runs(gains, 0.3, len(built), generators))
    # Random results cannot be equal, but they must be equally good.
    np.testing.assert_allclose(
        *(np.mean(jf.ucp(instance, rows)) for rows in (built, expected)), rtol=0.01
    )
    rates = (ratio(len(built) / seconds) for seconds in (our_time, their_time))
    row(
        size(instance),
        *rates,
        ratio(their_time / our_time),
        against(5, their_time / our_time >= 5),
        f"{first - our_time:.2f}",
    )


def greedy():
    header("Size", "Constructions per second", "Numba", "Ratio", "Target", "Compilation (s)")
    for shape in ((5, 12), (10, 100)):
        _constructions(jf.random_instance(0, *shape))
    header("Work", "Result", "Target")
    found = [
        jf.solve(instance, "greedy", time_limit=5).value >= best * (1 - 1e-5)
        for family, instance, best in references("optima")
        if family == "uniform" and instance.weights.shape == (5, 12)
    ]
    row(
        "Greedy, 5 s, reference 5 × 12",
        f"{sum(found)} of {len(found)} optimal",
        against("9 of 10", np.mean(found) >= 0.9),
    )
    for name in ("courses.csv", "photographs.csv"):
        instance = jf.load(shared(f"data/{name}"))
        best = jf.solve(instance, time_limit=30, seed=1)
        for method in ("greedy", "auto"):
            value = jf.solve(instance, method, time_limit=10).value
            yardstick = "the optimum" if best.optimal else "the best in 30 s"
            result = f"{value:.6g}, {value / best.value:.2%} of {yardstick}"
            row(f"`{method}`, 10 s, {name}", result, against("99%", value >= 0.99 * best.value))


TABLES = {"greedy": greedy}
