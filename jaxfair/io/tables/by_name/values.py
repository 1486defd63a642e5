"""Reads the values of the names that were found, as a matrix."""

import collections
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfair.arrays import Vector
from jaxfair.errors import InputError
from jaxfair.io.messages import log
from jaxfair.io.sources.cells import as_name
from jaxfair.io.tables import weather
from jaxfair.io.tables.by_name.lookup import Lookup
from jaxfair.io.tables.by_name.pivoting import pivoted, scenarios_of_rows
from jaxfair.io.tables.by_name.value_columns import value_columns
from jaxfair.io.tables.fields import NameColumn
from jaxfair.io.tables.names import folded
from jaxfair.io.tables.table import Describe, Table
from jaxfair.io.tables.vocabulary import Settled, role_of
from jaxfair.text import counted, listing, quoted

_CHANCE = "the scenario's probability"
_STATISTIC = re.compile(r"min(imum)?|max(imum)?|median|std?\.? ?(dev)?|count", re.IGNORECASE)


class Values(NamedTuple):
    """A row for each scenario, or just one, and a column for each of a `Lookup`'s positions."""

    matrix: Float[np.ndarray, "states positions"]
    label: Describe  # Names a scenario.
    chances: Vector | None = None  # Of the scenarios.


def read_values(lookup: Lookup) -> Values:
    """Also notes the columns that were not used."""
    table = lookup.table
    values = _from_header(lookup) if lookup.names is None else _from_column(lookup, lookup.names)
    heads = zip(table.header, table.column_numbers, strict=True)
    unused = [head for head, number in heads if number not in table.column_uses]
    if unused := [head for head in unused if head not in ("", "format")]:
        log.warning(f"Columns that were not used: {listing(unused)}.")
    return values


def _settle_decimal(lookup: Lookup, columns: list[int], chances: list[int]) -> None:
    large, small = (columns, chances) if lookup.kind.has_thousands else (chances, columns)
    lookup.table.settle_decimal(large, small)


def _always(text: str) -> Describe:
    return lambda _: text


def _read_chances(table: Table, column: int, blank: float | None = None) -> Vector:
    table.note_use("probability", [column])
    return table.fractions(column, _always(_CHANCE), blank)


def _from_header(lookup: Lookup) -> Values:
    table, kind, roles = lookup.table, lookup.kind, lookup.roles
    if not kind.is_series and len(table.row_numbers) > 1:
        raise InputError(f"Row {table.row_numbers[1]} is a second row of values. Keep one.")
    columns = _named_columns(lookup)
    others = sorted(set(range(len(roles))) - set(columns))
    chances = [c for c in others if kind.is_series and roles[c] in ("probability", "weight")][:1]
    _settle_decimal(lookup, columns, chances)
    matrix = np.empty((len(table.row_numbers), len(columns)))
    own_names = set(map(folded, lookup.wanted.names))
    for position, (column, name) in enumerate(zip(columns, lookup.titles, strict=True)):
        if folded(as_name(table.header[column])) in own_names:  # "Cloud Forest" is no cloud.
            table.header[column] = Settled(kind.role, kind.role)
        table.note_use(what := f"the {kind.role} of {quoted(name)}", [column])
        matrix[:, position] = kind.read(table, column, _always(what))
    given = _read_chances(table, chances[0]) if chances else None
    keys = [c for c in others if roles[c] in weather.KEY_ROLES] or [c for c in others if c == 0]
    table.note_use("scenario", keys)
    for cell in filter(_STATISTIC.fullmatch, map(str, table.columns[0] if 0 in keys else ())):
        log.warning(f"{quoted(cell)} was read as a scenario. If it is none, remove its row.")

    def label(row: int) -> str:
        cells = (as_name(table.columns[column][row]) for column in keys)
        return " ".join(cells) or f"row {table.row_numbers[row]}"

    if given is None and "date" in (roles[column] for column in keys):
        seen = collections.Counter(zip(*(table.columns[column] for column in keys), strict=True))
        if twice := [" ".join(map(as_name, key)) for key, count in seen.items() if count > 1]:
            log.warning(f"Given in several rows, each of which is a scenario: {listing(twice)}.")
    return Values(matrix, label, given)


