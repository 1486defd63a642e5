"""Loops that XLA compiles into one machine-code function on a CPU, and the tools to write them.

XLA's CPU runtime dispatches each operation of a loop body on its own, which costs more than the
work in our inner loops. `native` marks a whole call as one kernel, as XLA does by itself for tiny
loops. `docs/architecture.md` has the rules for code inside it, and `tests/codegen.py` checks what
comes out.

Index with `at`, `window` and `put`. An index out of range, negative or not, means the last entry.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, ArrayLike

from jaxfair.arrays import Index, NumpyOrJax, namespace

CHUNK = 128  # LLVM unrolls a narrower elementwise operation into scalars, and cannot vectorise it.
_MOST_UNROLLED = 20  # Terms that `fold` writes out. More get a loop.
_LONGEST_SUM = 32  # XLA rewrites a sum over a longer axis into windows,
_LARGEST_SUM = 1024  # and hands one with more terms in all to a library.

State = TypeVar("State")
Position: Any = NumpyOrJax | np.integer | int


def native(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` as one CPU kernel. If XLA ignores the mark, it is only slower."""

    @functools.wraps(function)
    def marked(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        empty = {i: (leaf.shape, leaf.dtype) for i, leaf in enumerate(leaves) if not jnp.size(leaf)}

        def native_loop(inputs: dict[int, Array]) -> Any:
            given = [jnp.zeros(*empty[i]) if i in empty else inputs[i] for i in range(len(leaves))]
            results = function(*jax.tree.unflatten(structure, given))
            return _on_first(functools.partial(_after_reading, list(inputs.values())), results)

        # Or a constant could be folded into the call and left unread.
        inputs = materialised({i: leaf for i, leaf in enumerate(leaves) if i not in empty})
        # Metadata on a value lands on the operation that made it: here, the call.
        mark = functools.partial(set_xla_metadata, xla_cpu_small_call="true", inlineable="false")
        return _on_first(mark, jax.jit(native_loop)(inputs))

    return marked


def _on_first(change: Callable[[Array], Array], tree: Any) -> Any:
    (first, *rest), structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [change(first), *rest])


def _after_reading(inputs: list[Array], result: Array) -> Array:
    """`result`, from a loop that never runs, but whose condition reads every input.

    XLA aborts on a native call with an unread input. jax 0.10 also fails on one whose last
    operation is large enough to be split among threads, and it never splits a loop.
    """
    never = ~functools.reduce(ordered_after, inputs, jnp.bool_(True))
    zero, corner = jnp.zeros((), result.dtype), (0,) * result.ndim
    return when(never, lambda result: put(result, zero, *corner), result)


def ordered_after(value: ArrayLike, earlier: Array) -> Array:
    """`value`, unchanged, but seeming to depend on `earlier`.

    XLA orders operations by their data alone. If nothing places a read of an array before an
    update of it, XLA copies the whole array to be safe. Pass the update's index, count or value
    through here, with what was read as `earlier`. LLVM then removes the comparison.
    """
    is_impossible = earlier[(0,) * earlier.ndim].astype(jnp.float32) > jnp.inf
    return jnp.where(is_impossible, jnp.zeros_like(value), value)


def materialised(arrays: State) -> State:
    """The same arrays, worked out once and stored. XLA would fuse their work into each use."""
    return lax.optimization_barrier(arrays)


def over_lanes(function: Callable[..., Any], shared: Any, lanes: Any, cpu: bool) -> Any:
    """`function(shared, lane)` for each lane: in turn and native on a CPU, else all at once."""
    if cpu:
        return lax.map(lambda lane: native(function)(shared, lane), lanes)
    return jax.vmap(function, in_axes=(None, 0))(shared, lanes)


def when(condition: Array, body: Callable[[State], State], state: State) -> State:
    """`body(state)` if the condition holds. Unlike `lax.cond`, it updates the state in place."""
    return repeat(condition.astype(jnp.int32), lambda _, state: body(state), state)


def repeat(count: Position, body: Callable[[Index, State], State], state: State) -> State:
    """`fori_loop` with an int32 counter, whether or not x64 is on."""
    if not isinstance(count, int):
        return lax.fori_loop(jnp.int32(0), count.astype(jnp.int32), body, state)

    def turn(carry: tuple[Index, State], _: None) -> tuple[tuple[Index, State], None]:
        number, state = carry
        return (number + 1, body(number, state)), None

    # Unlike a `while_loop`, a scan can be reversed by `grad`.
    (_, state), _ = lax.scan(turn, (jnp.int32(0), state), length=count)
    return state


def over_span(
    starts: NumpyOrJax, part: Position, body: Callable[[Index, State], State], state: State
) -> State:
    """`body` on each position from `starts[part]` up to `starts[part + 1]`."""
    return lax.fori_loop(at(starts, part), at(starts, part + 1), body, state)


