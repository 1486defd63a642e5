"""Constraints as the rows of one sparse matrix: the costs of what is held stay within a budget.

Costs are never negative, so taking an object away never breaks a row.
"""

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int
from scipy import sparse

from jaxfair.arrays import Allocation
from jaxfair.model.grid import find_grid

TOGETHER, EACH = -2, -1  # Scopes. Any other is the one agent whose objects count.
_FINEST = 2**44  # Units in a budget. Rounding costs down to them forgives float64's rounding.


class ConstraintRow(NamedTuple):
    kind: str  # "capacity", "forbidden", "conflict" or "limit".
    items: Any
    costs: Sequence[float] | None  # By default 1 each.
    budget: float
    scope: int


class Breach(NamedTuple):
    row: int
    agent: int | None  # None if the row counts all agents together.
    items: list[int]  # The objects held that count.


@dataclasses.dataclass(frozen=True, eq=False)
class ConstraintRows:
    """Costs and budgets are whole numbers, so that every reader agrees on what fits."""

    costs: sparse.csr_array  # [rows, l]
    budgets: Int[np.ndarray, " rows"]
    scopes: Int[np.ndarray, " rows"]
    kinds: tuple[str, ...]
    n_agents: int

    @classmethod
    def of(cls, given: Iterable[ConstraintRow], n_agents: int, n_objects: int) -> "ConstraintRows":
        rows = list(given)
        whole = [_in_whole_units(row) for row in rows]
        nothing = np.zeros(0, np.int64)
        entries = (
            np.concatenate([nothing, *(costs for costs, _ in whole)]),
            np.concatenate([nothing, *(np.asarray(row.items, np.int64) for row in rows)]),
            np.cumsum([0, *(len(row.items) for row in rows)]),
        )
        costs = sparse.csr_array(entries, (len(rows), n_objects))
        costs.eliminate_zeros()
        costs.sort_indices()
        budgets = np.array([budget for _, budget in whole], np.int64)
        scopes = np.array([row.scope for row in rows], np.int64)
        return cls(costs, budgets, scopes, tuple(row.kind for row in rows), n_agents)

    @functools.cached_property
    def entry_rows(self) -> Int[np.ndarray, " entries"]:
        return np.repeat(np.arange(len(self.budgets)), np.diff(self.costs.indptr))

    @functools.cached_property
    def permitted(self) -> Bool[np.ndarray, "n l"]:
        """Whether the agent may hold the object, if nothing else is allocated."""
        dear = self.costs.data > self.budgets[self.entry_rows]
        scopes, items = self.scopes[self.entry_rows[dear]], self.costs.indices[dear]
        permitted = np.ones((self.n_agents, self.costs.shape[1]), bool)
        permitted[:, items[scopes < 0]] = False
        permitted[scopes[scopes >= 0], items[scopes >= 0]] = False
        return permitted

    def breaches(self, allocation: Allocation) -> Iterator[Breach]:
        owners, scopes = allocation[self.costs.indices], self.scopes[self.entry_rows]
        counted = np.flatnonzero((owners >= 0) & ((scopes < 0) | (scopes == owners)))
        payers = np.where(scopes == TOGETHER, self.n_agents, owners.astype(np.int64))[counted]
        accounts, places = np.unique(
            self.entry_rows[counted] * (self.n_agents + 1) + payers, return_inverse=True
        )
        rows, agents = np.divmod(accounts, self.n_agents + 1)
        spent = np.bincount(places, self.costs.data[counted], len(rows))
        for place in np.flatnonzero(spent > self.budgets[rows]):
            agent = None if agents[place] == self.n_agents else int(agents[place])
            items = self.costs.indices[counted[places == place]]
            yield Breach(int(rows[place]), agent, items.tolist())


def _in_whole_units(row: ConstraintRow) -> tuple[np.ndarray, int]:
    if row.costs is None:
        return np.ones(len(row.items), np.int64), int(row.budget)
    costs = np.array(row.costs, float)
    fitting = np.where(costs <= row.budget * (1 + 1e-14), costs, 0)
    grid = find_grid(fitting)
    if grid and grid.steps.sum() < _FINEST:
        steps, budget = grid.steps, min(row.budget / grid.unit * (1 + 1e-14), grid.steps.sum())
    else:
        steps, budget = np.minimum(fitting / row.budget, 1) * _FINEST, _FINEST
    return np.where(fitting < costs, int(budget) + 1, steps).astype(np.int64), int(budget)
