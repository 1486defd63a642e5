import itertools

import numpy as np
import pytest
from hypothesis import given, settings

import jaxfair as jf
from jaxfair.model.lowering import lowering_of, to_search
from jaxfair.search.packer import complete, keep_feasible
from jaxfair.search.strategies import tie_breaking
from jaxfair.search.ties.enumeration import leximin
from jaxfair.search.ties.exchanges import exchanged
from tests import oracle
from tests.examples import batch, instances, make
from tests.features import rebuilt, with_features

ONE_CHAIN = jf.Local(chains=1)
EACH_OBJECTIVE = pytest.mark.parametrize("objective", ["ex_post", "ex_ante"])


def lopsided(seed):
    """3 × 6, with few distinct numbers, and often with one agent who is always the poorest."""
    rng = np.random.default_rng(seed)
    weights = rng.integers(0, 6, (3, 6)) * (rng.random((3, 6)) < [[0.3], [1], [1]])
    endowments = rng.integers(0, 20, 3) * (seed % 3) + 50_000 * (seed % 4 == 0)
    return jf.Instance(weights, rng.choice([0.5, 1], 6), endowments=endowments)


def assert_leximin(instance, allocation, objective):
    assert oracle.is_feasible(instance, allocation)
    found = oracle.order_statistics(instance, allocation, objective)
    np.testing.assert_allclose(found, oracle.leximin(instance, objective), rtol=1e-10)


@EACH_OBJECTIVE
def test_small_plans_are_leximin(objective):
    for instance in map(lopsided, range(20)):
        solution = jf.solve(instance, objective=objective, time_limit=120)
        assert solution.optimal
        assert_leximin(instance, solution.allocation, objective)


@EACH_OBJECTIVE
def test_enumeration_knows_every_feature(objective):
    for instance in map(with_features, range(12)):
        problem = to_search(instance)
        problem = problem.without_risk() if objective == "ex_ante" else problem
        found = leximin(problem, np.full(problem.n_objects, -1), np.inf, lambda: 1.0)
        assert_leximin(instance, lowering_of(instance).to_objects(found), objective)


@settings(max_examples=40)
@given(instances(3, 6, features=True))
def test_exchanges_keep_the_constraints_and_never_do_worse(instance):
    for objective in ("ex_post", "ex_ante"):
        problem = (
            to_search(instance).without_risk() if objective == "ex_ante" else to_search(instance)
        )
        before = complete(problem, keep_feasible(problem, batch(instance, 1)[0]))
        after = exchanged(problem, before, lambda: 1.0)
        assert oracle.is_feasible(instance, after)
        old, new = oracle.order_statistics(instance, np.array([before, after]), objective)
        differs = ~np.isclose(new, old, rtol=1e-12, atol=0)
        assert not differs.any() or (new > old)[differs.argmax()]


def test_no_swap_is_left_that_helps_both_agents():
    """The first agent caps the minimum, so only the numbers of the others' objects count for it."""
    weights = np.pad(make(3, 30).weights + 5, ((1, 0), (1, 0)))
    weights[0, 0] = 5
    plan = jf.solve(
        jf.Instance(weights, [0.5] * 31), start=[0, *[1, 2, 3] * 10], time_limit=0
    ).allocation
    for one, other in itertools.combinations(range(31), 2):
        gains = (
            weights[plan[[one, other]], [other, one]] - weights[plan[[one, other]], [one, other]]
        )
        assert gains.min() < 0 or not gains.any()


def test_remainders_give_the_leximin_plan_where_nothing_else_ties(monkeypatch):
    monkeypatch.setattr(tie_breaking, "leximin", lambda *_: None)
    for seed in range(6):
        endowments = [0, 40, 300] if seed % 2 else None
        instance = make(3, 7, seed, real=True, endowments=endowments, capacities=[2, 3, 3])
        assert_leximin(instance, jf.solve(instance, objective="ex_ante").allocation, "ex_ante")