def _named_columns(lookup: Lookup) -> list[int]:
    """The table's column for each position. One that is spelled exactly beats any other."""
    header = lookup.table.header
    found: list[list[int]] = [[] for _ in lookup.titles]
    for column, head in enumerate(header):
        if head in lookup.position_of_cell:
            found[lookup.position_of_cell[head]].append(column)
    for name, columns in zip(lookup.titles, found, strict=True):
        columns[:] = [column for column in columns if as_name(header[column]) == name] or columns
        if len(columns) > 1:
            raise InputError(
                f"Both {quoted(header[columns[0]])} and {quoted(header[columns[1]])} are for "
                f"{quoted(name)}. Keep one, or skip one with --ignore HEADER."
            )
    return [columns[0] for columns in found]


def _from_column(lookup: Lookup, names: int) -> Values:
    table, kind, roles = lookup.table, lookup.kind, lookup.roles
    columns = value_columns(lookup, names)
    table.note_use("names", [names])
    table.note_use("cloud" if roles[columns[0]] == "cloud" else kind.role, columns)
    _settle_decimal(lookup, columns, [])
    chances = _take_other_rows(lookup, names, columns)
    spelled = NameColumn.of(table.columns[names])
    position_of = {as_name(cell): position for cell, position in lookup.position_of_cell.items()}
    positions = np.array([position_of[name] for name in spelled.distinct])[spelled.indices]
    given = np.stack([kind.read(table, c, spelled.describer(kind.role)) for c in columns], axis=1)
    members = [as_name(table.header[column]) for column in columns]
    if weather.are_layers(members):
        given, members = np.fmin.reduce(given, axis=1, keepdims=True), members[:1]

    # The hours of one day are several values for one name. Otherwise that is a mistake.
    are_hours = lookup.wanted.are_days and len(spelled.distinct) > len(lookup.titles)
    if are_hours:
        log.warning("Each day was given the mean of its hours.")
    taken = {names, *columns}
    free = {c: role for c, role in enumerate(roles) if kind.is_series and c not in taken}
    owners = spelled.indices if are_hours else positions
    scenarios = scenarios_of_rows(table, names, owners, free, are_dates=roles[names] == "date")
    for column in (c for c, role in free.items() if role == "probability" and len(members) == 1):
        if len(scenarios.distinct) > 1 and scenarios.determines(table.columns[column]):
            by_row = _read_chances(table, column, np.nan)
            chances = scenarios.agreed(table, column, by_row, "probability")

    def label(state: int) -> str:
        key, member = divmod(state, len(members))
        return f"{scenarios.distinct[key]} {members[member] if members[1:] else ''}".strip()

    return Values(pivoted(given, scenarios, positions, len(lookup.titles)), label, chances)


def _take_other_rows(lookup: Lookup, names: int, columns: list[int]) -> Vector | None:
    """Leaves the wanted names' rows. Returns the scenarios' chances, if a row has them."""
    table, chances = lookup.table, None
    cells, unused = table.columns[names], list(lookup.others)
    for name in lookup.others if len(columns) > 1 else ():
        if role_of(name) == "probability":
            table.note_use("probability", rows=[row := cells.index(name)])
            chances = np.array([table.number(row, column, _CHANCE) for column in columns])
            unused.remove(name)
    blanks = [row for row, cell in enumerate(cells) if cell == ""] if "" in cells else []
    if nameless := [row for row in blanks if weather.is_value(table.columns[columns[0]][row])]:
        log.warning(
            f"Skipped {counted(len(nameless), 'row')} without a name, from row "
            f"{table.row_numbers[nameless[0]]} on. If the name above holds, repeat it in each."
        )
    if unused:
        log.warning(f"Rows that were not used: {listing(unused)}.")
    table.drop_rows(row for row, cell in enumerate(cells) if cell not in lookup.position_of_cell)
    if not table.row_numbers:
        raise InputError("The names are only in rows that were skipped. Give each its own row.")
    return chances
