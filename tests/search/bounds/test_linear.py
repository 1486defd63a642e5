import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxfair.search.bounds.linear import add_linear_bound, add_risk_bound
from jaxfair.search.bounds.risk_cuts import chance_good_and_poorest
from tests import oracle
from tests.examples import WELFARES_OF_THREE, context, instances, make


@given(instances(3, 6, features=True), st.sampled_from(["min"] * 6 + WELFARES_OF_THREE))
def test_root_bounds_hold(instance, welfare):
    state = context(instance, welfare)
    if not state.proven:
        add_linear_bound(state, lambda: 60)
        add_risk_bound(state, lambda: 60)
    assert state.bound >= oracle.optimum(instance, welfare) * (1 - 1e-12)


@pytest.mark.parametrize(("n", "m"), [(5, 30), (20, 400)])
def test_the_bound_is_as_tight_as_the_linear_relaxation(n, m):
    from scipy import optimize, sparse

    instance = make(n, m)
    wealth = sparse.block_diag([-row[None] * instance.probs for row in instance.weights])
    rows = sparse.bmat([[wealth, np.ones((n, 1))], [sparse.hstack([sparse.eye(m)] * n), None]])
    relaxed = -optimize.linprog(np.append(np.zeros(n * m), -1), rows, [0] * n + [1] * m).fun
    state = context(instance)
    add_linear_bound(state, lambda: 60)
    assert state.bound == pytest.approx(relaxed, rel=1e-7)
    add_risk_bound(state, lambda: 60)
    assert m > 300 or state.bound < 0.95 * relaxed


def test_risk_cuts_against_enumeration():
    owners, steps, offsets = (
        np.array([0, 1, 2, 0, 1, 1]),
        np.array([2, 1, 3, 0, 2, 1]),
        np.array([1, 0, 1]),
    )
    probs, expected = np.array([0.3, 0.9, 0.5, 0.6, 1.0, 0.2]), np.zeros((3, 6))
    for good in map(np.array, itertools.product((0, 1), repeat=6)):
        poorest = (offsets + np.bincount(owners, steps * good)).argmin()
        expected[poorest] += good * np.where(good, probs, 1 - probs).prod()
    np.testing.assert_allclose(
        chance_good_and_poorest(owners, steps, offsets, probs), expected, atol=1e-14
    )
