"""A table with one row per object, and what the requests' layout shares with it."""

import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from jaxfair.arrays import Vector
from jaxfair.errors import InputError
from jaxfair.io.budgets import Budgets
from jaxfair.io.table import Table, as_name
from jaxfair.io.tidying import drop_extras, warn_of_unlabelled_totals
from jaxfair.io.ties import read_ties, tie_columns
from jaxfair.io.vocabulary import role_of, says_forbidden
from jaxfair.text import quoted

Fields = dict[str, Any]  # The arguments of `Instance`. `probs` is None if the table has none.
PER_AGENT = {"entitlement": "entitlements", "capacity": "capacities", "endowment": "endowments"}
PAIRS = ("conflicts", "bundle_conflicts")


def read_objects(table: Table, labels: int) -> Fields:
    number = table.column_numbers[labels]
    drop_extras(table, labels)
    labels, chance = table.column_numbers.index(number), table.find("probability", "failure")
    if chance == labels:
        raise InputError("No column names the objects. Add one headed 'object'.")
    pairs = {kind: column for kind in PAIRS if (column := table.find(kind)) is not None}
    budgets, ties = Budgets(table, labels, chance), tie_columns(table, labels)
    taken = (labels, chance, *pairs.values(), *budgets.columns, *ties.values())
    columns = [i for i in range(len(table.header)) if i not in taken]
    agents = _agent_names(table, columns)
    forbidden = [
        (agent, as_name(table.columns[labels][row]))
        for agent, column in zip(agents, columns, strict=True)
        for row in blank_forbidden(table, column)
    ]
    table.settle_decimal(columns + budgets.costs, [] if chance is None else [chance])
    across = dict(zip(table.row_numbers, map(role_of, table.columns[labels]), strict=True))
    amounts = budgets.take_rows(dict(zip(columns, agents, strict=True)))
    fields = _take_agent_rows(table, labels, columns, chance)
    objects = table.names(labels, "object")

    def weights(column: int, agent: str) -> Vector:
        def describe(row: int) -> str:
            return f"the weight of {quoted(agent)} for {quoted(objects[row])}"

        return table.numbers(column, describe, blank=0.0)

    fields["weights"] = np.array(list(map(weights, columns, agents)))
    fields["probs"] = probabilities(table, chance, objects)
    fields["limits"] = budgets.limits(amounts, objects)
    fields |= read_ties(table, ties, objects)
    warn_of_unlabelled_totals(fields["weights"], agents, objects, table.options.note)
    for kind, column in pairs.items():
        fields[kind] = listed_conflicts(table, column, objects)
    if table.is_turned:
        roles = {number: role or "budget" for number, role in across.items()}
        roles |= dict.fromkeys(table.row_numbers, "an object's weights")
        roles[table.label_number] = "agent"
    else:
        named = dict.fromkeys(columns, "an agent's weights") | dict.fromkeys(
            budgets.columns, "limit"
        )
        roles = roles_by_number(
            table,
            range(len(table.header)),
            named | {c: kind for kind, c in ties.items()} | {labels: "object"},
        )
    return fields | {"agents": agents, "objects": objects, "forbidden": forbidden, "roles": roles}


def roles_by_number(
    table: Table, used: Iterable[int | None], named: dict[int, str]
) -> dict[int, str]:
    """What each column that is used holds, by its number in the file."""
    found = table.roles
    return {table.column_numbers[c]: named.get(c, str(found[c])) for c in used if c is not None}


def _agent_names(table: Table, columns: list[int]) -> list[str]:
    if not columns:
        raise InputError("The table has no agents. Add each agent's weights beside the objects.")
    for column in columns:
        if table.header[column] == "":
            raise InputError(
                f"{table.place(0, column)}: these weights have no agent. Name the agent."
            )
    return [as_name(table.header[column]) for column in columns]


def probabilities(
    table: Table, column: int | None, objects: list[str], blank: float | None = None
) -> Any:
    if column is None:
        return None
    if len(table.header[column]) <= 2:
        table.options.note(f"{quoted(table.header[column])} was taken to head the probabilities.")
    chances = table.fractions(column, describer("probability", objects), blank)
    return (1 - chances).round(15) if table.roles[column] == "failure" else chances


def describer(noun: str, names: list[str]) -> Callable[[int], str]:
    return lambda row: f"the {noun} of {quoted(names[row])}"


def blank_forbidden(table: Table, column: int) -> list[int]:
    """The rows whose cell says "forbidden". Those cells become blank."""
    cells = table.columns[column]
    if not (marks := set(filter(says_forbidden, set(cells)))):
        return []
    table.columns[column] = ["" if cell in marks else cell for cell in cells]
    return [row for row, cell in enumerate(cells) if cell in marks]


def _take_agent_rows(table: Table, labels: int, columns: list[int], chance: int | None) -> Fields:
    """Reads and removes the rows of entitlements and capacities. These have no probability."""
    fields: Fields = {}
    rows = [
        row
        for row, cell in enumerate(table.columns[labels])
        if (chance is None or table.columns[chance][row] == "") and role_of(cell) in PER_AGENT
    ]
    for row in rows:
        kind = str(role_of(table.columns[labels][row]))
        if PER_AGENT[kind] in fields:
            raise InputError(f"{table.place(row, labels)}: the {kind} is given twice. Keep one.")
        table.options.note(f"{quoted(table.columns[labels][row])} was read as each agent's {kind}.")
        fields[PER_AGENT[kind]] = [
            _agent_value(table, row, column, kind, table.header[column]) for column in columns
        ]
    table.drop_rows(rows)
    return fields


def _agent_value(table: Table, row: int, column: int, kind: str, agent: str) -> float:
    blank = {"capacity": np.inf, "endowment": 0.0}.get(kind)
    return table.number(row, column, f"the {kind} of {quoted(agent)}", blank)


def listed_conflicts(table: Table, column: int, objects: list[str]) -> list[tuple[str, str]]:
    known, pairs = set(objects), []
    for name, cell in zip(objects, table.columns[column], strict=True):
        text = as_name(cell)
        rivals = [text] if text in known else [part.strip() for part in re.split(r"[;|,]", text)]
        pairs += [(name, rival) for rival in rivals if rival]
    return pairs
