"""Brackets hold, and are as narrow as was asked."""

import numpy as np
import pytest
from hypothesis import given

import jaxfair as jf
from jaxfair.eval.float64.bracketing import grid_brackets, is_narrow, relative_bracket
from jaxfair.model.lowering import problem_of
from tests import oracle
from tests.examples import WELFARES_OF_THREE, batch, even, instances, make


@pytest.mark.parametrize(("n", "m", "rtol"), [(2, 200, 1e-3), (50, 1000, 1e-2), (3, 9, 1e-9)])
def test_bounds_have_the_asked_width_and_hold(n, m, rtol):
    whole = make(n, m)
    allocations = even(whole, 2)
    # Off any grid, yet within 1e-12 of integers whose value is known.
    nudged = whole.weights * (1 + 1e-12 * np.random.default_rng(0).random((n, m)))
    lower, upper = jf.ucp_bounds(jf.Instance(nudged * np.pi, whole.probs), allocations, rtol)
    truth = np.pi * np.array(
        [
            oracle.ucp_of_integers(whole.weights, whole.probs, allocation)
            for allocation in allocations
        ]
    )
    assert (lower <= truth * (1 + 1e-12)).all()
    assert (truth <= upper).all()
    assert (upper - lower <= rtol * lower).all()


def test_bounds_on_weights_of_very_different_sizes():
    rng = np.random.default_rng(0)
    instance = jf.Instance(10.0 ** rng.uniform(-9, 12, (2, 80)), rng.random(80))
    lower, upper = jf.ucp_bounds(instance, even(instance, 1)[0], 1e-2)
    mean, stderr = jf.monte_carlo(instance, even(instance, 1)[0], key=0, samples=10**5)
    assert lower - 4 * stderr <= mean <= upper + 4 * stderr
    assert upper - lower <= 1e-2 * lower


@given(instances(2, 10))
def test_rounding_to_significant_bits_brackets_the_value(instance):
    allocation = even(instance, 1)[0]
    lower, upper = relative_bracket(problem_of(instance), allocation, 0.05)
    assert lower * (1 - 1e-12) <= oracle.ucp(instance, allocation) <= upper * (1 + 1e-12)
    assert upper - lower <= 0.05 * lower


@pytest.mark.parametrize("leap", [2, 1024])
@pytest.mark.parametrize("welfare", WELFARES_OF_THREE, ids=str)
def test_grids_are_refined_until_each_bracket_is_narrow(welfare, leap):
    instance = make(3, 8, real=True)
    allocations = batch(instance, 6)
    truth = oracle.ucp(instance, allocations, welfare)
    problem = problem_of(instance, welfare)
    for grids in (1, 20):
        ends = grid_brackets(problem, allocations, 64.0, 1e-2, grids=grids, leap=leap)
        assert (ends[:, 0] <= truth * (1 + 1e-12)).all()
        assert (truth * (1 - 1e-12) <= ends[:, 1]).all()
        assert is_narrow(ends, 1e-2).all() == (grids == 20)


def test_a_declined_allocation_keeps_its_last_bracket():
    problem = problem_of(jf.Instance([[np.pi, np.e]], [1, 1]))

    def evaluate(rounded, allocations):
        """Declines the second object always, and the first on grids finer than 1."""
        weight = rounded.weights[0, 0]
        return np.where((allocations[:, 0] == 0) & (weight % 1 == 0), weight, -1.0)

    ends = grid_brackets(problem, np.array([[0, -1], [-1, 0]]), 1.0, 1e-3, evaluate=evaluate)
    assert ends.tolist() == [[3, 4], [0, np.inf]]
    assert not is_narrow(ends, 1e-3).any()
