import numpy as np
import pytest
from scipy import stats

import jaxfair as jf
from jaxfair.runtime.devices import placement
from jaxfair.search.greedy import construction
from jaxfair.search.greedy.algorithm import Stock
from tests import oracle
from tests.examples import make


def plain_run(instance, phi, by_weight, rng):
    gains = instance.weights * instance.probs
    tastes = instance.weights if by_weight else gains
    owners, wealth = np.full(instance.n_objects, -1), np.zeros(instance.n_agents)
    while (owners < 0).any():
        felt = wealth * (1 + phi * rng.standard_normal(len(wealth)))
        agent = rng.choice(np.flatnonzero(felt == felt.min()))
        free = np.flatnonzero(owners < 0)
        item = free[(tastes[agent, free] * (1 + phi * rng.standard_normal(len(free)))).argmax()]
        owners[item] = agent
        wealth[agent] += gains[agent, item]
    return owners


@pytest.mark.parametrize("layout", ["by selects", "by gather", "one run"])
def test_a_run_has_the_distribution_of_the_sequential_algorithm(layout, monkeypatch):
    shape = (3, 5) if layout != "one run" else (4, 5)
    instance, rng = (
        jf.Instance(make(*shape).weights + 1, make(*shape).probs),
        np.random.default_rng(0),
    )
    monkeypatch.setattr(construction, "_MOST_SELECTED", 16 * (layout == "by selects"))
    monkeypatch.setattr(construction, "_MOST_OBJECTS_SIDE_BY_SIDE", 16 * (layout != "one run"))
    by_weight, where = layout == "by gather", placement()
    plan = construction.Construction.build(
        instance, (0.6, 0.6), by_weight, {"by selects": 256, "by gather": 128, "one run": 2}[layout]
    )
    seeds = rng.integers(2**32, size=(3000, 2), dtype=np.uint32)
    ours = where.run_lanes(construction.construct, plan, seeds)[:, -1]  # One run per pool.
    plain = np.array([plain_run(instance, 0.6, by_weight, rng) for _ in range(3000)])
    counts = np.array(
        [np.bincount(rows @ 4 ** np.arange(5), minlength=4**5) for rows in (ours, plain)]
    )
    common = counts.sum(axis=0) >= 12
    table = np.column_stack([counts[:, common], counts[:, ~common].sum(axis=1)])
    assert table.shape[1] > 15
    assert stats.chi2_contingency(table).pvalue > 0.002


def test_the_stock_keeps_the_best_distinct_allocations_of_each_period():
    stock, rows = (
        Stock(size=2, period=4, n_objects=1),
        np.array([[1], [5], [5], [3], [2], [9], [4]]),
    )
    assert stock.add(rows[:3], rows[:3, 0] * 1.0).tolist() == []
    assert stock.add(rows[3:], rows[3:, 0] * 1.0).tolist() == [[5], [3]]
    assert stock.rows.tolist() == [[9], [4]]


@pytest.mark.parametrize("scorer", ["exact", "mixed", "monte_carlo"])
def test_finds_the_optimum_even_if_the_stock_never_falls_due(scorer):
    instance = make(3, 8, seed=4)
    assert jf.solve(instance, time_limit=0).value < 0.99 * oracle.optimum(instance)
    solution = jf.solve(instance, jf.Greedy(scorer=scorer, exact_interval=10**9), max_steps=1)
    assert solution.value == pytest.approx(oracle.optimum(instance))


@pytest.mark.parametrize(
    "options", [{"phi": -1}, {"phi": (0.5, 0.1)}, {"scorer": "best"}, {"stock_size": 0}]
)
def test_bad_settings_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        jf.Greedy(**options)
