"""The constraint rows that can bind, indexed both ways for a search.

A row has one account if it counts all agents together, and otherwise one for each agent.
What a single object would break is not here but in `ConstraintRows.permitted`.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxfair.arrays import Allocation, AnyArray, Index, Owners, power_of_two_above, pytree
from jaxfair.model.rows import TOGETHER, ConstraintRows
from jaxfair.runtime.native import at, over_span


@pytree
class ConstraintMatrix:
    budgets: Int[AnyArray, " accounts"]
    first_rows: Int[AnyArray, " rows"]  # Each row's first account.
    is_per_agent: Int[AnyArray, " rows"]  # 1 if each agent has its own, else 0.
    n_limits: Index
    limit_starts: Int[AnyArray, " rows+1"]  # The matrix by row.
    limit_objects: Int[AnyArray, " entries"]
    limit_costs: Int[AnyArray, " entries"]
    object_starts: Int[AnyArray, " l+2"]  # The same by object. Object `l` is in no row.
    object_limits: Int[AnyArray, " entries"]
    object_costs: Int[AnyArray, " entries"]

    @classmethod
    def of(cls, rows: ConstraintRows) -> "ConstraintMatrix | None":
        totals, n_agents = rows.costs.sum(axis=1), rows.n_agents
        binds = (totals > rows.budgets) & (rows.budgets > 0) & (np.diff(rows.costs.indptr) > 1)
        if not binds.any():
            return None
        # Rows for single agents that have the same costs, as capacities do, become one.
        own: dict[bytes, tuple[int, np.ndarray]] = {}
        for row in np.flatnonzero(binds & (rows.scopes >= 0)):
            span = slice(*rows.costs.indptr[row : row + 2])
            key = rows.costs.indices[span].tobytes() + rows.costs.data[span].tobytes()
            budgets = own.setdefault(key, (int(row), np.full(n_agents, totals[row])))[1]
            budgets[rows.scopes[row]] = min(budgets[rows.scopes[row]], rows.budgets[row])
        common = np.flatnonzero(binds & (rows.scopes < 0))
        kept = np.array([*(row for row, _ in own.values()), *common], int)
        strides = (rows.scopes[kept] != TOGETHER).astype(np.int64)
        sizes = np.where(strides, n_agents, 1)
        budgets = np.repeat(rows.budgets[kept], sizes)
        budgets[: len(own) * n_agents] = np.ravel([each for _, each in own.values()])
        by_row = rows.costs[kept]
        by_object = by_row.tocsc()
        return cls(
            *(budgets, np.cumsum(sizes) - sizes, strides, np.int64(len(kept))),
            *(by_row.indptr, by_row.indices, by_row.data),
            *(np.append(by_object.indptr, by_row.nnz), by_object.indices, by_object.data),
        )

    def for_kernels(self, narrow: bool = True) -> "ConstraintMatrix":
        """Padded, so that like problems share their code. If `narrow`, also in 32 bits.

        Costs too fine for that are rounded up, so that what fits here always fits.
        """
        totals = np.add.reduceat(self.limit_costs, self.limit_starts[:-1])
        units = totals // 2**29 + 1 if narrow else np.ones_like(totals)
        rules = dataclasses.replace(
            self,
            budgets=self.budgets
            // np.repeat(units, np.diff(self.first_rows, append=len(self.budgets))),
            limit_costs=-(-self.limit_costs // np.repeat(units, np.diff(self.limit_starts))),
            object_costs=-(-self.object_costs // units[self.object_limits]),
        )

        def padded(name: str, array: np.ndarray) -> np.ndarray:
            array = array.astype(np.int32 if narrow else np.int64)
            if name in ("n_limits", "object_starts"):
                return array
            room = max(64, power_of_two_above(len(array))) if len(array) < 2**20 else len(array)
            return np.pad(array, (0, room - len(array)), "edge")

        return ConstraintMatrix(
            **{name: padded(name, array) for name, array in vars(rules).items()}
        )

    def charges(self, agents: np.ndarray, items: np.ndarray) -> tuple[np.ndarray, ...]:
        """For pairs of agents and objects: each charge's pair, its row, account and cost."""
        pairs, entries = spans(self.object_starts, items)
        rows = self.object_limits[entries]
        accounts = self.first_rows[rows] + self.is_per_agent[rows] * agents[pairs]
        return pairs, rows, accounts, self.object_costs[entries]

    def room_after(self, allocation: Allocation) -> Int[np.ndarray, " accounts"]:
        items = np.flatnonzero(allocation >= 0)
        *_, accounts, costs = self.charges(allocation[items].astype(int), items)
        room = self.budgets.copy()
        np.subtract.at(room, accounts, costs)
        return room

    def row(self, row: Index, agent: Index) -> Index:
        return at(self.first_rows, row) + at(self.is_per_agent, row) * agent

    def spent(self, row: Index, agent: AnyArray, owners: Int[Array, "l *runs"]) -> Array:
        """In a kernel: what the objects held cost the agent's account."""
        is_shared = at(self.is_per_agent, row) == 0

        def add(entry: Index, spent: Array) -> Array:
            owner = at(owners, at(self.limit_objects, entry))
            counts = jnp.where(is_shared, owner >= 0, owner == agent)
            return spent + jnp.where(counts, at(self.limit_costs, entry), 0)

        return over_span(
            self.limit_starts, row, add, jnp.zeros(owners.shape[1:], self.budgets.dtype)
        )

    def admits(self, agent: Index, item: Index, owners: Owners) -> Bool[Array, ""]:
        """In a kernel: whether the agent may also take the free object."""

        def check(entry: Index, fits: Array) -> Array:
            row = at(self.object_limits, entry)
            room = at(self.budgets, self.row(row, agent)) - self.spent(row, agent, owners)
            return fits & (at(self.object_costs, entry) <= room)

        return over_span(self.object_starts, item, check, jnp.bool_(True))


def spans(starts: np.ndarray, parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every place from `starts[part]` to `starts[part + 1]`, and which of the parts it is in."""
    sizes = starts[parts + 1] - starts[parts]
    which = np.repeat(np.arange(len(parts)), sizes)
    return which, np.arange(len(which)) + (starts[parts] - np.cumsum(sizes) + sizes)[which]
