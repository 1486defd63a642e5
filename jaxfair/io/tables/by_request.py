"""Reads a table with a row for each request: an agent, an object and a weight."""

import numpy as np
from jaxtyping import Integer

from jaxfair.arrays import Matrix
from jaxfair.errors import InputError
from jaxfair.io import sizes
from jaxfair.io.messages import log
from jaxfair.io.sources.cells import as_name
from jaxfair.io.tables import doubts
from jaxfair.io.tables.bounds import bound_of
from jaxfair.io.tables.fields import (
    IF_BLANK,
    PER_AGENT,
    Fields,
    NameColumn,
    read_probabilities,
    take_forbidden,
)
from jaxfair.io.tables.limits import Limits
from jaxfair.io.tables.min_max import settle_among_requests
from jaxfair.io.tables.object_columns import find_object_columns, read_object_columns
from jaxfair.io.tables.polls import read_answers
from jaxfair.io.tables.table import Describe, Table
from jaxfair.io.tables.tidying import drop_extras
from jaxfair.text import quoted


def read_requests(table: Table, are_ranks: bool) -> Fields:
    """The arguments of `Instance`. A pair that is not requested has a weight of 0."""
    drop_extras(table, *_main_columns(table)[:2])
    who, what, weight = _main_columns(table)
    who, what = doubts.sole_names(table, who), doubts.sole_names(table, what)
    chance = table.find("probability", "failure")
    limits = Limits(table, (who, what, weight))
    _take_limit_rows(table, limits, (who, what, weight), chance)
    agents, objects = NameColumn.read(table, who, "agent"), NameColumn.read(table, what, "object")
    settle_among_requests(table, agents, objects)
    extras = find_object_columns(table, who, what, has_requests=True)
    forbidden = take_forbidden(table, weight)
    read_answers(table, [weight], are_ranks)
    fields = {
        "weights": _weights(table, weight, agents, objects),
        "agents": agents.distinct,
        "objects": objects.distinct,
        "probs": None,
        "forbidden": [(agents.by_row[row], objects.by_row[row]) for row in forbidden],
        **read_object_columns(table, extras, objects, agents),
    }
    for use, column in (("agent", who), ("object", what), ("weight", weight)):
        table.note_use(use, [column])
    if chance is not None:
        table.note_use(str(table.roles[chance]), [chance])
        given = read_probabilities(table, chance, objects.describer("probability"), np.nan)
        fields["probs"] = objects.agreed(table, chance, given, "probability")
    for kind, argument in PER_AGENT.items():
        if (found := table.find(kind)) is not None:
            table.note_use(kind, [found])
            fields[argument] = agents.numbers(table, found, kind, IF_BLANK.get(kind))
    for column, head in enumerate(table.header):
        if (settled := bound_of(head)) and settled.unit and limits.takes(settled):
            limits.take_column(column, settled, agents)
    fields["limits"] = limits.read(objects, agents) + fields["limits"]
    for column, number in enumerate(table.column_numbers):
        if number not in table.column_uses:
            remedy = limits.remedy(column)
            log.warning(f"The column {quoted(table.header[column])} was not used.{remedy}")
    return fields


def _take_limit_rows(
    table: Table, limits: Limits, main: tuple[int, int, int], chance: int | None
) -> None:
    """Reads and removes rows such as `budget`. This settles the decimal mark, which they need."""
    who, what, weight = main
    # A limit's label is alone in its row, or beside the agent that it binds. There it must say
    # what it counts, since an object may be named Max.
    rows = limits.rows(who, what, chance) | limits.rows(what, who, chance)
    rows |= {row: bound for row, bound in limits.rows(what, chance).items() if bound.unit}
    stated = {
        column: bound for column, head in enumerate(table.header) if (bound := bound_of(head))
    }
    costs = limits.columns([*rows.values(), *stated.values()])
    amounts = [column for column, bound in stated.items() if limits.takes(bound)]
    amounts += [column for column, role in enumerate(table.roles) if role in PER_AGENT]
    table.settle_decimal([weight, *costs, *amounts], [] if chance is None else [chance])
    for row, bound in sorted(rows.items()):
        agent, item = (as_name(table.columns[column][row]) for column in (who, what))
        owners = dict.fromkeys([*limits.costs_of(bound), weight], agent if agent and item else None)
        limits.take_row(row, item or agent, bound, owners)
    table.drop_rows(rows)


def _weights(table: Table, column: int, agents: NameColumn, objects: NameColumn) -> Matrix:
    shape = len(agents.distinct), len(objects.distinct)
    sizes.refuse_over(shape[0] * shape[1], sizes.MOST_CELLS, "weights")

    def describe(row: int) -> str:
        return f"the weight of {quoted(agents.by_row[row])} for {quoted(objects.by_row[row])}"

    _refuse_repeats(table, agents.indices * shape[1] + objects.indices, describe)
    weights = np.zeros(shape)
    weights[agents.indices, objects.indices] = table.numbers(column, describe, blank=0.0)
    return weights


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
