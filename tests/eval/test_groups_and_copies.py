"""Every evaluator with endowments, groups and copies, against their definitions."""

import jax
import numpy as np
import pytest

import jaxfair as jf
from jaxfair.eval.distributions import chances_of_nothing
from jaxfair.eval.planner import Planner
from jaxfair.model import risk
from jaxfair.model.lowering import lowering_of, problem_of
from tests import oracle
from tests.examples import even, make
from tests.features import plans, with_any_of, with_features


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=3e-5, atol=1e-6)


@pytest.mark.parametrize("seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in (1, 2, 8))])
def test_plain_and_traced(seed):
    instance = with_features(seed)
    allocations = plans(instance)

    def all_of_them(one):
        mean, error = jf.monte_carlo(one, allocations, key=0)
        return (
            jf.ucp(one, allocations),
            jf.uca(one, allocations),
            jf.ucm(one, allocations, [0, 3]),
            mean,
            error,
        )

    post, ante = oracle.ucp(instance, allocations), oracle.uca(instance, allocations)
    for *exact, mean, error in (all_of_them(instance), jax.jit(all_of_them)(instance)):
        close(exact[:2], [post, ante])
        assert (post - 1e-5 <= exact[2]).all() and (exact[2] <= ante + 1e-5).all()
        assert (abs(mean - post) < 5 * error + 1e-4).all()
    close(jf.ucp_bounds(instance, allocations, 1e-5).upper, post)
    table = jf.state_table(instance, allocations[0])
    close(table.probs @ (table.utilities / instance.entitlements).min(axis=1), post[0])


@pytest.mark.parametrize("is_listed", [False, True])
def test_the_mixed_utility_averages_the_best_member(is_listed):
    instance = with_any_of(copies={0: 2, 6: 3})
    if is_listed:
        quality = np.random.default_rng(0).integers(0, 3, (60, 12)) / 2
        instance = jf.Instance.from_scenarios(instance.weights, quality, any_of=instance.any_of)
    allocations = plans(instance)
    close(jf.ucm(instance, allocations, [0, 1, 6]), oracle.ucm(instance, allocations, [0, 1, 6]))
    close(
        jax.jit(lambda one: jf.ucm(one, allocations, size=12))(instance),
        oracle.ucp(instance, allocations),
    )


@pytest.mark.slow
def test_gradients_reach_the_chances_through_copies_and_any_of_groups():
    instance = with_any_of(copies={0: 2, 6: 3})
    allocation = max(plans(instance), key=lambda allocation: oracle.ucp(instance, allocation))
    expected, evaluate = oracle.gradient_in_chances(instance, allocation), jf.prepare(instance)
    np.testing.assert_allclose(
        jax.grad(lambda p: evaluate(allocation, p))(instance.probs), expected, atol=1e-4
    )
    sampled = jax.grad(lambda one: jf.monte_carlo(one, allocation, key=0, samples=40_000).mean)(
        instance
    )
    np.testing.assert_allclose(sampled.probs, expected, atol=0.15)


@pytest.mark.slow
def test_the_derivative_in_an_endowment_is_the_chance_of_being_poorest():
    def value(endowments):
        return jf.ucp(jf.Instance([[4, 0], [0, 4]], [0.5, 0.5], endowments=endowments), [0, 1])

    close(jax.grad(value)(np.array([1.0, 2.0])), [0.75, 0.25])


def test_an_any_of_group_of_many_members():
    instance = jf.Instance(np.ones((2, 60)), np.full(60, 0.1), any_of=[range(60)])
    close(jf.ucp(instance, np.arange(60) % 2), (1 - 0.9**30) ** 2)


def test_a_few_shared_events_among_many_objects_stay_exact():
    plain = make(3, 40)
    instance = jf.Instance(plain.weights, plain.probs, copies={0: 3})
    own, chance = even(plain, 1)[0][1:], plain.probs[0]
    # Once its event is known, the copy is an endowment.
    expected = sum(
        odds
        * oracle.ucp_of_integers(
            np.c_[np.diag(plain.weights[:, 0] * good), plain.weights[:, 1:]],
            np.r_[1, 1, 1, plain.probs[1:]],
            np.r_[0, 1, 2, own],
        )
        for good, odds in enumerate((1 - chance, chance))
    )
    close(jf.ucp(instance, np.r_[0, 1, 2, own]), expected)
    close(jf.distributions(instance, np.r_[0, 1, 2, own]).worst_off.mean, expected)


def test_many_shared_events_are_refused_or_sampled_and_never_multiplied():
    instance = jf.Instance(np.ones((2, 40)), np.full(40, 0.5), copies=[2] * 40)
    both = np.tile([0, 1], 40)
    for exact in (jf.ucp, jf.ucp_bounds, jf.distributions):
        with pytest.raises(jf.TooLargeError, match="monte_carlo"):
            exact(instance, both)
    assert jf.monte_carlo(instance, both, key=0).mean == pytest.approx(20, abs=0.15)
    close(jf.ucp(instance, np.where(np.arange(80) < 20, both, -1)), 5)  # This one shares only ten.


@pytest.mark.parametrize("is_sampled", [False, True])
def test_the_chance_that_someone_has_nothing(is_sampled, monkeypatch):
    monkeypatch.setattr(risk, "_MOST_FAILING", 0 if is_sampled else 2**21)
    plain = make(4, 6)
    instance = jf.Instance(plain.weights + 1, plain.probs, copies=[3] * 6, endowments=[0, 0, 0, 1])
    quality, chances = oracle.states(instance)
    for allocation in plans(instance, 5):
        is_empty = oracle.utilities(instance, allocation, quality) == 0
        found = chances_of_nothing(
            problem_of(instance), lowering_of(instance).of_objects(allocation)
        )
        close(found[0], chances @ is_empty)
        assert found[1] == pytest.approx(
            chances @ is_empty.any(axis=1), abs=0.01 * is_sampled + 1e-12
        )
        assert found[2] == is_sampled


def test_a_copy_does_not_send_small_bundles_through_all_states():
    instance, plan = make(4, 27, real=True, copies={0: 2}), np.arange(28) % 4
    assert Planner.of(problem_of(instance, "nash")).choices(native=True) == []
    expected = 0.0
    for good, chance in ((1, instance.probs[0]), (0, 1 - instance.probs[0])):
        weights, probs = instance.weights[:, [0, *range(27)]], np.r_[good, good, instance.probs[1:]]
        own = (jf.Instance(weights[[a]][:, plan == a], probs[plan == a]) for a in range(4))
        states = ((oracle.states(one), one.weights[0]) for one in own)
        expected += chance * np.prod([(q @ w) ** 0.25 @ odds for (q, odds), w in states])
    assert jf.ucp(instance, plan, welfare="nash") == pytest.approx(expected, rel=1e-6)
