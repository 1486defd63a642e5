"""A table under its header, from which columns are read as names or as numbers."""

import dataclasses
import functools
import itertools
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxfair.arrays import Vector
from jaxfair.errors import InputError
from jaxfair.io.messages import log
from jaxfair.io.sources.cells import Percentage, as_name
from jaxfair.io.sources.numbers import decimal_mark, is_number, parse_number
from jaxfair.io.tables.vocabulary import NAMING_ROLES, Settled, closeness, role_of, says_forbidden
from jaxfair.text import quoted

_SAMPLE_ROWS = 50  # The rows that tell a column of text from one of numbers.
_ROWS_AT_ONCE = 2**16  # Among so many rows, each distinct cell is converted once.
_PERCENT = re.compile(r"%|percent|\bpct\b|pourcent", re.IGNORECASE)

Describe = Callable[[int], str]  # Says what the number in a row is, for an error message.


@dataclasses.dataclass
class Table:
    """Columns of cleaned cells, where a blank is `""`.

    Methods take indices, which shift as rows and columns are dropped. The `*_number` fields keep
    the positions in the file, counted from 1, for messages.
    """

    header: list[Any]
    columns: list[Sequence[Any]]
    row_numbers: list[int]
    column_numbers: list[int]
    header_number: int
    delimiter: str | None
    is_workbook: bool
    chosen_decimal: str | None  # The user's.
    is_transposed: bool = False
    decimal: str = "."
    above: list[list[Any]] = dataclasses.field(default_factory=list)  # The rows over the header.
    # What each column of the file, and each row with a role, was read as. `inspect` shows them.
    column_uses: dict[int, str] = dataclasses.field(default_factory=dict)
    row_uses: dict[int, str] = dataclasses.field(default_factory=dict)

    @property
    def roles(self) -> list[str | None]:
        return [role_of(cell) for cell in self.header]

    def row(self, index: int) -> list[Any]:
        return [column[index] for column in self.columns]

    def has_text(self, column: int) -> bool:
        """Whether the column's first cells hold anything that could not be a weight."""
        cells = self.columns[column][:_SAMPLE_ROWS]
        return not all(cell == "" or is_number(cell) or says_forbidden(cell) for cell in cells)

    def find(self, *roles: str) -> int | None:
        """The column with the first of these roles that is present.

        Of several with one role, the closest header wins. A draw is an error, except among names.
        """
        present = self.roles
        for role in roles:
            found = [index for index, other in enumerate(present) if other == role]
            # A single letter such as P may be an agent's name, so a word comes first.
            found = [index for index in found if len(self.header[index]) > 2] or found
            if len(found) > 1 and role in NAMING_ROLES:
                found = [index for index in found if self.has_text(index)] or found
            if len(found) > 1 and role != "probability":
                best = max(closeness(self.header[index], role) for index in found)
                found = [index for index in found if closeness(self.header[index], role) == best]
            if len(found) > 1 and role not in NAMING_ROLES:
                raise InputError(
                    f"Both {quoted(self.header[found[0]])} and {quoted(self.header[found[1]])} "
                    f"look like the {role}. Say which with --column {role}=HEADER."
                )
            if found:
                return found[0]
        return None

    def note_use(self, use: str, columns: Iterable[int] = (), rows: Iterable[int] = ()) -> None:
        """Records what these columns and rows are read as. The first record of each stays."""
        across, down = self.column_uses, self.row_uses
        if self.is_transposed:
            across, down = down, across
        for column in columns:
            across.setdefault(self.column_numbers[column], use)
        for row in rows:
            down.setdefault(self.row_numbers[row], use)

    def settle(self, column: int, role: str | None) -> None:
        """Fixes a column's role, whatever its header says."""
        self.header[column] = Settled(as_name(self.header[column]), role)

    def convert(self, column: int, meanings: Mapping[Any, Any]) -> None:
        """Replaces the cells that `meanings` has."""
        if meanings:
            cells = self.columns[column]
            self.columns[column] = list(map(meanings.get, cells, cells))

    def join(self, columns: Sequence[int], role: str) -> None:
        """Puts these columns' cells into the first of them, with spaces between."""
        joined = functools.cache(lambda cells: " ".join(as_name(c) for c in cells if c != ""))
        rows = zip(*(self.columns[column] for column in columns), strict=True)
        self.columns[columns[0]] = list(map(joined, rows))
        self.header[columns[0]] = Settled(joined(tuple(self.header[c] for c in columns)), role)
        self.note_use(f"part of the {role}", columns)

    def drop_columns(self, indices: Iterable[int]) -> None:
        for index in sorted(indices, reverse=True):
            del self.header[index], self.columns[index], self.column_numbers[index]

    def skip_columns(self, indices: Sequence[int]) -> None:
        """Drops columns, with a note for each."""
        for index in indices:
            log.warning(f"The column {quoted(as_name(self.header[index]))} was not used.")
        self.drop_columns(indices)

    def drop_rows(self, indices: Iterable[int]) -> None:
        if dropped := set(indices):
            is_kept = [index not in dropped for index in range(len(self.row_numbers))]
            self.columns = [list(itertools.compress(column, is_kept)) for column in self.columns]
            self.row_numbers = list(itertools.compress(self.row_numbers, is_kept))

    def transposed(self, labels: int) -> "Table":
        """With rows and columns exchanged. The column `labels` becomes the header."""
        others = [index for index in range(len(self.header)) if index != labels]
        rows = zip(*(self.columns[index] for index in others), strict=True)
        return dataclasses.replace(
            self,
            header=["object", *self.columns[labels]],
            columns=[[self.header[index] for index in others], *rows],
            row_numbers=[self.column_numbers[index] for index in others],
            column_numbers=[self.header_number, *self.row_numbers],
            is_transposed=True,
        )

    def where(self, row: int, column: int) -> str:
        """A cell's position in the file, for a message."""
        numbers = self.row_numbers[row], self.column_numbers[column]
        return "Row {}, column {}".format(*(numbers[::-1] if self.is_transposed else numbers))

    def names(self, column: int, kind: str, unique: bool = True) -> list[str]:
        """A column of names of this `kind`, such as "agent". None may be blank."""
        known = {cell: as_name(cell) for cell in set(self.columns[column])}
        names = [known[cell] for cell in self.columns[column]]
        if "" not in known and (not unique or len(set(names)) == len(names)):
            return names
        seen: dict[str, int] = {}
        for row, name in enumerate(names):
            if self.columns[column][row] == "":
                raise InputError(f"{self.where(row, column)}: the {kind} has no name. Give it one.")
            if seen.setdefault(name, row) != row and unique:
                raise InputError(
                    f"{self.where(row, column)}: the {kind} {quoted(name)} is already in "
                    f"{self.where(seen[name], column).lower()}. Name each {kind} once."
                )
        return names

    def settle_decimal(self, columns: Iterable[int], fractions: Iterable[int]) -> None:
        """Sets the decimal mark from the columns of numbers, and from those of numbers up to 1."""
        if self.chosen_decimal:
            self.decimal = self.chosen_decimal
            return
        cells, small = (
            itertools.chain.from_iterable(self.columns[index] for index in group)
            for group in (columns, fractions)
        )
        self.decimal = decimal_mark(cells, small, self.delimiter, self.is_workbook)

    def numbers(
        self,
        column: int,
        describe: Describe,
        blank: float | None = None,
        most: float = np.inf,
        read: Callable[[Any], float | None] | None = None,
    ) -> Vector:
        """A column of numbers from 0 to `most`. A blank is `blank`, or with `None` an error.

        `read` takes the place of that rule. It gives a cell's number, or `None` for an error.
        """
        read = read or (lambda cell: self._value(cell, blank, most))
        numbers = np.empty(len(self.row_numbers))
        for start in range(0, len(numbers), _ROWS_AT_ONCE):
            cells = self.columns[column][start : start + _ROWS_AT_ONCE]
            values = {cell: read(cell) for cell in set(cells)}
            if None in values.values():
                row = next(row for row, cell in enumerate(cells, start) if values[cell] is None)
                raise self._not_a_number(row, column, describe(row), most)
            numbers[start : start + len(cells)] = list(map(values.__getitem__, cells))
        return numbers

    def number(self, row: int, column: int, what: str, blank: float | None = None) -> float:
        """One cell, as `numbers` reads it."""
        if (value := self._value(self.columns[column][row], blank, np.inf)) is None:
            raise self._not_a_number(row, column, what, np.inf)
        return value

    def _value(self, cell: Any, blank: float | None, most: float) -> float | None:
        if cell == "":
            return blank
        value = parse_number(cell, self.decimal)
        return value if value is not None and 0 <= value <= min(most, 1e300) else None

    def _not_a_number(self, row: int, column: int, what: str, most: float) -> InputError:
        cell = self.columns[column][row]
        found = "blank" if cell == "" else quoted(cell)
        wanted = "of 0 or more" if most == np.inf else f"from 0 to {most:g}"
        hint = ", or add % for a percentage" if most == 1 and is_number(cell) else ""
        return InputError(
            f"{self.where(row, column)}: {what} is {found}. Give a number {wanted}{hint}."
        )

    def fractions(self, column: int, describe: Describe, blank: float | None = None) -> Vector:
        """A column of numbers from 0 to 1, or of percentages if the header says so."""
        cells = self.columns[column]
        if _PERCENT.search(str(self.header[column])):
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
                log.warning(
                    f"The numbers under {quoted(self.header[column])} were taken as fractions of 1."
                )
        return self.numbers(column, describe, blank, most=1)


def _as_percentage(cell: Any) -> Any:
    if not is_number(cell) or isinstance(cell, Percentage):
        return cell
    return cell.removesuffix("%") + "%" if isinstance(cell, str) else cell / 100
