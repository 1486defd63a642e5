"""Finds a table's header below any title, and arranges the cells under it in columns."""

from collections.abc import Callable, Sequence
from typing import Any

from jaxfair.errors import InputError
from jaxfair.io import sizes
from jaxfair.io.messages import log
from jaxfair.io.sources.cells import Cells, clean
from jaxfair.io.tables.table import Table
from jaxfair.io.tables.vocabulary import NAMING_ROLES, role_of

_TITLE_ROWS = 30  # The header is looked for among this many rows that are not blank.

IsHeader = Callable[[list[Any]], bool]


def find_table(cells: Cells, is_header: IsHeader, decimal: str | None = None) -> Table:
    """The table under the first row that `is_header` accepts, or else under the first wide row."""
    cleaned = (list(map(clean, row)) for row in cells.rows)
    rows = [(number, row) for number, row in enumerate(cleaned, 1) if _filled(row)]
    if not rows:
        raise InputError("The table is empty. It needs a header and at least one row.")
    first = _header_index([row for _, row in rows[:_TITLE_ROWS]], is_header)
    header_number, header = rows[first]
    body = dict(rows[first + 1 :])  # By row number.
    if first:
        log.warning(f"What is above row {header_number} was taken for a title and skipped.")
    if not body:
        raise InputError(f"Nothing is below the header in row {header_number}. Add the rows.")
    if cells.delimiter and _lacks_corner(header, list(body.values())):
        header = ["", *header]
    width = max(len(header), *map(len, body.values()))
    sizes.refuse_over(width * len(body), sizes.MOST_CELLS, "cells")
    _check_lengths(header, body)

    header, *padded = (row + [""] * (width - len(row)) for row in (header, *body.values()))
    columns: list[Sequence[Any]] = list(zip(*padded, strict=True))
    row_numbers = list(body)
    if cells.rest:
        count = len(cells.rest[0])
        rest = [*cells.rest, *[[""] * count] * (width - len(cells.rest))]
        columns = [(*top, *below) for top, below in zip(columns, rest, strict=True)]
        row_numbers += range(len(cells.rows) + 1, len(cells.rows) + 1 + count)
    table = Table(
        header=header,
        columns=columns,
        row_numbers=row_numbers,
        column_numbers=list(range(1, width + 1)),
        header_number=header_number,
        delimiter=cells.delimiter,
        is_workbook=cells.is_workbook,
        chosen_decimal=decimal,
    )
    table.drop_columns([i for i in range(width) if header[i] == "" and not _filled(columns[i])])
    return table


def has_role(role: str) -> IsHeader:
    """Accepts a row in which some cell has this role."""
    return lambda row: role in map(role_of, row)


def _filled(cells: Sequence[Any]) -> int:
    return len(cells) - cells.count("")


def _header_index(rows: list[list[Any]], is_header: IsHeader) -> int:
    """A title fills few cells. A header fills most, and is no lower than the first data."""
    counts = list(map(_filled, rows))
    widest = max(counts)
    first_wide = next(i for i, n in enumerate(counts) if n >= min(widest, max(2, widest - 1)))
    candidates = (i for i, n in enumerate(counts[: first_wide + 3]) if n > widest / 2)
    return next((i for i in candidates if is_header(rows[i])), first_wide)


def _lacks_corner(header: list[Any], rows: list[list[Any]]) -> bool:
    """Whether the header lacks its first cell, as when R writes row names."""
    if not all(len(row) == len(header) + 1 and row[-1] != "" for row in rows):
        return False
    is_counted = all(row[0] == str(number) for number, row in enumerate(rows, 1))
    return is_counted or not set(NAMING_ROLES) & set(map(role_of, header))


def _check_lengths(header: list[Any], body: dict[int, list[Any]]) -> None:
    for number, row in body.items():
        if _filled(row[len(header) :]):
            raise InputError(
                f"Row {number} has {len(row)} cells, but the header has {len(header)}. Remove the "
                "extra cell, or put quotes around a name or number that holds the delimiter."
            )
    last = max(index for index, cell in enumerate(header) if cell != "")
    if short := [number for number, row in body.items() if 1 < len(row) <= last]:
        log.warning(
            f"Row {short[0]} is shorter than the header. Its last cells were taken as blank."
        )
