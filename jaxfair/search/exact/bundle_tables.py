"""The kernels of the search over bundles. A set of objects is a bitmask.

The expected minimum is the area under the product of the n agents' survival curves. Cut the axis of
utility into a few cells. By Hölder's inequality, the area within a cell is at most the product of
the curves' n-norms there. A table holds the logarithm of that norm for each bundle and cell. So the
value of an allocation is at most `Σ_cells exp(Σ_agents table[bundle, cell])`, in units of the grid.
The axis starts at the context's baseline, and values are counted from there.

- `bundle_table` makes one agent's table.
- `best_splits` combines two tables into one for the best way to share each set between them. This
  is a subset convolution over (max, +), which takes `3^l` sums for `l` objects.
- `children` lists the bundles that an agent can take at a node and still beat the best value.

The masks that share their high bits are a chunk, which is the unit of vectorising.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfair.arrays import Index, NumpyOrJax, Scalar, namespace, pytree, static
from jaxfair.runtime.native import at, larger, native, put, repeat, when
from jaxfair.search.bounds.budget_table import UNDERFLOW

CELLS = 16  # In a table. The last is the tail, of any length.
MOST_SPAN = 32  # The points of the grid in any other cell.
LOW_BITS = 7
CHUNK = 2**LOW_BITS
CAPPED_RATIO = 1e34  # A larger bound may have met the cap of `_capped_exp`, and so does not hold.
_UNROLLED = 8  # The lowest masks, whose splits are written out and need no index arithmetic.
_MIDDLES = CHUNK // _UNROLLED  # The masks of the bits between those and the high ones.
_AT_ONCE = 4  # The splits of a middle mask that one turn of the inner loop takes.
_LEAST_CHILDREN = 2**15  # The room for the results of `children`, on the smallest problems.

BundleTable = Float[Array, "masks cells"]


def _capped_exp(logs: Array) -> Array:
    """`exp`, capped so that a sum over the cells stays finite in float32."""
    return jnp.exp(jnp.minimum(logs, 80))


@pytree
class AgentWeights:
    """What one agent's table is made from."""

    sizes: Float[NumpyOrJax, " bits"]  # Weights in points of the grid, rounded up.
    probs: Float[NumpyOrJax, " bits"]
    endowment: Float[NumpyOrJax, ""]  # In points, rounded up.
    span: Index | int  # The points in a cell.
    alive: Bool[NumpyOrJax, " masks"]  # Any other bundle gets -inf.
    n_agents: int = static()

    @property
    def tail_start(self) -> Index | int:
        return (CELLS - 1) * self.span


class _Filling(NamedTuple):
    # Level k holds the curves of the latest chunk with k high bits. Point 0 is the 1 below 0.
    stack: Float[Array, "levels points lanes"]
    table: BundleTable


def bundle_table(weights: AgentWeights, _: None, *, cpu: bool) -> BundleTable:
    """The logarithm of the n-norm of each bundle's survival curve in each cell."""
    return (native(_bundle_table) if cpu else _bundle_table)(weights)


def _bundle_table(weights: AgentWeights) -> BundleTable:
    high_bits = len(weights.sizes) - LOW_BITS
    lanes = jnp.arange(CHUNK, dtype=jnp.int32)

    def add_low_bit(bit: Index, stack: Array) -> Array:
        return _add_object(weights, bit, (lanes >> bit) & 1 == 1, 0, 0, stack)

    def fill_chunk(high: Index, state: _Filling) -> _Filling:
        # In counting order, the mask without its lowest bit is always one level down the stack.
        level = lax.population_count(high)
        bit = LOW_BITS + lax.population_count((high & -high) - 1)
        add = functools.partial(_add_object, weights, bit, True, level - 1, level)
        stack = when(high > 0, add, state.stack)
        logs = _chunk_logs(weights, stack, level, high)
        return _Filling(stack, put(state.table, logs.T, high * CHUNK))

    empty = (jnp.arange(CELLS * MOST_SPAN + 2)[:, None] <= weights.endowment).astype(jnp.float32)
    stack = jnp.broadcast_to(empty, (high_bits + 1, len(empty), CHUNK))
    stack = repeat(LOW_BITS, add_low_bit, stack)
    table = jnp.zeros((len(weights.alive), CELLS), jnp.float32)
    return repeat(2**high_bits, fill_chunk, _Filling(stack, table)).table


def _add_object(
    weights: AgentWeights,
    bit: Index,
    holds: Array | bool,
    source: Index | int,
    target: Index | int,
    stack: Array,
) -> Array:
    """Copies the curves of one level to another, and adds the object in the lanes that hold it."""
    n_points = weights.tail_start + 1
    shift = jnp.minimum(at(weights.sizes, bit), n_points).astype(jnp.int32)
    chance = jnp.where(holds, at(weights.probs, bit), 0)

    def update(done: Index, stack: Array) -> Array:
        point = n_points - done  # From the top down, since the two levels may be the same.
        curve = at(stack, source, point)
        shifted = at(stack, source, jnp.maximum(point - shift, 0))
        return put(stack, curve + chance * (shifted - curve), target, point)

    return repeat(n_points, update, stack)


