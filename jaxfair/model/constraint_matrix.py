"""Packing limits, and the checks of what fits them: one in NumPy, and one traced.

The costs of the objects held must stay within a budget. No cost is negative, so taking an object
away never breaks such a limit. Those that it can break are in `model.minimums`.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Shaped

from jaxfair.arrays import Index, Owners, pytree
from jaxfair.model.cost_rows import EACH as EACH
from jaxfair.model.cost_rows import TOGETHER as TOGETHER
from jaxfair.model.cost_rows import CostRows
from jaxfair.model.cost_rows import Indices as Indices
from jaxfair.model.cost_rows import spans as spans
from jaxfair.runtime.native import at, over_span

_ENTRIES_AT_ONCE = 2**20  # Bounds the memory that `withdraw` takes.


@pytree
class ConstraintMatrix(CostRows):
    """Rows whose costs may add up to their budgets at most.

    The methods that take traced arguments are for the result of `binding.for_kernels()`.
    """

    sense = 1

    @functools.cached_property
    def _dearest(self) -> Indices:
        """The largest cost in each row."""
        return self.costs.max(axis=1).toarray().ravel()[self.row_limits]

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

    def admits(self, agent: Index, item: Index, owners: Owners) -> Bool[Array, ""]:
        """Whether the agent may also take the free object."""

        def check(entry: Index, fits: Array) -> Array:
            limit = at(self.object_limits, entry)
            room = at(self.budgets, self.row(limit, agent)) - self.spent(limit, agent, owners)
            return fits & (at(self.object_costs, entry) <= room)

        return over_span(self.object_starts, item, check, jnp.bool_(True))

    @functools.cached_property
    def binding(self) -> "ConstraintMatrix | None":
        """The presolved matrix for a search that keeps to `permitted`, or None if it needs none.

        A row is dropped if all its objects fit at once, or if `permitted` says all that it does.
        """
        most = self.costs.sum(axis=1)[self.row_limits]
        binds = (self.budgets > 0) & (self.budgets < most)
        binds &= np.diff(self.limit_starts)[self.row_limits] > 1
        return self.merged(binds, self.costs.sum(axis=1)) if binds.any() else None


# One object for all problems, since compiled code is keyed on it.
UNCONSTRAINED = ConstraintMatrix.empty(0, 1)
