"""From each object's owner to each agent's bundle, inside a kernel."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Num

from jaxfair.arrays import Index, Row
from jaxfair.eval.kernels.base import Tile
from jaxfair.runtime.native import at, column, fold, put, repeat


def owned(allocation: Row, weights: Float[Array, "n l"]) -> Float[Array, "n l"]:
    """The weights, with 0 wherever the agent does not hold the object."""
    return jnp.where(allocation == jnp.arange(len(weights))[:, None], weights, 0)


def bundle_sums(tile: Tile, weights: Num[Array, "n l"], most: int | None = None) -> Array:
    """`[n, b]` totals of each agent's weights, capped at `most`, vectorised over the tile."""
    owners = tile.T
    agents = jnp.arange(len(weights), dtype=tile.dtype)[:, None]

    def add(item: Index, sums: Array) -> Array:
        sums += jnp.where(at(owners, item) == agents, column(weights, item), 0)
        return sums if most is None else jnp.minimum(sums, most)

    return repeat(len(owners), add, jnp.zeros((len(weights), len(tile)), weights.dtype))


class Chains(NamedTuple):
    """Each bundle as a linked list, which ends in the object `l` that links to itself."""

    links: Int[Array, "l+1 b"]
    heads: Int[Array, "n b"]
    sizes: Int[Array, "n b"]
    totals: Num[Array, "n b"]


def bundle_chains(tile: Tile, weights: Num[Array, "n l"], counts: Array) -> Chains:
    """Of the objects that `counts`, which is like `weights`, marks. Vectorised over the tile."""
    (n_agents, end), owners = weights.shape, tile.T
    takers = jnp.where(counts, jnp.arange(n_agents)[:, None], -2).astype(tile.dtype)

    def add(item: Index, chains: Chains) -> Chains:
        holds = at(owners, item) == column(takers, item)
        return Chains(
            put(chains.links, fold(jnp.minimum, jnp.where(holds, chains.heads, end)), item),
            jnp.where(holds, item, chains.heads),
            chains.sizes + holds,
            chains.totals + jnp.where(holds, column(weights, item), 0),
        )

    zeros = jnp.zeros((n_agents, len(tile)), jnp.int32)
    ends = jnp.full((end + 1, len(tile)), end, jnp.int32)
    return repeat(end, add, Chains(ends, zeros + end, zeros, zeros.astype(weights.dtype)))


def group_by_owner(allocation: Row, members: Int[Array, "n+1 l"]) -> tuple[Array, Array]:
    """Lists agent `a`'s objects in `members[a + 1]`. Returns the lists and their lengths."""

    def append(item: Index, state: tuple[Array, Array]) -> tuple[Array, Array]:
        members, sizes = state
        slot = at(allocation, item).astype(jnp.int32) + 1
        size = at(sizes, slot)
        return put(members, item, slot, size), put(sizes, size + 1, slot)

    return repeat(len(allocation), append, (members, jnp.zeros(len(members), jnp.int32)))
