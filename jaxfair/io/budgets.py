"""Limits in a table: a cost column with a row of budgets, and a category column with caps."""

import re
from typing import Any

import numpy as np

from jaxfair.errors import InputError
from jaxfair.io.table import Table, as_name
from jaxfair.io.vocabulary import Settled, plain
from jaxfair.model.limits import Limit
from jaxfair.text import quoted

_EACH = r"( each| per agent| par agent)?"
_BUDGET = re.compile(f"budget{_EACH}")
_CAP = re.compile(f"(?:cap|plafond){_EACH}")
_COST = re.compile(r"\b(costs?|couts?)\b")


class Budgets:
    """A header alone makes no limit, since an agent may be named Cost: its budget must be there."""

    def __init__(self, table: Table, labels: int, chance: int | None) -> None:
        self.table, self.labels = table, labels
        words = {
            c: plain(str(cell))
            for c, cell in enumerate(table.header)
            if c != labels and not isinstance(cell, Settled)
        }
        self.costs = [column for column, word in words.items() if _COST.search(word)]
        self.rows = {
            row: bool(found[1])
            for row, cell in enumerate(table.columns[labels] if self.costs else ())
            if (found := _BUDGET.fullmatch(plain(str(cell))))
            and (chance is None or table.columns[chance][row] == "")
        }
        if not self.rows:
            for column in self.costs:
                table.options.note(
                    f"{quoted(table.header[column])} was read as an agent. For a cost, add a row "
                    "named 'budget'."
                )
            self.costs = []
        self.category = next((c for c, w in words.items() if w in ("category", "categorie")), None)
        self.caps = {c: bool(found[1]) for c, w in words.items() if (found := _CAP.fullmatch(w))}
        if self.category is None:
            for column in self.caps:
                table.options.note(
                    f"{quoted(table.header[column])} was read as an agent. For a cap, add a "
                    "column 'category'."
                )
            self.caps = {}

    @property
    def columns(self) -> list[int]:
        return [*self.costs, *self.caps, *([self.category] if self.caps else [])]  # type: ignore[list-item]

    def take_rows(self, agents: dict[int, str]) -> list[tuple[int, float, dict[str, Any]]]:
        """Reads and removes the rows of budgets: a cost column, a budget and whom it binds."""
        table, found = self.table, []
        for row, each in self.rows.items():
            for column in (c for c in (*self.costs, *agents) if table.columns[c][row] != ""):
                if column in agents and len(self.costs) > 1:
                    raise InputError(
                        f"{table.place(row, column)}: this budget may be of any of the costs. "
                        "Keep one cost column, or give the limits in JSON."
                    )
                budget = table.number(row, column, "the budget", None)
                whom = {"agent": agents[column]} if column in agents else {"each": each}
                found.append((self.costs[0] if column in agents else column, budget, whom))
        for column in set(self.costs) - {column for column, _, _ in found}:
            raise InputError(f"{quoted(table.header[column])} has no budget. Give it one.")
        table.drop_rows(self.rows)
        return found

    def limits(
        self, budgets: list[tuple[int, float, dict[str, Any]]], objects: list[str]
    ) -> list[Limit]:
        table, limits = self.table, []
        for column, budget, whom in budgets:
            costs = table.numbers(column, lambda row: f"the cost of {quoted(objects[row])}", 0.0)
            priced = {
                name: cost for name, cost in zip(objects, costs.tolist(), strict=True) if cost
            }
            limits.append(Limit(priced, budget, name=as_name(table.header[column]), **whom))
        for column, each in self.caps.items():
            caps = table.numbers(column, lambda row: f"the cap of {quoted(objects[row])}", np.nan)
            for kind, rows in self._categories().items():
                given = sorted(set(caps[rows][~np.isnan(caps[rows])].tolist()))
                if len(given) > 1 or (given and not kind):
                    problem = f"{quoted(kind)} has two caps" if kind else "a cap has no category"
                    raise InputError(
                        f"{table.place(rows[-1], column)}: {problem}. Give each category one cap."
                    )
                limits += [
                    Limit([objects[r] for r in rows], n, each=each, name=kind) for n in given
                ]
        return limits

    def _categories(self) -> dict[str, list[int]]:
        assert self.category is not None
        rows: dict[str, list[int]] = {}
        for row, cell in enumerate(self.table.columns[self.category]):
            rows.setdefault(as_name(cell), []).append(row)
        return rows
