"""The steps that a chain of the local search tries.

Agent `n` holds the unallocated objects, and object `l` stands for no object.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxfair.arrays import AnyArray, Index, Row, Vector
from jaxfair.eval.kernels.base import pytree, static
from jaxfair.model.constraints import Rules
from jaxfair.model.instance import Instance
from jaxfair.runtime.native import at, put, repeat, when
from jaxfair.search.packing import usable_gains

_SWAPS = 0.7
_RANKS = 64


class Stream:
    """Random numbers for one step, from a hash of its number: threefry costs more than a step."""

    def __init__(self, seed: UInt32[Array, " 2"], step: Index) -> None:
        self._state = self._mix(step.astype(jnp.uint32) ^ seed[0]) + seed[1]

    @staticmethod
    def _mix(bits: Array) -> Array:
        for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):  # MurmurHash3's constants.
            bits = (bits ^ (bits >> shift)) * np.uint32(factor)
        return bits ^ (bits >> 16)

    def bits(self) -> UInt32[Array, ""]:
        self._state += np.uint32(0x9E3779B9)
        return self._mix(self._state)

    def uniform(self) -> Array:
        """Strictly between 0 and 1."""
        return ((self.bits() >> 9).astype(jnp.float32) + 0.5) * 2.0**-23

    def below(self, count: Any) -> Index:
        return (self.uniform() * count).astype(jnp.int32)


class Trade(NamedTuple):
    """One agent's side of a move."""

    agent: Index
    lost: Index
    gained: Index


class Move(NamedTuple):
    """Two objects change hands, so that two agents each lose one and gain one at most."""

    items: tuple[Index, Index]
    receivers: tuple[Index, Index]
    trades: tuple[Trade, Trade]
    allowed: Bool[AnyArray, ""]


class Bundles(NamedTuple):
    owners: Int[AnyArray, " l+1"]
    members: Int[AnyArray, "n+1 l+2"]
    slots: Int[AnyArray, " l+1"]  # Each object's place among its owner's members.
    sizes: Int[AnyArray, " n+1"]

    @classmethod
    def of(cls, allocation: Row, n_agents: int) -> "Bundles":
        owners = jnp.append(jnp.where(allocation < 0, n_agents, allocation), n_agents)
        members = jnp.zeros((n_agents + 1, len(owners) + 1), jnp.int32)
        empty = cls(owners, members, jnp.zeros_like(owners), jnp.zeros(n_agents + 1, jnp.int32))

        def enter(item: Index, lists: Bundles) -> Bundles:
            agent = at(owners, item)
            return lists._placed(item, agent, at(lists.sizes, agent))

        return repeat(len(owners), enter, empty)

    def after(self, move: Move) -> "Bundles":
        first, second = zip(move.items, move.receivers, strict=True)
        return self._handed_over(*first)._handed_over(*second)

    def _handed_over(self, item: Index, taker: Index) -> "Bundles":
        giver, slot = at(self.owners, item), at(self.slots, item)
        left, load = at(self.sizes, giver) - 1, at(self.sizes, taker)
        last = at(self.members, giver, left)

        # All is read before the loop that writes, or XLA would copy the lists.
        def write(lists: Bundles) -> Bundles:
            lists = lists._placed(last, giver, slot)._placed(item, taker, load)
            return lists._replace(sizes=put(lists.sizes, left, giver))

        return when(item < len(self.owners) - 1, write, self)

    def _placed(self, item: Index, agent: Index, slot: Index) -> "Bundles":
        return Bundles(
            owners=put(self.owners, agent, item),
            members=put(self.members, item, agent, slot),
            slots=put(self.slots, slot, item),
            sizes=put(self.sizes, slot + 1, agent),
        )


