"""Branch and bound over the objects, for allocations whose bundles all come from given lists.

Each agent walks down a trie of its bundles. The search is depth first over batches of nodes, and
leaves are valued in float64. Section 6 of docs/bound.md has the argument.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfair.model.cost_rows import TOGETHER
from jaxfair.search.context import Context, Work
from jaxfair.search.exact.branch_and_bound import leaf_nanoseconds, leaf_scorer
from jaxfair.search.exact.symmetry import twin_agents, twin_objects
from jaxfair.search.holder.bands import Bands
from jaxfair.search.holder.listing import Listing
from jaxfair.search.holder.prices import Bundles, Prices, Supply, log_norm, summed
from jaxfair.search.holder.pricing import Rows
from jaxfair.search.holder.trie import NONE, Trie

_MOST_ENTRIES = 2**14  # A batch has at most this many nodes times agents.
_FIRST_NODES = 32  # The first dive is narrow, so that the best value rises early. Later ones widen.
_LEAST_LOG = -40.0  # A lower figure is raised to this, since `exp` is slow on tiny numbers.
_EPSILON = float(np.finfo(np.float32).eps)

# Estimates of the time.
_BATCH_SECONDS = 2e-4
_ENTRY_SECONDS = 1e-7  # For one agent at one node.
_BUNDLE_SECONDS = 1e-6


class _Nodes(NamedTuple):
    """Nodes of one depth, from the highest bound down. Nobody is one more agent, the last."""

    owners: Int[np.ndarray, "nodes depth"]
    positions: Int[np.ndarray, "nodes agents"]  # In the tries.
    bounds: Float[np.ndarray, " nodes"]  # On the log area, less the sum of the tops.

    def take(self, picks: slice | np.ndarray) -> "_Nodes":
        return _Nodes(*(array[picks] for array in self))


class Combiner:
    """Looks among the lists for allocations whose log area is above a target.

    Once `run` has ended, none of them is worth more than both the incumbent and `best_leaf`, the
    highest value above the baseline that it has met.
    """

    def __init__(self, context: Context, bands: Bands, supply: Supply, prices: Prices) -> None:
        self.best_leaf = 0.0
        problem = context.problem
        self._context, self._bands, self._supply, self._prices = context, bands, supply, prices
        objects, agents = twin_objects(problem), twin_agents(problem)
        is_useful = problem.useful[:, objects.order].any(axis=0)
        self._objects = objects.order[is_useful]  # In the order of branching.
        self._follows_twin = objects.same_as_before[is_useful]
        neighbours = np.column_stack([agents.order[:-1], agents.order[1:]])
        self._twins = neighbours[agents.same_as_before[1:]]
        matrix = problem.constraint_matrix
        self._shared = Rows.of(matrix, (TOGETHER,)) if matrix else None
        # Sums of float32 figures, and then of their exponentials, are off by less than this share.
        self._margin = _EPSILON * (problem.n_agents + len(bands.starts) + 8)

    def run(self, listings: list[Listing], target: float) -> Work:
        tries = []
        for kind, listing in enumerate(listings):
            bundles = listing.bundles.take(self._have_enough(kind, listing.bundles))
            if not len(bundles.held):
                return
            tries.append(self._trie(kind, bundles, listing.top))
            yield _BUNDLE_SECONDS * len(bundles.held)
        trie, roots = Trie.joined(tries)
        del tries
        total = float(self._supply.counts @ [listing.top for listing in listings])
        yield from self._search(trie, roots[self._supply.kinds], target, total)

    def _have_enough(self, kind: int, bundles: Bundles) -> Bool[np.ndarray, " bundles"]:
        """No allocation is worth more than one agent's expected utility."""
        problem, agent = self._context.above_baseline, self._supply.agents(kind)[0]
        means = problem.endowments[agent] + summed(bundles.held, problem.expected[agent])
        return np.asarray(means > self._context.value_to_beat - self._context.baseline)

    def _trie(self, kind: int, bundles: Bundles, top: float) -> Trie:
        """A bundle's figures are its priced norms and its score, less the top, so at most 0."""
        priced = self._prices.priced(kind, bundles)
        figures = np.column_stack([priced, log_norm(priced, self._prices.n_agents)]) - top
        raised = figures.clip(min=_LEAST_LOG) * (1 - self._margin)
        return Trie.of(bundles.held[:, self._objects], raised.astype(np.float32))

    def _search(self, trie: Trie, roots: np.ndarray, target: float, total: float) -> Work:
        stack = [_Nodes(np.zeros((1, 0), np.int16), roots[None], np.array([np.inf]))]
        width, most_width = _FIRST_NODES, max(_FIRST_NODES, _MOST_ENTRIES // len(roots))
        while stack:
            floor = max(target, self._bands.area_to_beat(self._context)) - total
            nodes = stack.pop()
            nodes = nodes.take(slice(np.searchsorted(-nodes.bounds, -floor)))
            if len(nodes.bounds) > width:
                stack.append(nodes.take(slice(width, None)))
                nodes = nodes.take(slice(width))
            if len(nodes.bounds) and nodes.owners.shape[1] < len(self._objects):
                stack.append(self._children(trie, nodes, floor))
                yield _BATCH_SECONDS + _ENTRY_SECONDS * nodes.positions.size
            else:
                width = min(2 * width, most_width)
                yield self._evaluate(nodes)

    def _children(self, trie: Trie, nodes: _Nodes, floor: float) -> _Nodes:
        """Gives the next object to each agent in turn, and under constraints to nobody."""
        depth, n_agents = nodes.owners.shape[1], self._prices.n_agents
        without, taking = trie.split(nodes.positions, depth)
        # The scores alone rule out most children. An agent that is left with no bundle loses so
        # much that no other choice can make up for it.
        lost, gained = (
            np.where(ends == NONE, -1e6, trie.best[ends, -1]).astype(float)
            for ends in (without, taking)
        )
        scores = lost.sum(axis=1, keepdims=True) + np.pad(gained - lost, ((0, 0), (0, 1)))
        is_open = (scores > max(floor - self._margin, -1e5)) & self._are_allowed(nodes)
        parents, owners = np.nonzero(is_open)
        is_owner = owners[:, None] == np.arange(n_agents)
        positions = np.where(is_owner, taking[parents], without[parents])
        all_owners = np.column_stack([nodes.owners[parents], owners.astype(np.int16)])

        logs = trie.best.take(positions[:, 0], axis=0)
        for agent in range(1, n_agents):
            logs += trie.best.take(positions[:, agent], axis=0)
        logs = logs[:, :-1]
        if self._context.problem.is_constrained:  # Nobody pays for an object that is left out.
            logs = logs - summed(
                all_owners == n_agents, self._prices.of_resources[self._objects[: depth + 1]]
            )
        areas = np.exp(np.maximum(logs, _LEAST_LOG)).sum(axis=1)
        bounds = np.minimum(np.log(areas, dtype=float), scores[parents, owners]) + self._margin
        self._context.stats["nodes"] += len(bounds)
        order = np.argsort(-bounds, kind="stable")
        return _Nodes(all_owners, positions, bounds).take(order[: np.count_nonzero(bounds > floor)])

    def _are_allowed(self, nodes: _Nodes) -> Bool[np.ndarray, "nodes owners"]:
        """Whether each choice keeps the shared rows, and is not the mirror image of another."""
        (count, depth), n_agents = nodes.owners.shape, self._prices.n_agents
        allowed = np.ones((count, n_agents + 1), bool)
        # Without constraints it never helps to leave out an object that someone may hold.
        allowed[:, -1] = self._context.problem.is_constrained
        if self._shared:
            costs = self._shared.costs[self._objects[: depth + 1]]
            rows = np.flatnonzero(costs[-1])
            spent = (nodes.owners < n_agents) @ costs[:-1, rows] + costs[-1, rows]
            allowed[:, :-1] = (spent <= self._shared.budgets[rows]).all(axis=1, keepdims=True)
        for earlier, later in self._twins:  # Twin agents get their first objects in order.
            allowed[:, later] &= (nodes.owners == earlier).any(axis=1)
        if self._follows_twin[depth]:  # The owners of twin objects never fall.
            allowed &= np.arange(n_agents + 1) >= nodes.owners[:, -1:]
        return allowed

    def _evaluate(self, leaves: _Nodes) -> float:
        """Offers the best leaf that is feasible, and returns the seconds for valuing them."""
        context, problem = self._context, self._context.above_baseline
        if not len(owners := leaves.owners):
            return 0.0
        allocations = np.full((len(owners), problem.n_objects), -1)
        allocations[:, self._objects] = np.where(owners < problem.n_agents, owners, -1)
        allocations = allocations[problem.are_feasible(allocations)]
        context.stats.update(leaves=len(owners), exact_evaluations=len(allocations))
        scorer = leaf_scorer(problem)
        if len(allocations):
            values = scorer.exact(allocations)
            self.best_leaf = max(self.best_leaf, float(values.max()))
            if context.baseline + values.max() > context.value.lower:
                context.offer(allocations[values.argmax()])
        return _BATCH_SECONDS + 1e-9 * leaf_nanoseconds(scorer) * len(allocations)
