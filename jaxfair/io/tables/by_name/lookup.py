"""Finds the instance's names in another table: across its header, or down one of its columns."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

from jaxfair.errors import InputError
from jaxfair.io.messages import log
from jaxfair.io.sources.cells import Cells, as_name
from jaxfair.io.sources.numbers import is_number
from jaxfair.io.tables import tidying, weather
from jaxfair.io.tables.by_name.kinds import Kind
from jaxfair.io.tables.names import Spellings, Wanted
from jaxfair.io.tables.reader import TableReader
from jaxfair.io.tables.table import Table
from jaxfair.io.tables.vocabulary import NAMING_ROLES, Settled, plain, role_of
from jaxfair.text import listing, quoted

_NAMING_ROLES = (*NAMING_ROLES, "site")

_Found = list[list[Any]]  # For each wanted name, the cells that stand for it.


class Lookup:
    """Where a table has the wanted names. Names that share a site share a position.

    Attributes:
        roles: of the table's columns.
        names: the table's column of names, or `None` if they are in the header.
        positions: of each wanted name that the table has, counted from 0.
        position_of_cell: the same, for the cells that stand for those names.
        titles: the name or the site at each position.
        others: the names in the table that are not wanted.
    """

    def __init__(self, table: Table, kind: Kind, wanted: Wanted) -> None:
        self.table, self.kind, self.wanted = table, kind, wanted
        self.roles = list(map(kind.role_of, table.header))
        self.names, found = self._find_names()
        self.positions: dict[str, int] = {}
        self.position_of_cell: dict[Any, int] = {}
        self.titles: list[str] = []
        for name, aliases, cells in zip(wanted.names, wanted.aliases, found, strict=True):
            if cells and cells[0] not in self.position_of_cell:
                self.position_of_cell |= dict.fromkeys(cells, len(self.titles))
                self.titles.append(name if name in map(as_name, cells) else aliases[0])
                differ = len({plain(as_name(cell)) for cell in cells}) > 1
                if differ and self.names is not None and not wanted.are_days:
                    log.warning(f"All of {listing(cells)} were read as {quoted(aliases[0])}.")
            if cells:
                self.positions[name] = self.position_of_cell[cells[0]]
        self._tidy()
        cells = self._cells(self.names)
        self.others = [as_name(c) for c in cells if c != "" and c not in self.position_of_cell]

    def _cells(self, column: int | None) -> list[Any]:
        table = self.table
        return list(dict.fromkeys(table.header if column is None else table.columns[column]))

    def _find_names(self) -> tuple[int | None, _Found]:
        """The first place that has all the names, or else the one that has the most."""
        spellings = _sites_above(self.table)
        tried: dict[int | None, _Found] = {}
        for column in self._places_for_names():
            aliases = None if column is None else spellings
            tried[column] = self.wanted.found_in(self._cells(column), aliases)
            if all(tried[column]):
                return column, tried[column]
        best = max(tried, key=lambda column: (sum(map(bool, tried[column])), column is not None))
        if any(tried[best]):
            return best, tried[best]
        roles = ("date",) if self.wanted.are_days else _NAMING_ROLES
        expected = next((c for c, role in enumerate(self.roles) if role in roles), None)
        sites = {aliases[0] for aliases in self.wanted.aliases}
        if expected is None and len(sites) == 1 and "cloud" in self.roles:
            return self._add_site(*sites), [[*sites]] * len(self.wanted.names)
        return expected, tried[best]

    def _places_for_names(self) -> Iterator[int | None]:
        table, roles = self.table, self.roles
        naming = [column for column, role in enumerate(roles) if role in _NAMING_ROLES]
        yield from sorted(naming, key=lambda column: not isinstance(table.header[column], Settled))
        yield None
        for column, role in enumerate(roles):
            may_name = column == 0 or role in ("date", "index") or table.has_text(column)
            if may_name and role not in (*_NAMING_ROLES, *self.kind.roles, "latitude"):
                yield column
        if {"latitude", "longitude"} <= set(roles):
            table.join([place := roles.index("latitude"), roles.index("longitude")], "site")
            roles[place] = "site" if len(self._cells(place)) > 1 else "latitude"
            yield place

    def _add_site(self, site: str) -> int:
        """Gives an export for one place a column that names it."""
        log.warning(f"The weather names no site, and was taken to be that of {quoted(site)}.")
        table = self.table
        table.header.append(Settled("site", "site"))
        table.columns.append([site] * len(table.row_numbers))
        table.column_numbers.append(0)
        self.roles.append("site")
        return len(self.roles) - 1

    def _tidy(self) -> None:
        table, names = self.table, self.names
        bare_headers = [] if names is None or self.roles[names] else [table.header[names]]
        if any(self.wanted.found_in(bare_headers)):
            raise InputError(f"Row {table.header_number} holds data. Add a header above it.")
        labels = [
            column
            for column, (head, role) in enumerate(zip(table.header, self.roles, strict=True))
            if column in (0, names) or role in weather.KEY_ROLES
            if head not in self.position_of_cell
        ]
        tidying.drop_footnotes(table)
        tidying.drop_extra_rows(table, labels, self._is_total)

    def _is_total(self, row: int) -> bool:
        unknown = (cell for cell in self.table.row(row) if cell not in self.position_of_cell)
        return "total" in map(role_of, unknown)


@contextlib.contextmanager
def looking_up(reader: TableReader, cells: Cells, kind: Kind, wanted: Wanted) -> Iterator[Lookup]:
    is_header = functools.partial(kind.is_header, wanted)
    with reader.table(cells, is_header, kind.title, may_be_series=True) as table:
        yield Lookup(table, kind, wanted)


def _sites_above(table: Table) -> Spellings:
    """For each id in a table of sites above the header, its names and its coordinates."""
    spellings = {}
    roles: list[str | None] = []
    for row in table.above:
        if any(map(weather.says_date, row)):  # Another series starts here.
            roles = []
        elif weather.role_in_series(row[0]) in ("site", "index"):
            roles = list(map(weather.role_in_series, row))
        elif roles:
            cells = dict(zip(roles, row, strict=False))
            place = " ".join(as_name(cells.get(role, "")) for role in ("latitude", "longitude"))
            named = zip(roles[1:], row[1:], strict=False)
            names = [cell for role, cell in named if role in _NAMING_ROLES and not is_number(cell)]
            spellings[row[0]] = [*names, place]
    return spellings
