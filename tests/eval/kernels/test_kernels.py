"""Every kernel, in its native and its dense form, against the oracle."""

import jax
import numpy as np
import pytest

import jaxfair as jf
from jaxfair.eval.batches.blocks import map_blocks
from jaxfair.eval.choices import states_kernel
from jaxfair.eval.dense.curves import DenseCurveGradient, DenseCurves
from jaxfair.eval.dense.outcomes import SortedOutcomeGradient, SortedOutcomes
from jaxfair.eval.kernels.curve_gradient import CurveGradient
from jaxfair.eval.kernels.curves import Curves
from jaxfair.eval.kernels.expected import Expected
from jaxfair.eval.kernels.gradients import MergeGradient, StateGradient, gradient_shape
from jaxfair.eval.kernels.lookup import Lookup
from jaxfair.eval.kernels.merges import Merges
from jaxfair.eval.kernels.min_curves import MinCurves
from jaxfair.eval.kernels.outcomes import Comparisons
from jaxfair.eval.kernels.walk import Walk
from jaxfair.eval.kernels.weighted_states import WeightedStates
from jaxfair.model.grid import Grid
from jaxfair.model.lowering import problem_of
from jaxfair.model.welfare import Min
from jaxfair.runtime.devices import placement
from tests import oracle
from tests.examples import batch, even, make

KERNELS = {
    "states": states_kernel,
    "curves": lambda p: Curves.build(p, Grid(1.0, p.amounts), 2048, 2048),
    "min curves": lambda p: MinCurves.build(p, Grid(1.0, p.amounts), 2048, 2048),
    "weighted states": lambda p: WeightedStates.build(p, p.risk.all_states(2**20)),
    "merges": lambda p: Merges.build(p, 2048),
    "comparisons": lambda p: Comparisons.build(p, 2048),
    "lookup": lambda p: Lookup.build(Grid(1.0, p.amounts), p.probs.astype("f4"), 7),
    "walk": lambda p: Walk(p.weights, p.endowments, p.probs),
}

DENSE = {
    "states": KERNELS["states"],
    "weighted states": KERNELS["weighted states"],
    "curves": lambda p: DenseCurves.build(p, Grid(1.0, p.amounts), 2048, 2048),
    "outcomes": lambda p: SortedOutcomes.build(p, p.n_agents << min(p.n_objects, 11)),
}


def both_variables(problem):
    return ("probs", "amounts"), gradient_shape(problem, ("probs", "amounts"))


GRADIENTS = {
    "curves": lambda p: CurveGradient(*both_variables(p), KERNELS["curves"](p)),
    "merges": lambda p: MergeGradient(*both_variables(p), KERNELS["merges"](p)),
    "states": lambda p: StateGradient(*both_variables(p), p, states_kernel),
    "dense curves": lambda p: DenseCurveGradient(
        *both_variables(p), DENSE["curves"](p), p.n_objects
    ),
    "outcomes": lambda p: SortedOutcomeGradient(*both_variables(p), DENSE["outcomes"](p)),
}


def natively(kernel, instance, rows):
    where = placement()
    values = map_blocks(
        where.replicate(kernel), rows, where, n_agents=instance.n_agents, nanoseconds=1e5
    )
    return values if values.ndim > 2 else values.reshape(len(rows), -1)[:, 0]


@jax.jit
def portably(kernel, rows):
    return kernel.batch(rows)


def in_its_form(kernel, instance, rows):
    return natively(kernel, instance, rows) if kernel.is_native else portably(kernel, rows)


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize(("n", "m"), [(1, 1), (2, 3), (5, 12), (3, 15)])
def test_native_loop(name, n, m):
    instance = make(n, m, endowments=[40, 0, 7, 150, 1][:n] if m % 2 else None)
    rows = np.vstack([even(instance, 40), batch(instance, 30, lowest=0 if name == "walk" else -1)])
    with jax.enable_x64(name == "walk"):
        values = natively(KERNELS[name](problem_of(instance)), instance, rows)
    answered = values >= 0
    assert answered[:40].all()
    np.testing.assert_allclose(values[answered], oracle.ucp(instance, rows)[answered], rtol=1e-5)


@pytest.mark.parametrize("name", DENSE)
@pytest.mark.parametrize(("n", "m"), [(1, 1), (3, 11), (2, 17)])
def test_dense_form(name, n, m):
    instance = make(n, m, endowments=[30, 0, 4] if n == 3 else None)
    rows = np.vstack([even(instance, 5), batch(instance, 10)])
    values = portably(DENSE[name](problem_of(instance)), rows).reshape(len(rows), -1)[:, 0]
    np.testing.assert_allclose(values, oracle.ucp(instance, rows), rtol=1e-5)


