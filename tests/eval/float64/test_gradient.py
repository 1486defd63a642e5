"""The gradient in the amounts where no kernel has room, and NumPy takes over."""

import jax
import numpy as np
import pytest

import jaxfair as jf
from jaxfair.eval.float64.gradient import amounts_gradient
from jaxfair.model.lowering import problem_of
from tests import oracle
from tests.examples import make
from tests.features import plans, with_any_of

WELFARES = ["min", "nash", jf.OWA([0.6, 0.3, 0.1])]


@pytest.mark.parametrize("welfare", WELFARES)
@pytest.mark.parametrize("scale", [1, np.random.default_rng(0).random(12)])
def test_against_finite_differences(welfare, scale):
    instance = with_any_of(scale, endowments=[0.75, 2.5, 1.125])
    for plan in plans(instance, 3):
        found = amounts_gradient(problem_of(instance, welfare), plan)
        right, left = oracle.one_sided_derivatives(instance, plan, welfare)
        is_positive = instance.weights[plan, np.arange(12)] > 0  # Below 0 the oracle means nothing.
        assert (np.minimum(right, left) - 1e-5 <= found[:12])[is_positive].all()
        assert (found[:12] <= np.maximum(right, left) + 1e-5)[is_positive].all()
        amounts = np.append(instance.weights[plan, np.arange(12)], instance.endowments)
        assert found @ amounts == pytest.approx(oracle.ucp(instance, plan, welfare), rel=1e-10)


@pytest.mark.parametrize("welfare", WELFARES[::2])
def test_agents_who_tie_count_once(welfare):
    instance, plan = jf.Instance(np.full((3, 9), 0.1), np.full(9, 0.5)), np.arange(9) % 3
    found = amounts_gradient(problem_of(instance, welfare), plan)
    assert 0.1 * found[:9].sum() == pytest.approx(oracle.ucp(instance, plan, welfare), rel=1e-10)
    assert found[9:].sum() == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize(("welfare", "copies"), [("min", None), ("nash", {31: 2})])
def test_grad_in_real_weights_with_a_large_bundle(welfare, copies):
    instance = make(4, 32, real=True, copies=copies, entitlements=[2, 1, 1, 1])
    plan = np.append(np.zeros(14, int), 1 + np.arange(oracle.places(instance) - 14) % 3)

    def value(weights, probs=instance.probs):
        nearby = jf.Instance(weights, probs, copies=copies, entitlements=[2, 1, 1, 1])
        return jf.ucp(nearby, plan, welfare=welfare)

    by_weight, by_chance = jax.jit(jax.grad(value, (0, 1)))(instance.weights, instance.probs)
    direction = np.random.default_rng(0).random((4, 32))
    with jax.enable_x64(True):
        low, high = (float(value(instance.weights + step * direction)) for step in (-1e-5, 1e-5))
        ends = (np.append(instance.probs[:-1], end) for end in (0, 1))
        bad, good = (float(value(instance.weights, probs)) for probs in ends)
    assert (by_weight * direction).sum() == pytest.approx((high - low) / 2e-5, rel=1e-4)
    assert by_chance[-1] == pytest.approx(good - bad, rel=1e-4)


def test_a_gradient_that_nothing_gives_is_refused_while_tracing():
    instance, plan = make(4, 32, real=True), np.arange(32) % 4
    with pytest.raises(jf.UnsupportedError, match="only the probabilities"):
        jax.make_jaxpr(jax.grad(lambda i: jf.ucp(i, plan, welfare=jf.PowerMean(-1))))(instance)
