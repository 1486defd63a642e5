"""The kernel of branch and bound over single objects: a depth-first walk that can pause.

The walk gives out one object at each depth. It cuts a node if the ex-ante welfare cannot pass a
floor even when every agent also gets all the objects that are left, or if those cannot meet a
minimum. It values no leaf, but collects them and hands them to the host in batches.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfair.arrays import Index, NumpyOrJax, Owners, pytree, static
from jaxfair.model.constraint_matrix import ConstraintMatrix
from jaxfair.model.minimums import Minimums
from jaxfair.model.welfare import Welfare
from jaxfair.runtime.native import at, native, over_span, put, when

MOST_LEAVES = 2**14  # That one call can hand over.
_LAST_RESORT = 1e308  # The rank of leaving an object out, which is tried after every agent.


@pytree
class Tree:
    """The search tree. An object goes to an agent, or under constraints perhaps to nobody."""

    gains: Float[NumpyOrJax, "objects agents"]  # Expected weights.
    endowments: Float[NumpyOrJax, " agents"]
    order: Int[NumpyOrJax, " objects"]  # The object of each depth.
    depths: Int[NumpyOrJax, " objects"]  # The depth of each object.
    welfare: Welfare = static()
    poorest_first: bool = static()  # Whether agents are tried from the poorest up, or in order.
    # Whether to ignore `order`, and branch on the poorest agent's favourite free object.
    dynamic: bool = static(default=False)
    # Under constraints, who may be given which object. Without them, anyone may be given any.
    useful: Bool[NumpyOrJax, "objects agents"] | None = None
    constraints: ConstraintMatrix | None = None
    minimums: Minimums | None = None
    # Of the agents, scaled so that `multipliers @ utilities` is a second bound on the welfare.
    multipliers: Float[NumpyOrJax, " agents"] | None = None
    # Whether an agent is interchangeable with the one before, and likewise the object of a depth.
    twin_agents: Bool[NumpyOrJax, " agents"] | None = None
    twin_objects: Bool[NumpyOrJax, " objects"] | None = None


class Cursor(NamedTuple):
    """The path to the present node. All but `depth` and `owners` have an entry for each depth."""

    depth: Int[NumpyOrJax, ""]  # -1 once the walk has ended.
    owners: Int[NumpyOrJax, " objects"]
    branched: Int[NumpyOrJax, " depths"]  # The object that is given out.
    tried: Bool[NumpyOrJax, "depths agents+1"]  # The last choice is nobody.
    wealth: Float[NumpyOrJax, "depths agents"]  # From the endowments and the objects above.
    free: Float[NumpyOrJax, "depths agents"]  # What the objects below are worth to each agent.
    free_weighted: Float[NumpyOrJax, " depths"]  # The most that they add to the second bound.


class WalkRequest(NamedTuple):
    """Where to go on from, and when to pause."""

    cursor: Cursor
    floor: Float[NumpyOrJax, ""]  # A node is cut unless its bound is above this.
    most_leaves: Int[NumpyOrJax, ""]
    most_nodes: Int[NumpyOrJax, ""]


class Walked(NamedTuple):
    """Where the walk stands, and what it has found since it last paused."""

    cursor: Cursor
    leaves: Int[NumpyOrJax, "batch objects"]  # Only the first `n_leaves` count.
    n_leaves: Int[NumpyOrJax, ""]
    n_nodes: Int[NumpyOrJax, ""]


class _Tally(NamedTuple):
    """Of one minimum."""

    shortfalls: Int[Array, " agents"]
    below: Int[Array, ""]  # What the objects that are still to be given out cost.


def root(tree: Tree) -> Cursor:
    """The cursor before the first node, for a tree that is still on the host."""
    n_objects, n_agents = tree.gains.shape
    branched = np.array(tree.order, np.int32)
    if tree.dynamic:
        branched[0] = np.argmax(tree.gains[:, tree.endowments.argmin()])
    rest = np.delete(tree.gains, branched[0], axis=0)
    weighted = 0.0 if tree.multipliers is None else (rest * tree.multipliers).max(axis=1).sum()
    tried = np.zeros((n_objects, n_agents + 1), bool)
    tried[:, -1] = tree.useful is None
    return Cursor(
        depth=np.zeros((), np.int32),
        owners=np.full(n_objects, -1, np.int32),
        branched=branched,
        tried=tried,
        wealth=np.tile(tree.endowments, (n_objects, 1)),
        free=np.tile(rest.sum(axis=0), (n_objects, 1)),
        free_weighted=np.full(n_objects, weighted),
    )


def advance(tree: Tree, request: WalkRequest, *, cpu: bool) -> Walked:
    """Walks on until the tree ends, or until it has as many leaves or nodes as were asked for."""
    return (native(_advance) if cpu else _advance)(tree, request)


def _advance(tree: Tree, request: WalkRequest) -> Walked:
    def goes_on(walked: Walked) -> NumpyOrJax:
        has_room = (walked.n_leaves < request.most_leaves) & (walked.n_nodes < request.most_nodes)
        return (walked.cursor.depth >= 0) & has_room

    leaves = jnp.zeros((MOST_LEAVES, len(tree.gains)), jnp.int32)
    start = Walked(request.cursor, leaves, jnp.int32(0), jnp.int32(0))
    return lax.while_loop(goes_on, functools.partial(_visit, tree, request), start)


def _visit(tree: Tree, request: WalkRequest, walked: Walked) -> Walked:
    """Tries the next choice at the present depth, or backs up if all have been tried."""
    n_objects, n_agents = tree.gains.shape
    agents = jnp.arange(n_agents, dtype=jnp.int32)
    cursor, depth = walked.cursor, walked.cursor.depth
    item = at(cursor.branched, depth)
    tried = at(cursor.tried, depth)
    wealth = at(cursor.wealth, depth)

    ranks = jnp.append(wealth if tree.poorest_first else agents.astype(wealth.dtype), _LAST_RESORT)
    choice = lax.argmin(jnp.where(tried, jnp.inf, ranks), 0, jnp.int32)
    agent = jnp.where(choice == n_agents, -1, choice)
    is_exhausted = tried.all()

    owners = put(cursor.owners, -1, item)
    wealth += jnp.where(agents == agent, at(tree.gains, item), 0)
    bound = tree.welfare.ceiling(wealth + at(cursor.free, depth))
    if tree.multipliers is not None:
        weighted = (tree.multipliers * wealth).sum() + at(cursor.free_weighted, depth)
        bound = jnp.minimum(bound, weighted)
    is_open = _is_open(tree, owners, depth, item, agent)
    survives = ~is_exhausted & (bound > request.floor) & is_open
    owners = put(owners, jnp.where(survives, agent, -1), item)
    is_leaf = survives & (depth == n_objects - 1)

    cursor = cursor._replace(
        depth=depth - is_exhausted, owners=owners, tried=put(cursor.tried, True, depth, choice)
    )
    leaves = when(is_leaf, lambda leaves: put(leaves, owners, walked.n_leaves), walked.leaves)
    cursor = when(survives & ~is_leaf, functools.partial(_descend, tree, wealth), cursor)
    return Walked(cursor, leaves, walked.n_leaves + is_leaf, walked.n_nodes + ~is_exhausted)


def _is_open(tree: Tree, owners: Owners, depth: NumpyOrJax, item: Index, agent: Index) -> Array:
    """Whether the choice is feasible, and is not the mirror image of another."""
    is_open = jnp.bool_(True) if tree.useful is None else at(tree.useful, item, agent)
    if tree.constraints:
        is_open &= tree.constraints.admits(agent, item, owners)
    is_open |= agent < 0
    if tree.minimums:
        is_open &= _can_meet_minimums(tree, owners, depth, item, agent)
    if tree.twin_agents is None or tree.twin_objects is None:
        return is_open
    # Twin agents get their first objects in order.
    skips_twin = (agent > 0) & at(tree.twin_agents, agent) & ~(owners == agent - 1).any()
    # The owners of twin objects never fall. Without a sign, the -1 of nobody comes last.
    previous = at(owners, at(tree.order, depth - 1)).astype(jnp.uint32)
    is_out_of_order = at(tree.twin_objects, depth) & (agent.astype(jnp.uint32) < previous)
    return is_open & ~skips_twin & ~is_out_of_order


def _can_meet_minimums(
    tree: Tree, owners: Owners, depth: NumpyOrJax, item: Index, agent: Index
) -> Array:
    """Whether in each of the object's minimums, what is below makes up for all the shortfalls."""
    minimums, agents = tree.minimums, jnp.arange(tree.gains.shape[1], dtype=jnp.int32)
    assert minimums

    def count(is_per_agent: Index, entry: Index, tally: _Tally) -> _Tally:
        other, cost = at(minimums.limit_objects, entry), at(minimums.limit_costs, entry)
        owner = jnp.where(other == item, agent, at(owners, other))
        pays = (owner >= 0) & (agents == owner * is_per_agent)  # A shared row is agent 0's here.
        below = tally.below + jnp.where(at(tree.depths, other) > depth, cost, 0)
        return _Tally(tally.shortfalls - jnp.where(pays, cost, 0), below)

    def check(entry: Index, can_meet: Array) -> Array:
        limit = at(minimums.object_limits, entry)
        is_per_agent = at(minimums.is_per_agent, limit)
        least = minimums.budgets[minimums.row(limit, agents)]
        start = _Tally(jnp.where(agents * (1 - is_per_agent) == 0, least, 0), 0 * least[0])
        tally = over_span(
            minimums.limit_starts, limit, functools.partial(count, is_per_agent), start
        )
        return can_meet & (jnp.maximum(tally.shortfalls, 0).sum() <= tally.below)

    return over_span(minimums.object_starts, item, check, jnp.bool_(True))


