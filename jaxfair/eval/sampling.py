"""Monte Carlo estimates of the ex-post value."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfair.arrays import is_traced
from jaxfair.checks import whole_number
from jaxfair.eval.arguments import Call
from jaxfair.eval.batches.plain import Engine
from jaxfair.eval.batches.traced import map_traced
from jaxfair.eval.kernels.rows import Rows
from jaxfair.eval.planner import has_long_sums, rows_cost
from jaxfair.model.instance import Instance
from jaxfair.model.random import as_key
from jaxfair.model.welfare import Welfare

_SLAB_ENTRIES = 2**22
_SLAB_DRAWS = 2**14


class Estimate(NamedTuple):
    """A sample mean and its standard error. `mean ± 1.96 · stderr` is a 95% interval."""

    mean: Float[Array, "*batch"]
    stderr: Float[Array, "*batch"]


def monte_carlo(
    instance: Instance,
    allocations: Any,
    *,
    key: Any,
    samples: int = 10_000,
    welfare: Any = "min",
    devices: Any = None,
) -> Estimate:
    """Estimates `ucp` from `samples` random states, which all the allocations share."""
    call = Call.of(instance, allocations, welfare, devices)
    key, samples = as_key(key), whole_number("samples", samples, 2, 2**31 - 1)
    if call.is_traced or is_traced(key):
        both = call.traced(lambda rows: _traced(call.instance, rows, key, samples, call.welfare))
        return Estimate(both[..., 0], both[..., 1])
    table = call.on_host(lambda engine, rows: sampled_values(engine, rows, key, samples))
    return Estimate(*map(call.batch.shaped, table.T))


def sampled_values(engine: Engine, rows: Any, key: Array, samples: int) -> Float[np.ndarray, "b 2"]:
    """Means and standard errors."""
    instance, size = engine.instance, _slab_size(engine.instance, samples)
    cost = rows_cost(instance, engine.welfare, size)
    moments = np.zeros((2, len(rows)))
    with jax.enable_x64(engine.double or has_long_sums(instance)):
        for done in range(0, samples, size):
            count = min(size, samples - done)
            kernel = _draw(_numbers(instance), key, done, count, size, engine.welfare)
            slab = engine.map(engine.where.replicate(kernel), rows, cost)
            moments = _merge(moments, done, slab.T.astype(np.float64), count)
    return np.stack([moments[0], np.sqrt(moments[1] / (samples - 1))], axis=1)


def _traced(instance: Instance, rows: Array, key: Array, samples: int, welfare: Welfare) -> Array:
    size = _slab_size(instance, samples)

    def add_slab(moments: Any, done: Array) -> tuple[Any, None]:
        count = jnp.minimum(size, samples - done)
        kernel = _draw(_numbers(instance), key, done, count, size, welfare)
        return _merge(moments, done, map_traced(kernel, rows).T, count), None

    zeros = jnp.zeros(len(rows))
    (mean, variance), _ = lax.scan(add_slab, (zeros, zeros), jnp.arange(0, samples, size))
    return jnp.stack([mean, lax.stop_gradient(jnp.sqrt(variance / (samples - 1)))], axis=1)


def _slab_size(instance: Instance, samples: int) -> int:
    most = min(_SLAB_DRAWS, max(1, _SLAB_ENTRIES // instance.n_objects))
    return -(-samples // -(-samples // most))


def _numbers(instance: Instance) -> tuple[Any, ...]:
    return instance._scaled, instance.probs, instance.quality, instance.scenario_probs


@functools.partial(jax.jit, static_argnames=("size", "welfare"))
def _draw(numbers: Any, key: Array, done: Any, count: Any, size: int, welfare: Welfare) -> Rows:
    """`count` equally weighted states, padded to `size`."""
    weights, probs, quality, scenario_probs = numbers
    key = jax.random.fold_in(key, done)
    if quality is None:
        good = jax.random.uniform(key, (size, len(probs)), jnp.float32) < probs
        states, likelihood = good.astype(weights.dtype), jnp.where(good, probs, 1 - probs)
    else:
        levels = 1 - jax.random.uniform(key, (size,), jnp.float32)
        cumulative = jnp.cumsum(scenario_probs)
        picks = jnp.searchsorted(cumulative, levels * cumulative[-1])
        states, likelihood = quality[picks], scenario_probs[picks, None]
    # This factor is 1, and its derivative is the score function, so that `grad` is unbiased.
    logs = jnp.log(likelihood).sum(axis=1)
    factor = jnp.exp(logs - lax.stop_gradient(logs))
    chances = jnp.where(jnp.arange(size) < count, factor / count, 0).astype(weights.dtype)
    return Rows.build(weights, states, chances, welfare)


def _merge(before: Any, done: Any, slab: Any, count: Any) -> Any:
    """The mean and variance of two samples together."""
    share, gap = count / (done + count), slab[0] - before[0]
    variance = before[1] + share * (slab[1] - before[1]) + share * (1 - share) * gap**2
    return before[0] + share * gap, variance
