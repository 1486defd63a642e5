"""Finds a table's layout, and hands it to the reader for that layout.

The layout says what a row is: an object, an agent or a request.
"""

from typing import Any

from jaxfair.errors import InputError
from jaxfair.io.messages import log
from jaxfair.io.sources.cells import Cells, as_name
from jaxfair.io.sources.numbers import is_number
from jaxfair.io.tables import doubts, vocabulary
from jaxfair.io.tables.by_object import read_objects
from jaxfair.io.tables.by_request import read_requests
from jaxfair.io.tables.choices import apply_choices, refuse_unmatched
from jaxfair.io.tables.fields import Fields
from jaxfair.io.tables.forms import unwrap_form
from jaxfair.io.tables.header import find_table
from jaxfair.io.tables.table import Table
from jaxfair.io.tables.tidying import drop_footnotes, drop_index, drop_other_labels
from jaxfair.io.tables.vocabulary import CHANCE_ROLES, NAMING_ROLES, Settled, plain, role_of
from jaxfair.text import listing, quoted

LAYOUTS = ("objects", "agents", "requests")


def read_table(
    cells: Cells,
    layout: str | None = None,
    chosen: dict[str, str] | None = None,
    decimal: str | None = None,
) -> tuple[Fields, str]:
    """The arguments of `Instance` in a table, and its layout, which is guessed unless given.

    `chosen` has the roles that the user gave, by header.
    """
    chosen = chosen or {}
    table = find_table(cells, lambda row: _is_header(row, chosen), decimal)
    headers = dict(zip(table.column_numbers, table.header, strict=True))
    doubts.refuse_missing_header(table)
    unmatched = apply_choices(table, chosen)
    if layout in (None, "agents") and unwrap_form(table):
        layout = "agents"
    drop_index(table)
    layout = layout or _guess_layout(table, unmatched)
    if layout != "requests":
        table, unmatched = _as_objects(table, layout.removesuffix("s"), unmatched)
        labels = _label_column(table, "object")
    refuse_unmatched(unmatched, list(headers.values()))
    doubts.refuse_doubtful_chance(table)
    fields, roles = read_requests(table) if layout == "requests" else read_objects(table, labels)
    for number, head in headers.items():
        log.debug(f"Column {number}, {quoted(head)}: {roles.get(number, 'skipped')}")
    return fields, layout


def _is_header(row: list[Any], chosen: dict[str, str]) -> bool:
    """Whether the row has a header that the user chose, or one that says what a row is."""
    if any(as_name(cell) in chosen for cell in row[1:]):
        return True
    holds_probabilities = role_of(row[0]) == "probability" and all(map(is_number, row[1:]))
    is_labelled = any(role_of(cell) in (*NAMING_ROLES, "probability") for cell in row)
    return is_labelled and not holds_probabilities


def _guess_layout(table: Table, unmatched: dict[str, str]) -> str:
    """Probabilities belong to objects, so they decide first. Then the header of the names does."""
    roles = [
        None if role in NAMING_ROLES and not _could_name(table, column) else role
        for column, role in enumerate(table.roles)
    ]
    if _has_requests(table, roles):
        return "requests"
    has_chance_column = any(role in CHANCE_ROLES for role in roles)
    if has_chance_column and "object" in roles:
        return "objects"
    labels = table.columns[_label_column(table, "agent")]
    chosen_chances = [header for header, role in unmatched.items() if role in CHANCE_ROLES]
    if any(vocabulary.names_a_chance(cell) or cell in chosen_chances for cell in labels):
        return "agents"
    if has_chance_column or ("object" in roles and roles[0] != "agent"):
        return "objects"
    if "agent" in roles:
        return "agents"
    raise InputError(
        f"The header {listing(table.header, 4)} does not say whether a row is an object or an "
        "agent. Head the first column 'object' or 'agent', or give --layout objects or agents. "
        "For one row per request, give --column agent=HEADER, and the same for object and weight."
    )


def _could_name(table: Table, column: int) -> bool:
    """Whether the column may hold names.

    Over numbers, a header such as "Photos" or "Student" may itself name an object or an agent.
    """
    head = table.header[column]
    is_plain = isinstance(head, Settled) or plain(head) in ("object", "agent")
    return is_plain or column == 0 or table.has_text(column) or not table.has_text(0)


def _has_requests(table: Table, roles: list[str | None]) -> bool:
    """Whether a row is a request. `roles` leaves out the columns that cannot hold names."""
    given = table.roles
    if "agent" not in given or "weight" not in given or not {"object", "name"} & {*given}:
        return False
    agents = table.columns[given.index("agent")]
    is_named = "agent" in roles and bool({"object", "name"} & {*roles})
    return is_named or len(given) <= 4 or len(set(agents)) < len(agents)


def _as_objects(table: Table, kind: str, unmatched: dict[str, str]) -> tuple[Table, dict[str, str]]:
    """Checks that the numbers are weights, and gives the table a row for each object.

    `kind` is what a row is on entry. Also returns the user's choices that still match nothing.
    """
    labels = _label_column(table, kind)
    doubts.refuse_missing_names(table, labels, kind)
    number = table.column_numbers[labels]
    drop_other_labels(table, labels)
    labels = table.column_numbers.index(number)
    doubts.refuse_other_numbers(table, labels)
    if kind == "object":
        return table, unmatched
    drop_footnotes(table)
    names = table.columns[labels]
    if not any(role_of(cell) in CHANCE_ROLES or cell in unmatched for cell in names):
        doubts.refuse_doubtful_shares(table)
    table = table.transposed(labels)
    return table, apply_choices(table, unmatched)


def _label_column(table: Table, kind: str) -> int:
    """The column of names: the one that is headed so, unless that is a column of weights."""
    if table.is_transposed:
        return 0
    found, name = table.find(kind, "name"), table.find("name")
    if found is not None and name is not None and vocabulary.says_id(table.header[found]):
        are_distinct = len(set(table.columns[name])) == len(table.row_numbers)
        found = name if are_distinct and table.has_text(name) else found
    if found is not None and (_could_name(table, found) or table.roles[0]):
        return found
    bare = (c for c, role in enumerate(table.roles) if role in (None, "index"))
    return next(filter(table.has_text, bare), 0)