def chunk_count(entries: Index) -> Index:
    """How many chunks hold so many entries."""
    return (entries + (CHUNK - 1)) >> (CHUNK.bit_length() - 1)


def _starts(array: NumpyOrJax, indices: Sequence[Position]) -> list[Any]:
    padded = [*indices, *[0] * (array.ndim - len(indices))]
    # XLA clamps every index, which takes one instruction if it is unsigned.
    return [np.uint32(i) if isinstance(i, int) else i.astype(jnp.uint32) for i in padded]


def at(array: NumpyOrJax, *indices: Position) -> Array:
    """`array[indices]` for scalar indices on the leading axes."""
    rest = array.shape[len(indices) :]
    sizes = (1,) * len(indices) + rest
    starts = _starts(array, indices)
    return lax.dynamic_slice(array, starts, sizes, allow_negative_indices=False).reshape(rest)


def window(array: NumpyOrJax, size: int, *indices: Position) -> Array:
    """`size` entries of the last axis, from the last of `indices` on."""
    sizes = (1,) * (array.ndim - 1) + (size,)
    starts = _starts(array, indices)
    return lax.dynamic_slice(array, starts, sizes, allow_negative_indices=False).reshape(size)


def take(flat: NumpyOrJax, indices: NumpyOrJax) -> Array:
    """`flat[indices]` for a vector of indices, without the checks that slow a gather."""
    axes = lax.GatherDimensionNumbers((), (0,), (0,))
    return lax.gather(
        flat, indices.astype(jnp.uint32)[:, None], axes, (1,), mode="promise_in_bounds"
    )


def column(table: NumpyOrJax, index: Position) -> Array:
    """`table[:, [index]]`."""
    return lax.dynamic_slice_in_dim(table, index, 1, axis=1, allow_negative_indices=False)


def put(array: NumpyOrJax, value: ArrayLike, *indices: Position) -> Array:
    """The array with `value` written at `indices`: the inverse of `at` and of `window`."""
    update = lax.convert_element_type(value, array.dtype)
    update = update.reshape((1,) * (array.ndim - update.ndim) + update.shape)
    starts = _starts(array, indices)
    return lax.dynamic_update_slice(array, update, starts, allow_negative_indices=False)


def smaller(left: Any, right: Any) -> Any:
    """`minimum` without its handling of NaN, which makes it one instruction."""
    xp = namespace(left, right)
    return jnp.where(left < right, left, right) if xp is jnp else np.minimum(left, right)


def larger(left: Any, right: Any) -> Any:
    xp = namespace(left, right)
    return jnp.where(left > right, left, right) if xp is jnp else np.maximum(left, right)


def fold(
    operation: Callable[..., Any], terms: NumpyOrJax, start: Any = None, unroll: bool = True
) -> Any:
    """Reduces axis 0 one entry at a time, so that the other axes stay vectorised."""
    skipped = int(start is None)
    start = terms[0] if start is None else start
    if namespace(terms) is not jnp or (unroll and len(terms) <= _MOST_UNROLLED):
        return functools.reduce(operation, (terms[i] for i in range(skipped, len(terms))), start)
    return repeat(
        len(terms) - skipped, lambda i, result: operation(result, at(terms, i + skipped)), start
    )


def pairwise_sum(terms: list[Array]) -> Array:
    """A sum as a balanced tree, so that its additions do not wait for each other."""
    half = len(terms) // 2
    return pairwise_sum(terms[:half]) + pairwise_sum(terms[half:]) if half else terms[0]


def total(terms: Array) -> Array:
    """The sum over the last axis, in pieces so small that XLA leaves them inside a native loop.

    Our compiler options would do that too, but they do not reach into the user's `jit`.
    """
    if terms.size > _LARGEST_SUM and terms.ndim > 1:
        return lax.map(total, terms)
    if terms.size > _LARGEST_SUM:
        return total(lax.map(total, _in_pieces(terms, _LARGEST_SUM)))
    while terms.shape[-1] > _LONGEST_SUM:
        terms = _in_pieces(terms, _LONGEST_SUM).sum(axis=-1)
    return terms.sum(axis=-1)


def _in_pieces(terms: Array, length: int) -> Array:
    padding = [(0, 0)] * (terms.ndim - 1) + [(0, -terms.shape[-1] % length)]
    return jnp.pad(terms, padding).reshape(*terms.shape[:-1], -1, length)


def any_true(flags: Array) -> Array:
    return total(flags.astype(jnp.int32)) > 0


def compensated_add(running: Array, term: Array) -> Array:
    """Kahan's sum: along axis 0, `running` holds the total and the rounding error still owed."""
    corrected = term - running[1]
    result = running[0] + corrected
    return jnp.stack([result, (result - running[0]) - corrected])


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array that a CPU device uses where it lies, without a copy."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)
