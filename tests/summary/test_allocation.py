"""The chance that someone gets under a tenth of their expected utility."""

import numpy as np
import pytest

import jaxfair as jf
from jaxfair.eval.float64 import shared
from jaxfair.eval.float64.seats import Seating
from jaxfair.model.welfare import Min
from jaxfair.summary.allocation import Summary
from tests import oracle
from tests.examples import even, make
from tests.features import plans, with_features


def chance_of_little(instance, plan):
    quality, chances = oracle.states(instance)
    utilities = oracle.utilities(instance, plan, quality)
    return ((utilities < 0.1 * (chances @ utilities) - 1e-12) | (utilities == 0)).any(1) @ chances


def test_a_few_points_do_not_hide_a_risk():
    instance = jf.Instance([[1000, 2, 0], [0, 0, 9]], [0.7, 1, 1])
    text = Summary.of(instance, np.array([0, 0, 1]), Min()).text()
    assert "Chance that someone ends with nothing: 0.0%" in text
    assert "Chance that someone gets under a tenth of their expected utility: 30.0%" in text


@pytest.mark.parametrize("states_per_curve", [0, 2**15])  # Shared events are listed, or all are.
@pytest.mark.parametrize("seed", range(8))
def test_it_is_exact_with_every_feature(seed, states_per_curve, monkeypatch):
    monkeypatch.setattr(shared, "_STATES_PER_CURVE", states_per_curve)
    skewed = jf.Instance(make(3, 9, seed, real=seed % 2).weights ** 3, make(3, 9, seed).probs)
    for instance in (with_features(seed), skewed):
        for plan in plans(instance, 6):
            found = Summary.of(instance, plan, Min()).little
            assert found == (pytest.approx(chance_of_little(instance, plan)), False)


def test_many_seats_are_counted_alike():
    instance = jf.Instance([[90, 1], [1, 50]], [0.6, 0.9], copies=[2, 2], entitlements=[1, 3])
    plan = np.array([0, 1, 0, 1])
    found = Seating(instance, plan, Min()).chance_of_little
    assert found == (pytest.approx(chance_of_little(instance, plan)), False)


def test_too_many_outcomes_are_sampled_and_marked():
    weights = make(2, 120, real=True).weights * np.where(np.arange(120) == 0, 1e5, 1)
    instance = jf.Instance(weights, np.full(120, 0.75))
    found = Summary.of(instance, even(instance, 1)[0], Min()).little
    assert str(found) == "about 25.0% (sampled)"
