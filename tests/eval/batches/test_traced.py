"""Evaluators inside the user's own jit, vmap and grad."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfair as jf
from tests import oracle
from tests.examples import PAPER, batch, even, make

EVALUATORS = {
    "uca": jf.uca,
    "ucp": jf.ucp,
    "states": lambda *given: jf.ucp(*given, method="states"),
    "nash": lambda *given: jf.ucp(*given, welfare="nash"),
    "ucm": lambda *given: jf.ucm(*given, [0, 2]),
    "ucm by size": lambda *given: jf.ucm(*given, size=3),
    "monte_carlo": lambda *given: jnp.stack(
        jf.monte_carlo(*given, key=jax.random.key(1), samples=600), -1
    ),
    "ucp_bounds": lambda *given: jf.ucp_bounds(*given).upper,
}


@pytest.mark.parametrize("name", EVALUATORS)
def test_same_values_as_a_plain_call(name):
    evaluate, instance = EVALUATORS[name], make(3, 14)
    rows = np.vstack([batch(instance, 5), [0] * 12 + [1, 2]])
    for traced in (
        jax.jit(evaluate)(instance, rows),
        jax.vmap(lambda row: evaluate(instance, row))(rows),
        jax.jit(lambda: evaluate(instance, rows))(),
    ):
        np.testing.assert_allclose(traced, evaluate(instance, rows), rtol=2e-5)


def test_a_prepared_evaluator_in_a_scan_and_as_an_argument():
    instance = make(4, 82)
    rows, evaluate = even(instance, 6).reshape(3, 2, 82), jf.prepare(instance)
    expected = jf.ucp(instance, rows)
    np.testing.assert_allclose(jax.lax.map(evaluate, rows), expected, rtol=1e-5)
    np.testing.assert_allclose(jax.jit(lambda e, r: e(r))(evaluate, rows), expected, rtol=1e-5)
    np.testing.assert_allclose(jax.jit(jf.ucp)(instance, rows), expected, rtol=1e-5)


def test_vmap_over_instances():
    group = [make(3, 6, seed) for seed in range(3)]
    stacked, row = jax.tree.map(lambda *leaves: jnp.stack(leaves), *group), np.arange(6) % 3
    values = jax.vmap(jf.ucp, in_axes=(0, None))(stacked, row)
    np.testing.assert_allclose(values, [oracle.ucp(one, row) for one in group], rtol=1e-5)


@pytest.mark.parametrize(("m", "real"), [(6, False), (14, False), (27, True)])
def test_grad_reaches_the_probabilities(m, real):
    instance = make(3, m, real=real)
    row, probs = even(instance, 1)[0], np.append(0.0, instance.probs[1:])

    def at(chances):
        return jf.distributions(jf.Instance(instance.weights, chances), row).worst_off.mean

    slopes = [at(np.where(hot, 1, probs)) - at(np.where(hot, 0, probs)) for hot in np.eye(m)]
    direct = jax.grad(lambda p: jf.ucp(jf.Instance(instance.weights, p), row))(probs)
    prepared = jax.jit(jax.grad(lambda p: jf.prepare(instance)(row, p)))(probs)
    np.testing.assert_allclose([direct, prepared], [slopes] * 2, rtol=1e-3, atol=1e-4)


def test_grad_of_monte_carlo_is_unbiased():
    def estimate(probs):
        return jf.monte_carlo(
            jf.Instance(PAPER.weights, probs), [1, 0, 0, 1], key=0, samples=200_000
        ).mean

    exact = jax.grad(lambda p: jf.prepare(PAPER)([1, 0, 0, 1], p))(PAPER.probs)
    np.testing.assert_allclose(jax.grad(estimate)(PAPER.probs), exact, atol=0.06)


def test_a_traced_unknown_agent_gives_nan():
    values = jax.jit(lambda rows: jf.ucp(PAPER, rows))(
        np.array([[1, 0, 0, 1], [1, 0, 0, 2], [-2, 0, 0, 1]])
    )
    assert np.isnan(values).tolist() == [False, True, True]
