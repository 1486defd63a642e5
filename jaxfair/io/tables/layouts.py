"""Finds a table's layout, and hands it to the reader for that layout.

The layout says what a row is: an object, an agent or a request.
"""

import dataclasses
from typing import Any

from jaxfair.errors import InputError
from jaxfair.io.sources.cells import Cells
from jaxfair.io.sources.numbers import is_number
from jaxfair.io.tables import attributes, doubts, min_max, polls, rankings, vocabulary
from jaxfair.io.tables.bounds import bound_of
from jaxfair.io.tables.by_object import read_objects
from jaxfair.io.tables.by_request import read_requests
from jaxfair.io.tables.fields import Fields
from jaxfair.io.tables.forms import unwrap_form
from jaxfair.io.tables.reader import TableReader, demote_rivals
from jaxfair.io.tables.saved import keep_saved_agents
from jaxfair.io.tables.table import Table
from jaxfair.io.tables.tidying import drop_footnotes, drop_index, drop_other_labels
from jaxfair.io.tables.vocabulary import CHANCE_ROLES, NAMING_ROLES, Settled, plain, role_of
from jaxfair.text import listing

LAYOUTS = ("objects", "agents", "requests")


@dataclasses.dataclass(frozen=True)
class Hints:
    """What the user's other options say about the instance's table."""

    layout: str | None = None
    are_ranks: bool = False
    has_chances: bool = False  # They are given apart, so the table must have none.
    has_weather: bool = False  # Another table will be searched for the objects.


def read_table(
    cells: Cells, reader: TableReader | None = None, hints: Hints | None = None
) -> tuple[Fields, str]:
    """The arguments of `Instance` in a table, and its layout, which is guessed unless given."""
    reader, hints = reader or TableReader(), hints or Hints()
    with reader.table(cells, _is_header) as table:
        if reader.unmatched == reader.chosen:  # Otherwise the user has named one of its cells.
            doubts.refuse_missing_header(table)
        if cells.may_be_saved and hints.layout in (None, "objects"):
            keep_saved_agents(table)
        attributes.settle_sole_site(table)
        demote_rivals(table)
        layout, are_listed = hints.layout, False
        captions = [cell for row in table.above for cell in row]
        if layout in (None, "agents"):
            question = unwrap_form(table)
            are_listed = not question and rankings.unwrap_choices(table, hints.are_ranks)
            layout = "agents" if are_listed or question else layout
            captions.append(question)
        is_poll = polls.unwrap_poll(table)
        drop_index(table)
        rankings.settle_rank_column(table, hints.are_ranks)
        layout = layout or _guess_layout(table, reader.unmatched, is_poll)
        if layout == "requests":
            attributes.settle_sites(table, hints.has_weather)
            _refuse_doubts(table, reader, hints)
            captions += [head for head in table.header if role_of(head) == "weight"]
            fields = read_requests(table, hints.are_ranks)
        else:
            table = _as_objects(table, layout.removesuffix("s"), reader, hints)
            _refuse_doubts(table, reader, hints)
            fields = read_objects(table, _label_column(table, "object"), hints.are_ranks)
    hint = None if is_poll else next(filter(rankings.says_ranks, captions), None)
    return fields | {"are_ranks": are_listed, "rank_hint": hint}, layout


def _refuse_doubts(table: Table, reader: TableReader, hints: Hints) -> None:
    if not reader.has_more:
        reader.refuse_unmatched()
    if hints.has_chances:
        doubts.refuse_second_chances(table)
    doubts.refuse_doubtful_chance(table, range(len(table.header)))


def _is_header(row: list[Any]) -> bool:
    """Whether the row has a header that says what a row is."""
    holds_probabilities = role_of(row[0]) == "probability" and all(map(is_number, row[1:]))
    is_labelled = any(role_of(cell) in (*NAMING_ROLES, "probability") for cell in row)
    return is_labelled and not holds_probabilities


def _guess_layout(table: Table, unmatched: dict[str, str], is_poll: bool) -> str:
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
    if any(_names_chances(cell, unmatched) for cell in labels):
        return "agents"
    if has_chance_column or ("object" in roles and roles[0] != "agent"):
        return "objects"
    if "agent" in roles:
        return "agents"
    if layout := polls.layout_of(table, is_poll):
        return layout
    raise InputError(
        f"The header {listing(table.header, 4)} does not say whether a row is an object or an "
        "agent. Head the first column 'object' or 'agent', or give --layout objects or agents. "
        "For one row per request, give --column agent=HEADER, and the same for object and weight."
    )


def _names_chances(label: Any, unmatched: dict[str, str]) -> bool:
    if label in unmatched and unmatched[label] != "ignore":
        return unmatched[label] in CHANCE_ROLES
    return vocabulary.names_a_chance(label)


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


def _as_objects(table: Table, kind: str, reader: TableReader, hints: Hints) -> Table:
    """Tells the weights from other numbers, and gives the table a row for each object.

    `kind` is what a row is on entry.
    """
    if kind == "object":
        attributes.settle_sites(table, hints.has_weather)
    labels = _label_column(table, kind)
    doubts.refuse_missing_names(table, labels, kind)
    number = table.column_numbers[labels]
    drop_other_labels(table, labels)
    labels = table.column_numbers.index(number)
    doubts.refuse_other_numbers(table, labels)
    reader.apply_to_rows(table, labels)
    min_max.settle_bounds(table, labels, kind)
    if kind == "object":
        min_max.settle_bound_rows(table, labels)
        return table
    drop_footnotes(table)
    if not any(role_of(cell) in CHANCE_ROLES for cell in table.columns[labels]):
        doubts.refuse_doubtful_shares(table)
    free = [c for c, head in enumerate(table.header) if c != labels and not bound_of(head)]
    free = [column for column in free if table.roles[column] in (None, "weight")]
    table.drop_columns(set(free) - set(attributes.without_attributes(table, free, "object")))
    if len(table.header) == 1:
        raise InputError("The table has no objects. Add a column of weights for each.")
    table.note_use("agent", [labels := table.column_numbers.index(number)])
    table = table.transposed(labels)
    demote_rivals(table)
    attributes.settle_sites(table, hints.has_weather)
    min_max.settle_bounds(table, 0, "object")
    return table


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
