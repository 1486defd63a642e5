"""`ucp_bounds` on a fixed grid."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxfair as jf
from tests import oracle
from tests.examples import batch, even, instances, make

traced = jax.jit(jf.ucp_bounds, static_argnames=("cells", "welfare"))


@pytest.mark.parametrize("welfare", ["min", "nash", jf.OWA([3, 2, 1]), jf.OWA([0, 1, 3])], ids=str)
@given(instances(3, 8), st.sampled_from([3, 200]))
def test_the_bracket_holds(welfare, instance, cells):
    allocations = batch(instance, 20)
    truth = oracle.ucp(instance, allocations, welfare)
    for bounds in (jf.ucp_bounds, traced):
        lower, upper = bounds(instance, allocations, cells=cells, welfare=welfare)
        assert (lower <= truth).all()
        assert (truth <= upper).all()


@pytest.mark.slow
def test_it_narrows_with_the_cells_at_a_size_where_nothing_is_exact():
    instance = make(4, 400, real=True)
    allocations = even(instance, 3)
    inner = jf.ucp_bounds(instance, allocations, 1e-4)
    for cells, width in ((512, 0.05), (32_768, 1e-3)):
        lower, upper = traced(instance, allocations, cells=cells)
        assert (lower <= inner.upper).all()
        assert (inner.lower <= upper).all()
        assert (upper - lower <= width * lower).all()


@pytest.mark.parametrize("end", [0, 1])
@pytest.mark.slow
def test_its_gradient_approaches_the_true_one(end):
    instance = make(3, 10, real=True)
    allocation = even(instance, 1)[0]
    gradient = jax.grad(lambda i: jf.ucp_bounds(i, allocation, cells=8192)[end])(instance)
    np.testing.assert_allclose(
        gradient.probs, oracle.gradient_in_chances(instance, allocation), atol=0.1
    )
    by_weight = oracle.one_sided_derivatives(instance, allocation)[0]
    own = gradient.weights[allocation, np.arange(10)]
    if end == 0:
        np.testing.assert_allclose(own, by_weight, atol=0.01)
    assert own @ instance.weights[allocation, np.arange(10)] > 0.9 * oracle.ucp(
        instance, allocation
    )


@pytest.mark.parametrize("cells", [0, 1.5, 2**40])
def test_bad_cells_are_refused(cells):
    with pytest.raises(jf.InputError, match="cells"):
        jf.ucp_bounds(make(2, 3), [0, 1, 1], cells=cells)