@pytest.mark.parametrize("name", ["states", "curves", "weighted states"])
@pytest.mark.parametrize("welfare", ["nash", jf.OWA([0.2, 0.5, 0.3])])
def test_other_welfare(name, welfare):
    instance = make(3, 9, endowments=[0, 200, 4])
    rows = batch(instance, 30)
    problem, expected = problem_of(instance, welfare), oracle.ucp(instance, rows, welfare)
    np.testing.assert_allclose(
        natively(KERNELS[name](problem), instance, rows), expected, rtol=1e-5
    )
    dense = portably(DENSE[name](problem), rows).reshape(len(rows), -1)[:, 0]
    np.testing.assert_allclose(dense, expected, rtol=1e-5)


@pytest.mark.parametrize(("n", "m"), [(1, 1), (25, 60), (130, 300)])
def test_expected(n, m):
    instance = make(n, m)
    rows = even(instance, 70)
    kernel = Expected(instance.weights * instance.probs, np.zeros(n), Min())
    np.testing.assert_allclose(
        natively(kernel, instance, rows), oracle.uca(instance, rows), rtol=1e-5
    )


@pytest.mark.parametrize("m", [14, 15, 16, 20])
@pytest.mark.parametrize("x64", [False, True])
def test_states_around_the_sizes_that_xla_has_miscomputed(m, x64):
    instance = make(2, m)
    rows = even(instance, 3)
    expected = [oracle.ucp_of_integers(instance.weights, instance.probs, row) for row in rows]
    with jax.enable_x64(x64):
        np.testing.assert_allclose(
            jf.ucp(instance, rows, "states"), expected, rtol=1e-10 if x64 else 1e-5
        )


@pytest.mark.parametrize("name", ["min curves", "merges"])
@pytest.mark.parametrize(("n", "m"), [(11, 44), (140, 280)])
def test_many_agents(name, n, m):
    """The merges' tree is then uneven, and bundles are listed in another way."""
    plain = make(n, m)
    instance = jf.Instance(plain.weights + 1, 1 - plain.probs / n)
    rows = even(instance, 5)
    expected = [oracle.ucp_of_integers(instance.weights, instance.probs, row) for row in rows]
    values = natively(KERNELS[name](problem_of(instance)), instance, rows)
    np.testing.assert_allclose(values, expected, rtol=1e-5)


@pytest.mark.parametrize("name", ["min curves", "merges"])
def test_bundles_of_every_size_and_weights_of_zero(name):
    rng = np.random.default_rng(0)
    instance = jf.Instance(
        rng.integers(0, 99, (2, 22)) * (rng.random((2, 22)) < 0.8), rng.random(22)
    )
    rows = 1 * (np.arange(22) < np.arange(23)[:, None])
    values = natively(KERNELS[name](problem_of(instance)), instance, rows)
    expected = np.array([oracle.ucp_of_integers(instance.weights, instance.probs, r) for r in rows])
    assert (values >= 0).sum() >= (23 if name == "min curves" else 4)
    np.testing.assert_allclose(values[values >= 0], expected[values >= 0], rtol=1e-5)


@pytest.mark.parametrize("name", GRADIENTS)
def test_gradients(name):
    plain = make(3, 9)
    instance = jf.Instance(plain.weights // 4 * 8 + [[0], [1], [3]], np.r_[0, 1, plain.probs[2:]])
    rows = np.vstack([even(instance, 6), batch(instance, 6)])
    problem = problem_of(instance)
    vars(problem)["weights"] = instance.weights  # As in a trace, where a chance of 0 may rise.
    kernel = GRADIENTS[name](problem)
    found = in_its_form(kernel, instance, rows)
    for row, (by_chance, by_weight) in zip(rows, np.asarray(found), strict=True):
        np.testing.assert_allclose(by_chance, oracle.gradient_in_chances(instance, row), atol=2e-4)
        right, left = oracle.one_sided_derivatives(instance, row)
        assert (right - 1e-5 <= by_weight).all()
        assert (by_weight <= left + 1e-5).all()


@pytest.mark.parametrize("name", GRADIENTS)
def test_gradients_with_endowments(name):
    plain, endowments = make(3, 6), np.array([0, 17, 66])
    weights = plain.weights // 4 * 4  # So that no two agents can tie.
    instance = jf.Instance(weights, plain.probs, endowments=endowments)
    rows = np.vstack([even(instance, 3), [1, 1, 1, 2, 2, 2], [0, 0, 0, -1, 1, 1]])
    kernel = GRADIENTS[name](problem_of(instance))
    found = in_its_form(kernel, instance, rows)
    raised = [jf.Instance(weights, plain.probs, endowments=endowments + e / 2) for e in np.eye(3)]
    for row, (by_chance, by_amount) in zip(rows, np.asarray(found), strict=True):
        by_endowment = [2 * (oracle.ucp(one, row) - oracle.ucp(instance, row)) for one in raised]
        np.testing.assert_allclose(by_amount[6:], by_endowment, atol=1e-5)
        np.testing.assert_allclose(
            by_chance[:6], oracle.gradient_in_chances(instance, row), atol=2e-4
        )
