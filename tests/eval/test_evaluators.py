"""The public evaluators against the oracle."""

import jax
import numpy as np
import pytest
from hypothesis import given

import jaxfair as jf
from jaxfair.eval.batches import cache
from jaxfair.model.grid import find_grid
from tests import oracle
from tests.examples import PAPER, WELFARES_OF_THREE, batch, even, instances, make


def test_the_papers_example_and_table_1():
    assert jf.uca(PAPER, [1, 0, 0, 1]) == pytest.approx(3)
    assert jf.ucp(PAPER, [1, 0, 0, 1]) == pytest.approx(1.88)
    quality, probs, utilities = jf.state_table(PAPER, [1, 0, 0, 1])
    assert len(probs) == 16
    assert (quality[0b1011].tolist(), utilities[0b1011].tolist()) == ([1, 1, 0, 1], [2, 13])
    assert probs[0b1011] == pytest.approx(0.04)
    assert probs @ utilities == pytest.approx([3, 4.4])
    assert probs @ utilities.min(axis=1) == pytest.approx(1.88)


@given(instances(3, 8, features=True))
def test_all_match_the_oracle_and_are_ordered(instance):
    allocations = batch(instance, 20)
    values = [
        jf.uca(instance, allocations),
        jf.ucm(instance, allocations, [1, 5]),
        jf.ucp(instance, allocations),
    ]
    expected = [
        oracle.uca(instance, allocations),
        oracle.ucm(instance, allocations, [1, 5]),
        oracle.ucp(instance, allocations),
    ]
    np.testing.assert_allclose(values, expected, rtol=1e-5, atol=1e-30)
    assert (np.diff(values, axis=0) <= 2e-5 * np.asarray(values[0])).all()


@pytest.mark.parametrize("welfare", [*WELFARES_OF_THREE, jf.PowerMean(1e-4), jf.PowerMean(-30)])
def test_every_welfare(welfare):
    instance = make(3, 13, entitlements=[1, 2, 3])
    allocations = batch(instance, 10)
    np.testing.assert_allclose(
        jf.ucp(instance, allocations, welfare=welfare),
        oracle.ucp(instance, allocations, welfare),
        rtol=1e-5,
    )
    np.testing.assert_allclose(
        jf.uca(instance, allocations, welfare=welfare),
        oracle.uca(instance, allocations, welfare),
        rtol=1e-5,
    )


@pytest.mark.parametrize("real", [False, True])
def test_a_large_uneven_batch_passes_through_several_kernels(real):
    instance = make(4, 14, real=real)
    allocations = batch(instance, 5000)
    allocations[7] = [0] * 11 + [1, 2, 3]
    picks = np.r_[:40, 4960:5000]
    np.testing.assert_allclose(
        np.asarray(jf.ucp(instance, allocations))[picks],
        oracle.ucp(instance, allocations[picks]),
        rtol=1e-5,
    )


@pytest.mark.parametrize(("n", "m", "scale"), [(4, 82, 1), (50, 1000, 0.01), (2, 200, 0.1)])
def test_integers_and_decimals_are_exact_at_any_size(n, m, scale):
    whole = make(n, m)
    allocations = even(whole, 2)
    expected = [
        scale * oracle.ucp_of_integers(whole.weights, whole.probs, allocation)
        for allocation in allocations
    ]
    decimals = (whole.weights * scale).round(2)
    for weights in (decimals, decimals.astype(np.float32)):
        np.testing.assert_allclose(
            jf.ucp(jf.Instance(weights, whole.probs), allocations), expected, rtol=1e-5
        )
    with jax.enable_x64(True):
        np.testing.assert_allclose(
            jf.ucp(jf.Instance(decimals, whole.probs), allocations), expected, rtol=1e-10
        )


def test_weights_from_1_to_2000_and_awkward_entitlements():
    rng = np.random.default_rng(0)
    instance = jf.Instance(rng.choice([1, 2, 5, 1000, 2000], (3, 150)), rng.random(150))
    allocation = even(instance, 1)[0]
    assert jf.ucp(instance, allocation) == pytest.approx(
        oracle.ucp_of_integers(instance.weights, instance.probs, allocation), rel=1e-5
    )
    shared = jf.Instance(instance.weights, instance.probs, entitlements=[1, np.pi, np.e])
    assert jf.ucp(shared, allocation) == pytest.approx(
        jf.distributions(shared, allocation).worst_off.mean, rel=1e-5
    )


@pytest.mark.parametrize(
    ("scale", "chance"), [(1e-20, 0.5), (1e25, 0.5), (1e12, 1e-14), (1, 1 - 1e-9)]
)
def test_extreme_numbers(scale, chance):
    instance = jf.Instance(make(3, 8).weights * scale, np.full(8, chance))
    allocations = even(instance, 5)
    np.testing.assert_allclose(
        jf.ucp(instance, allocations), oracle.ucp(instance, allocations), rtol=1e-5
    )


def test_the_grid_is_the_coarsest_and_never_an_approximation():
    assert find_grid(np.array([0.3, 0.75, 0, 12.0])).steps.tolist() == [2, 5, 0, 80]
    assert find_grid(np.array([1, 1 + 1e-9, 2])) is None
    assert find_grid(np.random.default_rng(0).random(20)) is None


@pytest.mark.parametrize("shape", [(), (0,), (2, 3), (1, 0, 2)])
@pytest.mark.slow
def test_any_batch_shape(shape):
    allocations = np.broadcast_to([1, 0, 0, 1], (*shape, 4))
    results = [
        jf.uca(PAPER, allocations),
        jf.ucp(PAPER, allocations),
        jf.ucm(PAPER, allocations, size=2),
        jf.prepare(PAPER)(allocations),
    ]
    results += [*jf.monte_carlo(PAPER, allocations, key=0), *jf.ucp_bounds(PAPER, allocations)]
    assert [np.shape(result) for result in results] == [shape] * 8


