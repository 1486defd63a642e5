"""Constraints as one sparse matrix, and the checks of what fits: one in NumPy, and one traced.

Every constraint is a packing limit: the costs of the objects held stay within a budget. A limit
has one row if it counts all agents together or a single agent, and else one for each agent. Its
rows share their costs, which are stored once, and each has a budget of its own.

Costs and budgets are whole numbers, made by `model.limits.in_whole_units`. They are only added and
subtracted from there on, so every reader agrees on what fits. No cost is negative, so taking an
object away never breaks a row.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, Integer, Shaped
from scipy import sparse

from jaxfair.arrays import Allocation, Index, NumpyOrJax, Owners, power_of_two_above, pytree, static
from jaxfair.runtime.native import at, over_span

Indices = Integer[np.ndarray, " _"]

# The scope of a limit says whose objects count: one of these two, or the number of one agent.
TOGETHER = -2
EACH = -1

_ENTRIES_AT_ONCE = 2**20  # Bounds the memory that `withdraw` takes.
_MOST_NARROW_TOTAL = 2**29  # Of a limit's costs in 32 bits, with room for rounding them up.
_PADDED_LENGTHS = range(64, 2**20)  # A kernel's arrays are padded to a power of two in this range.


class Charges(NamedTuple):
    """What some pairs of an agent and an object cost. A pair has one entry for each of its rows."""

    pairs: Indices
    limits: Indices
    rows: Indices
    costs: Indices


class Breach(NamedTuple):
    """A row whose budget an allocation exceeds."""

    limit: int
    row: int
    agent: int | None  # None if the row counts all agents together.
    items: list[int]  # The objects held that count.


@pytree
class ConstraintMatrix:
    """The costs, compressed both by limit and by object, and the budgets.

    It is false if it has no limits, and is then good only for `among`.
    The methods that take traced arguments are for the result of `binding.for_kernels()`.
    """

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
    ) -> "ConstraintMatrix":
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

    @functools.cached_property
    def _dearest(self) -> Indices:
        """The largest cost in each row."""
        return self.costs.max(axis=1).toarray().ravel()[self.row_limits]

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

    def room_after(self, allocation: Allocation) -> Int[np.ndarray, " rows"]:
        """What is left of each row's budget. The allocation fits if none of it is negative."""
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
        """The rows that the allocation does not fit, in order."""
        for row in np.flatnonzero(self.room_after(allocation) < 0).tolist():
            limit, agent = int(self.row_limits[row]), int(self.row_agents[row])
            items = self.limit_objects[self.limit_starts[limit] : self.limit_starts[limit + 1]]
            counts = allocation[items] >= 0 if agent == TOGETHER else allocation[items] == agent
            yield Breach(limit, row, None if agent == TOGETHER else agent, items[counts].tolist())

    def withdraw(
        self, table: Shaped[np.ndarray, "agents objects"], room: Indices, rows: Indices
    ) -> None:
        """Writes 0 in `table` wherever the object does not fit the `room` of one of the `rows`."""
        rows = rows[room[rows] < self._dearest[rows]]
        at_once = _ENTRIES_AT_ONCE // self.n_objects + 1
        for first in range(0, len(rows), at_once):
            some = rows[first : first + at_once]
            which, entries = spans(self.limit_starts, self.row_limits[some])
            is_dear = self.limit_costs[entries] > room[some][which]
            agents = self.row_agents[some][which[is_dear]]
            items = self.limit_objects[entries[is_dear]]
            table[agents[agents >= 0], items[agents >= 0]] = 0
            table[:, np.unique(items[agents < 0])] = 0

    @functools.cached_property
    def permitted(self) -> Bool[np.ndarray, "agents objects"]:
        """Whether the agent may hold the object, if nothing else is allocated."""
        permitted = np.ones((self.n_agents, self.n_objects), bool)
        self.withdraw(permitted, self.budgets, np.arange(len(self.budgets)))
        return permitted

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

    def admits(self, agent: Index, item: Index, owners: Owners) -> Bool[Array, ""]:
        """Whether the agent may also take the free object."""

        def check(entry: Index, fits: Array) -> Array:
            limit = at(self.object_limits, entry)
            room = at(self.budgets, self.row(limit, agent)) - self.spent(limit, agent, owners)
            return fits & (at(self.object_costs, entry) <= room)

        return over_span(self.object_starts, item, check, jnp.bool_(True))

    # Other matrices from this one.

    def only(self, limits: Indices) -> "ConstraintMatrix":
        """With just these limits, in this order."""
        rows = spans(np.append(self.first_rows, len(self.budgets)), limits)[1]
        kinds = [self.kinds[limit] for limit in limits.tolist()]
        costs, budgets = self.costs[limits], self.budgets[rows]
        return self.of(costs, self.scopes[limits], budgets, kinds, self.n_agents)

    def with_limit(self, costs: Indices, budget: int, scope: int, kind: str) -> "ConstraintMatrix":
        """With one more limit, which has a cost for each object."""
        return self.of(
            sparse.vstack([self.costs, sparse.csr_array(costs[None])], format="csr"),
            np.append(self.scopes, scope),
            np.append(self.budgets, np.full(self.n_agents if scope == EACH else 1, budget)),
            (*self.kinds, kind),
            self.n_agents,
        )

    def among(self, agents: list[int]) -> "ConstraintMatrix":
        """For these agents alone, given in rising order, and numbered afresh."""
        if not self:
            return self
        kept = self.only(np.flatnonzero(np.isin(self.scopes, [TOGETHER, EACH, *agents])))
        scopes = np.where(kept.scopes < 0, kept.scopes, np.searchsorted(agents, kept.scopes))
        budgets = kept.budgets[np.isin(kept.row_agents, [TOGETHER, *agents])]
        return self.of(kept.costs, scopes, budgets, kept.kinds, len(agents))

    @functools.cached_property
    def binding(self) -> "ConstraintMatrix | None":
        """The presolved matrix for a search that keeps to `permitted`, or None if it needs none.

        A row is dropped if all its objects fit at once, or if `permitted` says all that it does.
        Limits on single agents become limits on each, so that those with equal costs can merge.
        """
        totals = self.costs.sum(axis=1)
        most = totals[self.row_limits]
        binds = (self.budgets > 0) & (self.budgets < most)
        binds &= np.diff(self.limit_starts)[self.row_limits] > 1
        if not binds.any():
            return None
        budgets = np.where(binds, self.budgets, most)
        is_own = (self.scopes >= 0) | np.equal(self.kinds, "capacity")
        limits = np.unique(self.row_limits[binds])
        firsts: dict[bytes, int] = {}  # The first limit that has these costs.
        merged: dict[int, Indices] = {}  # Its budget for each agent.
        for limit in limits[is_own[limits]].tolist():
            span = slice(*self.limit_starts[limit : limit + 2])
            key = self.limit_objects[span].tobytes() + self.limit_costs[span].tobytes()
            first = firsts.setdefault(key, limit)
            each = merged.setdefault(first, np.full(self.n_agents, totals[limit]))
            rows = np.arange(*np.searchsorted(self.row_limits, [limit, limit + 1]))
            np.minimum.at(each, self.row_agents[rows], budgets[rows])
        others = limits[~is_own[limits]]
        kept = np.array([*merged, *others], int)
        return self.of(
            self.costs[kept],
            np.where(is_own[kept], EACH, self.scopes[kept]),
            np.concatenate([*merged.values(), budgets[np.isin(self.row_limits, others)]]),
            [self.kinds[limit] for limit in kept.tolist()],
            self.n_agents,
        )

    def for_kernels(self, narrow: bool = True) -> "ConstraintMatrix":
        """Padded, so that like problems share their code. If `narrow`, also in 32 bits.

        Costs too fine for that are rounded up, so that what fits there always fits. A proof
        needs the converse too, and so must not ask for `narrow`.
        """
        totals, dtype = self.costs.sum(axis=1), np.int32 if narrow else np.int64
        units = totals // _MOST_NARROW_TOTAL + 1 if narrow else np.ones_like(totals)

        def padded(array: Indices) -> np.ndarray:
            length = max(len(array), _PADDED_LENGTHS.start)
            length = power_of_two_above(length) if length in _PADDED_LENGTHS else length
            return np.pad(array.astype(dtype), (0, length - len(array)), "edge")

        return ConstraintMatrix(
            budgets=padded(self.budgets // units[self.row_limits]),
            first_rows=padded(self.first_rows),
            is_per_agent=padded(self.is_per_agent),
            n_limits=self.n_limits.astype(dtype),
            limit_starts=padded(self.limit_starts),
            limit_objects=padded(self.limit_objects),
            limit_costs=padded(-(-self.limit_costs // units.repeat(np.diff(self.limit_starts)))),
            object_starts=self.object_starts.astype(dtype),
            object_limits=padded(self.object_limits),
            object_costs=padded(-(-self.object_costs // units[self.object_limits])),
            n_agents=self.n_agents,
        )


# One object for all problems, since compiled code is keyed on it.
UNCONSTRAINED = ConstraintMatrix.of(
    sparse.csr_array((0, 1), dtype=np.int64), np.zeros(0, int), np.zeros(0, int), (), 0
)


def spans(starts: Indices, parts: Indices) -> tuple[Indices, Indices]:
    """Gathers some parts of a compressed array, in which part `p` begins at `starts[p]`.

    Returns, for each of their entries, the position of its part in `parts` and its own index.
    """
    firsts = starts[parts]
    sizes = starts[parts + 1] - firsts
    which = np.repeat(np.arange(len(parts)), sizes)
    return which, np.arange(len(which)) + (firsts - np.cumsum(sizes) + sizes)[which]
