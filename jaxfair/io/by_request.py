"""A table with one row per request."""

import numpy as np

from jaxfair.arrays import Matrix, Vector
from jaxfair.errors import InputError
from jaxfair.io import doubts, limits
from jaxfair.io.by_object import (
    PAIRS,
    PER_AGENT,
    Fields,
    blank_forbidden,
    describer,
    listed_conflicts,
    probabilities,
    roles_by_number,
)
from jaxfair.io.table import Table
from jaxfair.io.tidying import drop_extras
from jaxfair.io.ties import read_ties, tie_columns
from jaxfair.text import quoted


def read_requests(table: Table) -> Fields:
    if None in (table.find("object", "name"), table.find("agent"), table.find("weight")):
        raise InputError(
            "One row per request needs the columns 'agent', 'object' and 'weight'. "
            "Name them with --column ROLE=HEADER."
        )
    drop_extras(table, table.find("agent"), table.find("object", "name"))
    who, what, weight = table.find("agent"), table.find("object", "name"), table.find("weight")
    assert who is not None and what is not None and weight is not None
    who, what = doubts.sole_names(table, who), doubts.sole_names(table, what)
    chance = table.find("probability", "failure")
    extras = {kind: table.find(kind) for kind in (*PER_AGENT, *PAIRS)}
    ties = tie_columns(table, who, what, has_requests=True)
    used = (who, what, weight, chance, *extras.values(), *ties.values())
    for spare in set(range(len(table.header))) - set(used):
        table.options.note(f"The column {quoted(table.header[spare])} was not used.")
    askers, asked = (
        table.names(who, "agent", unique=False),
        table.names(what, "object", unique=False),
    )
    agents, objects = (
        {name: i for i, name in enumerate(dict.fromkeys(names))} for names in (askers, asked)
    )
    limits.refuse_over(len(agents) * len(objects), limits.MOST_CELLS, "weights")
    rows = np.fromiter(map(agents.__getitem__, askers), int, len(askers))
    items = np.fromiter(map(objects.__getitem__, asked), int, len(asked))
    _refuse_repeats(table, rows * len(objects) + items, askers, asked)
    banned = blank_forbidden(table, weight)
    numeric = [column for column in (weight, extras["entitlement"]) if column is not None]
    table.settle_decimal(numeric, [] if chance is None else [chance])
    weights: Matrix = np.zeros((len(agents), len(objects)))
    weights[rows, items] = table.numbers(
        weight, lambda row: f"the weight of {quoted(askers[row])} for {quoted(asked[row])}", 0.0
    )
    fields: Fields = {
        "weights": weights,
        "agents": list(agents),
        "objects": list(objects),
        "probs": None,
        "roles": roles_by_number(
            table, used, {column: kind for kind, column in ties.items()} | {what: "object"}
        ),
    }
    if chance is not None:
        given = probabilities(table, chance, asked, np.nan)
        fields["probs"] = _one_each(table, chance, given, items, asked, "probability")
    for kind, name in PER_AGENT.items():
        if (column := extras[kind]) is not None:
            given = table.numbers(column, describer(kind, askers), np.nan)
            fields[name] = _one_each(table, column, given, rows, askers, kind)
    for kind in PAIRS:
        if (column := extras[kind]) is not None:
            fields[kind] = listed_conflicts(table, column, asked)
    fields |= read_ties(table, ties, asked, askers)
    return fields | {"forbidden": [(askers[row], asked[row]) for row in banned]}


def _refuse_repeats(table: Table, codes: np.ndarray, askers: list[str], asked: list[str]) -> None:
    order = np.argsort(codes, kind="stable")
    for index in np.flatnonzero(np.diff(codes[order]) == 0)[:1]:
        first, second = order[index : index + 2]
        raise InputError(
            f"Rows {table.row_numbers[first]} and {table.row_numbers[second]} both give the weight "
            f"of {quoted(askers[first])} for {quoted(asked[first])}. Keep one."
        )


def _one_each(
    table: Table, column: int, given: Vector, owners: np.ndarray, names: list[str], noun: str
) -> Vector:
    """The value that the rows of each object or agent agree on. Some may leave it blank."""
    known, values = ~np.isnan(given), np.full(owners.max() + 1, np.nan)
    values[owners[known][::-1]] = given[known][::-1]
    for row in np.flatnonzero(known & (given != values[owners]))[:1]:
        raise InputError(
            f"{table.place(row, column)}: the {noun} of {quoted(names[row])} is {given[row]:g}, "
            f"but an earlier row has {values[owners[row]]:g}. Make them equal."
        )
    if noun in ("capacity", "endowment"):
        return np.where(np.isnan(values), np.inf if noun == "capacity" else 0, values)
    for row in np.flatnonzero(np.isnan(values[owners]))[:1]:
        raise InputError(
            f"{table.place(row, column)}: the {noun} of {quoted(names[row])} is blank. Give one."
        )
    return values
