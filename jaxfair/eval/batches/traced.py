"""Runs the planned kernels as part of the caller's own `jit`, `vmap` or `grad`.

Everything here has a leading axis of stacked problems, into which `vmap` folds its own. So a
kernel that is not needed is really skipped, and a native loop stays one loop. An array whose
leading axis is 1 serves all the problems.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxfair.arrays import AnyArray, Index, default_float, power_of_two_above, pytree, static
from jaxfair.eval.kernels.base import DECLINED, Kernel, Scratch, Tile
from jaxfair.runtime.compiling import standard_rules
from jaxfair.runtime.native import at, native, put, repeat, total, when

_BLOCK_NUMBERS = 2**23
Stack = Int[Array, "m b l"]
Pending = Bool[Array, "m b"]


@pytree
class OnHost:
    """`score(numbers, allocation)` in NumPy. It must not call JAX, which could deadlock."""

    numbers: Any
    score: Callable[[Any, np.ndarray], AnyArray] = static()
    shape: tuple[int, ...] = static()


class Turns(NamedTuple):
    """What to try, in order, on each kind of device."""

    on_cpu: tuple[Kernel | OnHost, ...]
    elsewhere: tuple[Kernel | OnHost, ...]


def can_be_native() -> bool:
    """With several devices the caller may shard the rows, and a native loop cannot communicate."""
    mesh = jax.sharding.get_abstract_mesh()
    return jax.device_count() == 1 or (not mesh.empty and mesh.are_all_axes_manual)


def in_turn(turns: Turns, rows: Tile) -> Array:
    """Each row's result from the first that does not decline it, or else NaN. No derivatives."""
    return _stacked(*jax.tree.map(lambda array: jnp.asarray(array)[None], (turns, rows)))[0]


@jax.custom_jvp
def differentiable(kernel: Kernel, rows: Tile) -> Array:
    """The results of a kernel that declines nothing, and whose `batch` has derivatives."""
    return in_turn(Turns((kernel,), (kernel,)), rows)


