"""Runs the planned kernels as part of the caller's own `jit`, `vmap` or `grad`.

Each kernel gets the allocations that those before it declined, and is skipped if there are none.
Below `in_turn`, every array has a leading axis of problems: see `runtime/batching.py`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Integer

from jaxfair.arrays import Index, default_float, pytree, static
from jaxfair.eval.batches.tiles import lane_count, score_tiles
from jaxfair.eval.kernels.base import DECLINED, Kernel, Scored, Tile
from jaxfair.runtime.batching import one_problem, over_batch
from jaxfair.runtime.compiling import standard_rules
from jaxfair.runtime.native import at, native, put, repeat

_BLOCK_NUMBERS = 2**23  # That the dense form of a kernel may hold at once.
_TAPE_FACTOR = 8  # Its reverse mode holds about so many times more.
Batches = Integer[Array, "problems batch objects"]
Pending = Bool[Array, "problems batch"]


@pytree
class OnHost:
    """`score(numbers, allocation)` in NumPy. It must not call JAX, which could deadlock."""

    numbers: Any
    score: Callable[[Any, np.ndarray], Any] = static()
    shape: tuple[int, ...] = static()  # Of one result.


class Turns(NamedTuple):
    """What to try, in order, on each kind of device."""

    on_cpu: tuple[Kernel | OnHost, ...]
    elsewhere: tuple[Kernel | OnHost, ...]


def in_turn(turns: Turns, batch: Tile) -> Array:
    """Each allocation's result from the first that does not decline it, or NaN. No derivatives."""
    result = jax.ShapeDtypeStruct(turns.on_cpu[0].shape, default_float())
    return over_batch(_try_in_turn, turns, batch, result)


@jax.custom_jvp
def differentiable(kernel: Kernel, batch: Tile) -> Array:
    """The results of a kernel that declines nothing, and whose dense form has derivatives."""
    return in_turn(Turns((kernel,), (kernel,)), batch)


@differentiable.defjvp
@standard_rules()
def _derivative(primals: tuple[Kernel, Any], tangents: tuple[Kernel, Any]) -> tuple[Array, Array]:
    kernel, batch = primals
    size = max(1, _BLOCK_NUMBERS // _TAPE_FACTOR // kernel.width)

    def dense(kernel: Kernel) -> Array:
        if len(batch) <= size:
            return kernel.batch(batch)
        return lax.map(jax.checkpoint(kernel.value), batch, batch_size=size)

    return jax.jvp(dense, (kernel,), (tangents[0],))


def _try_in_turn(turns: Turns, batches: Batches, *, cpu: bool) -> Array:
    scorers, shape = turns.on_cpu if cpu else turns.elsewhere, turns.on_cpu[0].shape
    results = jnp.full((*batches.shape[:2], *shape), DECLINED, default_float())
    spread = (..., *[None] * len(shape))

    def pending(results: Array) -> Pending:
        return results[(..., *[0] * len(shape))] == DECLINED

    def fill(scorer: Kernel | OnHost, results: Array) -> Array:
        found = _scored(scorer, batches, pending(results), cpu)
        return jnp.where(pending(results)[spread], found, results)

    if batches.size:
        results = fill(scorers[0], results)
        for scorer in scorers[1:]:
            is_needed = pending(results).any()
            results = lax.cond(is_needed, functools.partial(fill, scorer), jnp.asarray, results)
    return jnp.where(pending(results)[spread], jnp.nan, results)


def _scored(scorer: Kernel | OnHost, batches: Batches, wanted: Pending, cpu: bool) -> Array:
    if isinstance(scorer, OnHost):
        return _on_host(scorer, batches, wanted)
    if cpu and scorer.is_native:
        padded = _padded(batches, wanted, lane_count(scorer, wanted.shape[1]))
        return native(_each_problem)(scorer, *padded)[:, : wanted.shape[1]]
    # A CPU does best with one allocation at a time, which stays in its cache.
    return _in_blocks(scorer, batches, wanted, 1 if cpu else _BLOCK_NUMBERS)


def _padded(batches: Batches, wanted: Pending, size: int) -> tuple[Array, Array]:
    padding = (0, 0), (0, -wanted.shape[1] % size)
    return jnp.pad(batches, (*padding, (0, 0))), jnp.pad(wanted, padding)


def _each_problem(kernels: Kernel, batches: Batches, wanted: Pending) -> Array:
    def score(index: Index, so_far: Scored) -> Scored:
        own = one_problem((kernels, batches, wanted), index)
        values, scratch = score_tiles(*own, so_far.scratch)
        return Scored(put(so_far.values, values, index), scratch)

    first = one_problem(kernels, 0)
    zeros = jnp.zeros((*wanted.shape, *first.shape), default_float())
    scratch = first.scratch(lane_count(first, wanted.shape[1]))
    return repeat(len(batches), score, Scored(zeros, scratch)).values


def _in_blocks(kernels: Kernel, batches: Batches, wanted: Pending, most: int) -> Array:
    """The dense form, on blocks of at most so many allocations."""
    first, (problems, length, n_objects) = one_problem(kernels, 0), batches.shape
    room = max(1, min(most, _BLOCK_NUMBERS // first.width))
    size = -(-length // -(-length // room))
    blocks, wanted = _padded(batches, wanted, size)
    blocks, is_wanted = (
        blocks.reshape(problems, -1, size, n_objects),
        wanted.reshape(problems, -1, size),
    )
    nothing = jnp.zeros((size, *first.shape), default_float())

    def score_block(index: Index, block: tuple[Tile, Array]) -> Array:
        batch, wanted = block
        return lax.cond(wanted.any(), one_problem(kernels, index).batch, lambda _: nothing, batch)

    def score_problem(index: Index) -> Array:
        own = at(blocks, index), at(is_wanted, index)
        return lax.map(functools.partial(score_block, index), own)

    together = 1 if kernels.is_wide else min(problems, room // size)
    results = lax.map(
        score_problem, jnp.arange(problems), batch_size=together if together > 1 else None
    )
    return results.reshape(problems, -1, *first.shape)[:, :length]


def _on_host(job: OnHost, batches: Batches, wanted: Pending) -> Array:
    like = jax.ShapeDtypeStruct((*wanted.shape, *job.shape), default_float())
    score_all = functools.partial(_score_on_host, job.score, like)
    return jax.pure_callback(score_all, like, job.numbers, batches, wanted)


def _score_on_host(score: Callable[..., Any], like: Any, *arrays: Any) -> np.ndarray:
    numbers, batches, wanted = jax.tree.map(np.asarray, arrays)
    results = np.zeros(like.shape, like.dtype)
    for index, mask in enumerate(wanted):
        own = jax.tree.map(lambda array, i=index: array[i % len(array)].astype(float), numbers)
        for number in np.flatnonzero(mask):
            results[index, number] = score(own, batches[index, number])
    return results
