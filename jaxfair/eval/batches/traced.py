"""Runs the planned kernels as part of the caller's own `jit`, `vmap` or `grad`.

Everything here has a leading axis of stacked problems, into which `vmap` folds its own. So a
kernel that is not needed is really skipped, and a native loop stays one loop. An array whose
leading axis is 1 serves all the problems.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir, xla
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
    leaves, structure = jax.tree.flatten(turns)
    arrays = [jnp.asarray(array)[None] for array in (rows, *leaves)]
    results = jax.ShapeDtypeStruct(turns.on_cpu[0].shape, default_float())
    return _in_turn.bind(*arrays, structure=structure, result=results, native=can_be_native())[0]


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


@standard_rules()
def _try_all(
    rows: Stack, *leaves: Array, structure: Any, result: Any, native: bool, cpu: bool
) -> Array:
    turns, spread = jax.tree.unflatten(structure, leaves), (..., *[None] * result.ndim)
    results = jnp.full((*rows.shape[:2], *result.shape), DECLINED, result.dtype)

    def pending(results: Array) -> Pending:
        return results[(..., *[0] * result.ndim)] == DECLINED

    def fill(scorer: Kernel | OnHost, results: Array) -> Array:
        wanted = pending(results)
        return jnp.where(
            wanted[spread], _runner(scorer, native and cpu)(scorer, rows, wanted), results
        )

    with jax.enable_x64(result.dtype == np.float64):
        for number, scorer in enumerate(
            (turns.on_cpu if cpu else turns.elsewhere) if rows.size else ()
        ):
            step = functools.partial(fill, scorer)
            results = (
                lax.cond(pending(results).any(), step, _same, results) if number else step(results)
            )
    return jnp.where(pending(results)[spread], jnp.nan, results)


def _result_type(rows: Any, *_: Any, result: Any, **__: Any) -> Any:
    """Like the rows in all but shape and dtype: under `shard_map` it varies as they do."""
    return rows.update(
        shape=(*rows.shape[:2], *result.shape),
        dtype=result.dtype,
        sharding=rows.sharding.update(spec=jax.P()),
    )


def _batched(arrays: list[Array], axes: list[int | None], **settings: Any) -> tuple[Array, int]:
    moved = [
        a if axis is None else jnp.moveaxis(a, axis, 0)
        for a, axis in zip(arrays, axes, strict=True)
    ]
    size = next(len(array) for array, axis in zip(moved, axes, strict=True) if axis is not None)
    count, length, n_objects = moved[0].shape[-3:]
    if all(axis is None for axis in axes[1:]):
        rows = moved[0].swapaxes(0, 1).reshape(count, size * length, n_objects)
        results = _in_turn.bind(rows, *moved[1:], **settings)
        return results.reshape(count, size, length, *results.shape[2:]), 1

    def folded(place: int, array: Array) -> Array:
        if place and axes[place] is None and len(array) == 1:
            return array
        rest = array.shape[1 if axes[place] is None else 2 :]
        return jnp.broadcast_to(array, (size, count, *rest)).reshape(size * count, *rest)

    results = _in_turn.bind(*itertools.starmap(folded, enumerate(moved)), **settings)
    return results.reshape(size, count, *results.shape[1:]), 0


# A primitive, so that the kernels are traced just once: for the platform at hand, after every
# `vmap`, and only if their results are used.
_in_turn = Primitive("jaxfair_in_turn")
_in_turn.def_impl(functools.partial(xla.apply_primitive, _in_turn))
_in_turn.def_abstract_eval(_result_type)
batching.primitive_batchers[_in_turn] = _batched
for _platform in (None, "cpu"):
    _function = functools.partial(_try_all, cpu=_platform == "cpu")
    mlir.register_lowering(_in_turn, mlir.lower_fun(_function, multiple_results=False), _platform)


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


def _tiled(rows: Stack, wanted: Pending, size: int) -> tuple[Array, Array]:
    """`[m, tiles, size, ...]`."""
    padding = (0, 0), (0, -rows.shape[1] % size)
    tiles = jnp.pad(rows, (*padding, (0, 0))).reshape(len(rows), -1, size, rows.shape[2])
    return tiles, jnp.pad(wanted, padding).reshape(tiles.shape[:3])


def _untiled(results: Array, rows: Stack) -> Array:
    return results.reshape(len(rows), -1, *results.shape[3:])[:, : rows.shape[1]]


def _natively(kernels: Kernel, rows: Stack, wanted: Pending) -> Array:
    def score_all(kernels: Kernel, tiles: Array, wanted: Array) -> Array:
        def score_problem(index: Index, state: tuple[Array, Scratch]) -> tuple[Array, Scratch]:
            kernel = _problem(kernels, index)

            def score_tile(number: Index, state: tuple[Array, Scratch]) -> tuple[Array, Scratch]:
                def run(state: tuple[Array, Scratch]) -> tuple[Array, Scratch]:
                    values, scratch = kernel.tile(at(tiles, index, number), own, state[1])
                    return put(state[0], values, index, number), scratch

                own = at(wanted, index, number)
                return when(total(own.astype(jnp.int32)) > 0, run, state)

            return repeat(tiles.shape[1], score_tile, state)

        first = _problem(kernels, 0)
        results = jnp.zeros((*wanted.shape, *first.shape), default_float())
        return repeat(len(tiles), score_problem, (results, first.scratch(wanted.shape[2])))[0]

    lanes = min(kernels.lanes, power_of_two_above(rows.shape[1]))
    return _untiled(native(score_all)(kernels, *_tiled(rows, wanted, lanes)), rows)


def _in_blocks(kernels: Kernel, rows: Stack, wanted: Pending, most: int) -> Array:
    first = _problem(kernels, 0)
    room = max(1, min(most, _BLOCK_NUMBERS // first.width))
    tiles, wanted = _tiled(rows, wanted, -(-rows.shape[1] // -(-rows.shape[1] // room)))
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


def _on_host(job: OnHost, rows: Stack, wanted: Pending) -> Array:
    like = jax.ShapeDtypeStruct((*wanted.shape, *job.shape), default_float())
    score = job.score

    def score_all(*given: Any) -> np.ndarray:
        numbers, rows, wanted = jax.tree.map(np.asarray, given)
        results = np.zeros(like.shape, like.dtype)
        for index, mask in enumerate(wanted):
            own = jax.tree.map(lambda array, i=index: array[i % len(array)].astype(float), numbers)
            for row in np.flatnonzero(mask):
                results[index, row] = score(own, rows[index, row])
        return results

    return jax.pure_callback(score_all, like, job.numbers, rows, wanted)
