"""What the user says the columns are: `--column`, `--ignore` and `--no-header`."""

from collections.abc import Iterable, Mapping
from typing import Any

from jaxfair.checks import one_of
from jaxfair.errors import InputError
from jaxfair.io.sources.cells import Cells, as_name, clean
from jaxfair.io.sources.numbers import is_number
from jaxfair.io.tables.fields import CONFLICTS, PER_AGENT
from jaxfair.io.tables.table import Table
from jaxfair.io.tables.vocabulary import CHANCE_ROLES, Settled, names_a_chance, role_of
from jaxfair.text import listing, quoted

_ROLES = ["agent", "object", "weight", "probability", "failure", *PER_AGENT, *CONFLICTS]
_IGNORE = "ignore"


def chosen_roles(columns: Any, ignore: Any) -> dict[str, str]:
    """Checks `load`'s `columns` and `ignore`, and returns a role for each header in them."""
    if not isinstance(columns or {}, Mapping):
        raise InputError(f"columns is {quoted(columns)}. Give {{role: header}}.")
    chosen: dict[str, str] = {}
    for role, given in (*(columns or {}).items(), (_IGNORE, ignore or ())):
        headers = [given] if isinstance(given, str) or not isinstance(given, Iterable) else given
        if role != _IGNORE:
            one_of("The role in --column", role, _ROLES)
        for header in (str(header).strip() for header in headers):
            if chosen.setdefault(header, role) != role:
                raise InputError(f"{quoted(header)} is given two roles. Keep one.")
        if role not in ("weight", _IGNORE) and list(chosen.values()).count(role) > 1:
            raise InputError(f"--column gives the role {quoted(role)} twice. Keep one.")
    return chosen


def apply_choices(table: Table, chosen: Mapping[str, str]) -> dict[str, str]:
    """Settles the chosen columns' roles, and drops the ignored ones.

    Returns the choices that match no header. They may still match once the table is transposed.
    """
    names = [as_name(cell) for cell in table.header]
    unmatched = {}
    ignored = []
    for header, role in chosen.items():
        found = [c for c, name in enumerate(names) if name == header]
        found = found or [c for c, name in enumerate(names) if name.casefold() == header.casefold()]
        for column in found:
            table.header[column] = Settled(names[column], role)
        if not found:
            unmatched[header] = role
        elif role == _IGNORE:
            ignored += found
    table.skip_columns(ignored + _demote_rivals(table))
    if not table.header:
        raise InputError("--ignore leaves no column. Ignore fewer.")
    return unmatched


def _demote_rivals(table: Table) -> list[int]:
    """Takes each chosen role from the other headers that suggest it.

    Those become names of agents or objects. Returns the ones that cannot hold weights.
    """
    taken = {cell.role for cell in table.header if isinstance(cell, Settled)} - {"weight"}
    if taken.intersection(CHANCE_ROLES):
        taken.update(CHANCE_ROLES)
    useless = []
    for column, cell in enumerate(table.header):
        if role_of(cell) in taken and not isinstance(cell, Settled):
            if names_a_chance(cell) or table.has_text(column):
                useless.append(column)
            table.header[column] = Settled(cell, None)
    return useless


def refuse_unmatched(unmatched: Mapping[str, str], header: list[Any]) -> None:
    if unmatched:
        raise InputError(
            f"No column is headed {listing(list(unmatched))}. Choose from {listing(header, 20)}."
        )


def with_header(cells: Cells, layout: str | None) -> Cells:
    """Gives a table without a header one, with numbered names.

    The rows get numbered names too, unless the first column holds text.
    """
    if layout is None:
        raise InputError(
            "With --no-header, say what a row is: --layout agents, objects or requests."
        )
    rows = [row for row in ([*map(clean, row)] for row in cells.rows) if any(c != "" for c in row)]
    rows += map(list, zip(*cells.rest, strict=True))
    width = max(map(len, rows), default=0)
    if layout == "requests":
        header = ["agent", "object", "weight", "probability"][:width]
    else:
        down, across = ("agent", "object") if layout == "agents" else ("object", "agent")
        if all(row[0] == "" or is_number(row[0]) for row in rows):
            rows, width = [[f"{down}{n}", *row] for n, row in enumerate(rows)], width + 1
        header = [down, *(f"{across}{n}" for n in range(width - 1))]
    return Cells([header, *rows], cells.delimiter, cells.is_workbook)
