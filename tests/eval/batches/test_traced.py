"""Evaluators inside the user's own jit, vmap and grad."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfair as jf
from tests import oracle
from tests.examples import PAPER, assert_fit_for_cuda, batch, cuda_text, even, make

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
@pytest.mark.slow
def test_same_values_as_a_plain_call(name):
    evaluate, instance = EVALUATORS[name], make(3, 14)
    rows = np.vstack([batch(instance, 5), [0] * 12 + [1, 2]])
    for traced in (
        jax.jit(evaluate)(instance, rows),
        jax.vmap(lambda row: evaluate(instance, row))(rows),
        jax.jit(lambda: evaluate(instance, rows))(),
    ):
        np.testing.assert_allclose(traced, evaluate(instance, rows), rtol=2e-5)


@pytest.mark.slow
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

    gradient = [at(np.where(hot, 1, probs)) - at(np.where(hot, 0, probs)) for hot in np.eye(m)]
    direct = jax.grad(lambda p: jf.ucp(jf.Instance(instance.weights, p), row))(probs)
    prepared = jax.jit(jax.grad(lambda p: jf.prepare(instance)(row, p)))(probs)
    np.testing.assert_allclose([direct, prepared], [gradient] * 2, rtol=1e-3, atol=1e-4)


@pytest.mark.slow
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


@pytest.mark.slow
def test_traced_weights_of_every_kind_find_their_kernel():
    whole, rng = make(3, 30), np.random.default_rng(0)
    rows = np.vstack([even(whole, 3), np.r_[1, 2, [0] * 28]])
    tables = [whole.weights, whole.weights / 100, whole.weights * 3000, whole.weights * 300 + 1]
    stacked = jax.tree.map(lambda *x: jnp.stack(x), *(jf.Instance(w, whole.probs) for w in tables))
    expected = [jf.ucp(jf.Instance(weights, whole.probs), rows) for weights in tables]
    evaluate = jax.jit(jax.vmap(jf.ucp, (0, None)))
    np.testing.assert_allclose(evaluate(stacked, rows), expected, rtol=1e-5)
    real = jf.Instance(rng.random((3, 30)), whole.probs)
    rows[3] = np.r_[[1] * 6, [2] * 6, [0] * 18]  # Too many outcomes for the merges.
    stacked = jax.tree.map(lambda leaf: jnp.stack([leaf] * 4), real)
    np.testing.assert_allclose(evaluate(stacked, rows)[3], jf.ucp(real, rows), rtol=1e-5)


@pytest.mark.slow
def test_nested_vmaps():
    group = [make(3, 6, seed) for seed in range(2)]
    stacked, rows = (
        jax.tree.map(lambda *x: jnp.stack(x), *group),
        batch(group[0], 15).reshape(3, 5, 6),
    )
    expected = np.array([oracle.ucp(one, rows) for one in group])
    outer = jax.vmap(jax.vmap(jf.ucp, (None, 0)), (0, None))(stacked, rows)
    inner = jax.vmap(jax.vmap(jf.ucp, (0, None)), (None, 0))(stacked, rows)
    np.testing.assert_allclose([outer, inner.swapaxes(0, 1)], [expected] * 2, rtol=1e-5)


@pytest.mark.parametrize("welfare", ["min", jf.OWA([0.6, 0.3, 0.1])])
@pytest.mark.parametrize("m", [6, 15])
@pytest.mark.slow
def test_the_gradient_in_tied_weights_lies_between_the_one_sided_derivatives(welfare, m):
    instance, row = jf.Instance(np.full((3, m), 5), np.full(m, 0.5)), np.arange(m) % 3
    gradient = jax.grad(lambda i: jf.ucp(i, row, welfare=welfare))(instance).weights
    right, left = oracle.one_sided_derivatives(instance, row, welfare)
    assert (right - 1e-5 <= gradient[row, np.arange(m)]).all()
    assert (gradient[row, np.arange(m)] <= left + 1e-5).all()
    # The value is homogeneous, so the gradient of a true supergradient add up to it.
    assert 5 * gradient.sum() == pytest.approx(oracle.ucp(instance, row, welfare), rel=1e-5)


@pytest.mark.slow
def test_grad_in_the_weights_of_a_large_instance():
    instance = make(10, 100, entitlements=[1, 2] * 5)
    row = even(instance, 1)[0]
    gradient = jax.jit(jax.grad(jf.ucp))(instance, row).weights
    assert (gradient * instance.weights).sum() == pytest.approx(
        float(jf.ucp(instance, row)), rel=1e-5
    )
    for item in range(3):
        values = [
            jf.distributions(
                jf.Instance(
                    (instance.weights + step * np.eye(100)[item]).clip(0),
                    instance.probs,
                    entitlements=[1, 2] * 5,
                ),
                row,
            ).worst_off.mean
            for step in (-0.25, 0, 0.25)
        ]
        left, right = 4 * np.diff(values)
        assert right - 1e-6 <= gradient[row[item], item] <= left + 1e-6


@pytest.mark.parametrize("welfare", ["min", "nash"])
def test_forward_mode_and_second_derivatives(welfare):
    instance = make(3, 14)
    row, probs = even(instance, 1)[0], jnp.asarray(instance.probs)
    evaluate = jf.prepare(instance, welfare=welfare)

    def gradient(chance):
        changed = oracle.altered(instance, probs=np.r_[chance, instance.probs[1:]])
        return oracle.gradient_in_chances(changed, row, welfare)

    direction = jnp.eye(14)[0]
    first, second = jax.jvp(jax.grad(lambda p: evaluate(row, p)), (probs,), (direction,))
    np.testing.assert_allclose(first, gradient(instance.probs[0]), atol=1e-3)
    np.testing.assert_allclose(second, gradient(1) - gradient(0), atol=1e-3)


@pytest.mark.slow
def test_the_mixed_second_derivative():
    instance = make(3, 12, real=True)
    row = even(instance, 1)[0]

    def mixed(method):
        def gradient(weights):
            return jax.grad(lambda p: jf.ucp(jf.Instance(weights, p), row, method))(instance.probs)

        return jax.jvp(gradient, (jnp.asarray(instance.weights),), (jnp.ones((3, 12)),))[1]

    np.testing.assert_allclose(mixed("auto"), mixed("states"), atol=1e-4)


@pytest.mark.slow
def test_grad_of_monte_carlo_at_chances_of_0_and_1():
    row, probs = np.array([1, 0, 0, 1]), np.array([0, 1, 0.5, 1])
    gradient = jax.grad(lambda p: jf.monte_carlo(jf.Instance(PAPER.weights, p), row, key=0).mean)(
        probs
    )
    truth = oracle.gradient_in_chances(oracle.altered(PAPER, probs=probs), row)
    np.testing.assert_allclose(gradient, truth, atol=0.1)
    days = jf.Instance.from_scenarios(PAPER.weights, [[1, 1, 1, 1], [1, 1, 0, 1]], [1, 0])
    gradient = jax.grad(lambda i: jf.monte_carlo(i, row, key=0).mean)(days).scenario_probs
    np.testing.assert_allclose(gradient, [6, 2], rtol=1e-4)


@pytest.mark.parametrize(("n", "m"), [(5, 12), (5, 20), (10, 100), (50, 1000)])
@pytest.mark.slow
def test_no_host_on_an_accelerator(n, m):
    instance = make(n, m)
    rows, stacked = even(instance, 16), jax.tree.map(lambda leaf: np.stack([leaf] * 2), instance)

    def lower(instance):
        return jf.ucp_bounds(instance, rows, cells=256).lower

    for function, argument in (
        (lambda rows: jf.ucp(instance, rows), rows),
        (jax.vmap(lambda i: jf.ucp(i, rows) + lower(i)), stacked),
        (jax.grad(lambda i: (jf.ucp(i, rows) + lower(i)).sum()), instance),
    ):
        assert_fit_for_cuda(cuda_text(function, argument))


def test_prepared_chances_are_checked_and_may_be_any_sequence():
    never = jf.prepare(jf.Instance(PAPER.weights, [0, 1, 1, 0]))
    assert never([1, 0, 0, 1], [0.8, 0.5, 0.5, 0.2]) == pytest.approx(1.88)
    with pytest.raises(jf.InputError, match=r"'object0' is '80'.*0 to 1"):
        never([1, 0, 0, 1], [80, 50, 50, 20])
    for evaluate in (never, lambda row, probs: jf.ucp(jf.Instance(PAPER.weights, probs), row)):
        derivative = jax.grad(lambda p, f=evaluate: f([1, 0, 0, 1], [p, 0.5, 0.5, 0.2]))(0.8)
        assert derivative == pytest.approx(1.6)


def test_stacked_instances_need_vmap():
    stacked = jax.tree.map(lambda leaf: np.stack([leaf] * 4), PAPER)
    for call in (
        jf.ucp,
        jax.jit(jf.uca),
        jf.distributions,
        lambda i, _: jf.solve(i),
        lambda i, _: jf.prepare(i),
    ):
        with pytest.raises(jf.InputError, match="vmap"):
            call(stacked, np.array([1, 0, 0, 1]))


@pytest.mark.parametrize("count", [4096, 32_768, 40_000])
def test_sizes_at_which_a_fused_product_has_been_miscomputed(count):
    rng = np.random.default_rng(0)
    instance = jf.Instance.from_scenarios(rng.random((2, 3)), rng.random((count, 3)))
    rows = np.array([[0, 1, 1], [1, 0, 1]])
    value, gradient = jax.jit(jax.value_and_grad(lambda i: jf.ucp(i, rows).sum()))(instance)
    truth = oracle.ucp(instance, rows).sum()
    found = [
        value,
        (gradient.weights * instance.weights).sum(),
        jax.jit(jf.ucp)(instance, rows).sum(),
    ]
    np.testing.assert_allclose(found, truth, rtol=2e-5)
