"""Members of `all_of` groups that a minimum may need on their own.

A part of a group is worth nothing, so a search gives out whole groups, by their leaders' columns.
But a part can meet a minimum that the whole cannot. So for a search, each member that counts
towards a minimum gets one more column: a worthless one, with the member's own costs.
"""

import dataclasses

import numpy as np
from scipy import sparse

from jaxfair.arrays import Allocation
from jaxfair.model.constraint_matrix import ConstraintMatrix
from jaxfair.model.cost_rows import TOGETHER, Indices
from jaxfair.model.lowering.columns import Lowering
from jaxfair.model.lowering.constraints import cost_moves
from jaxfair.model.minimums import Minimums
from jaxfair.model.problem import Problem


class LooseMembers:
    """Translates between places and the columns of a search. It is false if it adds no column.

    Args:
        lowering: the instance's.
        minimums: those on the places.
    """

    def __init__(self, lowering: Lowering, minimums: Minimums) -> None:
        self._lowering, self._minimums = lowering, minimums
        members = [item for group in lowering.all_of for item in group]
        counted = np.unique(minimums.limit_objects).astype(int)
        is_loose = np.isin(lowering.sources[counted], members) & (lowering.owners[counted] < 0)
        self._places = counted[is_loose]  # One for each further column.

    def __bool__(self) -> bool:
        return len(self._places) > 0

    def added_to(self, problem: Problem, matrix: ConstraintMatrix) -> Problem:
        """The problem with the further columns. `matrix` is the one on the places."""
        lowering, groups, count = self._lowering, self._lowering.all_of_groups, problem.n_objects
        identity = sparse.eye_array(count + len(self._places), dtype=np.int64, format="csr")
        moves = sparse.hstack([cost_moves(lowering), identity[:count, self._places]], format="csr")
        matrix = (matrix or matrix.empty(problem.n_agents, count)).after(lowering.owners, moves)
        followers = np.append(~groups.leads, np.zeros(len(self._places), bool))
        loose_or_whole = identity[count:] + identity[groups.leaders[self._places]]
        matrix = matrix.with_limits(loose_or_whole, 1, TOGETHER, "all_of")
        worthless = np.full(len(self._places), followers.argmax())
        return dataclasses.replace(
            problem.with_columns(np.append(np.arange(count), worthless)),
            constraints=matrix.with_limits(followers[None], 0, TOGETHER, "all_of"),
            minimums=self._minimums.after(lowering.owners, moves).binding,
        )

    def of_objects(self, allocation: Allocation) -> Indices:
        """Who holds each column, for a feasible allocation with its required copies first."""
        lowering = self._lowering
        owners = lowering.of_objects(allocation)
        if not self:
            return owners
        owners = np.where(lowering.all_of_groups.leads, owners, -1)
        in_wholes, loose = lowering.to_objects(owners), np.full(len(owners), -1)
        for item in np.unique(lowering.sources[self._places]):
            own = np.array(lowering.places[item])
            holders = np.setdiff1d(allocation[own], [-1, *in_wholes[own]])
            loose[own[in_wholes[own] < 0][: len(holders)]] = holders
        return np.append(owners, loose[self._places])

    def to_objects(self, owners: Indices) -> Allocation:
        """Who holds each place, with the required pairs among them."""
        count = len(self._lowering.sources)
        allocation = np.array(self._lowering.to_objects(owners[:count]))
        allocation[self._places] = np.maximum(allocation[self._places], owners[count:])
        return allocation
