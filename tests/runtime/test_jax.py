"""What we assume of JAX, and what we promise about compiling and importing."""

import contextlib
import functools
import gc
import re

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest

import jaxfair as jf
from jaxfair.runtime import compiling, native
from jaxfair.versions import refuse_broken_jax
from tests.examples import even, make, python


@pytest.mark.parametrize("package", [jax, jaxlib])
@pytest.mark.parametrize("release", ["0.10.2", "0.11.2"])
def test_a_broken_release_is_refused(package, release, monkeypatch):
    monkeypatch.setattr(package, "__version__", release)
    with pytest.raises(ImportError, match=rf"{release}.*pip install"):
        refuse_broken_jax()


def test_a_product_fused_with_a_reduction_is_right():
    rng = np.random.default_rng(0)
    weights, bits = rng.random((2, 3)), rng.random((32768, 3))
    with jax.enable_x64(True):
        np.testing.assert_allclose(
            jax.jit(lambda w, b: (w @ b.T).min(0))(weights, bits), (weights @ bits.T).min(0)
        )


def test_a_sum_over_a_broadcast_is_right():
    total = jax.jit(lambda ones: jnp.broadcast_to(ones, (64, 2**16)).sum())
    assert {float(total(jnp.ones(2**16))) for _ in range(60)} == {2.0**22}


def test_a_native_call_is_one_kernel_even_with_unread_constant_or_empty_inputs():
    def double(values, unread, empty):
        return native.repeat(values[0].astype(int), lambda _, x: 2 * x, values) + empty.sum()

    program = jax.jit(
        lambda x: native.native(double)(x, jnp.ones(3), x[:0]),
        compiler_options=compiling.compiler_options(),
    )
    values = jnp.full(4096, 3.0)
    assert re.search(
        r'call\(.*inlineable="false",xla_cpu_small_call="true"',
        program.lower(values).compile().as_text(),
    )
    assert program(values).tolist() == [24] * 4096


@contextlib.contextmanager
def compilations():
    events = []

    def listen(name, *_, **__):
        if name.endswith("backend_compile_duration"):
            events.append(name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


def test_other_instances_and_batch_sizes_compile_nothing():
    def work(seed, count):
        instance = make(6, 31, seed)
        rows = even(instance, count)
        jf.uca(instance, rows), jf.ucp(instance, rows), jf.ucm(instance, rows, size=4)
        jf.monte_carlo(instance, rows, key=seed, samples=100)
        jf.solve(instance, jf.Greedy(runs=64), max_steps=1, seed=seed)

    with compilations() as first:
        work(0, 100)
    work(0, 100)  # Two threads trace a kernel at once, and JAX may keep the copy it did not cache.
    with compilations() as later:
        for seed, count in enumerate((1, 77, 3000), 1):
            work(seed, count)
    assert 0 < len(first) <= 12
    assert later == []


def test_importing_is_light_and_changes_no_setting():
    code = """
import sys, jax
before = dict(jax.config.values)
from jaxfair import *
from jax._src import xla_bridge
heavy = {"matplotlib", "typer", "click", "rich", "jinja2", "python_calamine", "pandas", "optax"}
changed = {name for name, value in before.items() if jax.config.values[name] != value}
print(heavy & set(sys.modules), changed, xla_bridge.backends_are_initialized())
"""
    assert python(code).strip() == "set() set() False"


def test_only_the_programs_that_were_used_last_stay_compiled(monkeypatch):
    def alive():
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    monkeypatch.setattr(
        compiling, "_program", functools.lru_cache(3)(compiling._program.__wrapped__)
    )
    traces = []
    scaled = compiling.compiled(lambda x, by: traces.append(x.shape) or x * by, static_argnums=1)
    before = alive()
    for size in range(2, 10):
        assert scaled(np.ones(size), size).tolist() == [size] * size
        assert scaled(np.ones(1), 7).tolist() == [7]
    assert alive() <= before + 4  # The one more has tried our compiler options.
    assert traces.count((1,)) == 1
