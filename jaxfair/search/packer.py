"""A greedy construction in NumPy: the poorest agent takes its best object that still fits.

`search/greedy` runs a randomised form of this rule as a kernel, many runs at a time. This one needs
no compiling, so `solve` has a first plan however short its time is. It also repairs and completes
what a solver or a relaxation proposes, with the exact costs of the constraint matrix.
"""

import heapq

import numpy as np

from jaxfair.arrays import Allocation, Matrix
from jaxfair.eval.float64.bundles import totals
from jaxfair.model.problem import Problem


class PartialAllocation:
    """An allocation that grows within the budgets, for a problem `within_reach`.

    Attributes:
        allocation: who holds each object so far.
        gains: each agent's gain from each object that it could still take, else 0. Unless they are
            given, they are the expected weights.
    """

    def __init__(
        self, problem: Problem, allocation: Allocation, gains: Matrix | None = None
    ) -> None:
        self.allocation = np.array(allocation, int)
        self.gains = (problem.expected if gains is None else gains) * (allocation < 0)
        self._matrix = matrix = problem.constraint_matrix
        if matrix:
            self._room = matrix.room_after(self.allocation)
            matrix.withdraw(self.gains, self._room, np.arange(len(self._room)))

    def take(self, agent: int, item: int) -> None:
        """Gives the object to the agent, whose gain from it must not be 0."""
        self.allocation[item] = agent
        self.gains[:, item] = 0
        if self._matrix:
            rows = self._matrix.charge(self._room, agent, item)
            self._matrix.withdraw(self.gains, self._room, rows)

    def grant(self, wishes: Allocation, order: np.ndarray) -> None:
        """Gives each object in turn to the agent who wishes it, if that still fits."""
        for agent, item in zip(wishes[order].tolist(), order.tolist(), strict=True):
            if agent >= 0 and self.gains[agent, item]:
                self.take(agent, item)


def keep_feasible(problem: Problem, wishes: Allocation) -> Allocation:
    """The part of an allocation that the budgets allow, best first. It may miss a minimum."""
    if not problem.constraints:
        return wishes
    worth = np.where(wishes >= 0, problem.expected[wishes, np.arange(len(wishes))], 0)
    wishes, matrix = np.where(worth > 0, wishes, -1), problem.constraint_matrix
    if matrix is None or matrix.room_after(wishes).min() >= 0:
        return wishes
    partial = PartialAllocation(problem, np.full(len(wishes), -1))
    partial.grant(wishes, np.argsort(-worth, kind="stable"))
    return partial.allocation


def complete(problem: Problem, allocation: Allocation) -> Allocation:
    """Improves a feasible allocation until no one can use a free object, or holds a useless one."""
    allocation = _filled(problem, _without_useless(problem, allocation))
    # What was taken may meet a minimum, and so free an object that was held only for that.
    while (
        problem.minimums and ((leaner := _without_useless(problem, allocation)) != allocation).any()
    ):
        allocation = _filled(problem, leaner)
    return allocation


def _without_useless(problem: Problem, allocation: Allocation) -> Allocation:
    """Frees what is worthless to its holder and not needed for a minimum, the most wanted first."""
    expected, minimums = problem.expected, problem.minimums
    is_worthless = (allocation >= 0) & (expected[allocation, np.arange(len(allocation))] == 0)
    if not minimums:
        return np.where(is_worthless, -1, allocation)
    allocation, shortfalls = allocation.copy(), minimums.room_after(allocation)
    items = np.flatnonzero(is_worthless)
    for item in items[np.argsort(-expected[:, items].max(axis=0), kind="stable"), None]:
        charges = minimums.charges(allocation[item], item)
        if (shortfalls[charges.rows] + charges.costs <= 0).all():
            shortfalls[charges.rows] += charges.costs
            allocation[item] = -1
    return allocation


def _filled(problem: Problem, allocation: Allocation) -> Allocation:
    """Lets the poorest agent take its favourite free object, until none can use another."""
    partial = PartialAllocation(problem, allocation)
    wealths = problem.endowments + totals(problem.expected, partial.allocation)
    waiting = sorted((wealth, agent) for agent, wealth in enumerate(wealths.tolist()))
    while waiting:
        wealth, agent = heapq.heappop(waiting)
        item = int(partial.gains[agent].argmax())
        if gain := float(partial.gains[agent, item]):
            partial.take(agent, item)
            heapq.heappush(waiting, (wealth + gain, agent))
    return partial.allocation