@pytest.mark.parametrize("endowment", [0, 3])
def test_an_agent_who_can_get_nothing_costs_the_others_nothing(endowment):
    alone = make(3, 13, endowments=[endowment + 1] * 3)
    beside = jf.Instance(
        np.pad(alone.weights, ((1, 0), (0, 0))),
        alone.probs,
        endowments=[endowment, *alone.endowments],
    )
    solution = jf.solve(beside, objective="ex_ante", max_steps=50)
    assert solution.optimal and solution.value == endowment
    best = jf.solve(alone, objective="ex_ante", max_steps=50).value
    assert oracle.uca(alone, solution.allocation - 1) == pytest.approx(best)


def test_what_a_poor_agent_holds_only_for_a_minimum_is_what_the_others_miss_least(monkeypatch):
    monkeypatch.setattr(tie_breaking, "leximin", lambda *_: None)
    monkeypatch.setattr(tie_breaking, "exchanged", lambda _, allocation, __: allocation)
    plain = make(3, 7, real=True, limits=[jf.Limit(range(7), least=2, each=True)])
    instance = rebuilt(plain, weights=plain.weights * [[0], [1], [1]])
    assert_leximin(instance, jf.solve(instance, objective="ex_ante").allocation, "ex_ante")


def beside_an_idle_agent(n, m):
    alone = make(n, m)
    return alone, jf.Instance(np.pad(alone.weights, ((0, 1), (0, 0))), alone.probs)


@pytest.mark.slow
def test_the_search_among_ties_is_as_good_and_repeatable():
    alone, beside = beside_an_idle_agent(5, 60)
    first, second = (jf.solve(beside, ONE_CHAIN, max_steps=5) for _ in range(2))
    assert first.allocation.tolist() == second.allocation.tolist()
    assert (first.value, first.optimal, first.stats["steps"]) == (0, True, 5)
    assert jf.ucp(alone, first.allocation) > 0.99 * jf.solve(alone, ONE_CHAIN, max_steps=5).value


@pytest.mark.slow
def test_ctrl_c_ends_the_search_among_ties():
    heard = []

    def interrupt(share, value, upper_bound):
        heard.append((value, upper_bound))
        raise KeyboardInterrupt

    solution = jf.solve(beside_an_idle_agent(5, 60)[1], time_limit=3600, progress=interrupt)
    assert heard == [(0, 0)] and solution.stats["interrupted"] and (solution.allocation < 5).all()


@pytest.mark.slow
def test_steps_are_held_back_for_agents_who_are_far_ahead():
    """Two groups want different objects, so the poorer one's search never proves or ends."""
    group, shares = make(5, 60), []
    weights = np.kron(np.eye(2), group.weights)
    both = jf.Instance(weights, np.tile(group.probs, 2), endowments=np.repeat([0, 5000], 5))
    solution = jf.solve(
        both, ONE_CHAIN, max_steps=10, progress=lambda share, _: shares.append(share)
    )
    assert shares == sorted(shares) and solution.stats["steps"] <= 10
    assert jf.ucp(group, solution.allocation[60:] - 5) > 0.995 * solution.value


@pytest.mark.slow
@pytest.mark.parametrize("welfare", ["min", jf.OWA([0.7, 0.3, 0, 0, 0, 0, 0, 0])])
def test_large_endowments_do_not_blunt_the_search(welfare):
    plain = make(8, 32)
    best = jf.solve(plain, ONE_CHAIN, welfare=welfare, max_steps=2).value
    for endowment in (50_000, 1e10):
        rich = rebuilt(plain, endowments=[endowment] * 8)
        assert (
            jf.solve(rich, ONE_CHAIN, welfare=welfare, max_steps=2).value - endowment > 0.997 * best
        )


@EACH_OBJECTIVE
def test_proofs_and_words_go_by_the_days_gain(objective):
    plain = make(3, 6)
    best = oracle.leximin(plain, objective)[0]
    solution = jf.solve(rebuilt(plain, endowments=[1e6] * 3), objective=objective, time_limit=120)
    assert solution.upper_bound - 1e6 == pytest.approx(best, abs=1e-2)
    assert f"The day's gain is {best:.6g}, on 1,000,000 from" in " ".join(str(solution).split())


def test_a_share_of_the_best_is_one_of_the_gain():
    solution = jf.solve(make(3, 40, endowments=[1e9] * 3), time_limit=0)
    share = int(100 * (solution.value - 1e9) / (solution.upper_bound - 1e9))
    assert solution.optimal and share < 99
    assert f"at least {share}% of the best possible gain" in " ".join(str(solution).split())
