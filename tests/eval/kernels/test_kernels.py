"""Every kernel, in its native and its portable form, against the oracle."""

import jax
import numpy as np
import pytest

import jaxfair as jf
from jaxfair.eval.batches.blocks import map_blocks
from jaxfair.eval.batches.traced import map_traced
from jaxfair.eval.kernels.bitmasks import Bitmasks
from jaxfair.eval.kernels.curves import Curves
from jaxfair.eval.kernels.expected import Expected
from jaxfair.eval.kernels.lookup import Lookup
from jaxfair.eval.kernels.outcomes import Outcomes
from jaxfair.eval.kernels.rows import Rows
from jaxfair.eval.kernels.walk import Walk
from jaxfair.model.welfare import Min, resolve_welfare
from jaxfair.runtime.devices import placement
from tests import oracle
from tests.examples import batch, even, make

KERNELS = {
    "states": lambda i, w: Bitmasks.build(i.weights, i.probs, np.arange(i.n_objects), w),
    "curves": lambda i, w: Curves.build(i.weights, 1.0, i.probs, w, 2048),
    "rows": lambda i, w: Rows.build(i.weights, *oracle.states(i), w),
    "outcomes": lambda i, _: Outcomes(i.weights, i.probs, 1 - i.probs, np.int32(512)),
    "lookup": lambda i, _: Lookup.build(i.weights, 1.0, i.probs.astype("f4"), 7),
    "walk": lambda i, _: Walk(i.weights, i.probs),
}


def natively(kernel, instance, rows):
    where = placement()
    values = map_blocks(
        where.replicate(kernel), rows, where, n_agents=instance.n_agents, nanoseconds=1e5
    )
    return values.reshape(len(rows), -1)[:, 0]


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize(("n", "m"), [(1, 1), (2, 3), (5, 12), (3, 15)])
def test_native_loop(name, n, m):
    instance = make(n, m)
    rows = np.vstack([even(instance, 40), batch(instance, 30, lowest=0 if name == "walk" else -1)])
    with jax.enable_x64(name == "walk"):
        values = natively(KERNELS[name](instance, Min()), instance, rows)
    answered = values >= 0
    assert answered[:40].all()
    np.testing.assert_allclose(values[answered], oracle.ucp(instance, rows)[answered], rtol=1e-5)


@pytest.mark.parametrize("name", ["states", "curves", "rows", "outcomes"])
def test_portable_form(name):
    instance = make(3, 11)
    rows = batch(instance, 30)
    values = jax.jit(map_traced)(KERNELS[name](instance, Min()), rows).reshape(len(rows), -1)[:, 0]
    np.testing.assert_allclose(values, oracle.ucp(instance, rows), rtol=1e-5)


@pytest.mark.parametrize("name", ["states", "curves", "rows"])
@pytest.mark.parametrize("welfare", ["nash", jf.OWA([0.2, 0.5, 0.3])])
def test_other_welfare(name, welfare):
    instance = make(3, 9)
    rows = batch(instance, 30)
    kernel = KERNELS[name](instance, resolve_welfare(welfare, 3))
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
