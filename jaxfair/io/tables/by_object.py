"""Reads a table with a row for each object and a column for each agent.

A table with a row for each agent arrives here transposed.
"""

import numpy as np

from jaxfair.arrays import Vector
from jaxfair.errors import InputError
from jaxfair.io.messages import log
from jaxfair.io.sources.cells import as_name
from jaxfair.io.tables.attributes import without_attributes
from jaxfair.io.tables.bounds import bound_of
from jaxfair.io.tables.doubts import choice
from jaxfair.io.tables.fields import (
    IF_BLANK,
    PER_AGENT,
    Fields,
    NameColumn,
    read_probabilities,
    take_forbidden,
)
from jaxfair.io.tables.limits import Limits
from jaxfair.io.tables.object_columns import find_object_columns, read_object_columns
from jaxfair.io.tables.polls import read_answers
from jaxfair.io.tables.table import Table
from jaxfair.io.tables.tidying import drop_extras, warn_of_unlabelled_totals
from jaxfair.io.tables.vocabulary import role_of
from jaxfair.text import quoted


def read_objects(table: Table, labels: int, are_ranks: bool) -> Fields:
    """The arguments of `Instance`.

    `labels` is the column of the objects' names. Any column with no other role is an agent.
    """
    number = table.column_numbers[labels]
    drop_extras(table, labels)
    labels = table.column_numbers.index(number)
    chance = table.find("probability", "failure")
    if chance == labels:
        raise InputError("No column names the objects. Add one headed 'object'.")
    limits = Limits(table, [labels])
    bounds = limits.rows(labels, chance)
    costs = limits.columns(list(bounds.values()))
    extras = find_object_columns(table, labels)
    taken = (labels, chance, *costs, *extras.values())
    columns = [column for column in range(len(table.header)) if column not in taken]
    columns = without_attributes(table, columns, "agent")
    for column in filter(limits.remedy, columns):
        log.warning(f"{quoted(table.header[column])} was read as an agent.{limits.remedy(column)}")
    agents = dict(zip(columns, _agent_names(table, columns), strict=True))
    forbidden = [
        (agent, as_name(table.columns[labels][row]))
        for column, agent in agents.items()
        for row in take_forbidden(table, column)
    ]
    table.settle_decimal(columns + costs, [] if chance is None else [chance])

    for row, bound in bounds.items():
        limits.take_row(row, table.columns[labels][row], bound, agents)
    table.drop_rows(bounds)
    fields = _take_agent_rows(table, labels, agents, chance)
    objects = NameColumn(table.names(labels, "object"), np.arange(len(table.row_numbers)))
    read_answers(table, columns, are_ranks)
    weights = np.array([_weights(table, c, agent, objects.distinct) for c, agent in agents.items()])
    fields |= read_object_columns(table, extras, objects, list(agents.values()))
    fields |= {
        "agents": list(agents.values()),
        "objects": objects.distinct,
        "weights": weights,
        "probs": None,
        "limits": limits.read(objects) + fields["limits"],
        "forbidden": forbidden,
    }
    if chance is not None:
        table.note_use(str(table.roles[chance]), [chance])
        fields["probs"] = read_probabilities(table, chance, objects.describer("probability"))
    warn_of_unlabelled_totals(weights, fields["agents"], objects.distinct)
    if table.is_transposed:  # The file's columns are the rows here.
        table.note_use("an object's weights", rows=range(len(table.row_numbers)))
    else:
        table.note_use("an agent's weights", columns)
        table.note_use("object", [labels])
    return fields


def _agent_names(table: Table, columns: list[int]) -> list[str]:
    if not columns:
        raise InputError("The table has no agents. Add each agent's weights beside the objects.")
    for column in columns:
        if table.header[column] == "":
            raise InputError(
                f"{table.where(0, column)}: these weights have no agent. Name the agent."
            )
        bound = bound_of(head := table.header[column])
        role = "limit" if bound and bound.unit == "objects" else role_of(head)
        if role in ("capacity", "entitlement", "limit"):
            line = "column" if table.is_transposed else "row"
            seats = f" For each object's seats, give {choice('seats', head)}."
            raise InputError(
                f"{quoted(head)} would be read as an agent. Give each agent's {role} in a {line} "
                f"of that name, or rename it.{seats if role == 'capacity' else ''}"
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
        row: str(role_of(cell))
        for row, cell in enumerate(table.columns[labels])
        if (chance is None or table.columns[chance][row] == "") and role_of(cell) in PER_AGENT
    }
    for row, kind in rows.items():
        if PER_AGENT[kind] in fields:
            raise InputError(f"{table.where(row, labels)}: the {kind} is given twice. Keep one.")
        log.warning(f"{quoted(table.columns[labels][row])} was read as each agent's {kind}.")
        table.note_use(kind, rows=[row])
        fields[PER_AGENT[kind]] = [
            table.number(row, column, f"the {kind} of {quoted(agent)}", IF_BLANK.get(kind))
            for column, agent in agents.items()
        ]
    table.drop_rows(rows)
    return fields
