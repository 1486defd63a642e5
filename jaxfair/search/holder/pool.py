"""The bundles that the tuning knows for one kind of agent."""

import numpy as np
from jaxtyping import Bool

from jaxfair.arrays import Vector
from jaxfair.search.holder.bundle_tree import Nodes
from jaxfair.search.holder.prices import Bundles, Prices, sort_keys
from jaxfair.search.holder.pricing import Pricer, Pricing

_LEADERS = 96  # The bundles that the master problem sees.
_MOST_BUNDLES = 512
# A bundle that led under earlier prices guards against a return to them, so it is forgotten slowly.
# Each round multiplies its rank by the first of these and adds the second.
_AGEING = (1.2, 2.0)
_SEEDS = 12  # The bundles whose neighbours are searched in one round.
_MOST_TWINS = 4  # Each of so many agents of one kind adds these three numbers to their pool.
_RESTING_ROUNDS = 4  # Before a bundle is a seed again.
_DEPTH = 0.3  # A neighbour is kept only if its log strength is this close to the best.
_LEAPS = 4  # The large neighbourhoods of one round.
_KEPT_SHARE = 0.5  # Of a bundle's objects, in one of those,
_OPEN_SHARE = 0.4  # and the share of the others that may be added.
_MOST_SECONDS = 0.004  # For the neighbours of one round.


class Pool:
    """Bundles in falling order of their `scores` under the prices that it saw last."""

    scores: Vector

    def __init__(
        self, pricer: Pricer, prices: Prices, first: Bool[np.ndarray, "agents objects"]
    ) -> None:
        """Starts from one bundle for each agent of the kind."""
        self.pricer, self._rng = pricer, np.random.default_rng(pricer.kind)
        # Twins must between them cover all that they hold, so their pool is larger.
        self._n_leaders, self._n_seeds, self._capacity = min(len(first), _MOST_TWINS) * np.array(
            [_LEADERS, _SEEDS, _MOST_BUNDLES]
        )
        anything = Pricing(pricer, prices, reference=0.0, floor=-np.inf, depth=np.inf)
        self.bundles = anything.advance(pricer.nodes(first, 0), _MOST_SECONDS).found
        self._ranks = np.zeros(len(self.bundles.held))  # The best that each has had, with ageing.
        self._rest = np.zeros(len(self.bundles.held))  # The rounds until each may be a seed.
        self.update(prices)

    @property
    def leaders(self) -> Bundles:
        return self.bundles.take(np.argsort(self._ranks, kind="stable")[: self._n_leaders])

    def update(self, prices: Prices, found: Bundles | None = None) -> None:
        """Adds bundles, scores all under these prices, and forgets the least promising."""
        bundles, ranks, rest = self.bundles, self._ranks, self._rest
        if found is not None:
            bundles, count = Bundles.joined([bundles, found]), len(found.held)
            firsts = np.unique(sort_keys(bundles.held), return_index=True)[1]
            bundles = bundles.take(firsts)
            ranks = np.append(ranks, np.full(count, np.inf))[firsts]
            rest = np.append(rest, np.zeros(count))[firsts]
        scores = prices.scores(self.pricer.kind, bundles)
        order = np.argsort(-scores, kind="stable")
        ranks = np.minimum(ranks[order], np.arange(len(order)))
        kept = np.sort(np.argsort(ranks, kind="stable")[: self._capacity])
        self._ranks, kept = ranks[kept], order[kept]
        self.bundles, self.scores, self._rest = bundles.take(kept), scores[kept], rest[kept]

    def grow(self, prices: Prices) -> float:
        """Searches some neighbourhoods of the best bundles, and returns the seconds for that."""
        self._ranks, self._rest = _AGEING[0] * self._ranks + _AGEING[1], self._rest - 1
        self.update(prices)
        is_full = len(self.scores) >= self._n_leaders
        floor = float(self.scores[self._n_leaders - 1]) if is_full else -np.inf
        best, depth = float(self.scores[0]), _DEPTH / prices.n_agents
        floor = max(floor, best - depth)
        nodes = Nodes.joined([self._leaps(), self._swaps()])  # The last node is next.
        advance = Pricing(self.pricer, prices, best, floor, depth).advance(nodes, _MOST_SECONDS)
        self.update(prices, advance.found)
        return advance.seconds

    def _swaps(self) -> Nodes:
        """The best bundles that have rested, with an object added, dropped, or both."""
        seeds = np.flatnonzero(self._rest[: self._n_leaders] < 0)[: self._n_seeds][::-1]
        self._rest[seeds] = _RESTING_ROUNDS
        held = self.bundles.held[seeds]
        seed, dropped = np.nonzero(np.column_stack([held, np.ones(len(held), bool)]))
        return self.pricer.nodes(held[seed] & (np.arange(held.shape[1]) != dropped[:, None]), 1)

    def _leaps(self) -> Nodes:
        """Random parts of good bundles, with any of a random set of other objects.

        Bundles of very different sizes can score alike, and no chain of good swaps joins them.
        """
        held = self._rng.choice(self.bundles.held[: self._n_leaders], _LEAPS)
        held &= self._rng.random(held.shape) < _KEPT_SHARE
        return self.pricer.nodes(held, held.shape[1], self._rng.random(held.shape) < _OPEN_SHARE)
