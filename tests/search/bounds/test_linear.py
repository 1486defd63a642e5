import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxfair.search.bounds.linear import add_linear_bound
from jaxfair.search.bounds.refinement import LagrangianBound
from jaxfair.search.bounds.scenario_cuts import add_scenario_bound
from tests import oracle
from tests.examples import WELFARES_OF_THREE, context, instances, make


@given(instances(3, 6, features=True), st.sampled_from(["min"] * 6 + WELFARES_OF_THREE))
def test_root_bounds_hold(instance, welfare):
    state = context(instance, welfare)
    if not state.proven:
        add_linear_bound(state, lambda: 60)
        add_scenario_bound(state, lambda: 60)
    assert state.bound >= oracle.optimum(instance, welfare) * (1 - 1e-12)


@pytest.mark.parametrize(("n", "m"), [(5, 30), (20, 400)])
def test_the_bound_is_as_tight_as_the_linear_relaxation(n, m):
    from scipy import optimize, sparse

    instance = make(n, m)
    wealth = sparse.block_diag(
        [sparse.coo_array([-own * instance.probs]) for own in instance.weights]
    )
    rows = sparse.bmat([[wealth, np.ones((n, 1))], [sparse.hstack([sparse.eye(m)] * n), None]])
    relaxed = -optimize.linprog(np.append(np.zeros(n * m), -1), rows, [0] * n + [1] * m).fun
    state = context(instance)
    add_linear_bound(state, lambda: 60)
    assert state.bound == pytest.approx(relaxed, rel=1e-7)
    if m <= 300:
        list(LagrangianBound(state).refine(1.0))
        assert state.bound < 0.95 * relaxed
