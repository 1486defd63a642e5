"""The steps that a chain of the local search tries.

Agent `n` holds the unallocated objects, and object `l` stands for no object.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfair.arrays import AnyArray, Index, Owners, Vector, pytree, static
from jaxfair.model.problem import Problem
from jaxfair.runtime.hashing import Stream
from jaxfair.runtime.native import at, put, repeat, when

_SWAPS = 0.7
_RANKS = 64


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
    def of(cls, allocation: Owners, n_agents: int) -> "Bundles":
        owners = jnp.append(jnp.where(allocation < 0, n_agents, allocation), n_agents)
        members = jnp.zeros((n_agents + 1, len(owners) + 1), jnp.int32)
        empty = cls(owners, members, jnp.zeros_like(owners), jnp.zeros(n_agents + 1, jnp.int32))

        def enter(item: Index, lists: Bundles) -> Bundles:
            agent = at(owners, item)
            return lists.placed(item, agent, at(lists.sizes, agent))

        return repeat(len(owners), enter, empty)

    def after(self, move: Move) -> "Bundles":
        first, second = zip(move.items, move.receivers, strict=True)
        return self.handed_over(*first).handed_over(*second)

    def handed_over(self, item: Index, taker: Index) -> "Bundles":
        giver, slot = at(self.owners, item), at(self.slots, item)
        left, load = at(self.sizes, giver) - 1, at(self.sizes, taker)
        last = at(self.members, giver, left)

        # All is read before the loop that writes, or XLA would copy the lists.
        def write(lists: Bundles) -> Bundles:
            lists = lists.placed(last, giver, slot).placed(item, taker, load)
            return lists._replace(sizes=put(lists.sizes, left, giver))

        return when(item < len(self.owners) - 1, write, self)

    def placed(self, item: Index, agent: Index, slot: Index) -> "Bundles":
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
    tries: int = static()  # Candidates for the object that goes the other way.

    @classmethod
    def build(cls, problem: Problem, prices: Vector, rng: np.random.Generator) -> "Proposer":
        n_agents, n_objects = problem.weights.shape
        prices = np.maximum(prices, 1e-3 * np.median(prices))
        appeal = prices[:, None] * problem.expected
        ranking = np.lexsort((rng.random(appeal.shape), -appeal), axis=0).T
        levels = (np.arange(_RANKS) + rng.random((n_objects, 1))) / _RANKS
        # An agent's chance fades with what it would pay less than the keenest.
        bids = np.take_along_axis(appeal.T, ranking, axis=1)
        sharpness = 1.8 * max(1.0, n_objects / n_agents)
        odds = (bids / np.maximum(bids[:, :1], 1e-300)) ** sharpness
        odds[:, 1:3] = np.maximum(odds[:, 1:3], 0.1 * (bids[:, 1:3] > 0))
        odds = odds / np.maximum(odds.sum(axis=1, keepdims=True), 1e-300) + 0.03 / n_agents
        if problem.constraint_matrix:  # Whoever cannot use an object would only be in the way.
            odds = np.where(
                bids > 0, odds + 0.3 / (bids > 0).sum(axis=1, keepdims=True).clip(1), 1e-9
            )
        edges = np.cumsum(odds, axis=1) / odds.sum(axis=1, keepdims=True)
        rows = np.arange(n_objects)[:, None]
        ranks = np.searchsorted((edges + rows).ravel(), levels + rows) - rows * n_agents
        suitors = np.take_along_axis(ranking, ranks.clip(0, n_agents - 1), axis=1)
        return cls(
            suitors=suitors.astype(np.int32),
            appeal=np.pad(appeal / (appeal.max() or 1), (0, 1)).astype(np.float32),
            tries=int(np.clip(n_objects / n_agents // 4, 1, 8)),
        )

    def propose(self, bundles: Bundles, stream: Stream) -> Move:
        nothing = len(self.suitors)
        item = stream.below(nothing)
        giver = at(bundles.owners, item)
        taker = self.suitor(item, giver, stream)
        swaps = stream.uniform() < _SWAPS
        other = self.partner(bundles, giver, taker, stream)
        other = jnp.where(swaps & (at(bundles.sizes, taker) > 0), other, nothing)
        trades = Trade(giver, item, other), Trade(taker, other, item)
        return Move((item, other), (taker, giver), trades, giver != taker)

    def suitor(self, item: Index, giver: Index, stream: Stream) -> Index:
        """An agent to offer the object to: other than the giver, if one turns up."""
        taker = at(self.suitors, item, stream.below(_RANKS))
        for _ in range(3):
            taker = jnp.where(taker == giver, at(self.suitors, item, stream.below(_RANKS)), taker)
        return taker

    def partner(self, bundles: Bundles, giver: Index, taker: Index, stream: Stream) -> Index:
        """Of a few of the taker's objects, the one that loses least by going to the giver."""

        def candidate() -> tuple[Index, Array]:
            item = at(bundles.members, taker, stream.below(at(bundles.sizes, taker)))
            return item, at(self.appeal, giver, item) - at(self.appeal, taker, item)

        best, most = candidate()
        for item, merit in (candidate() for _ in range(self.tries - 1)):
            best, most = jnp.where(merit > most, item, best), jnp.maximum(merit, most)
        return best
