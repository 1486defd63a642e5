"""The three layouts of a table: one row per object, per agent or per request."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxfair.arrays import Matrix, Vector
from jaxfair.errors import InputError
from jaxfair.io import limits
from jaxfair.io.budgets import Budgets
from jaxfair.io.numbers import is_number
from jaxfair.io.table import Table, as_name
from jaxfair.io.tidying import drop_extras, drop_footnotes, drop_index, warn_of_unlabelled_totals
from jaxfair.io.vocabulary import role_of, says_forbidden
from jaxfair.text import listing, quoted

LAYOUTS = ("objects", "agents", "requests")
Fields = dict[str, Any]  # The arguments of `Instance`. `probs` is None if the table has none.
_PER_AGENT = {"entitlement": "entitlements", "capacity": "capacities"}
_PAIRS = ("conflicts", "bundle_conflicts")


def is_header(row: list[Any]) -> bool:
    roles = {role_of(cell) for cell in row}
    labelled = roles & {"object", "agent", "name", "probability"}
    is_probability_row = role_of(row[0]) == "probability" and all(map(is_number, row[1:]))
    return bool(labelled) and not is_probability_row


def read_table(table: Table, layout: str | None) -> tuple[Fields, str]:
    drop_index(table)
    layout = layout or _layout(table)
    if layout == "agents":
        drop_footnotes(table)
        table = table.turned(_label_column(table, "agent"))
    return (_requests if layout == "requests" else _objects)(table), layout


def _layout(table: Table) -> str:
    roles = table.roles
    agent = table.find("agent")
    if agent is not None and "weight" in roles and ("object" in roles or "name" in roles):
        return "requests"
    if "probability" in roles and "object" in roles:
        return "objects"
    labels = table.columns[_label_column(table, "agent")]
    if any(role_of(cell) == "probability" and len(cell) > 2 for cell in labels):
        return "agents"
    if "probability" in roles or "failure" in roles or roles[0] == "object":
        return "objects"
    if roles[0] == "agent" or (agent is not None and "object" not in roles):
        return "agents"
    if "object" in roles:
        return "objects"
    raise InputError(
        f"The header {listing(table.header, 4)} does not say whether a row is an object or an "
        "agent. Head the first column 'object' or 'agent', or give --layout objects or agents."
    )


def _label_column(table: Table, kind: str) -> int:
    """The column of names: the one that is headed so, unless that is a column of weights."""
    found = table.find(kind, "name")
    has_text = [
        not all(cell == "" or is_number(cell) for cell in column[:50]) for column in table.columns
    ]
    if found is not None and (has_text[found] or found == 0 or not has_text[0] or table.roles[0]):
        return found
    return next(
        (i for i, role in enumerate(table.roles) if has_text[i] and role in (None, "index")), 0
    )


def _objects(table: Table) -> Fields:
    label = table.header[_label_column(table, "object")]
    drop_extras(table, _label_column(table, "object"))
    labels, chance = table.header.index(label), table.find("probability")
    if chance == labels:
        raise InputError("No column names the objects. Add one headed 'object'.")
    pairs = {kind: column for kind in _PAIRS if (column := table.find(kind)) is not None}
    budgets = Budgets(table, labels, chance)
    taken = (labels, chance, *pairs.values(), *budgets.columns)
    columns = [i for i in range(len(table.header)) if i not in taken]
    agents = _agent_names(table, columns)
    forbidden = [
        (agent, as_name(table.columns[labels][row]))
        for agent, column in zip(agents, columns, strict=True)
        for row in _blank_forbidden(table, column)
    ]
    table.settle_decimal(columns + budgets.costs, [] if chance is None else [chance])
    amounts = budgets.take_rows(dict(zip(columns, agents, strict=True)))
    fields = _take_agent_rows(table, labels, columns, chance)
    objects = table.names(labels, "object")

    def weights(column: int, agent: str) -> Vector:
        def describe(row: int) -> str:
            return f"the weight of {quoted(agent)} for {quoted(objects[row])}"

        return table.numbers(column, describe, blank=0.0)

    fields["weights"] = np.array(list(map(weights, columns, agents)))
    fields["probs"] = _probabilities(table, chance, objects)
    fields["limits"] = budgets.limits(amounts, objects)
    warn_of_unlabelled_totals(fields["weights"], agents, objects, table.options.note)
    for kind, column in pairs.items():
        fields[kind] = _conflicts(table, column, objects)
    return fields | {"agents": agents, "objects": objects, "forbidden": forbidden}


def _agent_names(table: Table, columns: list[int]) -> list[str]:
    if not columns:
        raise InputError("The table has no agents. Add each agent's weights beside the objects.")
    for column in columns:
        if table.header[column] == "":
            raise InputError(
                f"{table.place(0, column)}: these weights have no agent. Name the agent."
            )
    return [as_name(table.header[column]) for column in columns]


def _probabilities(
    table: Table, column: int | None, objects: list[str], blank: float | None = None
) -> Any:
    if column is None:
        return None
    if len(table.header[column]) <= 2:
        table.options.note(f"{quoted(table.header[column])} was taken to head the probabilities.")
    return table.fractions(column, _describer("probability", objects), blank)


def _describer(noun: str, names: list[str]) -> Callable[[int], str]:
    return lambda row: f"the {noun} of {quoted(names[row])}"


def _blank_forbidden(table: Table, column: int) -> list[int]:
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
        if (chance is None or table.columns[chance][row] == "") and role_of(cell) in _PER_AGENT
    ]
    for row in rows:
        kind = str(role_of(table.columns[labels][row]))
        if _PER_AGENT[kind] in fields:
            raise InputError(f"{table.place(row, labels)}: the {kind} is given twice. Keep one.")
        table.options.note(f"{quoted(table.columns[labels][row])} was read as each agent's {kind}.")
        fields[_PER_AGENT[kind]] = [
            _agent_value(table, row, column, kind, table.header[column]) for column in columns
        ]
    table.drop_rows(rows)
    return fields


def _agent_value(table: Table, row: int, column: int, kind: str, agent: str) -> float:
    blank = np.inf if kind == "capacity" else None
    return table.number(row, column, f"the {kind} of {quoted(agent)}", blank)


def _conflicts(table: Table, column: int, objects: list[str]) -> list[tuple[str, str]]:
    known, pairs = set(objects), []
    for name, cell in zip(objects, table.columns[column], strict=True):
        text = as_name(cell)
        rivals = [text] if text in known else [part.strip() for part in re.split(r"[;|,]", text)]
        pairs += [(name, rival) for rival in rivals if rival]
    return pairs


def _requests(table: Table) -> Fields:
    if None in (table.find("object", "name"), table.find("agent"), table.find("weight")):
        raise InputError("One row per request needs the columns 'agent', 'object' and 'weight'.")
    drop_extras(table, table.roles.index("agent"), table.find("object", "name"))
    who, weight = table.roles.index("agent"), table.roles.index("weight")
    what = table.find("object", "name")
    assert what is not None
    chance, extras = table.find("probability"), {k: table.find(k) for k in (*_PER_AGENT, *_PAIRS)}
    for spare in set(range(len(table.header))) - {who, what, weight, chance, *extras.values()}:
        table.options.note(f"The column {quoted(table.header[spare])} was not used.")
    askers, asked = (
        table.names(who, "agent", unique=False),
        table.names(what, "object", unique=False),
    )
    agents, objects = (
        {name: i for i, name in enumerate(dict.fromkeys(names))} for names in (askers, asked)
    )
    limits.refuse_over(len(agents) * len(objects), limits.MOST_CELLS, "weights")
    rows, items = np.array([agents[a] for a in askers]), np.array([objects[o] for o in asked])
    _refuse_repeats(table, rows * len(objects) + items, askers, asked)
    banned = _blank_forbidden(table, weight)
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
    }
    if chance is not None:
        given = _probabilities(table, chance, asked, np.nan)
        fields["probs"] = _one_each(table, chance, given, items, asked, "probability")
    for kind, name in _PER_AGENT.items():
        if (column := extras[kind]) is not None:
            given = table.numbers(column, _describer(kind, askers), np.nan)
            fields[name] = _one_each(table, column, given, rows, askers, kind)
    for kind in _PAIRS:
        if (column := extras[kind]) is not None:
            fields[kind] = _conflicts(table, column, asked)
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
    if noun == "capacity":
        return np.nan_to_num(values, nan=np.inf)
    for row in np.flatnonzero(np.isnan(values[owners]))[:1]:
        raise InputError(
            f"{table.place(row, column)}: the {noun} of {quoted(names[row])} is blank. Give one."
        )
    return values
