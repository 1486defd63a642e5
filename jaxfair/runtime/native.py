"""Loops that XLA compiles into one machine-code function on a CPU.

XLA's CPU runtime dispatches each operation of a loop body on its own, which costs more than the
work in our inner loops. `native` marks a whole call as one kernel, as XLA does by itself for tiny
loops. Inside it, sort, scatter, FFT and custom calls are unavailable, so index with `at`, `window`
and `put`. These skip JAX's wrap-around of negative indices.

LLVM unrolls a short elementwise operation into scalars before it can vectorise it. Keep such
operations 128 wide, or give narrow ones a long body.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

from jaxfair.arrays import namespace

COMPILER_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # Library fusions cannot be part of a native kernel.
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": ",".join(
        [
            "tree_reduction_rewriter",  # It makes windows, which LLVM does not vectorise.
            "cpu-parallel-task-assigner",  # It fails on the last operation of a native kernel.
            "while-loop-invariant-code-motion",  # It runs the body of a `when` unconditionally.
        ]
    ),
}
_MOST_UNROLLED = 20


def native(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` as one CPU kernel. Call it only under a `jit` with `COMPILER_OPTIONS`."""

    @functools.wraps(function)
    def marked(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        empty = {i: (leaf.shape, leaf.dtype) for i, leaf in enumerate(leaves) if not jnp.size(leaf)}

        def whole(inputs: dict[int, Array]) -> Any:
            given = [jnp.zeros(*empty[i]) if i in empty else inputs[i] for i in range(len(leaves))]
            results = function(*jax.tree.unflatten(structure, given))
            return _on_first(lambda result: _after_reading(list(inputs.values()), result), results)

        # Without the barrier, a constant could be folded into the call and left unread.
        inputs = lax.optimization_barrier({i: x for i, x in enumerate(leaves) if i not in empty})
        # Metadata on a value lands on the operation that made it: here, the call.
        mark = functools.partial(set_xla_metadata, xla_cpu_small_call="true", inlineable="false")
        return _on_first(mark, jax.jit(whole)(inputs))

    return marked


def _on_first(change: Callable[[Array], Array], tree: Any) -> Any:
    (first, *rest), structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [change(first), *rest])


def _after_reading(inputs: list[Array], result: Array) -> Array:
    """`result`, made to depend on every input: XLA aborts on a native call with an unread one."""
    ones = sum((array[(0,) * array.ndim] == 1).astype(jnp.int32) for array in inputs)
    corner = (0,) * result.ndim
    return put(result, jnp.where(ones <= len(inputs), result[corner], 0), *corner)


def over_lanes(function: Callable[..., Any], shared: Any, lanes: Any, cpu: bool) -> Any:
    """`function(shared, lane)` for each lane: in turn and native on a CPU, else all at once."""
    if cpu:
        return lax.map(lambda lane: native(function)(shared, lane), lanes)
    return jax.vmap(function, in_axes=(None, 0))(shared, lanes)


def when(condition: Array, body: Callable[[Any], Any], state: Any) -> Any:
    """`body(state)` if the condition holds. Unlike `lax.cond`, it updates the state in place."""
    return repeat(condition.astype(jnp.int32), lambda _, state: body(state), state)


def _starts(array: Array, indices: Sequence[Any]) -> list[Array]:
    padded = [*indices, *[0] * (array.ndim - len(indices))]
    return [lax.convert_element_type(index, jnp.int32) for index in padded]


def at(array: Array, *indices: Any) -> Array:
    """`array[indices]` for scalar indices on the leading axes."""
    rest = array.shape[len(indices) :]
    sizes = (1,) * len(indices) + rest
    starts = _starts(array, indices)
    return lax.dynamic_slice(array, starts, sizes, allow_negative_indices=False).reshape(rest)


def window(array: Array, size: int, *indices: Any) -> Array:
    """`size` entries of the last axis, from the last of `indices` on."""
    sizes = (1,) * (array.ndim - 1) + (size,)
    starts = _starts(array, indices)
    return lax.dynamic_slice(array, starts, sizes, allow_negative_indices=False).reshape(size)


def column(table: Array, index: Any) -> Array:
    """`table[:, [index]]`."""
    return lax.dynamic_slice_in_dim(table, index, 1, axis=1, allow_negative_indices=False)


def put(array: Array, value: Any, *indices: Any) -> Array:
    """The array with `value` written at `indices`: the inverse of `at` and of `window`."""
    value = lax.convert_element_type(value, array.dtype)
    value = value.reshape((1,) * (array.ndim - value.ndim) + value.shape)
    starts = _starts(array, indices)
    return lax.dynamic_update_slice(array, value, starts, allow_negative_indices=False)


def repeat(count: Any, body: Callable[[Array, Any], Any], state: Any) -> Any:
    """`fori_loop` with an int32 counter, whether or not x64 is on."""
    if isinstance(count, int):  # A scan, which `grad` can reverse.

        def step(carry: tuple[Array, Any], _: None) -> tuple[tuple[Array, Any], None]:
            return (carry[0] + 1, body(*carry)), None

        return lax.scan(step, (jnp.int32(0), state), length=count)[0][1]
    return lax.fori_loop(jnp.int32(0), count.astype(jnp.int32), body, state)


def smaller(left: Any, right: Any) -> Any:
    """`minimum` without its handling of NaN, which makes it one instruction."""
    xp = namespace(left, right)
    return xp.where(left < right, left, right) if xp is jnp else xp.minimum(left, right)


def larger(left: Any, right: Any) -> Any:
    xp = namespace(left, right)
    return xp.where(left > right, left, right) if xp is jnp else xp.maximum(left, right)


def fold(operation: Callable[..., Any], rows: Any, start: Any = None, unroll: bool = True) -> Any:
    """Reduces axis 0 row by row, so that the other axes stay vectorised."""
    skipped = int(start is None)
    start = rows[0] if start is None else start
    if namespace(rows) is not jnp or (unroll and len(rows) <= _MOST_UNROLLED):
        return functools.reduce(operation, (rows[i] for i in range(skipped, len(rows))), start)
    return repeat(
        len(rows) - skipped, lambda i, result: operation(result, at(rows, i + skipped)), start
    )


def pairwise_sum(terms: list[Array]) -> Array:
    """A sum as a balanced tree, so that its additions do not wait for each other."""
    half = len(terms) // 2
    return pairwise_sum(terms[:half]) + pairwise_sum(terms[half:]) if half else terms[0]


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array that a CPU device uses where it lies, without a copy."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)