def _chunk_logs(
    weights: AgentWeights, stack: Array, level: Index, high: Index
) -> Float[Array, "cells lanes"]:
    """The entries of one chunk, from its curves."""
    n_bits, power = len(weights.sizes), weights.n_agents
    lanes = jnp.arange(CHUNK, dtype=jnp.int32)
    holds = ((high * CHUNK + lanes) >> jnp.arange(n_bits, dtype=jnp.int32)[:, None]) & 1
    top = repeat(
        n_bits, lambda bit, top: top + at(holds, bit) * at(weights.sizes, bit), 0.0 * lanes
    )
    top += weights.endowment
    alive = lax.dynamic_slice_in_dim(weights.alive, high * CHUNK, CHUNK)

    def add_power(first: Index, scale: Array, offset: Index, powers: Array) -> Array:
        return powers + ((at(stack, level, first + offset + 1) + UNDERFLOW) * scale) ** power

    def fill_cell(cell: Index, logs: Array) -> Array:
        first = cell * weights.span
        is_tail = first == weights.tail_start
        # Powers are taken relative to the cell's first point, so that they do not underflow.
        highest = at(stack, level, first + 1) + UNDERFLOW
        # The tail counts as level up to the bundle's total, with a margin for that sum's rounding.
        tail = jnp.where(is_tail, top * (1 + 1e-5) - weights.tail_start, 0)
        add = functools.partial(add_power, first, 1 / highest)
        powers = repeat(jnp.where(is_tail, 0, weights.span), add, tail)
        log_norm = jnp.log(highest) + jnp.log(powers) * (1 / power)
        return put(logs, jnp.where(alive & (top > first), log_norm, -jnp.inf), cell)

    return repeat(CELLS, fill_cell, jnp.zeros((CELLS, CHUNK), jnp.float32))


class _AtSubset(NamedTuple):
    subset: Index
    state: Any


def _over_subsets(mask: Index, body: Callable[[Index, Any], Any], state: Any) -> Any:
    """`body(subset, state)` for each subset of the mask, from the mask itself down to 0."""

    def visit(_: Index, now: _AtSubset) -> _AtSubset:
        return _AtSubset((now.subset - 1) & mask, body(now.subset, now.state))

    return repeat(1 << lax.population_count(mask), visit, _AtSubset(mask, state)).state


class SplitTables(NamedTuple):
    """Two tables to combine."""

    own: BundleTable
    rest: BundleTable


class SplitRequest(NamedTuple):
    """The chunks to fill, by their high bits."""

    highs: Int[NumpyOrJax, " chunks"]
    n_highs: Int[NumpyOrJax, ""]  # The others are padding.


def best_splits(
    tables: SplitTables, request: SplitRequest, *, cpu: bool
) -> Float[Array, "chunks masks cells"]:
    """In each cell, `max over B ⊆ R of own[B] + rest[R − B]`, for each set R of some chunks."""
    return (native(_best_splits) if cpu else _best_splits)(tables, request)


def _best_splits(tables: SplitTables, request: SplitRequest) -> Array:
    own, rest = (table.reshape(-1, _UNROLLED, CELLS) for table in (tables.own, tables.rest))
    tables = SplitTables(own, rest)

    def fill_chunk(index: Index, results: list[Array]) -> list[Array]:
        high = at(request.highs, index)
        return _over_subsets(high, functools.partial(_combine_chunks, tables, index, high), results)

    # There is one array for each of the lowest masks, so that a turn writes to each array once.
    nothing = jnp.full((len(request.highs), _MIDDLES, CELLS), -jnp.inf, own.dtype)
    results = repeat(request.n_highs, fill_chunk, [nothing] * _UNROLLED)
    return jnp.stack(results, axis=2).reshape(-1, CHUNK, CELLS)


def _combine_chunks(
    tables: SplitTables, index: Index, high: Index, own_high: Index, results: list[Array]
) -> list[Array]:
    """Raises chunk `index` of the results by every split that gives `own_high` to `own`."""
    splits = jnp.array(_middle_splits(), jnp.int32)

    def take_splits(turn: Index, results: list[Array]) -> list[Array]:
        middle = at(splits, turn, 0)
        owns = [own_high * _MIDDLES + at(splits, turn, slot + 1) for slot in range(_AT_ONCE)]
        pairs = [(own, (high * _MIDDLES + middle) ^ own) for own in owns]
        raised = []
        for low, result in enumerate(results):
            best = jnp.maximum(_best_low_split(tables, pairs, low), at(result, index, middle))
            raised.append(put(result, best, index, middle))
        return raised

    return repeat(len(splits), take_splits, results)


