"""Limits as one sparse matrix of costs: what budgets and minimums have in common.

A limit has one row if it counts all agents together or a single agent, and else one for each agent.
Its rows share their costs, which are stored once, and each has a budget of its own.

Costs and budgets are whole numbers, made by `model.limits`. They are only added and subtracted from
there on, so every reader agrees on what fits.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, Integer
from scipy import sparse

from jaxfair.arrays import (
    Allocation,
    Allocations,
    Index,
    Matrix,
    NumpyOrJax,
    Vector,
    power_of_two_above,
    pytree,
    static,
)
from jaxfair.runtime.native import at, over_span

Indices = Integer[np.ndarray, " _"]

# The scope of a limit says whose objects count: one of these two, or the number of one agent.
TOGETHER = -2
EACH = -1

_ENTRIES_AT_ONCE = 2**17  # A batch is checked in pieces of about this size, which stay in cache.
_MOST_NARROW_TOTAL = 2**29  # Of a limit's costs in 32 bits, with room for rounding them up.
_PADDED_LENGTHS = range(64, 2**20)  # A kernel's arrays are padded to a power of two in this range.


class Charges(NamedTuple):
    """What some pairs of an agent and an object cost. A pair has one entry for each of its rows."""

    pairs: Indices
    limits: Indices
    rows: Indices
    costs: Indices


class Breach(NamedTuple):
    """A row that an allocation breaks."""

    limit: int
    row: int
    agent: int | None  # None if the row counts all agents together.
    items: list[int]  # The objects held that count.


@pytree
class CostRows:
    """The costs, compressed both by limit and by object, and the budgets.

    It is false if it has no limits, and is then good only for `among` and `are_kept_by`.
    """

    sense: ClassVar[int]  # 1 if a budget is the most that a row may cost, and -1 if the least.

    budgets: Int[NumpyOrJax, " rows"]
    first_rows: Int[NumpyOrJax, " limits"]
    is_per_agent: Int[NumpyOrJax, " limits"]  # 1 if the scope is `EACH`, else 0.
    n_limits: Int[NumpyOrJax, ""]  # Without padding.
    limit_starts: Int[NumpyOrJax, " limit_starts"]
    limit_objects: Int[NumpyOrJax, " entries"]
    limit_costs: Int[NumpyOrJax, " entries"]
    # One more object than there are stands for "nothing", and is in no limit.
    object_starts: Int[NumpyOrJax, " object_starts"]
    object_limits: Int[NumpyOrJax, " entries"]
    object_costs: Int[NumpyOrJax, " entries"]
    n_agents: int = static()
    # Kernels do without these two.
    scopes: Any = None  # One for each limit, in NumPy.
    kinds: tuple[str, ...] = static(default=())  # Where each limit comes from, for messages.

    @classmethod
    def of(
        cls,
        costs: sparse.csr_array,
        scopes: Indices,
        budgets: Indices,
        kinds: Sequence[str],
        n_agents: int,
    ) -> Self:
        """From `[limits, objects]` costs, a scope and a kind for each limit, and rows' budgets."""
        costs.eliminate_zeros()
        costs.sort_indices()
        by_object, n_rows = costs.tocsc(), np.where(scopes == EACH, n_agents, 1)
        return cls(
            budgets=budgets,
            first_rows=np.cumsum(n_rows) - n_rows,
            is_per_agent=(scopes == EACH).astype(np.int64),
            n_limits=np.array(len(scopes)),
            limit_starts=costs.indptr,
            limit_objects=costs.indices,
            limit_costs=costs.data,
            object_starts=np.append(by_object.indptr, costs.nnz),
            object_limits=by_object.indices,
            object_costs=by_object.data,
            n_agents=n_agents,
            scopes=scopes,
            kinds=tuple(kinds),
        )

    @classmethod
    def empty(cls, n_agents: int, n_objects: int) -> Self:
        costs, none = sparse.csr_array((0, n_objects), dtype=np.int64), np.zeros(0, int)
        return cls.of(costs, none, none, (), n_agents)

    def __bool__(self) -> bool:
        return len(self.budgets) > 0

    @property
    def n_objects(self) -> int:
        return len(self.object_starts) - 2

    @functools.cached_property
    def costs(self) -> sparse.csr_array:
        """`[limits, objects]`."""
        entries = self.limit_costs, self.limit_objects, self.limit_starts
        return sparse.csr_array(entries, (len(self.scopes), self.n_objects))

    @functools.cached_property
    def row_limits(self) -> Indices:
        """Each row's limit."""
        n_rows = np.where(self.is_per_agent, self.n_agents, 1)
        return np.repeat(np.arange(len(n_rows)), n_rows)

    @functools.cached_property
    def row_agents(self) -> Indices:
        """The agent whose objects each row counts, or `TOGETHER`."""
        scopes, first_rows = self.scopes[self.row_limits], self.first_rows[self.row_limits]
        return np.where(scopes == EACH, np.arange(len(scopes)) - first_rows, scopes)

    def entries(self, limit: int | np.integer) -> slice:
        """Where the limit is in `limit_objects` and `limit_costs`."""
        return slice(self.limit_starts[limit], self.limit_starts[limit + 1])

    # What fits, in NumPy.

    def charges(self, agents: Indices, items: Indices) -> Charges:
        """What it costs that `agents[i]` holds `items[i]`, for each `i`."""
        pairs, entries = spans(self.object_starts, items)
        scopes = self.scopes[self.object_limits[entries]]
        counts = (scopes < 0) | (scopes == agents[pairs])
        pairs, entries = pairs[counts], entries[counts]
        limits = self.object_limits[entries]
        rows = self.first_rows[limits] + self.is_per_agent[limits] * agents[pairs]
        return Charges(pairs, limits, rows, self.object_costs[entries])

    def by_pair(self, multipliers: Vector) -> Matrix:
        """What it costs each agent to hold each object, in all rows, weighted by these."""
        rows = np.flatnonzero(multipliers)
        # The rows that count all agents together go to one further payer, and from there to all.
        payers = np.where(self.row_agents == TOGETHER, self.n_agents, self.row_agents)
        entries = multipliers[rows], (payers[rows], self.row_limits[rows])
        by_payer = sparse.csr_array(entries, (self.n_agents + 1, len(self.scopes)))
        paid = (by_payer @ self.costs).toarray()
        return paid[:-1] + paid[-1]

    def room_after(self, allocation: Allocation) -> Int[np.ndarray, " rows"]:
        """Each row's budget, less what the allocation costs in it."""
        items = np.flatnonzero(allocation >= 0)
        charges, room = self.charges(allocation[items], items), self.budgets.copy()
        np.subtract.at(room, charges.rows, charges.costs)
        return room

    def charge(self, room: Indices, agent: int, item: int) -> Indices:
        """Takes the costs of one more object off the room, and returns the rows that paid.

        It is for a `binding` matrix, which has no limit on a single agent.
        """
        span = slice(self.object_starts[item], self.object_starts[item + 1])
        limits = self.object_limits[span]
        rows = self.first_rows[limits] + self.is_per_agent[limits] * agent
        room[rows] -= self.object_costs[span]
        return rows

    def breaches(self, allocation: Allocation) -> Iterator[Breach]:
        """The rows that the allocation breaks, in order."""
        for row in np.flatnonzero(self.sense * self.room_after(allocation) < 0).tolist():
            limit, agent = int(self.row_limits[row]), int(self.row_agents[row])
            items = self.limit_objects[self.entries(limit)]
            counts = allocation[items] >= 0 if agent == TOGETHER else allocation[items] == agent
            yield Breach(limit, row, None if agent == TOGETHER else agent, items[counts].tolist())

    def are_kept_by(self, allocations: Allocations) -> Bool[np.ndarray, " batch"]:
        """Whether each allocation has no `breaches`."""
        are_kept, n_rows = np.ones(len(allocations), bool), len(self.budgets)
        if not self:
            return are_kept
        at_once = _ENTRIES_AT_ONCE // max(n_rows, self.n_objects, len(self.limit_costs)) + 1
        limited = np.unique(self.limit_objects)
        for first in range(0, len(allocations), at_once):
            owners = allocations[first : first + at_once, limited]
            indices, held = np.nonzero(is_held := owners >= 0)
            charges = self.charges(owners[is_held].astype(int), limited[held])
            spent = np.zeros(len(owners) * n_rows, np.int64)
            np.add.at(spent, indices[charges.pairs] * n_rows + charges.rows, charges.costs)
            room = self.budgets - spent.reshape(-1, n_rows)
            are_kept[first : first + at_once] = (self.sense * room >= 0).all(axis=1)
        return are_kept

    # What fits, inside a kernel.

    def row(self, limit: Index, agent: Integer[Array, "*runs"] | int) -> Integer[Array, "*runs"]:
        """The row of the limit that counts the agent's objects."""
        return at(self.first_rows, limit) + at(self.is_per_agent, limit) * agent

    def spent(
        self, limit: Index, agent: Integer[Array, "..."], owners: Integer[Array, "objects *runs"]
    ) -> Integer[Array, "*runs"]:
        """What the objects held cost in the agent's row of the limit."""
        is_shared = at(self.is_per_agent, limit) == 0

        def add(entry: Index, spent: Array) -> Array:
            owner = at(owners, at(self.limit_objects, entry))
            counts = jnp.where(is_shared, owner >= 0, owner == agent)
            return spent + jnp.where(counts, at(self.limit_costs, entry), 0)

        nothing = jnp.zeros(owners.shape[1:], self.budgets.dtype)
        return over_span(self.limit_starts, limit, add, nothing)

    # Other matrices from this one.

    def only(self, limits: Indices) -> Self:
        """With just these limits, in this order."""
        rows = spans(np.append(self.first_rows, len(self.budgets)), limits)[1]
        kinds = [self.kinds[limit] for limit in limits.tolist()]
        costs, budgets = self.costs[limits], self.budgets[rows]
        return self.of(costs, self.scopes[limits], budgets, kinds, self.n_agents)

    def with_limits(self, costs: Any, budget: int, scope: int | Indices, kind: str) -> Self:
        """With more limits of one kind and budget, from their `[limits, objects]` costs."""
        scopes = np.broadcast_to(scope, costs.shape[:1])
        budgets = np.full(np.where(scopes == EACH, self.n_agents, 1).sum(), budget)
        more = sparse.csr_array(costs, dtype=np.int64)
        return self.joined(self.of(more, scopes, budgets, [kind] * len(scopes), self.n_agents))

    def joined(self, other: "CostRows") -> Self:
        """With the other's limits after these."""
        return self.of(
            sparse.vstack([self.costs, other.costs], format="csr"),
            np.append(self.scopes, other.scopes),
            np.append(self.budgets, other.budgets),
            self.kinds + other.kinds,
            self.n_agents,
        )

    def among(self, agents: list[int]) -> Self:
        """For these agents alone, given in rising order, and numbered afresh."""
        if not self:
            return self
        kept = self.only(np.flatnonzero(np.isin(self.scopes, [TOGETHER, EACH, *agents])))
        scopes = np.where(kept.scopes < 0, kept.scopes, np.searchsorted(agents, kept.scopes))
        budgets = kept.budgets[np.isin(kept.row_agents, [TOGETHER, *agents])]
        return self.of(kept.costs, scopes, budgets, kept.kinds, len(agents))

    def after(self, allocation: Allocation, moves: sparse.csr_array) -> Self:
        """Once the allocation is paid for, on other columns: those that `moves` adds costs to."""
        room = self.room_after(allocation)
        return self.of(self.costs @ moves, self.scopes, room, self.kinds, self.n_agents)

    def merged(self, binds: Bool[np.ndarray, " rows"], idle_budgets: Indices) -> Self:
        """With the rows that bind. Any other row of their limits gets that limit's idle budget.

        Limits on single agents become limits on each, so that those with equal costs can merge.
        """
        budgets = np.where(binds, self.budgets, idle_budgets[self.row_limits])
        tighter = np.minimum if self.sense > 0 else np.maximum
        is_own = (self.scopes >= 0) | np.equal(self.kinds, "capacity")
        limits = np.unique(self.row_limits[binds])
        firsts: dict[bytes, int] = {}  # The first limit that has these costs.
        merged: dict[int, Indices] = {}  # Its budget for each agent.
        for limit in limits[is_own[limits]].tolist():
            span = self.entries(limit)
            key = self.limit_objects[span].tobytes() + self.limit_costs[span].tobytes()
            first = firsts.setdefault(key, limit)
            each = merged.setdefault(first, np.full(self.n_agents, idle_budgets[limit]))
            rows = np.arange(*np.searchsorted(self.row_limits, [limit, limit + 1]))
            tighter.at(each, self.row_agents[rows], budgets[rows])
        others = limits[~is_own[limits]]
        kept = np.array([*merged, *others], int)
        return self.of(
            self.costs[kept],
            np.where(is_own[kept], EACH, self.scopes[kept]),
            np.concatenate([*merged.values(), budgets[np.isin(self.row_limits, others)]]),
            [self.kinds[limit] for limit in kept.tolist()],
            self.n_agents,
        )

    def narrowed(self) -> Self:
        """In 32 bits. Costs too fine for that are rounded so that what fits there always fits."""
        units = self.costs.sum(axis=1) // _MOST_NARROW_TOTAL + 1
        if (units == 1).all():
            return self
        costs, sense = self.costs.copy(), self.sense  # Of a packing limit, costs are rounded up.
        costs.data = -sense * (-sense * costs.data // units.repeat(np.diff(self.limit_starts)))
        budgets = sense * (sense * self.budgets // units[self.row_limits])
        return self.of(costs, self.scopes, budgets, self.kinds, self.n_agents)

    def for_kernels(self, narrow: bool = True) -> Self:
        """Padded, so that like problems share their code. A proof must not ask for `narrow`."""
        source, dtype = (self.narrowed(), np.int32) if narrow else (self, np.int64)

        def padded(array: Indices) -> np.ndarray:
            length = max(len(array), _PADDED_LENGTHS.start)
            length = power_of_two_above(length) if length in _PADDED_LENGTHS else length
            return np.pad(array.astype(dtype), (0, length - len(array)), "edge")

        return type(self)(
            budgets=padded(source.budgets),
            first_rows=padded(source.first_rows),
            is_per_agent=padded(source.is_per_agent),
            n_limits=source.n_limits.astype(dtype),
            limit_starts=padded(source.limit_starts),
            limit_objects=padded(source.limit_objects),
            limit_costs=padded(source.limit_costs),
            object_starts=source.object_starts.astype(dtype),
            object_limits=padded(source.object_limits),
            object_costs=padded(source.object_costs),
            n_agents=self.n_agents,
        )


def spans(starts: Indices, parts: Indices) -> tuple[Indices, Indices]:
    """Gathers some parts of a compressed array, in which part `p` begins at `starts[p]`.

    Returns, for each of their entries, the position of its part in `parts` and its own index.
    """
    firsts = starts[parts]
    sizes = starts[parts + 1] - firsts
    which = np.repeat(np.arange(len(parts)), sizes)
    return which, np.arange(len(which)) + (firsts - np.cumsum(sizes) + sizes)[which]
