"""The constraints, for sets of objects that are given as bitmasks."""

import collections

import numpy as np
from jaxtyping import Bool, Int

from jaxfair.model.problem import Problem

Masks = Int[np.ndarray, " b"]


class MaskAccounts:
    """Bit `i` of a mask is object `items[i]`."""

    def __init__(self, problem: Problem, items: np.ndarray) -> None:
        self._rules = rules = problem.constraint_matrix
        self._charges: list[list[tuple[int, int]]] = [[] for _ in items]  # Rows and costs.
        self._by_cost: dict[int, dict[int, int]] = collections.defaultdict(collections.Counter)
        if rules:
            bits, rows, _, costs = rules.charges(np.zeros_like(items), items)
            for bit, row, cost in zip(bits.tolist(), rows.tolist(), costs.tolist(), strict=True):
                self._charges[bit].append((row, cost))
                self._by_cost[row][cost] |= 1 << bit

    def admits(self, bit: int, held: Masks, agent: int | None) -> Bool[np.ndarray, " b"]:
        """Whether the object fits beside what one agent holds, or with `None` all of them."""
        fits, rules = np.ones(len(held), bool), self._rules
        for row, cost in self._charges[bit]:
            if rules and (agent is not None or not rules.is_per_agent[row]):
                budget = rules.budgets[
                    rules.first_rows[row] + rules.is_per_agent[row] * (agent or 0)
                ]
                fits &= self._spent(row, held) + cost <= budget
        return fits

    def left_open(self, held: Masks, remaining: Masks) -> tuple[Bool[np.ndarray, " b"], Masks]:
        """Whether all that is held fits the shared budgets, and which other objects still do."""
        fits = np.ones(len(held), bool)
        for bit in range(len(self._charges) if self._rules else 0):
            is_open = self.admits(bit, held & ~(1 << bit), None)
            fits &= is_open | (held >> bit & 1 == 0)
            remaining = np.where(is_open, remaining, remaining & ~(1 << bit))
        return fits, remaining

    def _spent(self, row: int, held: Masks) -> Int[np.ndarray, " b"]:
        terms = self._by_cost[row].items()
        counts = (cost * np.bitwise_count(held & mask).astype(np.int64) for cost, mask in terms)
        return sum(counts, np.zeros(len(held), np.int64))
