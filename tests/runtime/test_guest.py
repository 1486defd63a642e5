"""We work under whatever settings the user's JAX has."""

import os
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxfair as jf
from jaxfair.runtime import compiling, hosts
from tests.examples import python

EVERYTHING = """
import jax, numpy as np, jaxfair as jf
import pytest

from tests import oracle
import pytest

from tests.examples import batch, make
instance = make(3, 7)
rows, best = batch(instance, 8), oracle.optimum(instance)
truth = oracle.ucp(instance, rows)

def everything(place=lambda rows: rows):
    given = place(rows)
    for values in (
        jf.ucp(instance, given),
        jf.ucm(instance, given, size=7),
        jf.ucp_bounds(instance, given).lower,
        jf.prepare(instance)(given),
        jax.jit(jf.ucp)(instance, given),
        jax.jit(lambda rows: jf.ucp_bounds(instance, rows, cells=512).upper)(given),
    ):
        np.testing.assert_allclose(values, truth, rtol=1e-3)
    assert abs(jf.monte_carlo(instance, given, key=0).mean - truth).max() < 1
    assert jax.jit(jax.grad(lambda i: jf.ucp(i, rows).sum()))(instance).probs.min() > 0
    assert jf.sample_greedy(instance, key=0, runs=5).shape == (5, 7)
    assert abs(jf.solve(instance, time_limit=120).value / best - 1) < 1e-6
    assert jf.solve(instance, jf.Greedy(runs=64), max_steps=1).value > 0
    return jf.ucp(instance, rows)
"""


def run(code, count):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(count)}
    assert python(EVERYTHING + code + "\nprint('ran')", env=environment).strip() == "ran"


@pytest.mark.slow
def test_under_a_mesh_and_a_default_device():
    code = """
with jax.set_mesh(jax.make_mesh((2,), ("x",))):
    everything(lambda rows: jax.device_put(rows, jax.P("x")))
with jax.default_device(jax.devices()[1]), jax.numpy_rank_promotion("raise"):
    assert everything().devices() == {jax.devices()[1]}
"""
    run(code, 2)


@pytest.mark.slow
def test_without_a_cpu_backend_native_loops_or_our_options():
    code = """
from jaxfair.runtime import compiling, native
real = jax.local_devices
def local_devices(backend=None):
    if backend == "cpu":
        raise RuntimeError("Unknown backend cpu")
    return real()
jax.local_devices = local_devices
native.set_xla_metadata = lambda value, **_: value
compiling._TUNING["xla_cpu_option_that_was_dropped"] = 1
jax.config.update("jax_numpy_rank_promotion", "raise")
everything()
assert "xla_cpu_experimental_ynn_fusion_type" in compiling.compiler_options()
"""
    run(code, 1)


@pytest.mark.slow
def test_a_batch_on_an_accelerator_is_moved_to_the_named_cpus():
    code = """
from jaxfair.eval import allocations
allocations._as_array = lambda _, rows: rows  # As for rows that do not lie on a CPU.
many = batch(instance, 3001)
found = jf.ucp(instance, jax.device_put(many, jax.devices()[0]), devices=jax.devices()[1:])
np.testing.assert_allclose(found, oracle.ucp(instance, many), rtol=1e-5)
"""
    run(code, 3)


def test_every_jit_of_ours_has_the_cure():
    sources = {path.name: path.read_text() for path in Path(jf.__file__).parent.rglob("*.py")}
    assert {name for name, text in sources.items() if "jax.jit" in text} == {
        "compiling.py",
        "native.py",
    }
    rng = np.random.default_rng(0)
    weights, bits = rng.random((2, 3)), rng.random((40_000, 3))
    for tuned in (False, True):
        found = compiling.compiled(lambda w, b: (w @ b.T).min(0), tuned=tuned)(weights, bits)
        np.testing.assert_allclose(found, (weights @ bits.T).min(0), rtol=1e-5)


def test_hosts_compare_contents():
    def digest(*inputs):
        return b"".join(hosts._contents(inputs))

    large = np.arange(5000)
    assert digest(jax.numpy.asarray(large), 10) == digest(large.astype("i2"), 10.0)
    assert digest(jax.numpy.asarray(large)) != digest(jax.numpy.asarray(large).at[2500].set(0))
    assert digest(large.reshape(2, -1)) != digest(large)
    assert (
        digest(jf.Greedy(phi=0.1)) == digest(jf.Greedy(phi=np.float64(0.1))) != digest(jf.Greedy())
    )
    assert digest(jf.PowerMean(1)) != digest(jf.OWA([1]))
