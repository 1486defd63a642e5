"""The one way into every table: an instance, scenarios, chances, an outcome, totals or a plan."""

import contextlib
import gc
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from jaxfair.checks import one_of
from jaxfair.errors import InputError
from jaxfair.io.messages import errors_named_after, log, notes_titled
from jaxfair.io.sources.cells import Cells, as_name
from jaxfair.io.sources.reader import read_source
from jaxfair.io.tables.fields import CONFLICTS, PER_AGENT
from jaxfair.io.tables.header import IsHeader, find_table
from jaxfair.io.tables.table import Table
from jaxfair.io.tables.vocabulary import CHANCE_ROLES, Settled, names_a_chance, role_of
from jaxfair.io.tables.weather import OVERCAST, role_in_series
from jaxfair.text import listing, quoted

_IGNORE = "ignore"
_JOINED_ROLES = ("agent", "object", "site")  # Several columns of one of these make up one name.
_SERIES_ROLES = ("date", "member", "cloud", "quality")  # An instance's table has none of these.
_REPEATED_ROLES = (_IGNORE, "weight", "choice", "cost", *_JOINED_ROLES, *_SERIES_ROLES)
_ROLES = (
    *_REPEATED_ROLES[1:],
    *("probability", "failure", *PER_AGENT, *CONFLICTS),
    *("seats", "min", "max", "min_objects", "min_cost", "budget"),
)


class TableReader:
    """What the user said about the tables of one command, and the steps that they all share.

    The instance's table comes first. Each header in `columns` and `ignore` must be in some table.

    Attributes:
        unmatched: the role of each such header that no table has had so far.
        has_more: whether other tables follow the instance's.
    """

    def __init__(
        self,
        columns: Any = None,
        ignore: Any = None,
        decimal: str | None = None,
        encoding: str | None = None,
        cloud_cover: str | None = None,
        has_more: bool = False,
    ) -> None:
        self.decimal = decimal and one_of("--decimal", decimal, (".", ","))
        self.cloud_cover = cloud_cover and one_of("--cloud-cover", cloud_cover, OVERCAST)
        self.encoding, self.has_more = encoding, has_more
        self.chosen = _chosen_roles(columns, ignore)
        self.unmatched = dict(self.chosen)
        self._headers: dict[Any, None] = {}  # Of all tables so far.

    @contextlib.contextmanager
    def opened(self, source: Any, sheet: str | None = None) -> Iterator[Cells | dict[Any, Any]]:
        """Gives a source's cells or JSON. An error inside names the file."""
        was_enabled = gc.isenabled()
        gc.disable()  # A million rows are a million lists, which it would scan again and again.
        try:
            with errors_named_after(source):
                yield read_source(source, self.encoding, sheet)
        finally:
            if was_enabled:
                gc.enable()

    @contextlib.contextmanager
    def table(
        self, cells: Cells, is_header: IsHeader, title: str = "", may_be_series: bool = False
    ) -> Iterator[Table]:
        """Gives the table in the cells, as the user's choices leave it, and logs how it was read.

        Each table but the instance's has a `title`, which goes before its notes.
        """
        chosen = self._for_further_table() if title else self._for_instance()

        def is_chosen_header(row: list[Any]) -> bool:
            return any(as_name(cell) in chosen for cell in row[1:]) or is_header(row)

        with notes_titled(title):
            table = find_table(cells, is_chosen_header, self.decimal, may_be_series)
            headers = dict(zip(table.column_numbers, table.header, strict=True))
            self._headers |= dict.fromkeys(table.header)
            self._apply(table, chosen)
            yield table
            for number, head in headers.items():
                use = table.column_uses.get(number, "skipped")
                log.debug(f"Column {number}, {quoted(head)}: {use}")
            for number, use in sorted(table.row_uses.items()):
                log.debug(f"Row {number}: {use}")

    def _for_instance(self) -> dict[str, str]:
        return {head: role for head, role in self.unmatched.items() if role not in _SERIES_ROLES}

    def _for_further_table(self) -> dict[str, str]:
        """The choices that no table has taken, and those that would do this one no harm.

        The instance's `--ignore date` must not take the dates from the weather.
        """
        return {
            head: role
            for head, role in self.chosen.items()
            if head in self.unmatched
            or role in (*_JOINED_ROLES, *_SERIES_ROLES)
            or (role == _IGNORE and not role_in_series(head))
        }

    def _apply(self, table: Table, chosen: Mapping[str, str]) -> None:
        """Settles the chosen columns' roles, joins parts of names, and drops what is ignored."""
        by_role: dict[str, list[int]] = {}
        for column, role in self._matches(table.header, chosen):
            table.settle(column, role)
            by_role.setdefault(role, []).append(column)
        parts = []
        for role in _JOINED_ROLES:
            if len(columns := by_role.get(role, [])) > 1:
                table.join(columns, role)
                parts += columns[1:]
        for column in by_role.get(_IGNORE, ()):
            log.warning(f"The column {quoted(table.header[column])} was not used.")
        table.drop_columns(parts + by_role.get(_IGNORE, []))
        if not table.header:
            raise InputError("--ignore leaves no column. Ignore fewer.")

    def _matches(self, cells: Iterable[Any], chosen: Mapping[str, str]) -> list[tuple[int, str]]:
        """The index and role of each cell that was chosen, in the order of the choices."""
        names = list(map(as_name, cells)) if chosen else []
        lower = [name.casefold() for name in names]
        matches = []
        for head, role in chosen.items():
            found = [i for i, name in enumerate(names) if name == head]
            if found := found or [i for i, name in enumerate(lower) if name == head.casefold()]:
                self.unmatched.pop(head, None)
            matches += [(index, role) for index in found]
        return matches

    def apply_to_rows(self, table: Table, labels: int) -> None:
        """A choice that is no header of the instance's table may be the label of a row."""
        chosen = self._for_instance()
        chosen = {head: role for head, role in chosen.items() if role not in ("agent", "object")}
        cells, ignored = list(table.columns[labels]), []
        for row, role in self._matches(cells, chosen):
            cells[row] = Settled(as_name(cells[row]), role)
            if role == _IGNORE:
                log.warning(f"The row {quoted(cells[row])} was not used.")
                ignored.append(row)
        table.columns[labels] = cells
        table.drop_rows(ignored)

    def refuse_unmatched(self) -> None:
        if self.unmatched:
            raise InputError(
                f"No column is headed {listing(list(self.unmatched))}. Choose from "
                f"{listing(self._headers, 30)}."
            )


