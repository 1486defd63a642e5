"""A table with its header found, and with each cell's place kept for messages."""

import dataclasses
import datetime
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from jaxfair.arrays import Vector
from jaxfair.errors import InputError
from jaxfair.io import limits
from jaxfair.io.numbers import decimal_mark, is_number, parse_number
from jaxfair.io.options import Cells, Options, Percentage, clean
from jaxfair.io.vocabulary import closeness, role_of, says_forbidden, says_percent
from jaxfair.text import quoted

_TITLE_ROWS = 30
_FORMULA_STARTS = tuple("=+-@＝＋－＠")


def guard(name: str) -> str:
    """The name as a cell that a spreadsheet keeps as text, and that `as_name` reads back."""
    plain = f"'{name}" if name.startswith(_FORMULA_STARTS) else name
    return plain if name and name == name.strip() and _unguarded(plain) == name else f"'{name}'"


def _unguarded(cell: str) -> str:
    inner = cell[1:-1]
    is_wrapped = len(cell) > 1 and cell[0] == cell[-1] == "'"
    if is_wrapped and (not inner or inner != inner.strip() or inner != inner.strip("'")):
        return inner
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULA_STARTS) else cell


def as_name(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return cell.date().isoformat()
    return _unguarded(str(cell))


def _filled(row: Sequence[Any]) -> int:
    return len(row) - row.count("")


@dataclasses.dataclass
class Table:
    """Columns of cells, where a blank is `""`. Row and column numbers count from 1."""

    header: list[Any]
    columns: list[Sequence[Any]]
    row_numbers: list[int]
    column_numbers: list[int]
    header_number: int
    delimiter: str | None
    options: Options
    is_workbook: bool = False
    is_turned: bool = False
    label_number: int = 0  # Once turned: the column that became the header.
    decimal: str = "."

    @classmethod
    def of(cls, cells: Cells, options: Options, is_header: Callable[[list[Any]], bool]) -> "Table":
        """The table under the first row that `is_header` accepts, or else the first wide row."""
        cleaned = (list(map(clean, row)) for row in cells.rows)
        rows = [(number, row) for number, row in enumerate(cleaned, 1) if _filled(row)]
        if not rows:
            raise InputError("The table is empty. It needs a header and at least one row.")
        first = _header_index([row for _, row in rows[:_TITLE_ROWS]], is_header)
        if first:
            options.note(f"What is above row {rows[first][0]} was taken for a title and skipped.")
        header, body = rows[first][1], rows[first + 1 :]
        if not body:
            raise InputError(f"Nothing is below the header in row {rows[first][0]}. Add the rows.")
        if cells.delimiter and _lacks_corner(header, [row for _, row in body]):
            header = ["", *header]
        width = max(len(header), *(len(row) for _, row in body))
        limits.refuse_over(width * len(body), limits.MOST_CELLS, "cells")
        _check_lengths(header, body, options)
        header = header + [""] * (width - len(header))
        columns = list(zip(*(row + [""] * (width - len(row)) for _, row in body), strict=True))
        numbers = [number for number, _ in body]
        if cells.rest:
            count = len(cells.rest[0])
            rest = [*cells.rest, *[[""] * count] * (width - len(cells.rest))]
            columns = [(*top, *below) for top, below in zip(columns, rest, strict=True)]
            numbers += range(len(cells.rows) + 1, len(cells.rows) + 1 + count)
        table = cls(
            header,
            list(columns),
            numbers,
            list(range(1, width + 1)),
            rows[first][0],
            cells.delimiter,
            options,
            cells.is_workbook,
        )
        table.drop_columns(i for i in range(width) if header[i] == "" and not _filled(columns[i]))
        return table

    @property
    def roles(self) -> list[str | None]:
        return [role_of(cell) for cell in self.header]

    def check_stamps(self, check: Callable[[dict[str, Any]], None]) -> None:
        """The tables that we write hold their format and its version in a column."""
        if "format" in self.header:
            for stamp in set(self.columns[self.header.index("format")]) - {""}:
                name, _, version = str(stamp).partition("/")
                check({"format": name, "version": version})

    def has_text(self, column: int) -> bool:
        cells = self.columns[column][:50]
        return not all(cell == "" or is_number(cell) or says_forbidden(cell) for cell in cells)

    def find(self, *roles: str) -> int | None:
        """The column with the first of these roles that is present."""
        present = self.roles
        for role in roles:
            found = [index for index, other in enumerate(present) if other == role]
            # A single letter such as P may be an agent's name, so a word comes first.
            found = [index for index in found if len(self.header[index]) > 2] or found
            if len(found) > 1 and role in ("object", "agent", "name"):
                found = [index for index in found if self.has_text(index)] or found
            if len(found) > 1 and role != "probability":
                best = max(closeness(self.header[index], role) for index in found)
                found = [index for index in found if closeness(self.header[index], role) == best]
            if len(found) > 1 and role not in ("object", "agent", "name"):
                raise InputError(
                    f"Both {quoted(self.header[found[0]])} and {quoted(self.header[found[1]])} "
                    f"look like the {role}. Say which with --column {role}=HEADER."
                )
            if found:
                return found[0]
        return None

    def drop_columns(self, indices: Iterable[int]) -> None:
        for index in sorted(indices, reverse=True):
            del self.header[index], self.columns[index], self.column_numbers[index]

    def drop_rows(self, indices: Iterable[int]) -> None:
        if dropped := set(indices):
            kept = [index for index in range(len(self.row_numbers)) if index not in dropped]
            self.columns = [[column[index] for index in kept] for column in self.columns]
            self.row_numbers = [self.row_numbers[index] for index in kept]

    def turned(self, labels: int) -> "Table":
        """Rows for columns: the column `labels` becomes the header."""
        others = [index for index in range(len(self.header)) if index != labels]
        rows = zip(*(self.columns[index] for index in others), strict=True)
        return dataclasses.replace(
            self,
            header=["object", *self.columns[labels]],
            columns=[[self.header[index] for index in others], *rows],
            row_numbers=[self.column_numbers[index] for index in others],
            column_numbers=[self.header_number, *self.row_numbers],
            is_turned=not self.is_turned,
            label_number=self.column_numbers[labels],
        )

    def place(self, row: int, column: int) -> str:
        numbers = self.row_numbers[row], self.column_numbers[column]
        return "Row {}, column {}".format(*(numbers[::-1] if self.is_turned else numbers))

    def names(self, column: int, kind: str, unique: bool = True) -> list[str]:
        known = {cell: as_name(cell) for cell in set(self.columns[column])}
        names = [known[cell] for cell in self.columns[column]]
        if "" not in known and (not unique or len(set(names)) == len(names)):
            return names
        seen: dict[str, int] = {}
        for row, name in enumerate(names):
            if self.columns[column][row] == "":
                raise InputError(f"{self.place(row, column)}: the {kind} has no name. Give it one.")
            if seen.setdefault(name, row) != row and unique:
                raise InputError(
                    f"{self.place(row, column)}: the {kind} {quoted(name)} is already in "
                    f"{self.place(seen[name], column).lower()}. Name each {kind} once."
                )
        return names

    def settle_decimal(self, columns: Iterable[int], fractions: Iterable[int]) -> None:
        cells, small = (
            dict.fromkeys(cell for index in group for cell in self.columns[index])
            for group in (columns, fractions)
        )
        self.decimal = decimal_mark(cells, small, self.delimiter, self.options, self.is_workbook)

    def numbers(
        self,
        column: int,
        describe: Callable[[int], str],
        blank: float | None = None,
        most: float = np.inf,
    ) -> Vector:
        """A column of numbers from 0 to `most`. `describe` says what a row's number is."""
        cells = self.columns[column]
        known = {
            cell: blank if cell == "" else parse_number(cell, self.decimal) for cell in set(cells)
        }
        bad = {
            cell
            for cell, value in known.items()
            if value is None or not (cell == "" or 0 <= value <= min(most, 1e300))
        }
        if bad:
            row = next(row for row, cell in enumerate(cells) if cell in bad)
            wanted = "of 0 or more" if most == np.inf else f"from 0 to {most:g}"
            hint = ", or add % for a percentage" if most == 1 and is_number(cells[row]) else ""
            found = "blank" if cells[row] == "" else quoted(cells[row])
            raise InputError(
                f"{self.place(row, column)}: {describe(row)} is {found}. Give a number "
                f"{wanted}{hint}."
            )
        return np.fromiter(map(known.__getitem__, cells), float, len(cells))

    def number(self, row: int, column: int, what: str, blank: float | None) -> float:
        one = dataclasses.replace(
            self,
            columns=[cells[row : row + 1] for cells in self.columns],
            row_numbers=[self.row_numbers[row]],
        )
        return float(one.numbers(column, lambda _: what, blank)[0])

    def fractions(
        self, column: int, describe: Callable[[int], str], blank: float | None = None
    ) -> Vector:
        """A column of numbers from 0 to 1, or of percentages if the header says so."""
        cells = self.columns[column]
        if says_percent(self.header[column]):
            bare = [
                parse_number(cell, self.decimal)
                for cell in set(cells)
                if not (str(cell).endswith("%") or isinstance(cell, Percentage))
            ]
            largest = max((value for value in bare if value is not None), default=0)
            if largest > 1:
                self.columns[column] = [_as_percentage(cell) for cell in cells]
            elif largest > 0 and self.delimiter:
                raise InputError(
                    f"The header {quoted(self.header[column])} says percent, but no number "
                    "under it is above 1. Take the % out of the header, or put it in each cell."
                )
            elif largest > 0:  # A workbook holds a cell shown as 35% as 0.35.
                self.options.note(
                    f"The numbers under {quoted(self.header[column])} were taken as fractions of 1."
                )
        return self.numbers(column, describe, blank, most=1)


def _as_percentage(cell: Any) -> Any:
    if not is_number(cell) or isinstance(cell, Percentage):
        return cell
    return cell.removesuffix("%") + "%" if isinstance(cell, str) else cell / 100


def _header_index(rows: list[list[Any]], is_header: Callable[[list[Any]], bool]) -> int:
    wide = max(map(_filled, rows))
    first_wide = next(
        i for i, row in enumerate(rows) if _filled(row) >= min(wide, max(2, wide - 1))
    )
    accepted = (
        i
        for i, row in enumerate(rows[: first_wide + 3])
        if _filled(row) > wide / 2 and is_header(row)
    )
    return next(accepted, first_wide)


def _lacks_corner(header: list[Any], rows: list[list[Any]]) -> bool:
    """R writes row names without a heading for them."""
    if not all(len(row) == len(header) + 1 and row[-1] != "" for row in rows):
        return False
    is_counted = all(row[0] == str(number) for number, row in enumerate(rows, 1))
    return is_counted or not {"object", "agent", "name"} & set(map(role_of, header))


def _check_lengths(header: list[Any], body: list[tuple[int, list[Any]]], options: Options) -> None:
    for number, row in body:
        if _filled(row[len(header) :]):
            raise InputError(
                f"Row {number} has {len(row)} cells, but the header has {len(header)}. Remove the "
                "extra cell, or put quotes around a name or number that holds the delimiter."
            )
    last = max(index for index, cell in enumerate(header) if cell != "")
    if short := [number for number, row in body if 1 < len(row) <= last]:
        options.note(
            f"Row {short[0]} is shorter than the header. Its last cells were taken as blank."
        )