def _best_low_split(tables: SplitTables, pairs: list[tuple[Index, Index]], low: int) -> Array:
    """The best sum over the splits of the lowest bits, and over some splits of the others."""
    sums = [
        at(tables.own, own, subset) + at(tables.rest, rest, low ^ subset)
        for own, rest in pairs
        for subset in _subsets(low)
    ]
    while len(sums) > 1:  # As a balanced tree, so that the comparisons do not wait for each other.
        sums = list(map(larger, sums[::2], sums[1::2]))
    return sums[0]


def _subsets(mask: int) -> list[int]:
    return [part for part in range(mask + 1) if part & mask == part]


def _middle_splits() -> list[list[int]]:
    """Lists of a middle mask and `_AT_ONCE` of its subsets, repeated if need be, that cover all."""
    return [
        [mask, *(_subsets(mask) * _AT_ONCE)[first : first + _AT_ONCE]]
        for mask in range(_MIDDLES)
        for first in range(0, len(_subsets(mask)), _AT_ONCE)
    ]


def log_norms(
    logs: Float[NumpyOrJax, "masks cells"], share: Scalar | float
) -> Float[NumpyOrJax, " masks"]:
    """The logarithm of each entry's `1 / share`-norm across the cells.

    This is Hölder's inequality again: if the shares add up to 1, the product of the norms bounds
    the sum of the products. So one number for each mask rules out most bundles unread.
    """
    xp = namespace(logs)
    top = xp.maximum(logs.max(axis=1), -1e30)  # Finite, since -inf less -inf is NaN.
    terms = xp.exp((logs - top[:, None]) / xp.maximum(share, 1e-6))
    return top + share * xp.log(xp.maximum(terms.sum(axis=1), 1))


class Branching(NamedTuple):
    """The tables for branching on one agent's bundle."""

    own: BundleTable
    rest: BundleTable  # For all the later agents together.
    own_norms: Float[NumpyOrJax, " masks"]  # These are -inf for a bundle that is ruled out.
    rest_norms: Float[NumpyOrJax, " masks"]
    twin_bits: Int[NumpyOrJax, ""]  # The objects that are twins of the next bit's.


class Parents(NamedTuple):
    """The nodes to branch on."""

    remaining: Int[NumpyOrJax, " nodes"]  # The mask of the objects that are left.
    largest: Int[NumpyOrJax, " nodes"]  # No greater mask is tried.
    logs: Float[NumpyOrJax, "nodes cells"]  # The earlier agents' entries, over the best value.
    norms: Float[NumpyOrJax, " nodes"]
    n_nodes: Int[NumpyOrJax, ""]  # The others are padding.


class Children(NamedTuple):
    """The bundles that may lead to a better allocation."""

    parents: Int[NumpyOrJax, " children"]
    bundles: Int[NumpyOrJax, " children"]
    ratios: Float[NumpyOrJax, " children"]  # Each one's bound over the best value.
    n_children: Int[NumpyOrJax, ""]  # The others are padding.


def child_capacity(n_masks: int) -> int:
    """The most subsets that the parents of one call may have between them."""
    return max(n_masks, _LEAST_CHILDREN)


def children(branching: Branching, parents: Parents, *, cpu: bool) -> Children:
    """Tries every subset of each parent's remaining objects as the agent's bundle."""
    return (native(_children) if cpu else _children)(branching, parents)


def _children(branching: Branching, parents: Parents) -> Children:
    def expand(node: Index, found: Children) -> Children:
        left, largest = at(parents.remaining, node), at(parents.largest, node)
        try_bundle = functools.partial(_try_bundle, branching, parents, node, left, largest)
        return _over_subsets(left, try_bundle, found)

    zeros = jnp.zeros(child_capacity(len(branching.own)) + 1, jnp.int32)
    none = Children(zeros, zeros, zeros.astype(jnp.float32), jnp.int32(0))
    return repeat(parents.n_nodes, expand, none)


def _try_bundle(
    branching: Branching,
    parents: Parents,
    node: Index,
    left: Index,
    largest: Index,
    bundle: Index,
    found: Children,
) -> Children:
    others = left ^ bundle

    def record(found: Children) -> Children:
        logs = at(parents.logs, node) + at(branching.own, bundle) + at(branching.rest, others)
        ratio = _capped_exp(logs).sum()
        return Children(  # A bundle that fails is overwritten by the next.
            parents=put(found.parents, node, found.n_children),
            bundles=put(found.bundles, bundle, found.n_children),
            ratios=put(found.ratios, ratio, found.n_children),
            n_children=found.n_children + (ratio > 1),
        )

    # Of twin objects, a bundle takes those with the highest bits first.
    skips_twin = ((bundle & branching.twin_bits) << 1) & others != 0
    norm = at(parents.norms, node) + at(branching.own_norms, bundle)
    norm += at(branching.rest_norms, others)
    return when((norm > 0) & (bundle <= largest) & ~skips_twin, record, found)
