"""From each object's owner to each agent's bundle, inside a kernel: as sums, or as lists."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Integer, Num

from jaxfair.arrays import Index, NumpyOrJax, Owners
from jaxfair.eval.kernels.base import Tile
from jaxfair.runtime.native import at, column, materialised, put, repeat, window

_CACHE_LINE = 32  # In links. With an odd number of lines to a row, a lane's links all stay cached.
_FEW_AGENTS = 4  # A scan of the objects for each of these is quick even for a single allocation.


def owned(
    allocation: Owners, weights: Float[NumpyOrJax, "agents objects"]
) -> Float[Array, "agents objects"]:
    """The weights, with 0 wherever the agent does not hold the object."""
    return jnp.where(allocation == jnp.arange(len(weights))[:, None], weights, 0)


def bundle_sums(
    tile: Tile,
    weights: Num[NumpyOrJax, "agents objects"],
    starts: Num[NumpyOrJax, " agents"],
    most: int | None = None,
) -> Num[Array, "agents batch"]:
    """Each agent's start plus its weights in each allocation, capped at `most`."""
    owners = tile.T
    agents = jnp.arange(len(weights), dtype=tile.dtype)[:, None]

    def add(item: Index, sums: Array) -> Array:
        sums += jnp.where(at(owners, item) == agents, column(weights, item), 0)
        return sums if most is None else jnp.minimum(sums, most)

    return repeat(len(owners), add, jnp.tile(starts[:, None], len(tile)))


class LinkedBundles(NamedTuple):
    """Each bundle of a tile's allocations as a linked list.

    A list ends in the number of objects, which stands for no object and links to itself.
    """

    links: Integer[Array, "objects+1 padded_lanes"]  # Perhaps int16.
    heads: Integer[Array, "agents lanes"]
    sizes: Integer[Array, "agents lanes"]
    totals: Num[Array, "agents lanes"]


def linked_bundles(
    tile: Tile,
    weights: Num[NumpyOrJax, "agents objects"],
    counts: Bool[NumpyOrJax, "agents objects"],
    order: Integer[NumpyOrJax, "agents objects"] | None = None,
    most: int | None = None,
) -> LinkedBundles:
    """Lists the objects that `counts` marks, and adds up their weights, as far as `most`.

    Where it costs nothing, a list follows its agent's `order` backwards.
    """
    if len(weights) > max(len(tile), _FEW_AGENTS):
        lists = lax.map(lambda owners: _linked_by_object(owners, weights, counts), tile)
        return LinkedBundles(*(table.T for table in lists))
    return _linked_by_agent(tile, weights, counts, order, most)


def _linked_by_agent(
    tile: Tile, weights: NumpyOrJax, counts: NumpyOrJax, order: NumpyOrJax | None, most: int | None
) -> LinkedBundles:
    """Each agent looks at every object, in all the lanes at once."""
    (n_agents, none), lanes = weights.shape, len(tile)
    # The loop is bound by its stores, so its numbers are as narrow as they can be.
    index_type = jnp.int16 if none < 2**15 else jnp.int32
    if most is not None and 2 * most < 2**15:
        weights = weights.astype(jnp.int16)
    owners = materialised(tile.T.ravel())  # Or XLA would transpose the tile again at each use.

    def link_agent(agent: Index, found: LinkedBundles) -> LinkedBundles:
        def link(rank: Index, own: LinkedBundles) -> LinkedBundles:
            item = rank if order is None else at(order, agent, rank)
            taker = jnp.where(at(counts, agent, item), agent, -2).astype(tile.dtype)
            holds = window(owners, lanes, item * lanes) == taker
            totals = own.totals + jnp.where(holds, at(weights, agent, item), 0)
            return LinkedBundles(
                put(own.links, jnp.where(holds, own.heads, window(own.links, lanes, item)), item),
                jnp.where(holds, item.astype(index_type), own.heads),
                own.sizes + holds,
                totals if most is None else jnp.minimum(totals, most),
            )

        own = repeat(none, link, empty(lanes)._replace(links=found.links))
        tables = (put(table, row, agent) for table, row in zip(found[1:], own[1:], strict=True))
        return LinkedBundles(own.links, *tables)

    def empty(*shape: int) -> LinkedBundles:
        zeros, links = (
            jnp.zeros(shape, index_type),
            jnp.full((none + 1, lanes + _CACHE_LINE), none, index_type),
        )
        return LinkedBundles(links, zeros + none, zeros, zeros.astype(weights.dtype))

    found = repeat(n_agents, link_agent, empty(n_agents, lanes))
    wide = (table.astype(jnp.promote_types(table.dtype, jnp.int32)) for table in found[1:])
    return LinkedBundles(found.links, *wide)


def _linked_by_object(allocation: Owners, weights: NumpyOrJax, counts: NumpyOrJax) -> LinkedBundles:
    """For one allocation, at a cost that does not grow with the agents."""
    n_agents, none = weights.shape
    dtype = jnp.promote_types(weights.dtype, jnp.float32)  # A total in floats cannot wrap around.

    # A bundle is its head, size and total. Each object keeps its owner's bundle as it found it.
    def link(item: Index, tables: tuple[Array, Array]) -> tuple[Array, Array]:
        kept, bundles = tables
        owner = at(allocation, item).astype(jnp.int32)
        slot = jnp.where(at(counts, owner, item), owner, -1)
        kept = put(kept, at(bundles, slot), item)
        # Read from `kept`: XLA would copy a table that it reads for one write, and then changes.
        grown = [item, at(kept, item, 1) + 1, at(kept, item, 2) + at(weights, owner, item)]
        return kept, put(bundles, jnp.stack([part.astype(dtype) for part in grown]), slot)

    empty = jnp.array([none, 0, 0], dtype)
    start = jnp.tile(empty, (none + 1, 1)), jnp.tile(empty, (n_agents + 1, 1))
    kept, bundles = repeat(none, link, start)
    heads, sizes, totals = bundles[:-1].T
    links, heads, sizes = (table.astype(jnp.int32) for table in (kept[:, 0], heads, sizes))
    return LinkedBundles(links, heads, sizes, totals)


class ListedBundles(NamedTuple):
    """One allocation's bundles as arrays. The first is that of the unallocated objects."""

    members: Integer[Array, "agents+1 room"]
    sizes: Integer[Array, " agents+1"]


def listed_bundles(allocation: Owners, room: Integer[Array, "_owners _room"]) -> ListedBundles:
    """Writes the lists into `room`."""

    def append(item: Index, lists: ListedBundles) -> ListedBundles:
        slot = at(allocation, item).astype(jnp.int32) + 1
        size = at(lists.sizes, slot)
        return ListedBundles(put(lists.members, item, slot, size), put(lists.sizes, size + 1, slot))

    return repeat(len(allocation), append, ListedBundles(room, jnp.zeros(len(room), jnp.int32)))
