"""Runs a kernel's dense form inside a trace, on blocks that fill a share of the device's memory.

On a CPU it also runs the kernels that have no native form, one allocation to a block.

The first kernel of a plan goes through the whole batch. A later one gets few allocations, so those
are gathered to the front, and only their blocks are run.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Integer

from jaxfair.arrays import Index, default_float
from jaxfair.eval.kernels.base import DECLINED, Kernel
from jaxfair.runtime.batching import one_problem
from jaxfair.runtime.native import repeat

_FALLBACK_BLOCKS = 8  # A later kernel has at least so many, so that a few allocations cost little,
_LEAST_FALLBACK_BLOCK = 1024  # but none smaller than this for that reason.
Batches = Integer[Array, "problems batch objects"]
Pending = Bool[Array, "problems batch"]


def score_blocks(
    kernels: Kernel, batches: Batches, wanted: Pending, room: int, is_first: bool
) -> Array:
    """Results for the wanted allocations. A block has `room` for so many, of any problems."""
    problems, length = wanted.shape
    most = room if is_first else min(room, max(_LEAST_FALLBACK_BLOCK, length // _FALLBACK_BLOCKS))
    size, together = (
        _even_share(length, most),
        _even_share(problems, max(1, room // min(most, length))),
    )
    batches = jnp.where(wanted[:, :, None], batches, -1)  # An empty allocation costs least.
    if not is_first:
        order = jnp.argsort(~wanted, axis=1)
        batches = jnp.take_along_axis(batches, order[:, :, None], axis=1)
    batches = jnp.pad(batches, ((0, 0), (0, -length % size), (0, 0)), constant_values=-1)

    def score_group(indices: Array) -> Array:
        count = -(-length // size) if is_first else -(-wanted[indices].sum(axis=1).max() // size)
        score = functools.partial(_with_block, kernels, indices, batches[indices], size)
        shape = together, batches.shape[1], *one_problem(kernels, 0).shape
        return repeat(count, score, jnp.full(shape, DECLINED, default_float()))

    indices = jnp.minimum(jnp.arange(problems + -problems % together), problems - 1)
    results = lax.map(score_group, indices.reshape(-1, together))
    results = results.reshape(-1, *results.shape[2:])[:problems, :length]
    return (
        results if is_first else jax.vmap(lambda own, order: own.at[order].set(own))(results, order)
    )


def _even_share(count: int, most: int) -> int:
    """The size of the fewest equal parts of at most this size."""
    return -(-count // -(-count // most))


def _with_block(
    kernels: Kernel, indices: Array, batches: Array, size: int, number: Index, results: Array
) -> Array:
    block = lax.dynamic_slice_in_dim(batches, number * size, size, axis=1)
    # The vmap of a loop whose length differs by problem would select between whole blocks.
    if len(indices) == 1:
        values = one_problem(kernels, indices[0]).batch(block[0])[None]
    else:
        values = jax.vmap(lambda index, own: one_problem(kernels, index).batch(own))(indices, block)
    return lax.dynamic_update_slice_in_dim(results, values, number * size, axis=1)
