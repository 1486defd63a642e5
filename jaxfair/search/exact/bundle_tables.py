"""Kernels for the bound on whole bundles. Sets of objects are bitmasks.

The axis of utility is cut into a few cells. By Hölder's inequality the area under a product of n
curves, within a cell, is at most the product of the curves' n-th power means there. A table holds
the logarithm of that mean for each bundle and cell, so that sums of rows bound allocations.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfair.arrays import AnyArray, Index, Scalar, namespace, pytree, static
from jaxfair.runtime.native import at, larger, native, put, repeat, when

LOW_BITS = 7
BLOCK = 2**LOW_BITS
MOST_SPAN = 32
_FLOOR = 1e-30  # Above anything that float32 loses to underflow.
_UNROLLED = 8  # Masks whose splits are written out, so that they need no index arithmetic.
_GROUP = 4
Table = Float[Array, "masks cells"]


@pytree
class Weights:
    """One agent's weights in whole steps, rounded up. A cell spans `span` steps."""

    steps: Float[AnyArray, " l"]
    probs: Float[AnyArray, " l"]
    span: Index
    alive: Bool[AnyArray, " masks"]
    cells: int = static()  # The last is the tail, of any length.
    n_agents: int = static()


def bundle_table(weights: Weights, _: None, *, cpu: bool) -> Table:
    return (native(_bundle_table) if cpu else _bundle_table)(weights)


def _bundle_table(weights: Weights) -> Table:
    n_objects, span, power = len(weights.steps), weights.span, weights.n_agents
    last = (weights.cells - 1) * span
    lanes = jnp.arange(BLOCK, dtype=jnp.int32)

    def extend(stack: Array, source: Index, target: Index, item: Index, holds: AnyArray) -> Array:
        """Curves lie as `[step + 1, bundle]`, after one row of ones."""
        shift = jnp.minimum(at(weights.steps, item), last + 1).astype(jnp.int32)
        chance = jnp.where(holds, at(weights.probs, item), 0)

        def update(done: Index, stack: Array) -> Array:
            row = last + 1 - done
            curve, shifted = at(stack, source, row), at(stack, source, jnp.maximum(row - shift, 0))
            return put(stack, curve + chance * (shifted - curve), target, row)

        return repeat(last + 1, update, stack)

    def block(high: Index, state: tuple[Array, Array]) -> tuple[Array, Array]:
        stack, table = state
        # In counting order, the mask without its lowest bit is always one level down the stack.
        level, lowest = lax.population_count(high), lax.population_count((high & -high) - 1)
        stack = when(
            high > 0, lambda s: extend(s, level - 1, level, LOW_BITS + lowest, True), stack
        )
        holds = ((high * BLOCK + lanes) >> jnp.arange(n_objects, dtype=jnp.int32)[:, None]) & 1
        top = repeat(
            n_objects, lambda o, top: top + at(holds, o) * at(weights.steps, o), 0.0 * lanes
        )
        alive = lax.dynamic_slice_in_dim(weights.alive, high * BLOCK, BLOCK)

        def cell(index: Index, logs: Array) -> Array:
            first = index * span
            left = at(stack, level, first + 1) + _FLOOR
            scale, is_tail = 1 / left, first == last

            def add(offset: Index, powers: Array) -> Array:
                return powers + ((at(stack, level, first + offset + 1) + _FLOOR) * scale) ** power

            tail = jnp.where(is_tail, top * (1 + 1e-5) - last, 0)
            powers = repeat(jnp.where(is_tail, 0, span), add, tail)
            mean = jnp.log(left) + jnp.log(powers) * (1 / power)
            return put(logs, jnp.where(alive & (top > first), mean, -jnp.inf), index)

        logs = repeat(weights.cells, cell, jnp.zeros((weights.cells, BLOCK), jnp.float32))
        return stack, put(table, logs.T, high * BLOCK)

    rows = jnp.arange(weights.cells * MOST_SPAN + 2)[:, None] == 0
    stack = jnp.broadcast_to(rows.astype(jnp.float32), (n_objects - LOW_BITS + 1, len(rows), BLOCK))
    stack = repeat(LOW_BITS, lambda o, stack: extend(stack, 0, 0, o, (lanes >> o) & 1 == 1), stack)
    table = jnp.zeros((2**n_objects, weights.cells), jnp.float32)
    return repeat(2 ** (n_objects - LOW_BITS), block, (stack, table))[1]


def _subsets(mask: int) -> list[int]:
    return [part for part in range(mask + 1) if part & mask == part]


