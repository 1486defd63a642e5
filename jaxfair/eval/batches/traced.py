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
from jaxtyping import Array

from jaxfair.arrays import Index, default_float, pytree, static
from jaxfair.eval.batches.dense_blocks import Batches, Pending, score_blocks
from jaxfair.eval.batches.tiles import lane_count, score_tiles
from jaxfair.eval.kernels.base import DECLINED, Kernel, Scored, Tile
from jaxfair.runtime.batching import one_problem, over_batch
from jaxfair.runtime.compiling import standard_rules
from jaxfair.runtime.devices import accelerator_block_size
from jaxfair.runtime.native import native, put, repeat

_TAPED_NUMBERS = 2**20  # That the forward pass of `grad` may hold at once on a CPU.
_TAPE_FACTOR = 8  # Its reverse pass holds about so many times more.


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
    """The results of a kernel that declines nothing, and whose `value` has derivatives."""
    return in_turn(Turns((kernel,), (kernel,)), batch)


@differentiable.defjvp
@standard_rules()
def _derivative(primals: tuple[Kernel, Any], tangents: tuple[Kernel, Any]) -> tuple[Array, Array]:
    kernel, batch = primals
    # The platform is not known yet, but the block size is only a matter of speed.
    is_cpu = jax.default_backend() == "cpu"
    size = max(1, _TAPED_NUMBERS // kernel.width if is_cpu else _room(kernel) // _TAPE_FACTOR)

    def dense(kernel: Kernel) -> Array:
        if len(batch) <= size:
            return jax.vmap(kernel.value)(batch)
        return lax.map(jax.checkpoint(kernel.value), batch, batch_size=size)

    return jax.jvp(dense, (kernel,), (tangents[0],))


def _try_in_turn(turns: Turns, batches: Batches, *, cpu: bool) -> Array:
    scorers, shape = turns.on_cpu if cpu else turns.elsewhere, turns.on_cpu[0].shape
    results = jnp.full((*batches.shape[:2], *shape), DECLINED, default_float())
    spread = (..., *[None] * len(shape))

    def pending(results: Array) -> Pending:
        return results[(..., *[0] * len(shape))] == DECLINED

    def fill(scorer: Kernel | OnHost, wanted: Pending, results: Array) -> Array:
        found = _scored(scorer, batches, wanted, cpu, is_first=scorer is scorers[0])
        return jnp.where(wanted[spread], found, results)

    for scorer in scorers if batches.size else ():
        is_dense = isinstance(scorer, Kernel) and not cpu
        wanted = pending(results) & _taken(scorer, batches) if is_dense else pending(results)
        run = functools.partial(fill, scorer, wanted)
        if scorer is scorers[0] and (cpu or len(scorers) == 1):
            results = run(results)
        else:
            with jax.named_scope("first" if scorer is scorers[0] else "fallback"):
                results = lax.cond(wanted.any(), run, jnp.asarray, results)
    return jnp.where(pending(results)[spread], jnp.nan, results)


def _taken(kernels: Any, batches: Batches) -> Pending:
    return jax.vmap(lambda index, own: one_problem(kernels, index).takes(own))(
        jnp.arange(len(batches)), batches
    )


def _room(kernel: Kernel) -> int:
    """The allocations in a block on an accelerator."""
    return accelerator_block_size(kernel.width * default_float().itemsize)


def _scored(
    scorer: Kernel | OnHost, batches: Batches, wanted: Pending, cpu: bool, is_first: bool
) -> Array:
    if isinstance(scorer, OnHost):
        return _on_host(scorer, batches, wanted)
    if cpu and scorer.is_native:
        padding = (0, 0), (0, -wanted.shape[1] % lane_count(scorer, wanted.shape[1]))
        padded = jnp.pad(batches, (*padding, (0, 0))), jnp.pad(wanted, padding)
        return native(_each_problem)(scorer, *padded)[:, : wanted.shape[1]]
    # A CPU does best with one allocation at a time, which stays in its cache.
    return score_blocks(
        scorer, batches, wanted, 1 if cpu else _room(one_problem(scorer, 0)), is_first
    )


def _each_problem(kernels: Kernel, batches: Batches, wanted: Pending) -> Array:
    def score(index: Index, so_far: Scored) -> Scored:
        own = one_problem((kernels, batches, wanted), index)
        values, scratch = score_tiles(*own, so_far.scratch)
        return Scored(put(so_far.values, values, index), scratch)

    first = one_problem(kernels, 0)
    zeros = jnp.zeros((*wanted.shape, *first.shape), default_float())
    scratch = first.scratch(lane_count(first, wanted.shape[1]))
    return repeat(len(batches), score, Scored(zeros, scratch)).values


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
