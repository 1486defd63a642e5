"""Branch and bound on whole bundles, one agent at a time, best bounds first.

The float32 tables only cut with a margin for their rounding. Leaves are evaluated in float64.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxfair.arrays import Allocations
from jaxfair.eval.batches.plain import Scorer
from jaxfair.runtime.compiling import compiled
from jaxfair.runtime.devices import one_cpu
from jaxfair.runtime.native import aligned_zeros
from jaxfair.search.context import TIE, Context, Work
from jaxfair.search.exact.bundle_bound import BundleBound
from jaxfair.search.exact.bundle_tables import Level, child_capacity, children, log_norms

_MOST_NODES = 4096
_log_norms = compiled(log_norms, tuned=False)


class Nodes(NamedTuple):
    """Nodes of one depth, by falling bound."""

    bundles: np.ndarray  # [b, depth]
    remaining: np.ndarray
    bounds: np.ndarray

    def take(self, picks: slice | np.ndarray) -> "Nodes":
        return Nodes(*(array[picks] for array in self))


def by_bundles(context: Context) -> Work:
    tables = BundleBound(context)
    yield from tables.build()
    yield from _Search(context, tables).run()


class _Search:
    def __init__(self, context: Context, tables: BundleBound) -> None:
        self.context, self.tables, self.where = context, tables, one_cpu()
        self.scorer = Scorer(context.problem, self.where, double=True, tables=False)
        self.own = [np.asarray(table) for table in tables.own]
        self._norms: dict[int, list[np.ndarray]] = {}
        self._levels: dict[int, tuple[float, Level]] = {}

    def run(self) -> Work:
        context, everything = self.context, np.array([2 ** len(self.tables.items) - 1], np.int32)
        stack, quota = [Nodes(np.zeros((1, 0), np.int32), everything, np.array([np.inf]))], 16
        while stack:
            nodes = stack.pop()
            is_leaf = nodes.bundles.shape[1] == len(self.tables.rest)
            nodes = nodes.take(
                slice(np.searchsorted(-nodes.bounds, -context.value.lower * (1 + TIE)))
            )
            count = self._affordable(nodes, _MOST_NODES if is_leaf else quota, is_leaf)
            if count < len(nodes.bounds):
                stack.append(nodes.take(slice(count, None)))
            if count and is_leaf:
                self._evaluate(nodes.take(slice(count)))
                quota = min(4 * quota, _MOST_NODES)  # The first dives are narrow, to improve early.
            elif count and len((found := self._expand(nodes.take(slice(count)))).bounds):
                stack.append(found)
            elif count:
                quota = min(2 * quota, _MOST_NODES)
            context.tighten(
                max([context.value.upper * (1 + 2 * TIE), *(n.bounds[0] for n in stack)])
            )
            subsets = (2.0 ** np.bitwise_count(nodes.remaining[:count])).sum()
            yield 1e-3 + (1e-6 * count if is_leaf else 1e-8 * subsets)

    def _affordable(self, nodes: Nodes, quota: int, is_leaf: bool) -> int:
        if is_leaf:
            return min(quota, len(nodes.bounds))
        subsets = np.cumsum(2.0 ** np.bitwise_count(nodes.remaining[:quota]))
        return int(np.searchsorted(subsets, child_capacity(len(self.own[0])), side="right"))

    def _level(self, depth: int) -> Level:
        best, tables = self.context.value.lower, self.tables
        if self._levels.get(depth, (None,))[0] != best:
            own, rest, n_agents = tables.own[depth], tables.rest[depth], len(self.own)
            if depth not in self._norms:
                shares = (own, 1 / n_agents), (rest, (n_agents - 1 - depth) / n_agents)
                self._norms[depth] = [np.asarray(_log_norms(*pair)) for pair in shares]
            own_norms = np.where(tables.alive(depth), self._norms[depth][0], -np.inf)
            level = Level(own, rest, own_norms, self._norms[depth][1], tables.twin_objects)
            self._levels[depth] = best, self.where.replicate(level)
        return self._levels[depth][1]

    def _expand(self, nodes: Nodes) -> Nodes:
        count, depth = nodes.bundles.shape
        best, n_agents = self.context.value.lower, len(self.own)
        log_best = math.log(best) - math.log(self.tables.unit)
        margin = 1e-4 + 1e-6 * n_agents * (1 + abs(log_best))
        logs = aligned_zeros((_MOST_NODES, self.own[0].shape[1]), np.dtype(np.float32))
        logs[:count] = margin - log_best
        for level in range(depth):
            logs[:count] += self.own[level][nodes.bundles[:, level]]
        # Twin agents take their bundles in falling order.
        ceilings = nodes.bundles[:, -1] if self.tables.same_agent[depth] else nodes.remaining
        columns = nodes.remaining, ceilings, log_norms(logs[:count], depth / n_agents)
        request = (
            *(np.pad(column, (0, _MOST_NODES - count)) for column in columns),
            logs,
            np.int32(count),
        )
        *found, size = jax.device_get(self.where.program(children)(self._level(depth), request))
        order = np.argsort(-found[2][:size], kind="stable")
        parents, bundles, ratios = (array[order] for array in found)
        paths = np.column_stack([nodes.bundles[parents], bundles])
        fits, remaining = self.tables.accounts.left_open(
            paths.sum(axis=1), nodes.remaining[parents] & ~bundles
        )
        self.context.stats["nodes"] += int(size)
        is_clipped = ratios > 1e34  # By the kernel.
        bounds = np.where(is_clipped, np.inf, best * ratios.astype(float))
        return Nodes(paths, remaining, bounds).take(fits)

    def _evaluate(self, leaves: Nodes) -> None:
        bundles = np.column_stack([leaves.bundles, leaves.remaining])[:, : len(self.own)]
        floor = self.context.value.lower * (1 + TIE)
        bundles = bundles[self.tables.raw_weights[-1][bundles[:, -1]] > floor]
        if len(bundles):
            allocations = self._allocations(bundles)
            values = self.scorer.exact(allocations)
            self.context.stats.update(leaves=len(leaves.bounds), exact_evaluations=len(values))
            if values.max() > self.context.value.lower:
                self.context.offer(allocations[values.argmax()])

    def _allocations(self, bundles: np.ndarray) -> Allocations:
        holds = (bundles[:, :, None] >> np.arange(len(self.tables.items))) & 1
        allocations = np.full((len(bundles), self.context.problem.n_objects), -1)
        owners = (holds * (self.tables.agents[:, None] + 1)).sum(axis=1) - 1
        allocations[:, self.tables.items] = owners
        return allocations
