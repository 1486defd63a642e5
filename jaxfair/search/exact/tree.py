"""A depth-first walk that assigns objects one at a time, and pauses to hand over its leaves."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfair.arrays import AnyArray, Index, Scalar, pytree, static
from jaxfair.model.constraint_matrix import ConstraintMatrix
from jaxfair.model.welfare import Welfare
from jaxfair.runtime.native import at, native, put, when

MOST_LEAVES = 2**14


@pytree
class Tree:
    """Choice `n` leaves an object unallocated, which only constraints make worth trying."""

    gains: Float[AnyArray, "l n"]
    order: Int[AnyArray, " l"]
    ranks: Int[AnyArray, " l"]  # Each object's place in `order`.
    rules: ConstraintMatrix | None
    prices: Float[AnyArray, " n"] | None  # Scaled so that `prices @ u` bounds the welfare.
    twin_agents: Bool[AnyArray, " n"] | None  # Interchangeable with the agent before.
    twin_objects: Bool[AnyArray, " l"] | None  # Likewise, with the object before it in `order`.
    dynamic: bool = static()  # Whether to branch on the poorest agent's favourite instead.
    poorest_first: bool = static()
    welfare: Welfare = static()


class Cursor(NamedTuple):
    """The path to the present node, with one row per depth. A depth of -1 is the end."""

    depth: Index
    owners: Int[AnyArray, " l"]
    items: Int[AnyArray, " l"]
    tried: Bool[AnyArray, "l n+1"]
    wealth: Float[AnyArray, "l n"]
    free: Float[AnyArray, "l n"]  # What the objects below this depth are worth to each agent.
    free_price: Float[AnyArray, " l"]


def root(tree: Tree) -> Cursor:
    n_objects, n_agents = tree.gains.shape
    items = np.array(tree.order, np.int32)
    if tree.dynamic:
        items[0] = np.argmax(tree.gains[:, 0])
    rest = np.delete(np.asarray(tree.gains), items[0], axis=0)
    price = 0.0 if tree.prices is None else (rest * tree.prices).max(axis=1).sum()
    tried = np.zeros((n_objects, n_agents + 1), bool)
    tried[:, -1] = tree.rules is None
    return Cursor(
        depth=np.int32(0),
        owners=np.full(n_objects, -1, np.int32),
        items=items,
        tried=tried,
        wealth=np.zeros((n_objects, n_agents)),
        free=np.tile(rest.sum(axis=0), (n_objects, 1)),
        free_price=np.full(n_objects, price),
    )


def advance(tree: Tree, request: tuple, *, cpu: bool) -> tuple:
    """Walks on until it has `quota` leaves above `floor`, or has made `most_nodes` nodes.

    Returns the cursor, the leaves, their count and the count of nodes.
    """
    return (native(_advance) if cpu else _advance)(tree, *request)


def _advance(tree: Tree, cursor: Cursor, floor: Scalar, quota: Index, most_nodes: Index) -> tuple:
    n_objects, n_agents = tree.gains.shape
    agents = jnp.arange(n_agents, dtype=jnp.int32)

    def step(state: tuple) -> tuple:
        cursor, leaves, count, nodes = state
        depth = cursor.depth
        item, tried, wealth = (
            at(rows, depth) for rows in (cursor.items, cursor.tried, cursor.wealth)
        )
        urge = wealth if tree.poorest_first else agents.astype(wealth.dtype)
        choice = lax.argmin(jnp.where(tried, jnp.inf, jnp.append(urge, 1e308)), 0, jnp.int32)
        exhausted, agent = tried.all(), jnp.where(choice == n_agents, -1, choice)
        owners = put(cursor.owners, -1, item)
        wealth += jnp.where(agents == agent, at(tree.gains, item), 0)
        bound = tree.welfare.ceiling(wealth + at(cursor.free, depth))
        if tree.prices is not None:
            bound = jnp.minimum(bound, (tree.prices * wealth).sum() + at(cursor.free_price, depth))
        lives = ~exhausted & (bound > floor) & _is_open(tree, owners, depth, item, agent)
        owners = put(owners, jnp.where(lives, agent, -1), item)
        is_leaf = lives & (depth == n_objects - 1)
        cursor = cursor._replace(
            depth=depth - exhausted, owners=owners, tried=put(cursor.tried, True, depth, choice)
        )
        leaves = when(is_leaf, lambda leaves: put(leaves, owners, count), leaves)
        cursor = when(lives & ~is_leaf, lambda cursor: _descend(tree, cursor, wealth), cursor)
        return cursor, leaves, count + is_leaf, nodes + ~exhausted

    def goes_on(state: tuple) -> Array:
        return (state[0].depth >= 0) & (state[2] < quota) & (state[3] < most_nodes)

    leaves = jnp.zeros((MOST_LEAVES, n_objects), jnp.int32)
    return lax.while_loop(goes_on, step, (cursor, leaves, jnp.int32(0), jnp.int32(0)))


def _is_open(tree: Tree, owners: Array, depth: Index, item: Index, agent: Index) -> Array:
    """Whether the step is feasible, and is not the mirror image of another."""
    is_open = jnp.bool_(True)
    if tree.rules:
        is_wanted = at(tree.gains, item, agent) > 0
        is_open = (agent < 0) | (is_wanted & tree.rules.admits(agent, item, owners))
    if tree.twin_agents is None or tree.twin_objects is None:
        return is_open
    skips_twin = (agent > 0) & at(tree.twin_agents, agent) & ~(owners == agent - 1).any()
    before = at(owners, at(tree.order, depth - 1))
    out_of_order = at(tree.twin_objects, depth) & (
        agent.astype(jnp.uint32) < before.astype(jnp.uint32)
    )
    return is_open & ~skips_twin & ~out_of_order


def _descend(tree: Tree, cursor: Cursor, wealth: Array) -> Cursor:
    depth, n_objects = cursor.depth + 1, len(cursor.items)
    item = at(tree.order, depth)
    if tree.dynamic:
        tastes = at(tree.gains.T, lax.argmin(wealth, 0, jnp.int32))
        item = lax.argmax(jnp.where(cursor.owners < 0, tastes, -1), 0, jnp.int32)
        is_free = (cursor.owners < 0) & (jnp.arange(n_objects) != item)
    else:
        is_free = tree.ranks > depth
    # Summed afresh: subtracting a huge weight would lose the small ones.
    free = jnp.where(is_free[:, None], tree.gains, 0)
    price = 0.0 if tree.prices is None else (free * tree.prices).max(axis=1).sum()
    untried = (jnp.arange(len(wealth) + 1) == len(wealth)) & (tree.rules is None)
    rows = (item, untried, wealth, free.sum(axis=0), price)
    return Cursor(
        depth, cursor.owners, *(put(t, row, depth) for t, row in zip(cursor[2:], rows, strict=True))
    )
