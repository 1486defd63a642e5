"""Scenarios, on real weather."""

import numpy as np

import jaxfair as jf
from bench import baselines
from bench.common import even, header, nanoseconds, ratio, row, shared, timed, value_of

_PARTNERS, _PHOTOGRAPHS, _TRIALS = 5, 60, 4


def _clouds():
    """Whether each day is in the first eight years, and whether each station was clear on it."""
    table = np.loadtxt(shared("data/clouds/cloud_cover_daily.csv"), delimiter=",", skiprows=1)
    oktas = table[:, 1:]
    return table[:, 0] < 2008_00_00, (oktas >= 0) & (
        oktas <= 4
    )  # A value out of range counts as cloud.


def _three_plans(weights, past, future):
    scenarios, independent = (
        jf.Instance.from_scenarios(weights, past),
        jf.Instance(weights, past.mean(axis=0)),
    )
    plans = jf.solve(independent, objective="ex_ante"), jf.solve(independent), jf.solve(scenarios)
    tests = scenarios, jf.Instance.from_scenarios(weights, future)
    return [[value_of(test, plan.allocation) for test in tests] for plan in plans]


def weather():
    is_past, clear = _clouds()
    quality = clear[:, np.arange(_PHOTOGRAPHS) % clear.shape[1]].astype(float)
    weights = [jf.random_instance(seed, _PARTNERS, _PHOTOGRAPHS).weights for seed in range(_TRIALS)]
    values = np.array([_three_plans(one, quality[is_past], quality[~is_past]) for one in weights])
    header("Plan, 10 s", "ucp on 2000–2007", "ucp on 2008–2009", "Best on 2008–2009")
    for plan, name in enumerate(("Ex ante", "Ex post, independent objects", "Ex post, scenarios")):
        wins = (values[:, :, 1].argmax(axis=1) == plan).sum()
        row(name, *(f"{mean:.1f}" for mean in values[:, plan].mean(axis=0)), f"{wins} of {_TRIALS}")
    instance = jf.Instance.from_scenarios(weights[0], quality)
    rows = even(instance, 4096)
    ours, found = timed(lambda: jf.ucp(instance, rows))
    theirs, expected = timed(
        lambda: baselines.numpy_rows(weights[0], quality, instance.scenario_probs, rows)
    )
    np.testing.assert_allclose(found, expected, rtol=2e-5)
    header("Batch", "Ours (ns)", "NumPy (ns)", "Ratio")
    row(
        f"4,096 on {len(quality):,} scenarios",
        nanoseconds(ours / 4096),
        nanoseconds(theirs / 4096),
        ratio(theirs / ours),
    )


TABLES = {
    "weather": weather,
}
