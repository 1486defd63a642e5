"""What the user says the columns are: `--column`, `--ignore` and `--no-header`."""

from collections.abc import Iterable, Mapping
from typing import Any

from jaxfair.checks import one_of
from jaxfair.errors import InputError
from jaxfair.io.numbers import is_number
from jaxfair.io.options import Cells, clean
from jaxfair.io.table import Table, as_name
from jaxfair.io.vocabulary import Settled, role_of
from jaxfair.text import listing, quoted

ROLES = ("agent", "object", "weight", "probability", "failure", "entitlement", "capacity")
ROLES += ("endowment", "conflicts", "bundle_conflicts")  # type: ignore[assignment]
_IGNORE = "ignore"
_CHANCES = {"probability", "failure", "chance"}


def chosen_roles(columns: Mapping[str, Any] | None, ignore: Any) -> dict[str, str]:
    """A role for each header. Several headers may hold weights."""
    if not isinstance(columns or {}, Mapping):
        raise InputError(f"columns is {quoted(columns)}. Give {{role: header}}.")
    chosen: dict[str, str] = {}
    for role, given in (*(columns or {}).items(), (_IGNORE, ignore or ())):
        headers = [given] if isinstance(given, str) or not isinstance(given, Iterable) else given
        if role != _IGNORE:
            one_of("The role in --column", role, ROLES)
        for header in (str(header).strip() for header in headers):
            if chosen.setdefault(header, role) != role:
                raise InputError(f"{quoted(header)} is given two roles. Keep one.")
        if role not in ("weight", _IGNORE) and list(chosen.values()).count(role) > 1:
            raise InputError(f"--column gives the role {quoted(role)} twice. Keep one.")
    return chosen


def apply_choices(table: Table, chosen: Mapping[str, str]) -> dict[str, str]:
    """Marks and removes columns. Returns the choices that name none of them."""
    left, dropped = dict(chosen), []
    names = [as_name(cell) for cell in table.header]
    for header, role in chosen.items():
        found = [c for c, name in enumerate(names) if name == header] or [
            c for c, name in enumerate(names) if name.casefold() == header.casefold()
        ]
        for column in found:
            left.pop(header, None)
            table.header[column] = Settled(names[column], role)
            dropped += [column] * (role == _IGNORE)
    taken = {cell.role for cell in table.header if isinstance(cell, Settled)} - {"weight"}
    taken |= _CHANCES if taken & _CHANCES else set()
    for column, cell in enumerate(table.header):
        if role_of(cell) in taken and not isinstance(cell, Settled):
            is_rival = role_of(cell) in _CHANCES and len(cell) > 2
            if is_rival or table.has_text(column):
                dropped.append(column)
            table.header[column] = Settled(cell, None)
    for column in dropped:
        table.options.note(f"The column {quoted(names[column])} was not used.")
    table.drop_columns(dropped)
    if not table.header:
        raise InputError("--ignore leaves no column. Ignore fewer.")
    return left


def refuse_unmatched(left: Mapping[str, str], header: list[Any]) -> None:
    if left:
        raise InputError(
            f"No column is headed {listing(list(left))}. Choose from {listing(header, 20)}."
        )


def with_header(cells: Cells, layout: str | None) -> Cells:
    """A bare matrix gets numbered names. A first column of text holds the rows' own."""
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
