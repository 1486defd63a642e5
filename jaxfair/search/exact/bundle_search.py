"""Branch and bound that gives one agent a bundle at each depth, with the best bounds first.

The search is depth first over batches of nodes. A node's bound comes from the tables of
`bundle_bound`. Those are float32, so they cut only with a margin. Leaves are valued in float64.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxfair.arrays import Allocations
from jaxfair.runtime.compiling import compiled
from jaxfair.runtime.devices import one_cpu
from jaxfair.runtime.native import aligned_zeros
from jaxfair.search.context import PROOF_TOLERANCE, Context, Work
from jaxfair.search.exact.branch_and_bound import leaf_scorer
from jaxfair.search.exact.bundle_bound import BundleBound
from jaxfair.search.exact.bundle_tables import (
    CAPPED_RATIO,
    CELLS,
    Branching,
    Parents,
    child_capacity,
    children,
    log_norms,
)

# The nodes that are expanded at once. The first dives are narrow, so that the best value rises
# early. They widen with each dead end, and faster with each batch of leaves.
_FIRST_NODES = 16
_MOST_NODES = 4096

# The margin on a bound's logarithm, for float32's rounding. One part covers the curves. The other
# covers the sum of one entry for each agent, and so grows with their number and their size.
_CURVE_MARGIN = 1e-4
_ENTRY_MARGIN = 1e-6

# Estimates of the time.
_BATCH_SECONDS = 1e-3
_LEAF_SECONDS = 1e-6
_SUBSET_SECONDS = 1e-8

_log_norms = compiled(log_norms, tuned=False)


class _Nodes(NamedTuple):
    """Nodes of one depth, from the highest bound down."""

    bundles: Int[np.ndarray, "nodes depth"]  # Those of the agents before.
    remaining: Int[np.ndarray, " nodes"]
    bounds: Float[np.ndarray, " nodes"]

    def take(self, picks: slice | np.ndarray) -> "_Nodes":
        return _Nodes(*(array[picks] for array in self))


def by_bundles(context: Context) -> Work:
    """A proof for the expected minimum. The context must hold an exact value above its baseline."""
    tables = BundleBound(context)
    yield from tables.build()
    yield from _BundleSearch(context, tables).run()


class _BundleSearch:
    def __init__(self, context: Context, tables: BundleBound) -> None:
        self._context = context
        self._tables = tables
        self._scorer = leaf_scorer(context.problem)
        self._own = [np.asarray(table) for table in tables.own]
        self._branchings: dict[int, Branching] = {}  # By depth.
        self._thinned_at: dict[int, float] = {}  # The best value that each of those knows of.

    def run(self) -> Work:
        """Searches the tree. After each batch, the bound is the highest of the open nodes'."""
        context, width = self._context, _FIRST_NODES
        everything = np.array([2 ** len(self._tables.objects) - 1], np.int32)
        stack = [_Nodes(np.zeros((1, 0), np.int32), everything, np.array([np.inf]))]
        while stack:
            nodes = stack.pop()
            nodes = nodes.take(slice(np.searchsorted(-nodes.bounds, -context.value_to_beat)))
            if nodes.bundles.shape[1] == len(self._tables.rest):
                count = min(_MOST_NODES, len(nodes.bounds))
                seconds = _LEAF_SECONDS * count
                self._evaluate(nodes.take(slice(count)))
                found, widening = [], 4
            else:
                subsets = np.cumsum(2.0 ** np.bitwise_count(nodes.remaining[:width]))
                count = int(np.searchsorted(subsets, child_capacity(len(self._own[0])), "right"))
                seconds = _SUBSET_SECONDS * subsets[:count].max(initial=0)
                found = self._expand(nodes.take(slice(count))) if count else []
                widening = 1 if found else 2
            if count < len(nodes.bounds):
                stack.append(nodes.take(slice(count, None)))
            stack += found
            if count:
                width = min(widening * width, _MOST_NODES)
            passed_over = (context.value.upper - context.baseline) * (1 + 2 * PROOF_TOLERANCE)
            still_open = (batch.bounds[0] - context.baseline for batch in stack)
            context.tighten_above_baseline(max([passed_over, *still_open]))
            yield _BATCH_SECONDS + seconds

    def _branching(self, depth: int) -> Branching:
        """The tables of a depth, without the bundles that the best value has since ruled out."""
        tables, best, n_agents = self._tables, self._context.value.lower, len(self._own)
        if depth not in self._branchings:
            own, rest = tables.own[depth], tables.rest[depth]
            own_norms = _log_norms(own, 1 / n_agents)
            rest_norms = _log_norms(rest, (n_agents - 1 - depth) / n_agents)
            self._branchings[depth] = Branching(own, rest, own_norms, rest_norms, tables.twin_bits)
        if self._thinned_at.get(depth) != best:
            old = self._branchings[depth]
            own_norms = np.where(tables.alive(depth), old.own_norms, -np.inf)
            self._branchings[depth] = one_cpu().replicate(old._replace(own_norms=own_norms))
            self._thinned_at[depth] = best
        return self._branchings[depth]

    def _expand(self, nodes: _Nodes) -> list[_Nodes]:
        """The children that may beat the best value: one batch of them, or none."""
        baseline = self._context.baseline
        best = self._context.value.lower - baseline
        branching, parents = self._branching(nodes.bundles.shape[1]), self._parents(nodes, best)
        found = jax.device_get(one_cpu().program(children)(branching, parents))
        self._context.stats["nodes"] += int(found.n_children)
        order = np.argsort(-found.ratios[: found.n_children], kind="stable")
        above, bundles, ratios = found.parents[order], found.bundles[order], found.ratios[order]
        paths = np.column_stack([nodes.bundles[above], bundles])
        fits, remaining = self._tables.constraints.left_open(
            paths.sum(axis=1), nodes.remaining[above] & ~bundles
        )
        bounds = np.where(ratios > CAPPED_RATIO, np.inf, baseline + best * ratios.astype(float))
        return [_Nodes(paths, remaining, bounds).take(fits)] if fits.any() else []

    def _parents(self, nodes: _Nodes, best: float) -> Parents:
        """The kernel's input. Logarithms are relative to the best value, and have their margin."""
        count, depth = nodes.bundles.shape
        n_agents = len(self._own)
        log_best = math.log(best) - math.log(self._tables.unit)
        margin = _CURVE_MARGIN + _ENTRY_MARGIN * n_agents * (1 + abs(log_best))
        logs = aligned_zeros((_MOST_NODES, CELLS), np.dtype(np.float32))
        logs[:count] = margin - log_best
        for earlier in range(depth):
            logs[:count] += self._own[earlier][nodes.bundles[:, earlier]]
        # Twin agents take their bundles in falling order.
        largest = nodes.bundles[:, -1] if self._tables.follows_twin[depth] else nodes.remaining
        padding = 0, _MOST_NODES - count
        return Parents(
            remaining=np.pad(nodes.remaining, padding),
            largest=np.pad(largest, padding),
            logs=logs,
            norms=np.pad(log_norms(logs[:count], depth / n_agents), padding),
            n_nodes=np.array(count, np.int32),
        )

    def _evaluate(self, leaves: _Nodes) -> None:
        """Offers the best leaf. If the last agent did not branch, it takes what remains."""
        context = self._context
        bundles = np.column_stack([leaves.bundles, leaves.remaining])[:, : len(self._own)]
        bundles = bundles[self._tables.expected[-1][bundles[:, -1]] > context.value_to_beat]
        if len(bundles):
            allocations = self._allocations(bundles)
            values = self._scorer.exact(allocations)
            context.stats.update(leaves=len(leaves.bounds), exact_evaluations=len(values))
            if values.max() > context.value.lower:
                context.offer(allocations[values.argmax()])

    def _allocations(self, bundles: Int[np.ndarray, "batch agents"]) -> Allocations:
        tables = self._tables
        holds = (bundles[:, :, None] >> np.arange(len(tables.objects))) & 1
        allocations = np.full((len(bundles), self._context.problem.n_objects), -1)
        allocations[:, tables.objects] = (holds * (tables.agents[:, None] + 1)).sum(axis=1) - 1
        return allocations
