"""Finds a table's header below any title, and arranges the cells under it in columns."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

from jaxfair.errors import InputError
from jaxfair.io import sizes
from jaxfair.io.messages import log
from jaxfair.io.sources.cells import Cells, clean
from jaxfair.io.sources.numbers import is_number
from jaxfair.io.tables.table import Table
from jaxfair.io.tables.vocabulary import NAMING_ROLES, role_of
from jaxfair.io.tables.weather import says_date

_TITLE_ROWS = 30  # The header is looked for among this many rows that are not blank.
_DATE_COLUMNS = 12  # The header of a series has its dates among this many first columns.

IsHeader = Callable[[list[Any]], bool]


def find_table(
    cells: Cells, is_header: IsHeader, decimal: str | None, may_be_series: bool
) -> Table:
    """The table under the first row that `is_header` accepts, or else under the first wide row.

    With `may_be_series`, the table may be one of several, as in a weather export.
    """
    cleaned = (list(map(clean, row)) for row in cells.rows)
    numbered = {number: row for number, row in enumerate(cleaned, 1) if _filled(row)}
    if not numbered:
        raise InputError("The table is empty. It needs a header and at least one row.")
    numbers, rows = list(numbered), list(numbered.values())
    n_rest = len(cells.rest[0]) if cells.rest else 0
    series = _series_index(numbered, n_rest, is_header) if may_be_series else None
    first = _header_index(rows[:_TITLE_ROWS], is_header) if series is None else series
    header, body = rows[first], rows[first + 1 :]
    if first:
        log.warning(f"What is above row {numbers[first]} was taken for a title and skipped.")
    if not body:
        raise InputError(f"Nothing is below the header in row {numbers[first]}. Add the rows.")
    if cells.delimiter and _lacks_corner(header, body):
        header = ["", *header]
    width = max(len(header), len(cells.rest), *map(len, body))
    sizes.refuse_over(width * (len(body) + n_rest), sizes.MOST_TEXT_CELLS, "cells")
    tops = zip(*(row + [""] * (width - len(row)) for row in body), strict=True)
    columns = itertools.zip_longest(tops, cells.rest, fillvalue=[""] * n_rest)
    below = len(cells.rows) + 1
    table = Table(
        header=header + [""] * (width - len(header)),
        columns=[[*top, *rest] for top, rest in columns],
        row_numbers=[*numbers[first + 1 :], *range(below, below + n_rest)],
        column_numbers=list(range(1, width + 1)),
        header_number=numbers[first],
        delimiter=cells.delimiter,
        is_workbook=cells.is_workbook,
        chosen_decimal=decimal,
        above=rows[:first],
    )
    if n_rest:
        table.drop_rows(row for row in _rows_of(table, "") if not _filled(table.row(row)))
    if series is not None:
        _drop_next_series(table)
    lengths = {number: len(numbered[number]) for number in numbers[first + 1 :]}
    lengths |= {number: length for length, number in cells.rest_lengths.items()}
    _check_lengths(table, len(header), lengths)
    table.drop_columns(
        [c for c, head in enumerate(table.header) if head == "" and not _filled(table.columns[c])]
    )
    return table


def with_header(cells: Cells, layout: str | None) -> Cells:
    """Gives a table without a header one, with numbered names.

    The rows get numbered names too, unless the first column holds text.
    """
    if layout is None:
        raise InputError(
            "With --no-header, say what a row is: --layout agents, objects or requests."
        )
    given = itertools.chain(cells.rows, zip(*cells.rest, strict=True))
    rows = [row for row in ([*map(clean, row)] for row in given) if _filled(row)]
    width = max(map(len, rows), default=0)
    if layout == "requests":
        header = ["agent", "object", "weight", "probability"][:width]
    else:
        down, across = ("agent", "object") if layout == "agents" else ("object", "agent")
        if all(row[0] == "" or is_number(row[0]) for row in rows):
            rows, width = [[f"{down}{n}", *row] for n, row in enumerate(rows)], width + 1
        header = [down, *(f"{across}{n}" for n in range(width - 1))]
    return Cells([header, *rows], cells.delimiter, cells.is_workbook)


def _filled(cells: Sequence[Any]) -> int:
    return len(cells) - cells.count("")


def _header_index(rows: list[list[Any]], is_header: IsHeader) -> int:
    """A title fills few cells. A header fills most, and is no lower than the first data."""
    counts = [2 if len(row) == 2 and row[1] != "" else _filled(row) for row in rows]  # As in ",p".
    widest = max(counts)
    first_wide = next(i for i, n in enumerate(counts) if n >= min(widest, max(2, widest - 1)))
    candidates = (i for i, n in enumerate(counts[: first_wide + 3]) if n > widest / 2)
    return next((i for i in candidates if is_header(rows[i])), first_wide)


def _opens_series(row: list[Any]) -> bool:
    return any(map(says_date, row[:_DATE_COLUMNS]))


def _series_index(numbered: dict[int, list[Any]], n_rest: int, is_header: IsHeader) -> int | None:
    """The header of the longest table that will do, of such as sites, hours and days.

    A table starts with a header of dates, or with any that will do after a blank row.
    """
    rows = list(numbered.values())
    starts = [
        index
        for index, (number, row) in enumerate(numbered.items())
        if _opens_series(row)
        or (number - 1 not in numbered and not any(map(is_number, row)) and is_header(row))
    ]
    starts = [next(alike) for _, alike in itertools.groupby(starts, rows.__getitem__)]
    spans = itertools.pairwise([*starts, len(rows) + n_rest])
    lengths = {start: stop - start for start, stop in spans if is_header(rows[start])}
    return max(lengths, key=lengths.__getitem__, default=None)


def _rows_of(table: Table, first_cell: Any) -> list[int]:
    cells = table.columns[0]
    return [r for r, cell in enumerate(cells) if cell == first_cell] if first_cell in cells else []


def _drop_next_series(table: Table) -> None:
    for row in _rows_of(table, table.header[0]):
        if row and (cells := table.row(row)) != table.header and _opens_series(cells):
            log.warning(f"Another table starts in row {table.row_numbers[row]}, and was skipped.")
            table.drop_rows(range(row, len(table.row_numbers)))
            return


def _lacks_corner(header: list[Any], rows: list[list[Any]]) -> bool:
    """Whether the header lacks its first cell, as when R writes row names."""
    if not all(len(row) == len(header) + 1 and row[-1] != "" for row in rows):
        return False
    is_counted = all(row[0] == str(number) for number, row in enumerate(rows, 1))
    return is_counted or not set(NAMING_ROLES) & set(map(role_of, header))


def _check_lengths(table: Table, n_headers: int, lengths: dict[int, int]) -> None:
    """`lengths` has rows' lengths before they were padded, by row number."""
    for cells in filter(_filled, table.columns[n_headers:]):
        number = next(n for n, cell in zip(table.row_numbers, cells, strict=True) if cell != "")
        raise InputError(
            f"Row {number} has {lengths.get(number, 'more')} cells, but the header has "
            f"{n_headers}. Remove the extra cell, or put quotes around a name or number that "
            "holds the delimiter."
        )
    last = max(index for index, cell in enumerate(table.header) if cell != "")
    end = table.row_numbers[-1]
    if short := [n for n, length in lengths.items() if 1 < length <= last and n <= end]:
        log.warning(
            f"Row {min(short)} is shorter than the header. Its last cells were taken as blank."
        )