@functools.cache
def _splits() -> np.ndarray:
    """Rows of a middle mask and `_GROUP` of its subsets, which between them cover all pairs."""
    rows = [
        [mask, *np.resize(subsets[first : first + _GROUP], _GROUP)]
        for mask in range(BLOCK // _UNROLLED)
        for subsets in [_subsets(mask)]
        for first in range(0, len(subsets), _GROUP)
    ]
    return np.array(rows, np.int32)


def best_splits(tables: tuple[Table, ...], request: tuple, *, cpu: bool) -> Array:
    """`max over B ⊆ R of own[B] + rest[R − B]`, for each R with one of the given high parts.

    Two more tables hold each block's surplus. A pair of blocks whose bound is below 1 is skipped.
    """
    return (native(_best_splits) if cpu else _best_splits)(*tables, *request)


def _best_splits(
    own: Table,
    rest: Table,
    own_surplus: Table,
    rest_surplus: Table,
    highs: Int[Array, " b"],
    count: Index,
) -> Array:
    """A mask has high bits, and within a block that fits the cache, middle and low ones."""
    splits, middles, cells = jnp.asarray(_splits()), BLOCK // _UNROLLED, own.shape[1]
    own, rest = (table.reshape(-1, _UNROLLED, cells) for table in (own, rest))

    def over_high(index: Index, results: list[Array]) -> list[Array]:
        high = at(highs, index)

        def over_part(_: Index, state: tuple[Index, list[Array]]) -> tuple[Index, list[Array]]:
            part, results = state

            def over_group(group: Index, results: list[Array]) -> list[Array]:
                middle = at(splits, group, 0)
                firsts = [part * middles + at(splits, group, slot + 1) for slot in range(_GROUP)]
                pairs = [(first, (high * middles + middle) ^ first) for first in firsts]

                def best(low: int, result: Array) -> Array:
                    sums = [
                        at(own, first, subset) + at(rest, second, low ^ subset)
                        for first, second in pairs
                        for subset in _subsets(low)
                    ]
                    while len(sums) > 1:
                        sums = list(map(larger, sums[::2], sums[1::2]))
                    return put(
                        result, jnp.maximum(sums[0], at(result, index, middle)), index, middle
                    )

                return [best(low, result) for low, result in enumerate(results)]

            surplus = at(own_surplus, part) + at(rest_surplus, high ^ part)
            counts = jnp.exp(jnp.minimum(surplus, 80)).sum() > 1
            return (part - 1) & high, repeat(jnp.where(counts, len(splits), 0), over_group, results)

        return repeat(1 << lax.population_count(high), over_part, (high, results))[1]

    nothing = jnp.full((len(highs), middles, cells), -jnp.inf, own.dtype)
    results = repeat(count, over_high, [nothing] * _UNROLLED)
    return jnp.stack(results, axis=2).reshape(len(highs), BLOCK, cells)


@pytree
class Level:
    """What branching on one agent's bundle needs."""

    own: Table
    rest: Table
    own_norms: Float[AnyArray, " masks"]  # Also -inf for a bundle that is ruled out.
    rest_norms: Float[AnyArray, " masks"]
    twin_objects: Index  # Objects that are interchangeable with the next.


def log_norms(logs: Float[AnyArray, "b cells"], share: Scalar) -> Float[AnyArray, " b"]:
    """Hölder again, across the cells: with shares that sum to 1, norms bound the sum of products.

    That takes one number per row, and rules out most bundles without reading their rows.
    """
    xp = namespace(logs)
    top = xp.maximum(logs.max(axis=1), -1e30)
    terms = xp.exp((logs - top[:, None]) / xp.maximum(share, 1e-6))
    return top + share * xp.log(xp.maximum(terms.sum(axis=1), 1))


def children(level: Level, request: tuple, *, cpu: bool) -> tuple:
    """The bundles whose bound is above 1: their parents, masks and bounds, and their count."""
    return (native(_children) if cpu else _children)(level, *request)


def child_capacity(masks: int) -> int:
    return max(masks, 2**15)


def _children(
    level: Level,
    remaining: Array,
    ceilings: Array,
    norms: Array,
    logs: Float[Array, "b cells"],
    count: Index,
) -> tuple:
    def over_node(node: Index, state: tuple) -> tuple:
        left, ceiling = at(remaining, node), at(ceilings, node)

        def over_bundle(_: Index, state: tuple) -> tuple:
            bundle, found = state
            skips_twin = ((bundle & level.twin_objects) << 1) & left & ~bundle != 0

            def try_bundle(found: tuple) -> tuple:
                *lists, size = found
                terms = at(logs, node) + at(level.own, bundle) + at(level.rest, left ^ bundle)
                bound: Scalar = jnp.exp(jnp.minimum(terms, 80)).sum()
                lists = [put(a, x, size) for a, x in zip(lists, (node, bundle, bound), strict=True)]
                return *lists, size + (bound > 1)

            norm = (
                at(norms, node) + at(level.own_norms, bundle) + at(level.rest_norms, left ^ bundle)
            )
            worth_trying = (norm > 0) & (bundle <= ceiling) & ~skips_twin
            return (bundle - 1) & left, when(worth_trying, try_bundle, found)

        return repeat(1 << lax.population_count(left), over_bundle, (left, state))[1]

    zeros = jnp.zeros(child_capacity(len(level.own)) + 1, jnp.int32)
    return repeat(count, over_node, (zeros, zeros, zeros.astype(jnp.float32), jnp.int32(0)))
