"""Draws the exchanges that a chain proposes, with a bias towards those likely to be accepted.

An object's *appeal* to an agent is its expected weight times the agent's multiplier in the linear
bound. The optimum of the linear relaxation gives each object to an agent of greatest appeal.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfair.arrays import Index, Matrix, NumpyOrJax, Vector, pytree, static
from jaxfair.model.problem import Problem
from jaxfair.runtime.hashing import Stream
from jaxfair.runtime.native import at
from jaxfair.search.local.bundles import Bundles

_SWAP_CHANCE = 0.7  # That the taker gives an object in return.
_TAKERS = 64  # The length of each object's list of takers, which sets how fine their odds are.
_REDRAWS = 3  # Of a taker who turns out to be the giver.


class Trade(NamedTuple):
    """One agent's side of a move. Either object may be nothing."""

    agent: Index
    lost: Index
    gained: Index


class Exchange(NamedTuple):
    """A move in which one object goes to the taker, and another, or nothing, comes back."""

    giver: Index
    taker: Index
    given: Index
    returned: Index

    @property
    def is_valid(self) -> Bool[Array, ""]:
        return self.giver != self.taker

    @property
    def trades(self) -> tuple[Trade, Trade]:
        return (
            Trade(self.giver, lost=self.given, gained=self.returned),
            Trade(self.taker, lost=self.returned, gained=self.given),
        )

    def trade(self, side: Index) -> Trade:
        """`trades[side]`, for a traced `side`."""
        return Trade._make(jnp.where(side == 0, *pair) for pair in zip(*self.trades, strict=True))


@pytree
class Proposer:
    """Sends an object mostly to the agents to whom it appeals most."""

    takers: Int[NumpyOrJax, "objects takers"]  # Agents, each as often as it should be tried.
    appeal: Float[NumpyOrJax, "padded_agents padded_objects"]
    tournament_size: int = static()  # How many objects compete to be the one that is returned.

    @classmethod
    def build(cls, problem: Problem, multipliers: Vector, rng: np.random.Generator) -> "Proposer":
        multipliers = np.maximum(multipliers, 1e-3 * np.median(multipliers))
        appeal = multipliers[:, None] * problem.expected
        return cls(
            takers=_draw_takers(appeal, problem.is_constrained, rng).astype(np.int32),
            appeal=np.pad(appeal / (appeal.max() or 1), (0, 1)).astype(np.float32),
            tournament_size=int(np.clip(problem.n_objects / problem.n_agents // 4, 1, 8)),
        )

    def exchange(self, bundles: Bundles, stream: Stream) -> Exchange:
        """A random move or swap of a uniformly drawn object."""
        given = stream.below(bundles.nothing)
        giver = at(bundles.owners, given)
        taker = self.taker(given, giver, stream)
        is_swap = (stream.uniform() < _SWAP_CHANCE) & (at(bundles.sizes, taker) > 0)
        returned = jnp.where(is_swap, self.returned(bundles, giver, taker, stream), bundles.nothing)
        return Exchange(giver, taker, given, returned)

    def taker(self, item: Index, giver: Index, stream: Stream) -> Index:
        """An agent to offer the object to: other than the giver, if a few draws find one."""
        taker = at(self.takers, item, stream.below(_TAKERS))
        for _ in range(_REDRAWS):
            taker = jnp.where(taker == giver, at(self.takers, item, stream.below(_TAKERS)), taker)
        return taker

    def returned(self, bundles: Bundles, giver: Index, taker: Index, stream: Stream) -> Index:
        """Of a few of the taker's objects, the one that loses least appeal with the giver."""

        def candidate() -> tuple[Index, Array]:
            item = at(bundles.lists, taker, stream.below(at(bundles.sizes, taker)))
            return item, at(self.appeal, giver, item) - at(self.appeal, taker, item)

        best, best_merit = candidate()
        for _ in range(self.tournament_size - 1):
            item, merit = candidate()
            best = jnp.where(merit > best_merit, item, best)
            best_merit = jnp.maximum(merit, best_merit)
        return best


def _draw_takers(
    appeal: Matrix, is_constrained: bool, rng: np.random.Generator
) -> Int[np.ndarray, "objects takers"]:
    """For each object, a systematic sample of agents, with odds that are a power of the appeal."""
    n_agents, n_objects = appeal.shape
    ranking = np.lexsort((rng.random(appeal.shape), -appeal), axis=0).T  # Ties fall at random.
    ranked = np.take_along_axis(appeal.T, ranking, axis=1)
    sharpness = 1.8 * max(1.0, n_objects / n_agents)  # Large bundles stray less from the ranking.
    odds = (ranked / np.maximum(ranked[:, :1], 1e-300)) ** sharpness
    # The two runners-up keep a fair chance, and everyone keeps a small one.
    odds[:, 1:3] = np.maximum(odds[:, 1:3], 0.1 * (ranked[:, 1:3] > 0))
    odds = odds / np.maximum(odds.sum(axis=1, keepdims=True), 1e-300) + 0.03 / n_agents
    if is_constrained:  # The favourites may have no room, so all who can use the object are tried.
        can_use = ranked > 0
        odds = np.where(can_use, odds + 0.3 / can_use.sum(axis=1, keepdims=True).clip(1), 1e-9)
    cumulative = np.cumsum(odds, axis=1) / odds.sum(axis=1, keepdims=True)
    levels = (np.arange(_TAKERS) + rng.random((n_objects, 1))) / _TAKERS
    offsets = np.arange(n_objects)[:, None]  # They let one search serve all objects.
    ranks = np.searchsorted((cumulative + offsets).ravel(), levels + offsets) - offsets * n_agents
    return np.take_along_axis(ranking, ranks.clip(0, n_agents - 1), axis=1)
