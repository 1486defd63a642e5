"""What a second CPU device does to a call: inside the user's jit, and outside it."""

import os

import jax
import numpy as np

import jaxfair as jf
from bench.common import even, header, in_fresh_process, ratio, row, timed

_ROUNDS = 3


def _times():
    instance = jf.random_instance(0, 20, 400)
    batch = even(instance, 4096).astype(np.int32)
    score = jax.jit(lambda plans: jf.ucp(instance, plans))
    everywhere = jax.NamedSharding(jax.make_mesh((jax.device_count(),), ("batch",)), jax.P("batch"))
    on_one, sharded = jax.device_put(batch, jax.devices()[0]), jax.device_put(batch, everywhere)
    works = {
        "`jit`, the batch on one device": lambda: score(on_one),
        "`jit`, the batch sharded over all": lambda: score(sharded),
        "A plain call": lambda: jf.ucp(instance, batch),
    }
    found = {name: timed(work, 0.7) for name, work in works.items()}
    for _, values in found.values():
        np.testing.assert_allclose(values, found["A plain call"][1], rtol=2e-5)
    return {name: seconds for name, (seconds, _) in found.items()}


def devices():
    def measure(count):
        settings = {"JAX_NUM_CPU_DEVICES": str(count), "JAX_PLATFORMS": "cpu"}
        return in_fresh_process(_times, env=os.environ | settings)

    # In turns, so that a slow spell of the machine hits both alike.
    rounds = [(measure(1), measure(2)) for _ in range(_ROUNDS)]
    header("4,096 allocations of 20 × 400", "One CPU device (ms)", "Two (ms)", "Ratio")
    for name in rounds[0][0]:
        one, two = np.median([[times[name] for times in pair] for pair in rounds], axis=0)
        row(name, ratio(1e3 * one), ratio(1e3 * two), f"{two / one:.2f}")


TABLES = {"devices": devices}
