"""Builds allocations one object at a time within the constraints, in NumPy."""

import numpy as np

from jaxfair.arrays import Allocation
from jaxfair.eval.float64.bundles import totals
from jaxfair.model.constraint_matrix import spans
from jaxfair.model.problem import Problem


class Packer:
    """`appeal` holds each agent's expected weight for what it could still take, and otherwise 0."""

    def __init__(self, problem: Problem, allocation: Allocation) -> None:
        self.allocation, self._rules = np.array(allocation, int), problem.constraint_matrix
        self.appeal = problem.expected * (allocation < 0)
        if rules := self._rules:
            self._room = rules.room_after(self.allocation)
            self._dearest = np.maximum.reduceat(rules.limit_costs, rules.limit_starts[:-1])
            rows = np.repeat(
                np.arange(rules.n_limits), np.diff(rules.first_rows, append=len(self._room))
            )
            for part in np.array_split(np.arange(len(rows)), len(rows) // 2**14 + 1):
                self._close(rows[part], part)

    def take(self, agent: int, item: int) -> None:
        self.allocation[item], self.appeal[:, item] = agent, 0
        if self._rules:
            _, rows, accounts, costs = self._rules.charges(np.array([agent]), np.array([item]))
            self._room[accounts] -= costs
            self._close(rows, accounts)

    def _close(self, rows: np.ndarray, accounts: np.ndarray) -> None:
        """Withdraws the objects that no longer fit these accounts."""
        rules = self._rules
        assert rules
        is_tight = self._room[accounts] < self._dearest[rows]
        rows, accounts = rows[is_tight], accounts[is_tight]
        which, entries = spans(rules.limit_starts, rows)
        is_dear = rules.limit_costs[entries] > self._room[accounts[which]]
        which, items = which[is_dear], rules.limit_objects[entries[is_dear]]
        is_own = rules.is_per_agent[rows[which]] == 1
        self.appeal[(accounts - rules.first_rows[rows])[which[is_own]], items[is_own]] = 0
        self.appeal[:, np.unique(items[~is_own])] = 0


def keep_feasible(problem: Problem, wishes: Allocation) -> Allocation:
    """The wishes that the constraints allow, granted from the most valuable down."""
    if not problem.constraints:
        return wishes
    worth = problem.expected[wishes, np.arange(len(wishes))] * (wishes >= 0)
    wishes = np.where(worth > 0, wishes, -1)
    if problem.constraint_matrix is None or problem.constraint_matrix.room_after(wishes).min() >= 0:
        return wishes
    packer = Packer(problem, np.full(len(wishes), -1))
    for item in np.argsort(-worth, kind="stable")[: np.count_nonzero(worth)]:
        if packer.appeal[wishes[item], item]:
            packer.take(wishes[item], item)
    return packer.allocation


def complete(problem: Problem, allocation: Allocation) -> Allocation:
    """Lets the poorest agent take its favourite free object, until none can use another."""
    packer, wealth = Packer(problem, allocation), totals(problem.expected, allocation)
    while wealth[agent := int(wealth.argmin())] < np.inf:
        if gain := packer.appeal[agent, item := int(packer.appeal[agent].argmax())]:
            packer.take(agent, item)
        wealth[agent] += gain or np.inf
    return packer.allocation
