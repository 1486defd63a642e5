"""Limits in a table of objects: costs with a row of budgets, and categories with caps.

A header alone makes no limit, since an agent may be named Cost or Cap. A cost needs its budget,
and a cap its category.
"""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxfair.errors import InputError
from jaxfair.io.messages import log
from jaxfair.io.sources.cells import as_name
from jaxfair.io.tables.table import Table, describer
from jaxfair.io.tables.vocabulary import Settled, plain
from jaxfair.model.limits import Limit
from jaxfair.text import quoted

_EACH = r"( each| per agent| par agent)?"
_BUDGET = re.compile(f"budget{_EACH}")
_CAP = re.compile(f"(?:cap|plafond){_EACH}")
_COST = re.compile(r"\b(costs?|couts?)\b")


class _BudgetCell(NamedTuple):
    amount: float
    costs: int  # The column of the costs that it limits.
    agent: str | None
    each: bool


class LimitColumns:
    """Finds the columns and rows that state limits, and then reads them.

    Attributes:
        costs: the columns of costs.
        budget_rows, caps: for each row of budgets and column of caps, whether it is per agent.
        categories: the column that says which objects share a cap, in a list that may be empty.
    """

    def __init__(self, table: Table, labels: int, chance: int | None) -> None:
        self.table = table
        words = {
            column: plain(str(cell))
            for column, cell in enumerate(table.header)
            if column != labels and not isinstance(cell, Settled)
        }
        self.costs = [column for column, word in words.items() if _COST.search(word)]
        self.budget_rows = {
            row: bool(found[1])
            for row, cell in enumerate(table.columns[labels] if self.costs else ())
            if (found := _BUDGET.fullmatch(plain(str(cell))))
            and (chance is None or table.columns[chance][row] == "")
        }
        self.caps = {c: bool(found[1]) for c, w in words.items() if (found := _CAP.fullmatch(w))}
        self.categories = [c for c, word in words.items() if word in ("category", "categorie")][:1]
        if not self.budget_rows:
            self._note_agents(self.costs, "For a cost, add a row named 'budget'.")
            self.costs = []
        if not self.categories:
            self._note_agents(self.caps, "For a cap, add a column 'category'.")
            self.caps = {}

    def _note_agents(self, columns: Iterable[int], remedy: str) -> None:
        for head in (self.table.header[column] for column in columns):
            log.warning(f"{quoted(head)} was read as an agent. {remedy}")

    @property
    def columns(self) -> list[int]:
        return [*self.costs, *self.caps, *(self.categories if self.caps else ())]

    def take_budgets(self, agents: dict[int, str]) -> list[_BudgetCell]:
        """Reads and removes the rows of budgets. One in an agent's column binds that agent."""
        table = self.table
        budgets = []
        for row, each in self.budget_rows.items():
            for column in (c for c in (*self.costs, *agents) if table.columns[c][row] != ""):
                if column in agents and len(self.costs) > 1:
                    raise InputError(
                        f"{table.where(row, column)}: this budget may be of any of the costs. "
                        "Keep one cost column, or give the limits in JSON."
                    )
                amount = table.number(row, column, "the budget")
                if column in agents:
                    budgets.append(_BudgetCell(amount, self.costs[0], agents[column], False))
                else:
                    budgets.append(_BudgetCell(amount, column, None, each))
        for column in set(self.costs) - {budget.costs for budget in budgets}:
            raise InputError(f"{quoted(table.header[column])} has no budget. Give it one.")
        table.drop_rows(self.budget_rows)
        return budgets

    def read(self, budgets: list[_BudgetCell], objects: list[str]) -> list[Limit]:
        """The limits, once the table has only the objects' rows left."""
        limits = [self._budget_limit(budget, objects) for budget in budgets]
        return limits + [limit for cap in self.caps for limit in self._cap_limits(cap, objects)]

    def _budget_limit(self, budget: _BudgetCell, objects: list[str]) -> Limit:
        numbers = self.table.numbers(budget.costs, describer("cost", objects), blank=0.0)
        costs = {name: cost for name, cost in zip(objects, numbers.tolist(), strict=True) if cost}
        name = as_name(self.table.header[budget.costs])
        return Limit(costs, budget.amount, agent=budget.agent, each=budget.each, name=name)

    def _cap_limits(self, column: int, objects: list[str]) -> Iterator[Limit]:
        caps = self.table.numbers(column, describer("cap", objects), blank=np.nan)
        members: dict[str, list[int]] = {}
        for row, cell in enumerate(self.table.columns[self.categories[0]]):
            members.setdefault(as_name(cell), []).append(row)
        for name, rows in members.items():
            given = set(caps[rows][~np.isnan(caps[rows])].tolist())
            if len(given) > 1 or (given and not name):
                fault = f"{quoted(name)} has two caps" if name else "a cap has no category"
                raise InputError(
                    f"{self.table.where(rows[-1], column)}: {fault}. Give each category one cap."
                )
            for cap in given:
                yield Limit([objects[row] for row in rows], cap, each=self.caps[column], name=name)