@differentiable.defjvp
@standard_rules()
def _derivative(primals: tuple[Kernel, Tile], tangents: tuple[Kernel, Any]) -> tuple[Array, Array]:
    kernel, rows = primals
    size = max(1, _BLOCK_NUMBERS // 8 // kernel.width)

    def dense(kernel: Kernel) -> Array:
        if len(rows) <= size:
            return kernel.batch(rows)
        return lax.map(jax.checkpoint(kernel.value), rows, batch_size=size)

    return jax.jvp(dense, (kernel,), (tangents[0],))


@jax.custom_batching.custom_vmap
@standard_rules()
def _stacked(turns: Turns, rows: Stack) -> Array:
    def try_all(scorers: tuple[Kernel | OnHost, ...], is_native: bool) -> Array:
        shape = _problem(scorers[0], 0).shape
        results = jnp.full((*rows.shape[:2], *shape), DECLINED, default_float())
        spread = (..., *[None] * len(shape))

        def pending(results: Array) -> Pending:
            return results[(..., *[0] * len(shape))] == DECLINED

        for number, scorer in enumerate(scorers if rows.size else ()):
            run = _runner(scorer, is_native)

            def fill(
                results: Array, run: Callable[..., Array] = run, scorer: Any = scorer
            ) -> Array:
                todo = pending(results)
                return jnp.where(todo[spread], run(scorer, rows, todo), results)

            results = (
                lax.cond(pending(results).any(), fill, _same, results) if number else fill(results)
            )
        return jnp.where(pending(results)[spread], jnp.nan, results)

    return lax.platform_dependent(
        cpu=lambda: try_all(turns.on_cpu, can_be_native()),
        default=lambda: try_all(turns.elsewhere, False),
    )


@_stacked.def_vmap
def _batched(size: int, is_batched: Any, turns: Turns, rows: Stack) -> tuple[Array, bool]:
    count, length, n_objects = rows.shape[-3:]
    if not any(jax.tree.leaves(is_batched[0])):
        results = _stacked(turns, rows.swapaxes(0, 1).reshape(count, size * length, n_objects))
        return results.reshape(count, size, length, *results.shape[2:]).swapaxes(0, 1), True

    def folded(array: Array, is_batched: bool) -> Array:
        rest = array.shape[1 + is_batched :]
        return jnp.broadcast_to(array, (size, count, *rest)).reshape(size * count, *rest)

    turns = jax.tree.map(
        lambda array, flag: folded(array, flag) if flag or len(array) > 1 else array,
        turns,
        is_batched[0],
    )
    results = _stacked(turns, folded(rows, is_batched[1]))
    return results.reshape(size, count, *results.shape[1:]), True


def _same(results: Array) -> Array:
    return results


def _problem(stacked: Any, index: Index) -> Any:
    return jax.tree.map(lambda array: at(array, index), stacked)


def _runner(scorer: Kernel | OnHost, is_native: bool) -> Callable[..., Array]:
    if isinstance(scorer, OnHost):
        return _on_host
    if is_native and scorer.is_native:
        return _natively
    return functools.partial(_in_blocks, most=1 if is_native else _BLOCK_NUMBERS)


def _tiled(rows: Stack, todo: Pending, size: int) -> tuple[Array, Array]:
    """`[m, tiles, size, ...]`."""
    padding = (0, 0), (0, -rows.shape[1] % size)
    tiles = jnp.pad(rows, (*padding, (0, 0))).reshape(len(rows), -1, size, rows.shape[2])
    return tiles, jnp.pad(todo, padding).reshape(tiles.shape[:3])


def _untiled(results: Array, rows: Stack) -> Array:
    return results.reshape(len(rows), -1, *results.shape[3:])[:, : rows.shape[1]]


def _natively(kernels: Kernel, rows: Stack, todo: Pending) -> Array:
    def score_all(kernels: Kernel, tiles: Array, todo: Array) -> Array:
        def score_problem(index: Index, state: tuple[Array, Scratch]) -> tuple[Array, Scratch]:
            kernel = _problem(kernels, index)

            def score_tile(number: Index, state: tuple[Array, Scratch]) -> tuple[Array, Scratch]:
                def run(state: tuple[Array, Scratch]) -> tuple[Array, Scratch]:
                    values, scratch = kernel.tile(at(tiles, index, number), wanted, state[1])
                    return put(state[0], values, index, number), scratch

                wanted = at(todo, index, number)
                return when(total(wanted.astype(jnp.int32)) > 0, run, state)

            return repeat(tiles.shape[1], score_tile, state)

        first = _problem(kernels, 0)
        results = jnp.zeros((*todo.shape, *first.shape), default_float())
        return repeat(len(tiles), score_problem, (results, first.scratch(todo.shape[2])))[0]

    lanes = min(kernels.lanes, power_of_two_above(rows.shape[1]))
    return _untiled(native(score_all)(kernels, *_tiled(rows, todo, lanes)), rows)


def _in_blocks(kernels: Kernel, rows: Stack, todo: Pending, most: int) -> Array:
    first = _problem(kernels, 0)
    room = max(1, min(most, _BLOCK_NUMBERS // first.width))
    tiles, wanted = _tiled(rows, todo, -(-rows.shape[1] // -(-rows.shape[1] // room)))
    nothing = jnp.zeros((tiles.shape[2], *first.shape), default_float())

    def score_problem(index: Index) -> Array:
        def score(block: tuple[Tile, Array]) -> Array:
            kernel = _problem(kernels, index)
            return lax.cond(block[1].any(), lambda: kernel.batch(block[0]), lambda: nothing)

        return lax.map(score, (at(tiles, index), at(wanted, index)))

    together = 1 if kernels.is_wide else min(len(rows), room // tiles.shape[2])
    indices = jnp.arange(len(rows))
    return _untiled(
        lax.map(score_problem, indices, batch_size=together if together > 1 else None), rows
    )


def _on_host(job: OnHost, rows: Stack, todo: Pending) -> Array:
    like = jax.ShapeDtypeStruct((*todo.shape, *job.shape), default_float())
    score = job.score

    def score_all(*given: Any) -> np.ndarray:
        numbers, rows, todo = jax.tree.map(np.asarray, given)
        results = np.zeros(like.shape, like.dtype)
        for index, wanted in enumerate(todo):
            own = jax.tree.map(lambda array, i=index: array[i % len(array)].astype(float), numbers)
            for row in np.flatnonzero(wanted):
                results[index, row] = score(own, rows[index, row])
        return results

    return jax.pure_callback(score_all, like, job.numbers, rows, todo)
