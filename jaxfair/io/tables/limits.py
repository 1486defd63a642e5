"""Limits in an instance's table: budgets and minimums, and categories with caps.

A header alone makes no limit, since an agent may be named Cost or Cap. A cost needs its budget or
its minimum, and a cap its category.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxfair.checks import Names
from jaxfair.errors import InputError
from jaxfair.io.messages import log
from jaxfair.io.sources.cells import as_name
from jaxfair.io.tables.bounds import COST, Bound, bound_of, is_quantity
from jaxfair.io.tables.doubts import choice, pasteable
from jaxfair.io.tables.fields import NameColumn
from jaxfair.io.tables.table import Table
from jaxfair.io.tables.vocabulary import Settled, plain, role_of, words_of
from jaxfair.model.limits import Limit
from jaxfair.text import number, quoted

_CAP = re.compile(r"(?:cap|plafond)( each| per agent| par agent)?")


class _Subject(NamedTuple):
    """What a limit is on."""

    costs: int | None  # The column of the costs. Without one it counts objects.
    agent: str | None
    each: bool


class Limits:
    """Gathers the amounts that a table states, in rows or in columns, and makes limits of them.

    `labels` are the columns that hold names.
    """

    def __init__(self, table: Table, labels: Sequence[int]) -> None:
        self.table = table
        heads = {c: head for c, head in enumerate(table.header) if c not in labels}
        heads = {c: head for c, head in heads.items() if not bound_of(head)}
        self._named_costs = [c for c, head in heads.items() if _says_cost(head)]
        self._quantities = [c for c, head in heads.items() if is_quantity(head)]
        words = {c: "" if isinstance(h, Settled) else plain(str(h)) for c, h in heads.items()}
        self._caps = {c: bool(found[1]) for c, w in words.items() if (found := _CAP.fullmatch(w))}
        self._categories = [c for c, word in words.items() if word in ("category", "categorie")][:1]
        self._amounts: dict[_Subject, dict[str, float]] = {}  # "budget" and "least".

    def costs_of(self, bound: Bound) -> list[int]:
        """The columns of the costs that a bound may be on."""
        if bound.unit in ("objects", "seats"):
            return []
        if bound.unit in ("", "cost"):
            return self._named_costs or self._quantities
        columns = dict.fromkeys(self._named_costs + self._quantities)
        words = {c: plain(str(self.table.header[c])) for c in columns}
        return [c for c in columns if re.search(rf"\b{bound.unit.removesuffix('s')}s?\b", words[c])]

    def takes(self, bound: Bound) -> bool:
        """Whether the table has what the bound is on."""
        return bound.unit in ("", "objects") or bool(self.costs_of(bound))

    def rows(self, labels: int, *blanks: int | None) -> dict[int, Bound]:
        """The rows that state amounts. They have nothing in `blanks`, such as the probabilities."""
        cells = self.table.columns[labels]
        empties = [self.table.columns[column] for column in blanks if column is not None]
        bounds = {cell: bound for cell in set(cells) if (bound := bound_of(cell))}
        rows = {
            row: bounds[cell]
            for row, cell in enumerate(cells if bounds else ())
            if cell in bounds and all(column[row] == "" for column in empties)
        }
        for label, bound in {cells[r]: b for r, b in rows.items() if not self.takes(b)}.items():
            if "budget" not in words_of(label) and bound.unit != "seats":
                raise InputError(
                    f"{quoted(label)} limits a cost that the table does not give. Add each "
                    f"object's {bound.unit}, or give --ignore {pasteable(label)}."
                )
            log.warning(
                f"{quoted(label)} was read as a name. For a limit, add a column 'cost', or name "
                "one with --column cost=HEADER."
            )
        return {row: bound for row, bound in rows.items() if self.takes(bound)}

    def columns(self, bounds: Sequence[Bound]) -> list[int]:
        """The columns that belong to limits, if the table states these bounds."""
        costs = [c for bound in bounds for c in self.costs_of(bound)]
        caps = [*self._caps, *self._categories] if self._caps and self._categories else []
        return [*dict.fromkeys(costs), *caps]

    def remedy(self, column: int) -> str:
        """What would make a column a limit, as a sentence after another. Most have none."""
        bound = bound_of(self.table.header[column])
        if column in self._caps:
            return " For a cap, add a column 'category'."
        if column in self._named_costs:
            return " For a cost, add a row named 'budget'."
        return " For a limit, add a column 'cost'." if bound and not self.takes(bound) else ""

    def take_row(
        self, row: int, label: Any, bound: Bound, owners: Mapping[int, str | None]
    ) -> None:
        """`owners` has the agent whom an amount binds, by its column. Under a cost it binds all."""
        table, costs = self.table, self.costs_of(bound)
        table.note_use("minimum" if bound.is_least else "budget", rows=[row])
        if bound.unit != "cost" or bound.is_least:
            noun = quoted(table.header[costs[0]]) if costs else "the number of objects"
            log.warning(f"{quoted(label)} was read as a limit on {noun}.")
        for column in (c for c in dict.fromkeys([*costs, *owners]) if table.columns[c][row] != ""):
            agent = owners.get(column)
            counted = column if column in costs else self._sole_costs(label, bound)
            amount = table.number(row, column, f"the {as_name(label)}")
            self._state(_Subject(counted, agent, bound.each and agent is None), bound, amount)

    def take_column(self, column: int, bound: Bound, agents: NameColumn) -> None:
        """Among requests, a column gives each agent's amount, unless it says that it is in all."""
        table, head = self.table, self.table.header[column]
        table.note_use("minimum" if bound.is_least else "budget", [column])
        if not bound.in_all:
            log.warning(f"{quoted(head)} was read as a limit on each agent.")
        costs = self._sole_costs(head, bound)
        if bound.in_all or (bound.each and len(set(table.columns[column]) - {""}) == 1):
            agents = NameColumn.of(["all"] * len(table.row_numbers))
            subjects = [_Subject(costs, None, bound.each)]
        else:
            subjects = [_Subject(costs, agent, False) for agent in agents.distinct]
        amounts = agents.numbers(table, column, as_name(head), np.nan)
        for subject, amount in zip(subjects, amounts.tolist(), strict=True):
            if not np.isnan(amount):
                self._state(subject, bound, amount)

    def _sole_costs(self, label: Any, bound: Bound) -> int | None:
        """What an agent's amount is of: a column of costs, or `None` for its number of objects."""
        costs = self.costs_of(bound)
        if costs and not bound.unit:
            roles = ("min_objects", "min_cost") if bound.is_least else ("capacity", "budget")
            raise InputError(
                f"{quoted(label)} may count objects, or {quoted(self.table.header[costs[0]])}. "
                f"Give {choice(roles[0], label)} or {choice(roles[1], label)}."
            )
        if len(costs) > 1:
            raise InputError(
                f"{quoted(label)} may be of any of the costs. Keep one cost column, or name the "
                f"cost, as in {pasteable(f'max {self.table.header[costs[0]]}')}."
            )
        return costs[0] if costs else None

    def _state(self, subject: _Subject, bound: Bound, amount: float) -> None:
        """Of two amounts for one thing, the stricter holds."""
        key, stricter = ("least", max) if bound.is_least else ("budget", min)
        amounts = self._amounts.setdefault(subject, {})
        amounts[key] = stricter(amount, amounts.get(key, amount))
        if amounts.get("least", 0) > amounts.get("budget", np.inf):
            whose = "" if subject.agent is None else f" of {quoted(subject.agent)}"
            raise InputError(
                f"The minimum{whose}, {number(amounts['least'])}, is above the budget, "
                f"{number(amounts['budget'])}. Lower it, or raise the budget."
            )

    def read(self, objects: NameColumn, agents: NameColumn | None = None) -> list[Limit]:
        """The limits, once only the rows of objects, or of requests with `agents`, are left."""
        table = self.table
        used = {subject.costs for subject in self._amounts} - {None}
        idle = [column for column in self._named_costs if column not in used]
        if used and idle and agents is None:
            raise InputError(f"{quoted(table.header[idle[0]])} has no budget. Give it one.")
        describe = objects.describer("cost")
        given = {c: table.numbers(c, describe, np.nan) for c in used if c is not None}
        table.note_use("cost", given)
        known = Names("agent", agents.distinct if agents else ())
        limits = []
        for (column, agent, each), amounts in self._amounts.items():
            if column is None:
                costs = np.ones(len(objects.distinct))
            elif agent is None or agents is None:
                costs = objects.agreed(table, column, given[column], "cost", 0.0)
            else:  # Each agent may have its own cost for an object.
                is_own = agents.indices == known.index(agent, "A limit")
                own = objects.first(np.where(is_own, given[column], np.nan), np.nan)
                costs = np.where(np.isnan(own), objects.first(given[column], 0.0), own)
            name = "objects" if column is None else as_name(table.header[column])
            by_name = {o: c for o, c in zip(objects.distinct, costs.tolist(), strict=True) if c}
            limits.append(Limit(by_name, **amounts, agent=agent, each=each, name=name))
        caps = self._caps if self._categories else ()
        return limits + [limit for column in caps for limit in self._cap_limits(column, objects)]

    def _cap_limits(self, column: int, objects: NameColumn) -> Iterator[Limit]:
        table = self.table
        table.note_use("cap", [column])
        table.note_use("category", self._categories)
        numbers = objects.numbers(table, column, "cap", np.nan).tolist()
        caps = dict(zip(objects.distinct, numbers, strict=True))
        for name, members in objects.groups(table, self._categories[0], "category").items():
            given = {caps[member] for member in members if not np.isnan(caps[member])}
            if len(given) > 1 or (given and not name):
                fault = f"{quoted(name)} has two caps" if name else "a cap has no category"
                where = table.where(objects.by_row.index(members[-1]), column)
                raise InputError(f"{where}: {fault}. Give each category one cap.")
            for cap in given:
                yield Limit(members, cap, each=self._caps[column], name=name)


def _says_cost(head: Any) -> bool:
    return role_of(head) == "cost" or bool(words_of(head) and COST.search(plain(head)))
