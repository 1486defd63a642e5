"""Instances with very many seats, which are valued, and often solved, without a problem."""

import numpy as np
import pytest

import jaxfair as jf
from jaxfair.eval.float64 import seats
from jaxfair.model.welfare import Min
from tests import oracle
from tests.features import plans

RNG = np.random.default_rng(0)
OPTIONS = {"copies": [9] * 10, "entitlements": [1, 2, 3], "endowments": [0, 0, 4]}
WEIGHTS = RNG.integers(0, 9, (3, 10))


@pytest.mark.parametrize(
    "instance",
    [
        jf.Instance(WEIGHTS, RNG.random(10), **OPTIONS),
        jf.Instance.from_scenarios(WEIGHTS, RNG.integers(0, 3, (9, 10)) / 2, **OPTIONS),
    ],
)
def test_a_seating_follows_the_definitions(instance, monkeypatch):
    quality, chances = oracle.states(instance)
    for plan in plans(instance, 5):
        seating, ucp = seats.Seating(instance, plan, Min()), oracle.ucp(instance, plan)
        is_empty = oracle.utilities(instance, plan, quality) == 0
        assert (seating.ucp.point, seating.uca) == pytest.approx((ucp, oracle.uca(instance, plan)))
        assert seating.chances_of_nothing[0] == pytest.approx(chances @ is_empty)
        assert seating.chances_of_nothing[1] == pytest.approx(chances @ is_empty.any(axis=1))
    monkeypatch.setattr(seats, "_MOST_UTILITIES", 2**13)
    value = seats.Seating(instance, plan, Min()).ucp
    assert value.lower * (1 - 1e-9) <= ucp <= value.upper * (1 + 1e-9)


def test_seats_that_cannot_run_out_are_solved_past_the_limit_on_weights():
    weights = 1 + np.arange(1500 * 10).reshape(1500, 10) % 7
    solution = jf.solve(jf.Instance(weights, np.full(10, 0.5), copies=[10**6] * 10))
    quality, chances = oracle.states(solution.instance)
    assert solution.optimal and solution.allocation.shape == (15_000,)
    assert solution.value == pytest.approx((quality @ weights.T).min(axis=1) @ chances)
    assert "Proven best" in str(solution)
