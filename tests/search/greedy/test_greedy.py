import numpy as np
import pytest

import jaxfair as jf
from jaxfair.search.greedy.algorithm import Stock
from tests import oracle
from tests.examples import context, make


def test_the_stock_keeps_the_best_distinct_allocations_of_each_period():
    stock = Stock(size=2, period=4, n_objects=1)
    batch = np.array([[1], [5], [5], [3], [2], [9], [4]])
    assert stock.add(batch[:3], batch[:3, 0] * 1.0).tolist() == []
    assert stock.add(batch[3:], batch[3:, 0] * 1.0).tolist() == [[5], [3]]
    assert stock.allocations.tolist() == [[9], [4]]


@pytest.mark.parametrize("scorer", ["exact", "mixed", "monte_carlo"])
def test_finds_the_optimum_even_if_the_stock_never_falls_due(scorer):
    instance = make(3, 8, seed=4)
    assert context(instance).value.upper < 0.99 * oracle.optimum(instance)
    solution = jf.solve(instance, jf.Greedy(scorer=scorer, exact_interval=10**9), max_steps=1)
    assert solution.value == pytest.approx(oracle.optimum(instance))


@pytest.mark.parametrize(
    "options", [{"phi": -1}, {"phi": (0.5, 0.1)}, {"scorer": "best"}, {"stock_size": 0}]
)
def test_bad_settings_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        jf.Greedy(**options)