@pytree
class Proposer:
    """Sends an object mostly to the agents who would pay most for it."""

    suitors: Int[AnyArray, "l ranks"]  # Agents, each as often as it should be tried.
    appeal: Float[AnyArray, "n+1 l+1"]
    rules: Rules | None
    tries: int = static()  # Candidates for the object that goes the other way.

    @classmethod
    def build(cls, instance: Instance, prices: Vector, rng: np.random.Generator) -> "Proposer":
        n_agents, n_objects = instance.weights.shape
        prices = np.maximum(prices, 1e-3 * np.median(prices))
        appeal = prices[:, None] * usable_gains(instance)
        ranking = np.lexsort((rng.random(appeal.shape), -appeal), axis=0).T
        levels = (np.arange(_RANKS) + rng.random((n_objects, 1))) / _RANKS
        # An agent's chance fades with what it would pay less than the keenest.
        bids = np.take_along_axis(appeal.T, ranking, axis=1)
        sharpness = 1.8 * max(1.0, n_objects / n_agents)
        odds = (bids / np.maximum(bids[:, :1], 1e-300)) ** sharpness
        odds[:, 1:3] = np.maximum(odds[:, 1:3], 0.1 * (bids[:, 1:3] > 0))
        odds = odds / np.maximum(odds.sum(axis=1, keepdims=True), 1e-300) + 0.03 / n_agents
        edges = np.cumsum(odds, axis=1) / odds.sum(axis=1, keepdims=True)
        rows = np.arange(n_objects)[:, None]
        ranks = np.searchsorted((edges + rows).ravel(), levels + rows) - rows * n_agents
        suitors = np.take_along_axis(ranking, ranks.clip(0, n_agents - 1), axis=1)
        return cls(
            suitors=suitors.astype(np.int32),
            appeal=np.pad(appeal / (appeal.max() or 1), (0, 1)).astype(np.float32),
            rules=instance._rules if instance._constraints else None,
            tries=int(np.clip(n_objects / n_agents // 4, 1, 8)),
        )

    def propose(self, bundles: Bundles, stream: Stream) -> Move:
        pool, nothing = len(self.appeal) - 1, len(self.suitors)
        item = stream.below(nothing)
        giver = at(bundles.owners, item)
        taker = at(self.suitors, item, stream.below(_RANKS))
        for _ in range(3):
            taker = jnp.where(taker == giver, at(self.suitors, item, stream.below(_RANKS)), taker)
        swaps = stream.uniform() < _SWAPS
        if self.rules:
            swaps |= at(bundles.sizes, taker) >= at(self.rules.capacities, taker)
        other = self._partner(bundles, giver, taker, stream)
        other = jnp.where(swaps & (at(bundles.sizes, taker) > 0), other, nothing)
        trades = Trade(giver, item, other), Trade(taker, other, item)
        move = Move((item, other), (taker, giver), trades, giver != taker)
        return self._constrained(move, bundles, stream, pool, nothing) if self.rules else move

    def _partner(self, bundles: Bundles, giver: Index, taker: Index, stream: Stream) -> Index:
        """Of a few of the taker's objects, the one that loses least by going to the giver."""

        def candidate() -> tuple[Index, Array]:
            item = at(bundles.members, taker, stream.below(at(bundles.sizes, taker)))
            return item, at(self.appeal, giver, item) - at(self.appeal, taker, item)

        best, most = candidate()
        for item, merit in (candidate() for _ in range(self.tries - 1)):
            best, most = jnp.where(merit > most, item, best), jnp.maximum(merit, most)
        return best

    def _constrained(
        self, move: Move, bundles: Bundles, stream: Stream, pool: int, nothing: int
    ) -> Move:
        """Lets the second object leave the allocation, perhaps as a rival of the first."""
        assert self.rules
        rules, (item, other), (taker, giver) = self.rules, move.items, move.receivers
        rival = at(rules.rivals, item, stream.below((at(rules.clashes, item) > 0).sum()))
        holder = at(bundles.owners, rival)
        reachable = (holder == taker) | ((giver == pool) & (holder < pool))
        evicts = reachable & (at(rules.clashes, item, 0) > 0) & (stream.uniform() < 0.7)
        elsewhere = evicts & (holder != taker)
        other = jnp.where(evicts, rival, other)
        receiver = jnp.where(stream.uniform() < 0.2, pool, giver)
        drops = stream.uniform() < 0.02
        taker, other = jnp.where(drops, pool, taker), jnp.where(drops, nothing, other)
        elsewhere &= ~drops
        trades = (
            Trade(
                agent=jnp.where(elsewhere, holder, giver),
                lost=jnp.where(elsewhere, other, item),
                gained=jnp.where(receiver == pool, nothing, other),
            ),
            Trade(taker, jnp.where(elsewhere, nothing, other), item),
        )

        def admits(agent: Index, lost: Index, gained: Index) -> Array:
            rivals = at(rules.rivals, gained)
            owners = jnp.where(rivals == other, receiver, bundles.owners[rivals])
            owners = jnp.where(rivals == item, taker, owners)
            load = at(bundles.sizes, agent) - (lost < nothing)
            fits = rules.admits(agent, gained, load, jnp.where(owners == pool, -1, owners))
            return fits | (agent == pool) | (gained == nothing)

        allowed = admits(*trades[0]) & admits(*trades[1]) & (giver != taker)
        return Move((item, other), (taker, receiver), trades, allowed)