def _chosen_roles(columns: Any, ignore: Any) -> dict[str, str]:
    """Checks `load`'s `columns` and `ignore`, and returns a role for each header in them."""
    if not isinstance(columns or {}, Mapping):
        raise InputError(f"columns is {quoted(columns)}. Give {{role: header}}.")
    given = [(_role_named(role), headers) for role, headers in (columns or {}).items()]
    chosen: dict[str, str] = {}
    for role, headers in (*given, (_IGNORE, ignore or ())):
        is_one = isinstance(headers, str) or not isinstance(headers, Iterable)
        for header in (str(header).strip() for header in ([headers] if is_one else headers)):
            if chosen.setdefault(header, role) != role:
                raise InputError(f"{quoted(header)} is given two roles. Keep one.")
        if role not in _REPEATED_ROLES and list(chosen.values()).count(role) > 1:
            raise InputError(f"--column gives the role {quoted(role)} twice. Keep one.")
    return chosen


def _role_named(word: Any) -> str:
    """A role may go by any word that a header may, such as "day" for "date"."""
    for role in (word, {"copies": "seats"}.get(word), role_in_series(word)):
        if role in (*_ROLES, _IGNORE):
            return str(role)
    raise InputError(f"The role in --column is {quoted(word)}. Choose from {listing(_ROLES, 30)}.")


def demote_rivals(table: Table) -> None:
    """Takes each chosen role from the other headers that suggest it.

    Those become names of agents or objects, or are skipped if they cannot hold weights.
    """
    taken = {cell.role for cell in table.header if isinstance(cell, Settled)} - {"weight", None}
    if taken.intersection(CHANCE_ROLES):
        taken.update(CHANCE_ROLES)
    useless = []
    for column, cell in enumerate(table.header):
        if role_of(cell) in taken and not isinstance(cell, Settled):
            if names_a_chance(cell) or table.has_text(column):
                useless.append(column)
            table.settle(column, None)
    table.skip_columns(useless)
