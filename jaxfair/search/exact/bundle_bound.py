"""Builds the tables that bound the search over bundles, by dynamic programming over subsets.

Each agent gets a table of its own bundles. From the last agent back, these are combined into tables
of the best that all later agents can make of each set of objects. `bundle_tables` says what an
entry is. The time grows as `3^l` and the memory as `2^l`, for `l` objects that someone values.
"""

import math
from collections.abc import Generator
from typing import cast

import numpy as np
from jaxtyping import Array, Bool

from jaxfair.arrays import Matrix, Vector
from jaxfair.model.grid import find_grid
from jaxfair.model.problem import Problem
from jaxfair.runtime.devices import one_cpu
from jaxfair.runtime.native import aligned_zeros
from jaxfair.search.context import CORES, Context, Work
from jaxfair.search.exact.bundle_tables import (
    CELLS,
    CHUNK,
    LOW_BITS,
    MOST_SPAN,
    AgentWeights,
    BundleTable,
    SplitRequest,
    SplitTables,
    best_splits,
    bundle_table,
)
from jaxfair.search.exact.masks import MaskConstraints
from jaxfair.search.exact.symmetry import twin_agents, twin_objects
from jaxfair.search.horizon import horizon

_MOST_OBJECTS = 26  # With more, the tables are not tried.
_REACH = 0.85  # Where the tail starts, in horizons. Its one cell bounds the rest well enough.

# One call of `best_splits` fills at most so many chunks, from about so many pairs of chunks.
_CHUNKS_PER_CALL = 128
_PAIRS_PER_CALL = 2**15
_CALLS_PER_PIECE = 4  # Between two yields.

# Estimates, for one core.
_SECONDS_PER_SPLIT = 1.2e-9
_SECONDS_PER_BUNDLE = 3e-7
_FIXED_BYTES = 2**25  # The memory that does not grow with the masks.


def table_seconds(problem: Problem, memory_limit: float | int) -> float:
    """A rough time for the tables on one core, or infinity if they do not apply or do not fit."""
    n_agents, bits = problem.n_agents, _bit_count(problem)
    if not (problem.welfare.poorest_only and problem.has_curves) or bits > _MOST_OBJECTS:
        return math.inf
    # Each agent has two tables, a few numbers for each bundle, and the open nodes of its depth.
    bytes_per_mask = n_agents * (8 * CELLS + 24 + 4 * n_agents) + 4 * CELLS + 64
    if 2**bits * bytes_per_mask + _FIXED_BYTES > memory_limit:
        return math.inf
    combined = max(0, _branching_agents(problem) - 1)
    return _SECONDS_PER_SPLIT * combined * 3.0**bits + _SECONDS_PER_BUNDLE * n_agents * 2.0**bits


def _bit_count(problem: Problem) -> int:
    """The objects that someone values, padded so that a mask has at least one high bit."""
    return max(int(problem.expected.any(axis=0).sum()), LOW_BITS + 1)


def _branching_agents(problem: Problem) -> int:
    """Without constraints the last agent has no choice, and takes all that is left."""
    return problem.n_agents - (problem.constraint_matrix is None)


