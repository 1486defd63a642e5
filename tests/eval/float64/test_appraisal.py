"""Brackets, distributions and the float64 appraisal."""

import jax
import numpy as np
import pytest
from hypothesis import given

import jaxfair as jf
from jaxfair.eval.distributions import chances_of_nothing
from jaxfair.eval.float64.appraisal import appraise
from jaxfair.eval.float64.exact import exact_value, relative_bracket
from jaxfair.model.lowering import problem_of
from tests import oracle
from tests.examples import PAPER, WELFARES_OF_THREE, batch, even, instances, make


@given(instances(3, 8, features=True))
def test_numpy_evaluation_and_distributions(instance):
    row = batch(instance, 1)[0]
    for welfare in WELFARES_OF_THREE:
        value = exact_value(problem_of(instance, welfare), row)
        assert value == pytest.approx(oracle.ucp(instance, row, welfare), rel=1e-10)
    found, (each, anyone) = (
        jf.distributions(instance, row),
        chances_of_nothing(problem_of(instance), row)[:2],
    )
    quality, chances = oracle.states(instance)
    utilities = oracle.utilities(instance, row, quality)
    assert found.worst_off.mean == pytest.approx(oracle.ucp(instance, row), rel=1e-10)
    assert [found.worst_off.chance_of_nothing, anyone] == pytest.approx(
        [chances @ (utilities == 0).any(axis=1)] * 2
    )
    assert [part.chance_of_nothing for part in found.agents.values()] == pytest.approx(each)
    assert each == pytest.approx(chances @ (utilities == 0))


def test_very_large_bundles_keep_float64_accuracy():
    instance = make(2, 1500)
    row = even(instance, 1)[0]
    truth = oracle.ucp_of_integers(instance.weights, instance.probs, row)
    assert exact_value(problem_of(instance), row) == pytest.approx(truth, rel=1e-12)


def test_quantiles():
    first = jf.distributions(PAPER, [1, 0, 0, 1]).agents["agent0"]
    assert first.quantile([0, 0.25, 0.26, 0.5, 0.8, 1]).tolist() == [0, 0, 2, 2, 6, 6]


@pytest.mark.parametrize(("n", "m", "rtol"), [(2, 200, 1e-3), (50, 1000, 1e-2), (3, 9, 1e-9)])
def test_bounds_have_the_asked_width_and_hold(n, m, rtol):
    whole = make(n, m)
    rows = even(whole, 2)
    # Off any grid, yet within 1e-12 of integers whose value is known.
    nudged = whole.weights * (1 + 1e-12 * np.random.default_rng(0).random((n, m)))
    lower, upper = jf.ucp_bounds(jf.Instance(nudged * np.pi, whole.probs), rows, rtol)
    truth = np.pi * np.array(
        [oracle.ucp_of_integers(whole.weights, whole.probs, row) for row in rows]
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
    row = even(instance, 1)[0]
    lower, upper, *_ = relative_bracket(problem_of(instance), row, 0.05)
    assert lower * (1 - 1e-12) <= oracle.ucp(instance, row) <= upper * (1 + 1e-12)
    assert upper - lower <= 0.05 * lower


def test_an_appraisal_says_when_it_is_not_exact():
    instance = make(2, 100, real=True)
    row = even(instance, 1)[0]
    bracket, sampled = (
        appraise(problem_of(instance, welfare), row) for welfare in ("min", jf.PowerMean(-1))
    )
    lower, upper = jf.ucp_bounds(instance, row, 1e-4)
    assert (bracket.kind, sampled.kind) == ("bracket", "sampled")
    assert bracket.lower <= upper
    assert lower <= bracket.upper <= 1.001 * bracket.lower


@pytest.mark.slow
def test_a_sample_of_zeros_has_an_interval_that_holds_the_value():
    weights, welfare = make(2, 100, real=True).weights + 1, jf.PowerMean(-1)
    instance, row = jf.Instance(weights, np.full(100, 1e-6)), np.arange(100) % 2
    # At least what comes of exactly one good object each, and at most twice that.
    pairs = 2 / (1 / weights[0, ::2, None] + 1 / weights[1, 1::2])
    truth = 1e-12 * pairs.sum()
    value = appraise(problem_of(instance, welfare), row)
    assert (value.kind, value.lower, value.point) == ("sampled", 0, 0)
    assert value.upper > 2 * truth
    for evaluate in (jf.monte_carlo, jax.jit(jf.monte_carlo, static_argnames="welfare")):
        mean, stderr = evaluate(instance, [row, row * 0], key=jax.random.key(0), welfare=welfare)
        assert (mean.tolist(), stderr[1]) == ([0, 0], 0)
        assert 1.96 * stderr[0] > 2 * truth


def test_decimals_that_add_up_are_one_outcome():
    for weights in ([0.1, 0.2], [0.7, 0.1], [1.1, 2.2]):
        both = round(sum(weights), 1)
        for instance in (
            jf.Instance([weights], [0.5] * 2),
            jf.Instance.from_scenarios([weights], [[1, 1], [0, 0]]),
        ):
            found = jf.distributions(instance, [0, 0])
            for part in (found.worst_off, found.agents["agent0"]):
                assert (part.survival(both), part.quantile(1)) == (0, both)
                assert part.survival(both - 1e-9) >= 0.25
    found = jf.distributions(jf.Instance([[0.1, 0.2, 0.3]], [0.5] * 3), [0, 0, 0]).worst_off
    assert found.values.tolist() == [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6]