@pytest.mark.parametrize("bad", [2, -2, 256, 2**32, 0.5])
def test_an_unknown_agent_is_named(bad):
    allocations = np.zeros((3000, 4), type(bad))
    allocations[2999, 3] = bad
    for evaluate in (jf.uca, jf.ucp, jf.ucp_bounds):
        with pytest.raises(ValueError, match=rf"\[2999\] gives object 'object3' to agent {bad}"):
            evaluate(PAPER, allocations)


def test_the_mixed_set_follows_its_rule():
    allocation = [1, 0, 0, 1]
    assert jf.ucm(PAPER, allocation, size=1, rule="probable") == pytest.approx(
        oracle.ucm(PAPER, allocation, [0])
    )
    assert jf.ucm(PAPER, allocation, size=1, rule="variance") == pytest.approx(
        oracle.ucm(PAPER, allocation, [3])
    )
    assert jf.ucm(PAPER, allocation, []) == pytest.approx(3)
    assert jf.ucm(PAPER, allocation, PAPER.objects) == pytest.approx(1.88)
    large = make(4, 40)
    allocations = even(large, 3)
    np.testing.assert_allclose(
        jf.ucm(large, allocations, size=40), jf.ucp(large, allocations), rtol=1e-5
    )


def test_a_huge_bundle_off_any_grid_falls_back_on_the_states():
    whole, allocation = make(2, 26), np.array([0] * 25 + [1])
    nudged = whole.weights * (1 + 1e-9 * np.random.default_rng(0).random((2, 26)))
    value = jf.ucp(jf.Instance(nudged, whole.probs), allocation, welfare=jf.OWA([1, 1e-12]))
    assert value == pytest.approx(
        oracle.ucp_of_integers(whole.weights, whole.probs, allocation), rel=1e-5
    )


def test_refusals_name_the_way_out():
    instance = make(2, 200, real=True)
    with pytest.raises(jf.TooLargeError, match=r"28 objects.*auto"):
        jf.ucp(instance, even(instance, 1), "states")
    with pytest.raises(jf.TooLargeError, match=r"ucp_bounds.*monte_carlo"):
        jf.ucp(instance, even(instance, 1000))


def test_the_cache_is_bounded(monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 50_000)
    for seed in range(60):
        jf.ucp(make(3, 8, seed), np.zeros(8, int))
    assert 0 < cache.stored_bytes() <= 50_000


def test_monte_carlo_shares_draws_and_covers_the_truth():
    instance = make(3, 8)
    allocation = even(instance, 1)[0]
    truth = oracle.ucp(instance, allocation)
    estimates = np.array(
        [
            jf.monte_carlo(instance, [allocation, allocation], key=key, samples=700)
            for key in range(600)
        ]
    )
    assert (estimates[:, 0, 0] == estimates[:, 0, 1]).all()
    assert np.mean(abs(estimates[:, 0, 0] - truth) <= 1.96 * estimates[:, 1, 0]) == pytest.approx(
        0.95, abs=0.025
    )


@pytest.mark.parametrize("corner", [1.0, 0.5])
def test_a_large_table_of_scenarios_is_narrowed_only_without_loss(corner):
    rng = np.random.default_rng(0)
    weights, quality = rng.random((3, 50)) * 1000, 1.0 * (rng.random((3000, 50)) < 0.5)
    quality[:, -1] *= corner
    instance = jf.Instance.from_scenarios(weights, quality)
    allocations = batch(instance, 200, lowest=0)
    np.testing.assert_allclose(
        jf.ucp(instance, allocations), oracle.ucp(instance, allocations), rtol=1e-5
    )


def test_monte_carlo_over_several_slabs_of_scenarios():
    instance = jf.Instance.from_scenarios([[1000, 1]], [[1, 0], [1, 1]], [0.9, 0.1])
    mean, stderr = jf.monte_carlo(instance, [0, 0], key=1, samples=50_001)
    assert stderr == pytest.approx(0.3 / 50_001**0.5, rel=0.03)
    assert mean == pytest.approx(1000.1, abs=0.01)


@pytest.mark.parametrize(
    ("q", "limit"), [(1e-50, "nash"), (-1e-300, "nash"), (-1e50, "min"), (1e50, jf.OWA([0, 0, 1]))]
)
def test_extreme_exponents_are_their_limits(q, limit):
    allocations = batch(instance := make(3, 8), 9)
    np.testing.assert_allclose(
        jf.ucp(instance, allocations, welfare=jf.PowerMean(q)),
        oracle.ucp(instance, allocations, limit),
        rtol=1e-5,
    )


@pytest.mark.parametrize("real", [False, True])
def test_one_allocation_at_a_time(real):
    instance = make(3, 16, real=real)
    for allocation in (*batch(instance, 3), np.r_[1, 2, [0] * 14]):
        assert jf.ucp(instance, allocation) == pytest.approx(
            oracle.ucp(instance, allocation), rel=1e-5
        )
        assert jf.uca(instance, allocation) == pytest.approx(
            oracle.uca(instance, allocation), rel=1e-5
        )


def test_the_sampled_gradient_sees_states_that_are_never_drawn():
    instance = jf.Instance([[10, 0], [0, 8]], [1.0, 0.0])
    gradient = jax.grad(lambda one: jf.monte_carlo(one, [0, 1], key=0, samples=4).mean)(instance)
    assert gradient.probs.tolist() == [0, 8]