def _descend(tree: Tree, wealth: Float[Array, " agents"], cursor: Cursor) -> Cursor:
    """Chooses the object of the next depth, and fills in that depth."""
    n_objects, n_agents = tree.gains.shape
    depth = cursor.depth + 1
    if tree.dynamic:
        tastes = at(tree.gains.T, lax.argmin(wealth, 0, jnp.int32))
        item = lax.argmax(jnp.where(cursor.owners < 0, tastes, -1), 0, jnp.int32)
        is_free = (cursor.owners < 0) & (jnp.arange(n_objects) != item)
    else:
        item = at(tree.order, depth)
        is_free = tree.depths > depth
    # Summed afresh: subtracting a huge weight would lose the small ones.
    free = jnp.where(is_free[:, None], tree.gains, 0)
    weighted = 0.0 if tree.multipliers is None else (free * tree.multipliers).max(axis=1).sum()
    tried = (jnp.arange(n_agents + 1) == n_agents) & (tree.useful is None)
    return cursor._replace(
        depth=depth,
        branched=put(cursor.branched, item, depth),
        tried=put(cursor.tried, tried, depth),
        wealth=put(cursor.wealth, wealth, depth),
        free=put(cursor.free, free.sum(axis=0), depth),
        free_weighted=put(cursor.free_weighted, weighted, depth),
    )
