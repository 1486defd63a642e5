"""Evaluation as part of the caller's own `jit`, `vmap` or `grad`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Int

from jaxfair.arrays import default_float
from jaxfair.errors import UnsupportedError
from jaxfair.eval.batches.blocks import TILE, loop_over_rows, owner_dtype
from jaxfair.eval.kernels.base import Kernel
from jaxfair.runtime.native import native

_BLOCK_NUMBERS = 2**20


def map_traced(kernel: Kernel, rows: Int[Array, "b l"]) -> Array:
    """The kernel on every row, in blocks of bounded memory."""
    kernel = jax.tree.map(jnp.asarray, kernel)
    size = max(1, _BLOCK_NUMBERS // kernel.width)
    if len(rows) <= size:
        return jax.vmap(kernel.value)(rows)
    return lax.map(jax.checkpoint(kernel.value), rows, batch_size=size)


@jax.custom_jvp
def map_natively(kernel: Kernel, rows: Int[Array, "b l"]) -> Array:
    """`map_traced`, as one native loop where that is possible: on a CPU, without derivatives.

    Only for kernels whose reductions are too short for XLA to hand to a library.
    """
    return _by_platform(kernel, rows)


@map_natively.defjvp
def _derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
    kernel, rows = primals
    return jax.jvp(lambda kernel: map_traced(kernel, rows), (kernel,), (tangents[0],))


@jax.custom_batching.custom_vmap
def _by_platform(kernel: Kernel, rows: Int[Array, "b l"]) -> Array:
    def on_cpu(kernel: Kernel, rows: Array) -> Array:
        padded = jnp.pad(rows, ((0, -len(rows) % TILE), (0, 0)))
        count = jnp.full(1, len(rows), jnp.int32)
        return native(loop_over_rows)(kernel, padded, count)[: len(rows)]

    return lax.platform_dependent(kernel, rows, cpu=on_cpu, default=map_traced)


@_by_platform.def_vmap
def _batched(size: int, is_batched: Any, kernel: Kernel, rows: Array) -> tuple[Array, bool]:
    if any(jax.tree.leaves(is_batched[0])):
        axes = jax.tree.map(lambda batched: 0 if batched else None, tuple(is_batched))
        return jax.vmap(map_traced, in_axes=axes)(kernel, rows), True
    return _by_platform(kernel, rows.reshape(-1, rows.shape[-1])).reshape(size, -1), True


def guarded(score: Any, rows: Any, n_agents: int) -> Array:
    """`score(rows)`, with NaN for a row that names no agent: a traced call cannot raise."""
    rows = jnp.asarray(rows)
    signed = jnp.issubdtype(rows.dtype, jnp.signedinteger)
    wide = rows.astype(jnp.int32) if rows.dtype.itemsize < 4 else rows
    valid = ((wide < n_agents) & ((wide >= -1) if signed else True)).all(axis=1)
    values = score(jnp.where(valid[:, None], rows, 0).astype(owner_dtype(n_agents)))
    return jnp.where(valid.reshape(-1, *[1] * (values.ndim - 1)), values, jnp.nan)


def call_host(function: Any, like: Any, *arguments: Any) -> Any:
    """A NumPy function of traced arguments. It must not call JAX, which could deadlock."""

    def on_host(*arguments: Any) -> Any:
        results = function(*jax.tree.map(np.asarray, arguments))
        return np.asarray(results, like.dtype).reshape(like.shape)

    return jax.pure_callback(on_host, like, *arguments, vmap_method="sequential")


def multilinear_on_host(function: Any, probs: Array, fixed: Any, rows: Array) -> Array:
    """`function(probs, fixed, rows)` through `call_host`, with a gradient in `probs`."""
    like = functools.partial(jax.ShapeDtypeStruct, dtype=default_float())

    def slopes(probs: np.ndarray, fixed: Any, rows: np.ndarray) -> np.ndarray:
        def with_chance(item: int, chance: float) -> np.ndarray:
            return function(np.where(np.arange(len(probs)) == item, chance, probs), fixed, rows)

        return np.stack([with_chance(o, 1.0) - with_chance(o, 0.0) for o in range(len(probs))], 1)

    @jax.custom_jvp
    def value(probs: Array, fixed: Any, rows: Array) -> Array:
        return call_host(function, like(rows.shape[:1]), probs, fixed, rows)

    def derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
        if not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents[1])):
            raise UnsupportedError(
                "At this size grad reaches only the probabilities. Differentiate with respect to "
                "them alone, or use monte_carlo."
            )
        jacobian = call_host(slopes, like(primals[2].shape), *primals)
        return value(*primals), (jacobian * tangents[0]).sum(axis=1)

    value.defjvp(derivative, symbolic_zeros=True)
    return value(probs, fixed, rows)
