"""Checks the constraints for many sets of objects at once, each given as a bitmask."""

import collections

import numpy as np
from jaxtyping import Bool, Int

from jaxfair.model.problem import Problem

Masks = Int[np.ndarray, " masks"]
Flags = Bool[np.ndarray, " masks"]


class MaskConstraints:
    """The problem's limits, for masks whose bit `i` is the object `objects[i]`."""

    def __init__(self, problem: Problem, objects: Int[np.ndarray, " bits"]) -> None:
        self._matrix = matrix = problem.constraint_matrix
        self._objects = objects
        # For each limit and cost, the mask of the objects with that cost.
        self._by_cost: dict[int, dict[int, int]] = collections.defaultdict(collections.Counter)
        if matrix:
            charges = matrix.charges(np.zeros_like(objects), objects)
            for bit, limit, cost in np.c_[charges.pairs, charges.limits, charges.costs].tolist():
                self._by_cost[limit][cost] |= 1 << bit

    def admits(self, bit: int, held: Masks, agent: int | None) -> Flags:
        """Whether the object fits beside what the agent holds.

        With no agent, `held` is what all agents hold together, and only shared limits count.
        """
        fits, matrix = np.ones(len(held), bool), self._matrix
        assert matrix
        charges = matrix.charges(np.array([agent or 0]), self._objects[bit : bit + 1])
        for limit, row, cost in np.c_[charges.limits, charges.rows, charges.costs].tolist():
            if agent is not None or not matrix.is_per_agent[limit]:
                fits &= self._spent(limit, held) + cost <= matrix.budgets[row]
        return fits

    def left_open(self, held: Masks, remaining: Masks) -> tuple[Flags, Masks]:
        """Whether all that is held meets the shared limits, and what remains that would too."""
        fits = np.ones(len(held), bool)
        for bit in range(len(self._objects) if self._matrix else 0):
            is_open = self.admits(bit, held & ~(1 << bit), None)
            fits &= is_open | (held >> bit & 1 == 0)
            remaining = np.where(is_open, remaining, remaining & ~(1 << bit))
        return fits, remaining

    def _spent(self, limit: int, held: Masks) -> Int[np.ndarray, " masks"]:
        by_cost = self._by_cost[limit].items()
        terms = (cost * np.bitwise_count(held & mask).astype(np.int64) for cost, mask in by_cost)
        return sum(terms, np.zeros(len(held), np.int64))