class BundleBound:
    """The tables of one proof. Depth `k` of the search chooses the bundle of `agents[k]`.

    Attributes:
        follows_twin: whether the agent of each depth is a twin of the one before.
        objects: the object of each bit of a mask.
        twin_bits: the mask of the objects that are twins of the next bit's.
        expected: for each depth, each bundle's expected utility, or -inf if it is infeasible.
        unit: the utility of one point of the tables' grid.
        own: after `build`, the table of each depth's agent.
        rest: after `build`, for each depth that branches, the table of all later agents together.
    """

    def __init__(self, context: Context) -> None:
        problem = context.problem
        self._context = context
        self._bits = _bit_count(problem)
        self.agents, self.follows_twin = twin_agents(problem)
        twins = twin_objects(problem)
        is_wanted = problem.expected.any(axis=0)[twins.order]
        # The least valuable are the low bits, so that the bundles of one chunk are much alike.
        self.objects = twins.order[is_wanted][::-1]
        precedes_twin = twins.same_as_before[is_wanted][:0:-1]
        self.twin_bits = np.array((precedes_twin << np.arange(len(precedes_twin))).sum(), np.int32)
        self.constraints = MaskConstraints(problem, self.objects)
        self.expected = [self._expected_utilities(agent) for agent in self.agents.tolist()]
        reach = _REACH * horizon(context)
        amounts = context.above_baseline.amounts[:, np.append(self.objects, -1)]
        self.unit, self._sizes = _on_grid(amounts, reach)
        self._span = int(np.clip(np.ceil(reach / self.unit / (CELLS - 1)), 1, MOST_SPAN))
        self.own: list[BundleTable] = []
        self.rest: list[BundleTable] = []

    def alive(self, depth: int) -> Bool[np.ndarray, " masks"]:
        """The bundles that a better allocation can have: no minimum exceeds one agent's mean."""
        return self.expected[depth] > self._context.value_to_beat

    def build(self) -> Work:
        """Fills `own` and `rest`."""
        context, where = self._context, one_cpu()
        depths = range(context.problem.n_agents)
        for first in depths[::CORES]:
            self.own += where.each(self._own_table, depths[first : first + CORES])
            yield _SECONDS_PER_BUNDLE * 2**self._bits
        self.rest = [self.own[-1]]
        if context.problem.constraint_matrix:  # The last agent branches too, with no one after it.
            self.rest = [_on_device(np.zeros(self.own[0].shape, np.float32))]
        for depth in range(_branching_agents(context.problem) - 1, 0, -1):
            combined = yield from _combine(self.own[depth], self.rest[0])
            self.rest.insert(0, combined)

    def _own_table(self, depth: int) -> BundleTable:
        problem, where = self._context.problem, one_cpu()
        weights = AgentWeights(
            sizes=self._padded(self._sizes[self.agents[depth], :-1]),
            endowment=np.array(self._sizes[self.agents[depth], -1], np.float32),
            probs=self._padded(problem.probs[self.objects]),
            span=self._span,
            alive=self.alive(depth),
            n_agents=problem.n_agents,
        )
        return where.program(bundle_table)(where.replicate(weights), None).block_until_ready()

    def _padded(self, values: Vector) -> Vector:
        return np.pad(values, (0, self._bits - len(values))).astype(np.float32)

    def _expected_utilities(self, agent: int) -> Vector:
        problem = self._context.problem
        utilities = np.zeros(2**self._bits)
        utilities[0] = problem.endowments[agent]
        for bit, gain in enumerate(problem.expected[agent, self.objects]):
            grown = utilities[: 2**bit] + gain
            if problem.constraint_matrix:  # An object of no worth is then better left out.
                fits = self.constraints.admits(bit, np.arange(2**bit, dtype=np.int32), agent)
                grown[~fits | (gain == 0)] = -np.inf
            utilities[2**bit : 2 ** (bit + 1)] = grown
        return utilities


def _on_grid(amounts: Matrix, reach: float) -> tuple[float, Matrix]:
    """A unit with which the cells can cover `reach`, and the amounts rounded up to that unit."""
    most_points = (CELLS - 1) * MOST_SPAN
    if (own := find_grid(amounts)) and reach / own.unit <= most_points:
        unit, sizes = own
    else:
        unit = reach / most_points
        sizes = np.ceil(amounts / unit)
    return float(unit), np.minimum(sizes, 1e30)  # Their sums must stay finite in float32.


def _on_device(array: np.ndarray) -> Array:
    return cast(Array, one_cpu().replicate(array))


def _combine(own: BundleTable, rest: BundleTable) -> Generator[float, None, BundleTable]:
    """Returns the table of some agents, from that of the first and that of the others."""
    where, n_chunks = one_cpu(), len(own) // CHUNK
    tables = SplitTables(own, rest)
    result = aligned_zeros((n_chunks, CHUNK, CELLS), np.dtype(np.float32))

    def fill(highs: np.ndarray) -> None:
        padded = np.resize(highs, min(_CHUNKS_PER_CALL, n_chunks))
        request = SplitRequest(padded, np.array(len(highs), np.int32))
        result[highs] = np.asarray(where.program(best_splits)(tables, request))[: len(highs)]

    highs = np.arange(n_chunks, dtype=np.int32)
    pairs = 2.0 ** np.bitwise_count(highs)
    call_of_chunk = np.cumsum(pairs) // _PAIRS_PER_CALL + highs // _CHUNKS_PER_CALL
    calls = np.split(highs, np.flatnonzero(np.diff(call_of_chunk)) + 1)
    for first in range(0, len(calls), _CALLS_PER_PIECE):
        piece = calls[first : first + _CALLS_PER_PIECE]
        where.each(fill, piece)
        yield _SECONDS_PER_SPLIT * 3**LOW_BITS * pairs[np.concatenate(piece)].sum() / CORES
    return _on_device(result.reshape(-1, CELLS))
