"""From each object's owner to each agent's bundle, inside a kernel."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, Num

from jaxfair.arrays import Index, Owners
from jaxfair.eval.kernels.base import Tile
from jaxfair.eval.kernels.lineup import Lineup, Ranking
from jaxfair.runtime.native import at, column, fold, put, repeat, take

_MOST_AGENTS_AT_ONCE = 16  # Past it, looking each owner up beats comparing with every agent.


def owned(allocation: Owners, weights: Float[Array, "n l"]) -> Float[Array, "n l"]:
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
    """Of the objects that `counts`, which is like `weights`, marks."""
    (n_agents, end), owners = weights.shape, tile.T
    if n_agents > _MOST_AGENTS_AT_ONCE:
        return Chains(
            *(table.T for table in lax.map(lambda row: _chains_of_one(row, weights, counts), tile))
        )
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


def _chains_of_one(
    allocation: Owners, weights: Float[Array, "n l"], counts: Array
) -> tuple[Array, ...]:
    n_agents, end = weights.shape

    def add(item: Index, state: tuple[Array, Array]) -> tuple[Array, Array]:
        owner = at(allocation, item).astype(jnp.int32)
        slot = jnp.where(at(counts, owner, item), owner, -1)
        # The object keeps its bundle as it was, and the bundle is then read from there: XLA
        # would copy a table that it reads for one write and changes in another.
        before = put(state[0], at(state[1], slot), item)
        grown = [item, at(before, item, 1) + 1, at(before, item, 2) + at(weights, owner, item)]
        return before, put(state[1], jnp.stack([x.astype(weights.dtype) for x in grown]), slot)

    empty = jnp.array([end, 0, 0], weights.dtype)
    start = jnp.tile(empty, (end + 1, 1)), jnp.tile(empty, (n_agents + 1, 1))
    before, bundles = repeat(end, add, start)
    links, heads, sizes = (
        x.astype(jnp.int32) for x in (before[:, 0], bundles[:-1, 0], bundles[:-1, 1])
    )
    return links, heads, sizes, bundles[:-1, 2]


class BySize(NamedTuple):
    """Takes each lane's agents from the smallest bundle up, so that the lanes' work is alike."""

    chains: Chains
    numbers: tuple[Array, Array, Array]  # Flat weights, and chances of being good and bad.
    least: Int[Array, "l+1 b"] | None  # The first attempt of each object's lot.

    @classmethod
    def of(
        cls,
        tile: Tile,
        weights: Array,
        good: Array,
        bad: Array,
        counts: Array,
        ranking: Ranking | None,
    ) -> "BySize":
        chains, least = bundle_chains(tile, weights, counts), None
        if ranking:
            chains, least = _lot_by_lot(tile, weights, counts, ranking, chains.sizes)
        numbers = (
            jnp.pad(weights, ((0, 0), (0, 1))).ravel(),
            jnp.pad(good, (0, 1)),
            jnp.pad(bad, (0, 1), constant_values=1),
        )
        return cls(chains._replace(sizes=jnp.minimum(chains.sizes, 30)), numbers, least)

    @property
    def outcomes(self) -> Float[Array, " b"]:
        """Of all the agents together, or 0 if one has no object."""
        counts = fold(jnp.add, (1 << self.chains.sizes).astype(jnp.float32))
        return jnp.where(fold(jnp.minimum, self.chains.sizes) > 0, counts, 0)

    def next(self, turn: Int[Array, " b"]) -> tuple[Array, Array, Array]:
        """After a turn, or after -1: the next turn, its agent, and the size of its bundle."""
        sizes, bits = self.chains.sizes, len(self.chains.sizes).bit_length()
        turns = sizes << bits | jnp.arange(len(sizes), dtype=jnp.int32)[:, None]
        turn = fold(jnp.minimum, jnp.where(turns > turn, turns, 2**30))
        return turn, turn & (2**bits - 1), turn >> bits

    def first(self, agent: Int[Array, " b"]) -> Int[Array, " b"]:
        return _per_lane(self.chains.heads, agent)

    def opens_a_lot(self, item: Array) -> Array:
        assert self.least is not None
        return _per_lane(self.least, item) == item

    def read(self, agent: Array, item: Array) -> tuple[Array, Array, Array, Array]:
        """An object's weight, its chances of being good and bad, and the object after it."""
        weights, good, bad = self.numbers
        found = take(weights, agent * len(good) + item), take(good, item), take(bad, item)
        return *found, _per_lane(self.chains.links, item)


def _per_lane(table: Array, rows: Int[Array, "*places b"]) -> Array:
    places = rows * rows.shape[-1] + jnp.arange(rows.shape[-1], dtype=jnp.int32)
    return take(table.ravel(), places.ravel()).reshape(rows.shape)


def _lot_by_lot(
    tile: Tile, weights: Array, counts: Array, ranking: Ranking, sizes: Array
) -> tuple[Chains, Array]:
    """Chains in which a lot's attempts follow each other, least first, and each one's least."""
    end = weights.shape[1]
    entries = jnp.maximum(tile, 0).astype(jnp.int32) * end + jnp.arange(end, dtype=jnp.int32)
    does_count = take(counts.ravel(), entries.ravel()).reshape(tile.shape)
    lineup = Lineup.of(ranking, jnp.where(does_count, tile, -1).T)
    least, above = (
        jnp.pad(table, ((0, 1), (0, 0)), constant_values=end)  # type: ignore[arg-type]
        for table in (lineup.least, lineup.above)
    )
    lots = bundle_chains(lineup.owners.T, weights, counts)
    links = jnp.where(above < end, above, _per_lane(least, lots.links))
    return Chains(links, _per_lane(least, lots.heads), sizes, lots.totals), least


def group_by_owner(allocation: Owners, members: Int[Array, "n+1 l"]) -> tuple[Array, Array]:
    """Lists agent `a`'s objects in `members[a + 1]`. Returns the lists and their lengths."""

    def append(item: Index, state: tuple[Array, Array]) -> tuple[Array, Array]:
        members, sizes = state
        slot = at(allocation, item).astype(jnp.int32) + 1
        size = at(sizes, slot)
        return put(members, item, slot, size), put(sizes, size + 1, slot)

    return repeat(len(allocation), append, (members, jnp.zeros(len(members), jnp.int32)))
