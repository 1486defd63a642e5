"""The columns that give an object's copies, conflicts or group, or the agent who must have it.

A table of requests names an object in several rows. Those must agree, or leave the cell blank.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfair.errors import InputError
from jaxfair.io.messages import log
from jaxfair.io.sources.cells import as_name
from jaxfair.io.tables.fields import CONFLICTS, names_in
from jaxfair.io.tables.table import Table, describer
from jaxfair.io.tables.vocabulary import Settled, answer_of, plain
from jaxfair.text import quoted

# The argument of `Instance` that each header stands for.
_KINDS = {
    "all of": "all_of",
    "any of": "any_of",
    "required": "required",
    "copies": "copies",
    "seats": "copies",
}


def find_object_columns(table: Table, *labels: int, has_requests: bool = False) -> dict[str, int]:
    """These columns, by the argument that each gives. The columns `labels` hold names."""
    found = {kind: column for kind in CONFLICTS if (column := table.find(kind)) is not None}
    for column, head in enumerate(table.header):
        kind = None if isinstance(head, Settled) else _KINDS.get(plain(str(head)))
        if kind is None or column in labels:
            continue
        if kind == "required" and not (has_requests or table.has_text(column)):
            continue  # Over numbers, that is an agent's name.
        if found.setdefault(kind, column) != column:
            raise InputError(
                f"Both {quoted(table.header[found[kind]])} and {quoted(head)} look like the "
                f"{kind}. Skip one with --ignore HEADER."
            )
    return found


def read_object_columns(
    table: Table, columns: dict[str, int], objects: list[str], agents: list[str] | None = None
) -> dict[str, Any]:
    """The arguments of `Instance`. `objects`, and for requests `agents`, name each row's."""
    fields: dict[str, Any] = {}
    for kind, column in columns.items():
        if kind == "copies":
            fields[kind] = _copies(table, column, objects)
        elif kind == "required":
            fields[kind] = _required(table, column, objects, agents)
        elif kind in CONFLICTS:
            known, cells = set(objects), zip(objects, table.columns[column], strict=True)
            fields[kind] = [(own, other) for own, cell in cells for other in names_in(cell, known)]
        else:
            labels = [as_name(cell) for cell in table.columns[column]]
            groups: dict[str, list[str]] = {}
            for name, label in _agreed(table, column, objects, labels, "group").items():
                groups.setdefault(label, []).append(name)
            fields[kind] = list(groups.values())
    return fields


def _copies(table: Table, column: int, objects: list[str]) -> list[float]:
    log.warning(f"{quoted(table.header[column])} was read as each object's copies.")
    counts = table.numbers(column, describer("copies", objects), np.nan)
    given = _agreed(table, column, objects, counts.tolist(), "number of copies")
    return [given.get(name, 1.0) for name in dict.fromkeys(objects)]


def _required(
    table: Table, column: int, objects: list[str], agents: list[str] | None
) -> list[tuple[str, str]]:
    """The required pairs. An object's cell names the agent, and a request's says yes or no."""
    pairs = []
    for row, cell in enumerate(table.columns[column]):
        if cell == "":
            continue
        if agents is None:
            pairs.append((as_name(cell), objects[row]))
        elif (answer := answer_of(as_name(cell))) is None:
            raise InputError(
                f"{table.where(row, column)}: {quoted(cell)} does not say whether the request is "
                f"required. Write yes or no, or give --ignore {quoted(table.header[column])}."
            )
        elif answer:
            pairs.append((agents[row], objects[row]))
    return pairs


def _agreed(
    table: Table, column: int, objects: list[str], values: Sequence[Any], noun: str
) -> dict[str, Any]:
    """The value of each object that has one, from `values` by row."""
    known: dict[str, Any] = {}
    for row, (name, value) in enumerate(zip(objects, values, strict=True)):
        if table.columns[column][row] != "" and known.setdefault(name, value) != value:
            raise InputError(
                f"{table.where(row, column)}: an earlier row gives {quoted(name)} another {noun}. "
                "Make them equal."
            )
    return known
