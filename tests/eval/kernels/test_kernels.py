"""Every kernel, in its native and its portable form, against the oracle."""

import jax
import numpy as np
import pytest

import jaxfair as jf
from jaxfair.eval.batches.blocks import map_blocks
from jaxfair.eval.kernels.curves import Curves
from jaxfair.eval.kernels.expected import Expected
from jaxfair.eval.kernels.lookup import Lookup
from jaxfair.eval.kernels.merges import Merges
from jaxfair.eval.kernels.min_curves import MinCurves
from jaxfair.eval.kernels.outcomes import Comparisons
from jaxfair.eval.kernels.rows import Rows
from jaxfair.eval.kernels.slopes import CurveSlopes, MergeSlopes, StateSlopes
from jaxfair.eval.kernels.states import states_kernel
from jaxfair.eval.kernels.walk import Walk
from jaxfair.model.any_of import AnyOfIndex
from jaxfair.model.grid import Grid
from jaxfair.model.lowering import problem_of
from jaxfair.model.welfare import Min
from jaxfair.runtime.devices import placement
from tests import oracle
from tests.examples import batch, even, make

KERNELS = {
    "states": lambda p: states_kernel(p, p.risk.random),
    "curves": lambda p: Curves.build(p, Grid(1.0, p.weights), 2048, 2048),
    "min curves": lambda p: MinCurves.build(p, Grid(1.0, p.weights), 2048, 2048),
    "rows": lambda p: Rows.build(p, p.risk.all_states(2**20)),
    "merges": lambda p: Merges(
        p.weights, p.probs, 1 - p.probs, p.weights > 0, 2048, AnyOfIndex.of(p.any_of, p.weights)
    ),
    "outcomes": lambda p: Comparisons(p.weights, p.probs, 1 - p.probs, p.weights > 0, 2048),
    "lookup": lambda p: Lookup.build(p.weights, 1.0, p.probs.astype("f4"), 7),
    "walk": lambda p: Walk(p.weights, p.probs),
}
SIDES = ("probs", "weights")
SLOPES = {
    "curves": lambda p: CurveSlopes(KERNELS["curves"](p), SIDES),
    "merges": lambda p: MergeSlopes(KERNELS["merges"](p), SIDES),
    "states": lambda p: StateSlopes(p, SIDES),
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


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize(("n", "m"), [(1, 1), (2, 3), (5, 12), (3, 15)])
def test_native_loop(name, n, m):
    instance = make(n, m)
    rows = np.vstack([even(instance, 40), batch(instance, 30, lowest=0 if name == "walk" else -1)])
    with jax.enable_x64(name == "walk"):
        values = natively(KERNELS[name](problem_of(instance)), instance, rows)
    answered = values >= 0
    assert answered[:40].all()
    np.testing.assert_allclose(values[answered], oracle.ucp(instance, rows)[answered], rtol=1e-5)


@pytest.mark.parametrize("name", ["states", "curves", "rows", "merges", "outcomes"])
def test_portable_form(name):
    instance = make(3, 11)
    rows = batch(instance, 30)
    values = portably(KERNELS[name](problem_of(instance)), rows).reshape(len(rows), -1)[:, 0]
    np.testing.assert_allclose(values, oracle.ucp(instance, rows), rtol=1e-5)


@pytest.mark.parametrize("name", ["states", "curves", "rows"])
@pytest.mark.parametrize("welfare", ["nash", jf.OWA([0.2, 0.5, 0.3])])
def test_other_welfare(name, welfare):
    instance = make(3, 9)
    rows = batch(instance, 30)
    kernel = KERNELS[name](problem_of(instance, welfare))
    np.testing.assert_allclose(
        natively(kernel, instance, rows), oracle.ucp(instance, rows, welfare), rtol=1e-5
    )


@pytest.mark.parametrize(("n", "m"), [(1, 1), (25, 60), (130, 300)])
def test_expected(n, m):
    instance = make(n, m)
    rows = even(instance, 70)
    kernel = Expected(instance.weights * instance.probs, Min())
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


@pytest.mark.parametrize(
    ("name", "form"),
    [("curves", "native"), ("merges", "native"), *((name, "portable") for name in SLOPES)],
)
def test_slopes(name, form):
    plain = make(3, 9)
    instance = jf.Instance(plain.weights // 4 * 8 + [[0], [1], [3]], np.r_[0, 1, plain.probs[2:]])
    rows = np.vstack([even(instance, 6), batch(instance, 6)])
    problem = problem_of(instance)
    vars(problem)["weights"] = instance.weights  # As in a trace, where a chance of 0 may rise.
    kernel = SLOPES[name](problem)
    found = natively(kernel, instance, rows) if form == "native" else portably(kernel, rows)
    for row, (by_chance, by_weight) in zip(rows, np.asarray(found), strict=True):
        np.testing.assert_allclose(by_chance, oracle.slopes_in_chances(instance, row), atol=2e-4)
        right, left = oracle.slopes_in_weights(instance, row)
        assert (right - 1e-5 <= by_weight).all()
        assert (by_weight <= left + 1e-5).all()
