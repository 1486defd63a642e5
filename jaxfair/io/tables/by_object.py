"""Reads a table with a row for each object and a column for each agent.

A table with a row for each agent arrives here transposed.
"""

import numpy as np

from jaxfair.arrays import Vector
from jaxfair.errors import InputError
from jaxfair.io.messages import log
from jaxfair.io.sources.cells import as_name
from jaxfair.io.tables.fields import IF_BLANK, PER_AGENT, Fields, read_probabilities, take_forbidden
from jaxfair.io.tables.limit_columns import LimitColumns
from jaxfair.io.tables.object_columns import find_object_columns, read_object_columns
from jaxfair.io.tables.table import Table
from jaxfair.io.tables.tidying import drop_extras, warn_of_unlabelled_totals
from jaxfair.io.tables.vocabulary import role_of
from jaxfair.text import quoted


def read_objects(table: Table, labels: int) -> tuple[Fields, dict[int, str | None]]:
    """The arguments of `Instance`, and each used column's role by its number in the file.

    `labels` is the column of the objects' names. Any column with no other role is an agent.
    """
    number = table.column_numbers[labels]
    drop_extras(table, labels)
    labels = table.column_numbers.index(number)
    chance = table.find("probability", "failure")
    if chance == labels:
        raise InputError("No column names the objects. Add one headed 'object'.")
    limits = LimitColumns(table, labels, chance)
    extras = find_object_columns(table, labels)
    taken = (labels, chance, *limits.columns, *extras.values())
    columns = [column for column in range(len(table.header)) if column not in taken]
    agents = dict(zip(columns, _agent_names(table, columns), strict=True))
    forbidden = [
        (agent, as_name(table.columns[labels][row]))
        for column, agent in agents.items()
        for row in take_forbidden(table, column)
    ]
    table.settle_decimal(columns + limits.costs, [] if chance is None else [chance])

    row_roles = dict(zip(table.row_numbers, map(role_of, table.columns[labels]), strict=True))
    budgets = limits.take_budgets(agents)
    fields = _take_agent_rows(table, labels, agents, chance)
    objects = table.names(labels, "object")  # Only objects' rows are left.
    fields |= {
        "agents": list(agents.values()),
        "objects": objects,
        "weights": np.array([_weights(table, c, agent, objects) for c, agent in agents.items()]),
        "probs": None if chance is None else read_probabilities(table, chance, objects),
        "limits": limits.read(budgets, objects),
        "forbidden": forbidden,
        **read_object_columns(table, extras, objects),
    }
    warn_of_unlabelled_totals(fields["weights"], fields["agents"], objects)

    if table.is_transposed:  # The file's columns are the rows here.
        roles: dict[int, str | None] = {n: role or "budget" for n, role in row_roles.items()}
        roles |= dict.fromkeys(table.row_numbers, "an object's weights")
        return fields, roles | {table.label_number: "agent"}
    by_column = dict(enumerate(table.roles)) | dict.fromkeys(agents, "an agent's weights")
    by_column |= dict.fromkeys(limits.columns, "limit") | {c: kind for kind, c in extras.items()}
    by_column[labels] = "object"
    return fields, {table.column_numbers[column]: role for column, role in by_column.items()}


def _agent_names(table: Table, columns: list[int]) -> list[str]:
    if not columns:
        raise InputError("The table has no agents. Add each agent's weights beside the objects.")
    for column in columns:
        if table.header[column] == "":
            raise InputError(
                f"{table.where(0, column)}: these weights have no agent. Name the agent."
            )
    return [as_name(table.header[column]) for column in columns]


def _weights(table: Table, column: int, agent: str, objects: list[str]) -> Vector:
    return table.numbers(
        column, lambda row: f"the weight of {quoted(agent)} for {quoted(objects[row])}", blank=0.0
    )


def _take_agent_rows(
    table: Table, labels: int, agents: dict[int, str], chance: int | None
) -> Fields:
    """Reads and removes the rows of entitlements, capacities and endowments.

    A row with such a label that has a probability is an object.
    """
    fields: Fields = {}
    rows = {
        row: cell
        for row, cell in enumerate(table.columns[labels])
        if (chance is None or table.columns[chance][row] == "") and role_of(cell) in PER_AGENT
    }
    for row, label in rows.items():
        kind = str(role_of(label))
        if PER_AGENT[kind] in fields:
            raise InputError(f"{table.where(row, labels)}: the {kind} is given twice. Keep one.")
        log.warning(f"{quoted(label)} was read as each agent's {kind}.")
        fields[PER_AGENT[kind]] = [
            table.number(row, column, f"the {kind} of {quoted(agent)}", IF_BLANK.get(kind))
            for column, agent in agents.items()
        ]
    table.drop_rows(rows)
    return fields
