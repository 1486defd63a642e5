"""The columns that give an object's seats, conflicts, group or site, or the agent who must have it.

A table of requests names an object in several rows. Those must agree, or leave the cell blank.
"""

from collections.abc import Sequence

import numpy as np

from jaxfair.errors import InputError
from jaxfair.io.messages import log
from jaxfair.io.sources.cells import as_name
from jaxfair.io.tables.doubts import pasteable
from jaxfair.io.tables.fields import CONFLICTS, OBJECT_ROLES, Fields, NameColumn, names_in
from jaxfair.io.tables.names import respeller
from jaxfair.io.tables.table import Table
from jaxfair.io.tables.vocabulary import Settled, answer_of, plain
from jaxfair.model.limits import Limit
from jaxfair.text import counted, number, quoted

# The role that each header stands for, besides `OBJECT_ROLES`.
_ROLES = {
    "all of": "all_of",
    "any of": "any_of",
    "required": "required",
    "copies": "seats",
    "seats": "seats",
}


def find_object_columns(table: Table, *labels: int, has_requests: bool = False) -> dict[str, int]:
    """These columns, by role. The columns `labels` hold names."""
    found = {role: column for role in CONFLICTS if (column := table.find(role)) is not None}
    for column, head in enumerate(table.header):
        if isinstance(head, Settled):
            role = head.role if head.role in OBJECT_ROLES else None
        else:
            role = _ROLES.get(plain(str(head)))
        if role is None or column in labels:
            continue
        if role == "required" and not (has_requests or table.has_text(column)):
            continue  # Over numbers, that is an agent's name.
        if found.setdefault(role, column) != column:
            raise InputError(
                f"Both {quoted(table.header[found[role]])} and {quoted(head)} look like the "
                f"{role}. Skip one with --ignore HEADER."
            )
    return found


def read_object_columns(
    table: Table, columns: dict[str, int], objects: NameColumn, agents: NameColumn | Sequence[str]
) -> Fields:
    """The arguments of `Instance`. For requests, `agents` names each row's."""
    n_agents = len(agents.distinct if isinstance(agents, NameColumn) else agents)
    fields = _seats(table, columns.get("min_seats"), columns.get("seats"), objects, n_agents)
    for role, column in columns.items():
        if role in ("site", "place") and not objects.determines(table.columns[column]):
            continue  # It is where the agent is.
        table.note_use(role.replace("_", " "), [column])
        if role == "required":
            fields[role] = _required(table, column, objects.by_row, agents)
        elif role in CONFLICTS:
            known, respelled = set(objects.distinct), respeller(objects.distinct)
            cells = zip(objects.by_row, table.columns[column], strict=True)
            fields[role] = [
                (own, respelled(n)) for own, cell in cells for n in names_in(cell, known)
            ]
        elif role in ("site", "place"):
            fields[f"{role}s"] = objects.labels(table, column, role)
        elif role in ("all_of", "any_of"):
            groups = objects.groups(table, column, "group")
            fields[role] = [members for label, members in groups.items() if label]
    return fields


def _seats(
    table: Table, fewest: int | None, most: int | None, objects: NameColumn, n_agents: int
) -> Fields:
    """Copies and minimums, from these columns. Without a most, an object has just enough seats."""
    least = np.zeros(len(objects.distinct))
    if fewest is not None:
        log.warning(f"{quoted(table.header[fewest])} was read as the least of each object's seats.")
        least = objects.numbers(table, fewest, "minimum", 0.0)
    copies = np.maximum(np.ceil(least), 1)
    if most is not None:
        log.warning(f"{quoted(table.header[most])} was read as each object's copies, or seats.")
        given = objects.numbers(table, most, "number of copies", np.nan)
        copies = np.where(np.isnan(given), copies, given)
    limits = []
    for name, count, seats in zip(objects.distinct, least.tolist(), copies.tolist(), strict=True):
        if fewest is not None and count > min(seats, n_agents):
            room = counted(seats, "seat") if count > seats else counted(n_agents, "agent")
            raise InputError(
                f"{table.where(objects.by_row.index(name), fewest)}: no plan exists, since "
                f"{quoted(name)} needs {number(count)} agents with only {room}. Lower the minimum, "
                f"or if these are no seats give --ignore {pasteable(table.header[fewest])}."
            )
        if count:
            limits.append(Limit([name], least=count, name=f"seats of {name}"))
    return {"copies": copies.tolist(), "limits": limits}


def _required(
    table: Table, column: int, objects: list[str], agents: NameColumn | Sequence[str]
) -> list[tuple[str, str]]:
    """The required pairs. An object's cell names the agent, and a request's says yes or no."""
    cells = {row: cell for row, cell in enumerate(table.columns[column]) if cell != ""}
    if not isinstance(agents, NameColumn):
        respelled = respeller(agents)
        return [(respelled(as_name(cell)), objects[row]) for row, cell in cells.items()]
    for row, cell in cells.items():
        if answer_of(cell) not in (0, 1):
            raise InputError(
                f"{table.where(row, column)}: {quoted(cell)} does not say whether the request is "
                f"required. Write yes or no, or give --ignore {quoted(table.header[column])}."
            )
    return [(agents.by_row[row], objects[row]) for row, cell in cells.items() if answer_of(cell)]
