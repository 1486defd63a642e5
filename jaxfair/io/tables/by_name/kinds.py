"""What tells one kind of table from another."""

import dataclasses
import re
from collections.abc import Callable
from typing import Any

from jaxfair.arrays import Vector
from jaxfair.io.tables import weather
from jaxfair.io.tables.names import Wanted
from jaxfair.io.tables.table import Describe, Table
from jaxfair.io.tables.vocabulary import role_of, words_of

_RUN = re.compile(r"(run|member|scenario) ?\d+")
_HEADER_CELLS = 1000  # The cells of a row that tell whether it is the header.


@dataclasses.dataclass(frozen=True)
class Kind:
    """What one kind of table holds.

    Attributes:
        title: what messages call the table.
        role: what a value is, as `--column` names it.
        read: the values in a column, with NaN for those that are missing.
        roles: those of the headers that a column of values may have, the best first.
        words: further headers that have `role`.
        is_series: a name has a value in each of many scenarios, and not just one.
        takes_any_header: the only column of numbers will do, whatever its header.
        has_thousands: values may be that large, so that the mark in 1,234 is in doubt.
    """

    title: str
    role: str
    read: Callable[[Table, int, Describe], Vector]
    roles: tuple[str, ...]
    words: tuple[str, ...] = ()
    is_series: bool = False
    takes_any_header: bool = False
    has_thousands: bool = False

    def role_of(self, head: Any) -> str | None:
        if words_of(head) in self.words:
            return self.role
        return role_of(head) if role_of(head) in self.roles else weather.role_in_series(head)

    def is_header(self, wanted: Wanted, row: list[Any]) -> bool:
        """A header has names or a role of values, and more. A row of data has one name."""
        row = row[:_HEADER_CELLS]
        n_names = len({cells[0] for cells in wanted.found_in(dict.fromkeys(row)) if cells})
        roles = list(filter(None, map(self.role_of, row)))
        roles += [self.role for cell in row if self.is_series and _RUN.fullmatch(words_of(cell))]
        if n_names == 1 and any(map(weather.is_value, row)):
            return False
        return n_names + len(roles) > 1 and (n_names > 0 or not set(roles).isdisjoint(self.roles))
