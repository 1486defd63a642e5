"""Minimums: limits that an allocation breaks by holding too little.

With them the empty allocation is infeasible, taking an object away can do harm, and an object that
nobody wants may be needed. An upper bound that ignores them still holds.
"""

import functools

import numpy as np
from jaxtyping import Bool

from jaxfair.arrays import pytree
from jaxfair.model.cost_rows import CostRows


@pytree
class Minimums(CostRows):
    """Rows whose costs must add up to their budgets at least. A row's room is its shortfall."""

    sense = -1

    @functools.cached_property
    def binding(self) -> "Minimums":
        """The rows that still ask for something, with no limit on a single agent."""
        if not (self.budgets > 0).any():
            return NO_MINIMUMS
        return self.merged(self.budgets > 0, np.zeros(len(self.scopes), np.int64))

    @property
    def ask_too_much(self) -> bool:
        """Whether the rows of some limit need more between them than all its objects cost."""
        needs = np.add.reduceat(self.budgets.clip(0), self.first_rows)
        return bool((needs > self.costs.sum(axis=1)).any())

    @functools.cached_property
    def helpful(self) -> Bool[np.ndarray, "agents objects"]:
        """Whether the object counts towards a minimum if the agent holds it."""
        return self.by_pair((self.budgets > 0).astype(float)) > 0


NO_MINIMUMS = Minimums.empty(0, 1)  # One object for all problems, as `UNCONSTRAINED` is.
