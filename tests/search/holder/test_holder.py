import itertools
import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jaxfair as jf
from jaxfair.runtime import losses
from jaxfair.search.exact.bundle_search import by_bundles
from jaxfair.search.holder import effort
from jaxfair.search.holder.lbfgs import minimise
from jaxfair.search.holder.rounds import HolderBound
from jaxfair.search.holder.trie import NONE, Trie
from tests import oracle
from tests.examples import context, make

BASE = make(4, 13, seed=2)
FEATURES = {
    "identical": jf.Instance(np.tile(BASE.weights[0], (4, 1)), BASE.probs),
    "repeated values": jf.Instance(BASE.weights // 40, BASE.probs.round(0) / 2 + 0.3),
    "tiny chances": jf.Instance(BASE.weights, BASE.probs * 1e-12),
    "certain": jf.Instance(BASE.weights, np.ones(13)),
    "entitlements": make(4, 13, 2, entitlements=[1, 1.5, 2.3, 1]),
    "endowments": make(4, 13, 2, endowments=[5e4, 5e4 + 30.7, 5e4, 1e9]),
    "capacities": make(4, 13, 2, capacities=[2, 3, 2, 4], forbidden=[(0, 1), (2, 5)]),
    "many conflicts": make(
        4,
        13,
        2,
        conflicts=[(0, 1), (2, 7)],
        bundle_conflicts=[(a, b) for a in range(6) for b in range(6, 13)],
    ),
    "any_of": make(4, 13, 2, any_of=[[0, 1, 2], [5, 6]]),
}


def proven_by(proof, instance):
    state = context(instance)
    list(proof(state))
    assert state.is_settled
    return state.value.lower - state.baseline


def by_holder(state):
    return HolderBound(state).run(math.inf)


@pytest.mark.slow
@pytest.mark.parametrize("name", FEATURES)
def test_it_proves_what_the_tables_prove(name):
    expected = proven_by(by_bundles, FEATURES[name])
    assert proven_by(by_holder, FEATURES[name]) == pytest.approx(expected, rel=1e-8, abs=0)


def test_its_leaves_keep_minimums_with_objects_that_nobody_wants():
    limits = [jf.Limit([0, 1], least=2), jf.Limit(range(6), 3, least=2, each=True)]
    weights = np.array([[0, 0, 9, 5, 7, 2], [0, 3, 1, 8, 0, 0], [0, 0, 6, 6, 1, 4]])
    instance = jf.Instance(weights, [0.5, 0, 0.7, 0.4, 0.9, 0.3], limits=limits)
    assert proven_by(by_holder, instance) == pytest.approx(oracle.optimum(instance), rel=1e-9)


@pytest.mark.slow
def test_solve_proves_thirty_objects_in_the_same_way_whatever_the_precision():
    plain = jf.solve(make(5, 30), max_steps=150)
    with jax.enable_x64(True):
        double = jf.solve(make(5, 30), max_steps=150)
    assert plain.optimal
    assert plain.stats["steps"] == double.stats["steps"] < 50
    assert plain.allocation.tolist() == double.allocation.tolist()
    assert plain.value >= jf.solve(make(5, 30), "local", max_steps=3).value * (1 - 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("budget", [{"max_steps": 2000}, {"time_limit": 200}])
def test_a_search_stops_at_a_gap_that_only_this_bound_reaches(budget):
    solution = jf.solve(make(5, 30), jf.Local(chains=1), gap=0.03, **budget)
    assert solution.gap <= 0.03
    assert not solution.notes


def test_without_memory_for_the_lists_it_gives_a_bound_and_says_so():
    state = context(make(3, 12))
    state.memory_limit = 2**25 + 40_000
    with losses.collecting():
        list(by_holder(state))
        (note,) = losses.noted_losses()
    assert "memory_limit" in note
    assert (
        proven_by(by_holder, make(3, 12)) < state.bound < 1.02 * proven_by(by_holder, make(3, 12))
    )


def test_it_gives_up_on_trees_that_are_too_large_and_claims_nothing():
    state = context(make(3, 12))
    bound = HolderBound(state)
    list(bound.run(1e-9))
    assert bound.bound == math.inf
    assert not state.proven


def test_it_is_not_tried_where_it_cannot_pay():
    assert (
        effort.bound_seconds(context(make(5, 30)))
        < 2
        < 1000
        < effort.bound_seconds(context(make(10, 120)))
    )
    assert effort.bound_seconds(context(make(3, 12), "nash")) == math.inf
    assert effort.bound_seconds(context(make(3, 12, copies=[2] * 12))) == math.inf


@given(arrays(bool, (12, 4), fill=st.nothing()), st.integers(0, 99))
def test_a_trie_knows_the_best_below_every_prefix(held, seed):
    held = np.unique(held, axis=0)[::-1]
    figures = np.random.default_rng(seed).random((len(held), 2))
    trie, roots = Trie.joined([Trie.of(held[:1], figures[:1]), Trie.of(held, figures)])
    for path in itertools.product([0, 1], repeat=4):
        node = roots[1:]
        for depth, choice in enumerate(path):
            node = trie.split(node, depth)[choice]
            below = figures[(held[:, : depth + 1] == path[: depth + 1]).all(axis=1)]
            assert (node[0] == NONE) == (len(below) == 0)
            if not len(below):
                break
            assert trie.best[node[0]].tolist() == below.max(axis=0).tolist()


def test_lbfgs_finds_the_least_of_an_ill_scaled_bowl():
    scales, centre = np.geomspace(1, 300, 8), np.arange(8.0)

    def bowl(point):
        return float(scales @ (point - centre) ** 2), 2 * scales * (point - centre)

    np.testing.assert_allclose(minimise(bowl, 8, 150), centre, atol=1e-4)
