"""Finds the layout of a table: one row per object, per agent or per request."""

from typing import Any

from jaxfair.errors import InputError
from jaxfair.io import doubts
from jaxfair.io.by_object import Fields, read_objects
from jaxfair.io.by_request import read_requests
from jaxfair.io.choices import apply_choices, refuse_unmatched, with_header
from jaxfair.io.forms import unwrap_form
from jaxfair.io.numbers import is_number
from jaxfair.io.options import Cells, Options
from jaxfair.io.table import Table, as_name
from jaxfair.io.tidying import (
    drop_footnotes,
    drop_index,
    drop_other_labels,
)
from jaxfair.io.vocabulary import Settled, plain, role_of, says_id
from jaxfair.text import listing, quoted

LAYOUTS = ("objects", "agents", "requests")
_LABELS = ("object", "agent", "name")
_CHANCES = ("probability", "failure", "chance")


def is_header(row: list[Any]) -> bool:
    roles = {role_of(cell) for cell in row}
    labelled = roles & {"object", "agent", "name", "probability"}
    is_probability_row = role_of(row[0]) == "probability" and all(map(is_number, row[1:]))
    return bool(labelled) and not is_probability_row


def read_table(cells: Cells, options: Options, layout: str | None) -> tuple[Fields, str]:
    def heads(row: list[Any]) -> bool:
        return is_header(row) or any(as_name(cell) in options.chosen for cell in row[1:])

    table = Table.of(cells if options.header else with_header(cells, layout), options, heads)
    found = dict(zip(table.column_numbers, table.header, strict=True))
    doubts.refuse_missing_header(table)
    left = apply_choices(table, options.chosen)
    if layout in (None, "agents") and unwrap_form(table):
        layout = "agents"
    drop_index(table)
    layout = layout or _layout(table, left)
    if layout != "requests":
        table, left = _as_objects(table, layout.removesuffix("s"), left)
        labels = _label_column(table, "object")
    refuse_unmatched(left, list(found.values()))
    doubts.refuse_doubtful_chance(table)
    fields = read_requests(table) if layout == "requests" else read_objects(table, labels)
    roles = fields.pop("roles")
    for number, head in found.items():
        options.explain(f"Column {number}, {quoted(head)}: {roles.get(number, 'skipped')}")
    return fields, layout


def _layout(table: Table, left: dict[str, str]) -> str:
    # Over numbers, "Photos" or "Student" may well be the name of an object or of an agent.
    roles = [
        None if role in _LABELS and not _could_name(table, column) else role
        for column, role in enumerate(table.roles)
    ]
    if _has_requests(table, roles):
        return "requests"
    if {*_CHANCES} & {*roles} and "object" in roles:
        return "objects"
    labels = table.columns[_label_column(table, "agent")]
    if any(role_of(cell) in _CHANCES and len(cell) > 2 for cell in labels) or any(
        role in _CHANCES and header in labels for header, role in left.items()
    ):
        return "agents"
    if {*_CHANCES} & {*roles} or roles[0] == "object":
        return "objects"
    if roles[0] == "agent" or ("agent" in roles and "object" not in roles):
        return "agents"
    if "object" in roles:
        return "objects"
    raise InputError(
        f"The header {listing(table.header, 4)} does not say whether a row is an object or an "
        "agent. Head the first column 'object' or 'agent', or give --layout objects or agents. "
        "For one row per request, give --column agent=HEADER, and the same for object and weight."
    )


def _could_name(table: Table, column: int) -> bool:
    head = table.header[column]
    is_plain = isinstance(head, Settled) or plain(head) in ("object", "agent")
    return is_plain or column == 0 or table.has_text(column) or not table.has_text(0)


def _has_requests(table: Table, roles: list[str | None]) -> bool:
    given = table.roles
    if "agent" not in given or "weight" not in given or not {"object", "name"} & {*given}:
        return False
    askers = table.columns[given.index("agent")]
    is_named = "agent" in roles and bool({"object", "name"} & {*roles})
    return is_named or len(given) <= 4 or len(set(askers)) < len(askers)


def _as_objects(table: Table, kind: str, left: dict[str, str]) -> tuple[Table, dict[str, str]]:
    """With one row per object, once it is clear that the other numbers are weights."""
    labels = _label_column(table, kind)
    doubts.refuse_missing_names(table, labels, kind)
    number = table.column_numbers[labels]
    drop_other_labels(table, labels)
    labels = table.column_numbers.index(number)
    doubts.refuse_other_numbers(table, labels)
    if kind == "object":
        return table, left
    drop_footnotes(table)
    if not any(role_of(cell) in _CHANCES or cell in left for cell in table.columns[labels]):
        doubts.refuse_doubtful_shares(table)
    table = table.turned(labels)
    return table, apply_choices(table, left)


def _label_column(table: Table, kind: str) -> int:
    """The column of names: the one that is headed so, unless that is a column of weights."""
    if table.is_turned:
        return 0
    found, name = table.find(kind, "name"), table.find("name")
    if found is not None and name is not None and says_id(table.header[found]):
        are_distinct = len(set(table.columns[name])) == len(table.row_numbers)
        found = name if are_distinct and table.has_text(name) else found
    if found is not None and (_could_name(table, found) or table.roles[0]):
        return found
    bare = (c for c, role in enumerate(table.roles) if role in (None, "index"))
    return next(filter(table.has_text, bare), 0)
