"""The exact value in NumPy, against the oracle."""

import pytest
from hypothesis import given

import jaxfair as jf
from jaxfair.eval.distributions import chances_of_nothing
from jaxfair.eval.float64.exact import exact_value
from jaxfair.model.lowering import problem_of
from tests import oracle
from tests.examples import WELFARES_OF_THREE, batch, even, instances, make


@given(instances(3, 8, features=True))
def test_numpy_evaluation_and_distributions(instance):
    allocation = batch(instance, 1)[0]
    for welfare in WELFARES_OF_THREE:
        value = exact_value(problem_of(instance, welfare), allocation)
        assert value == pytest.approx(oracle.ucp(instance, allocation, welfare), rel=1e-10)
    found, (each, anyone) = (
        jf.distributions(instance, allocation),
        chances_of_nothing(problem_of(instance), allocation)[:2],
    )
    quality, chances = oracle.states(instance)
    utilities = oracle.utilities(instance, allocation, quality)
    assert found.worst_off.mean == pytest.approx(oracle.ucp(instance, allocation), rel=1e-10)
    assert [found.worst_off.chance_of_nothing, anyone] == pytest.approx(
        [chances @ (utilities == 0).any(axis=1)] * 2
    )
    assert [part.chance_of_nothing for part in found.agents.values()] == pytest.approx(each)
    assert each == pytest.approx(chances @ (utilities == 0))


def test_very_large_bundles_keep_float64_accuracy():
    instance = make(2, 1500)
    allocation = even(instance, 1)[0]
    truth = oracle.ucp_of_integers(instance.weights, instance.probs, allocation)
    assert exact_value(problem_of(instance), allocation) == pytest.approx(truth, rel=1e-12)
