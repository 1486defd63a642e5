"""An appraisal that is not exact says so, and still covers the value."""

import jax
import numpy as np
import pytest

import jaxfair as jf
from jaxfair.eval.float64.appraisal import appraise
from jaxfair.model.lowering import problem_of
from tests.examples import even, make


def test_an_appraisal_says_when_it_is_not_exact():
    instance = make(2, 100, real=True)
    allocation = even(instance, 1)[0]
    bracket, sampled = (
        appraise(problem_of(instance, welfare), allocation) for welfare in ("min", jf.PowerMean(-1))
    )
    lower, upper = jf.ucp_bounds(instance, allocation, 1e-4)
    assert (bracket.kind, sampled.kind) == ("bracket", "sampled")
    assert bracket.lower <= upper
    assert lower <= bracket.upper <= 1.001 * bracket.lower


@pytest.mark.slow
def test_a_sample_of_zeros_has_an_interval_that_holds_the_value():
    weights, welfare = make(2, 100, real=True).weights + 1, jf.PowerMean(-1)
    instance, allocation = jf.Instance(weights, np.full(100, 1e-6)), np.arange(100) % 2
    # At least what comes of exactly one good object each, and at most twice that.
    pairs = 2 / (1 / weights[0, ::2, None] + 1 / weights[1, 1::2])
    truth = 1e-12 * pairs.sum()
    value = appraise(problem_of(instance, welfare), allocation)
    assert (value.kind, value.lower, value.point) == ("sampled", 0, 0)
    assert value.upper > 2 * truth
    for evaluate in (jf.monte_carlo, jax.jit(jf.monte_carlo, static_argnames="welfare")):
        mean, stderr = evaluate(
            instance, [allocation, allocation * 0], key=jax.random.key(0), welfare=welfare
        )
        assert (mean.tolist(), stderr[1]) == ([0, 0], 0)
        assert 1.96 * stderr[0] > 2 * truth
