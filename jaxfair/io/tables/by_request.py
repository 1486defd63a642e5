"""Reads a table with a row for each request: an agent, an object and a weight."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Integer

from jaxfair.arrays import Vector
from jaxfair.errors import InputError
from jaxfair.io import sizes
from jaxfair.io.messages import log
from jaxfair.io.tables import doubts
from jaxfair.io.tables.fields import IF_BLANK, PER_AGENT, Fields, read_probabilities, take_forbidden
from jaxfair.io.tables.object_columns import find_object_columns, read_object_columns
from jaxfair.io.tables.table import Describe, Table, describer
from jaxfair.io.tables.tidying import drop_extras
from jaxfair.text import quoted


class _NameColumn(NamedTuple):
    """The agents, or the objects, that the requests name."""

    by_row: list[str]
    distinct: list[str]  # In the order of their first request.
    indices: Integer[np.ndarray, " rows"]  # Into `distinct`.

    @classmethod
    def read(cls, table: Table, column: int, kind: str) -> "_NameColumn":
        names = table.names(column, kind, unique=False)
        index = {name: i for i, name in enumerate(dict.fromkeys(names))}
        return cls(names, list(index), np.fromiter(map(index.__getitem__, names), int, len(names)))


def read_requests(table: Table) -> tuple[Fields, dict[int, str | None]]:
    """Returns what `read_objects` does. A pair that is not requested has a weight of 0."""
    drop_extras(table, *_main_columns(table)[:2])
    who, what, weight = _main_columns(table)
    who, what = doubts.sole_names(table, who), doubts.sole_names(table, what)
    chance = table.find("probability", "failure")
    per_agent = {kind: c for kind in PER_AGENT if (c := table.find(kind)) is not None}
    extras = find_object_columns(table, who, what, has_requests=True)
    used = (who, weight, chance, *per_agent.values())
    roles = {column: role for column, role in enumerate(table.roles) if column in used}
    roles |= {column: kind for kind, column in extras.items()} | {what: "object"}
    for head in (head for column, head in enumerate(table.header) if column not in roles):
        log.warning(f"The column {quoted(head)} was not used.")

    agents, objects = _NameColumn.read(table, who, "agent"), _NameColumn.read(table, what, "object")
    shape = len(agents.distinct), len(objects.distinct)
    sizes.refuse_over(shape[0] * shape[1], sizes.MOST_CELLS, "weights")

    def describe(row: int) -> str:
        return f"the weight of {quoted(agents.by_row[row])} for {quoted(objects.by_row[row])}"

    _refuse_repeats(table, agents.indices * shape[1] + objects.indices, describe)
    forbidden = take_forbidden(table, weight)
    numeric = [c for c in (weight, per_agent.get("entitlement")) if c is not None]
    table.settle_decimal(numeric, [] if chance is None else [chance])
    weights = np.zeros(shape)
    weights[agents.indices, objects.indices] = table.numbers(weight, describe, blank=0.0)
    fields: Fields = {
        "weights": weights,
        "agents": agents.distinct,
        "objects": objects.distinct,
        "probs": None,
        "forbidden": [(agents.by_row[row], objects.by_row[row]) for row in forbidden],
    }
    if chance is not None:
        given = read_probabilities(table, chance, objects.by_row, np.nan)
        fields["probs"] = _one_each(table, chance, given, objects, "probability")
    for kind, column in per_agent.items():
        given = table.numbers(column, describer(kind, agents.by_row), np.nan)
        fields[PER_AGENT[kind]] = _one_each(table, column, given, agents, kind)
    fields |= read_object_columns(table, extras, objects.by_row, agents.by_row)
    return fields, {table.column_numbers[column]: role for column, role in roles.items()}


def _main_columns(table: Table) -> tuple[int, int, int]:
    """The columns of the agents, the objects and the weights."""
    what, who, weight = table.find("object", "name"), table.find("agent"), table.find("weight")
    if who is None or what is None or weight is None:
        raise InputError(
            "One row per request needs the columns 'agent', 'object' and 'weight'. "
            "Name them with --column ROLE=HEADER."
        )
    return who, what, weight


def _refuse_repeats(table: Table, pairs: Integer[np.ndarray, " rows"], describe: Describe) -> None:
    """`pairs` has one number for each pair of an agent and an object."""
    order = np.argsort(pairs, kind="stable")
    for index in np.flatnonzero(np.diff(pairs[order]) == 0)[:1]:
        first, second = order[index : index + 2].tolist()
        raise InputError(
            f"Rows {table.row_numbers[first]} and {table.row_numbers[second]} both give "
            f"{describe(first)}. Keep one."
        )


def _one_each(
    table: Table, column: int, given: Float[np.ndarray, " rows"], names: _NameColumn, noun: str
) -> Vector:
    """The value that the rows of each object or agent agree on. In `given`, a blank is NaN."""
    is_given = ~np.isnan(given)
    values = np.full(len(names.distinct), IF_BLANK.get(noun, np.nan))
    values[names.indices[is_given][::-1]] = given[is_given][::-1]  # Reversed, the first row wins.
    agreed = values[names.indices]

    def subject(row: int) -> str:
        return f"{table.where(row, column)}: the {noun} of {quoted(names.by_row[row])}"

    for row in np.flatnonzero(is_given & (given != agreed))[:1].tolist():
        raise InputError(
            f"{subject(row)} is {given[row]:g}, but an earlier row has {agreed[row]:g}. "
            "Make them equal."
        )
    for row in np.flatnonzero(np.isnan(agreed))[:1].tolist():
        raise InputError(f"{subject(row)} is blank. Give one.")
    return values
