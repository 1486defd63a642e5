"""Columns that every kind of table reads in the same way."""

import functools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Integer

from jaxfair.arrays import Vector
from jaxfair.errors import InputError
from jaxfair.io.messages import log
from jaxfair.io.sources.cells import as_name
from jaxfair.io.tables.names import unified
from jaxfair.io.tables.table import Describe, Table
from jaxfair.io.tables.vocabulary import says_forbidden
from jaxfair.text import quoted

# The arguments of `Instance`. `probs` is None if the source has none. A table may add "sites" and
# "places", by which other tables know the objects; "are_ranks"; and "rank_hint", a text that
# suggests ranks.
Fields = dict[str, Any]

# The roles that give each agent one number, with the argument that each becomes.
PER_AGENT = {"entitlement": "entitlements", "capacity": "capacities", "endowment": "endowments"}
IF_BLANK = {"capacity": np.inf, "endowment": 0.0}  # An entitlement may not be blank.
CONFLICTS = ("conflicts", "bundle_conflicts")
# The roles that `attributes` and `min_max` give to columns that describe an object.
OBJECT_ROLES = ("seats", "min_seats", "site", "place")


class NameColumn:
    """The names in a column, where one name may have many rows.

    Attributes:
        distinct: the names, in the order of their first rows.
        indices: into `distinct`, for each row.
    """

    def __init__(self, distinct: list[str], indices: Integer[np.ndarray, " rows"]) -> None:
        self.distinct, self.indices = distinct, indices

    @classmethod
    def of(cls, cells: Sequence[Any]) -> "NameColumn":
        names: dict[str, int] = {}
        index = {cell: names.setdefault(as_name(cell), len(names)) for cell in dict.fromkeys(cells)}
        return cls(list(names), np.fromiter(map(index.__getitem__, cells), int, len(cells)))

    @classmethod
    def read(cls, table: Table, column: int, kind: str) -> "NameColumn":
        """Refuses a blank, as `Table.names` does."""
        if "" in table.columns[column]:
            table.names(column, kind, unique=False)
        return cls.of(table.columns[column])

    @functools.cached_property
    def by_row(self) -> list[str]:
        return list(map(self.distinct.__getitem__, self.indices.tolist()))

    def split_by(self, cells: Sequence[Any]) -> "NameColumn":
        """With each row's cell added to its name."""
        added = NameColumn.of(cells)
        if self.distinct == [""]:
            return added
        pairs = self.indices * len(added.distinct) + added.indices
        _, firsts, indices = np.unique(pairs, return_index=True, return_inverse=True)
        rows = np.sort(firsts)
        parts = zip(self.indices[rows].tolist(), added.indices[rows].tolist(), strict=True)
        names = [f"{self.distinct[own]} {added.distinct[other]}" for own, other in parts]
        return NameColumn(names, np.searchsorted(rows, firsts)[indices])

    def determines(self, cells: Sequence[Any]) -> bool:
        """Whether the rows of each name have one value in these cells, besides blanks."""
        pairs = {pair for pair in zip(self.by_row, cells, strict=True) if pair[1] != ""}
        return len(pairs) == len(dict(pairs))

    def first(self, given: Float[np.ndarray, " rows"], blank: float) -> Vector:
        """Each name's first value, or `blank` if it has none. In `given`, a blank is NaN."""
        is_given = ~np.isnan(given)
        values = np.full(len(self.distinct), blank)
        values[self.indices[is_given][::-1]] = given[is_given][::-1]  # The last write stays.
        return values

    def agreed(
        self,
        table: Table,
        column: int,
        given: Float[np.ndarray, " rows"],
        noun: str,
        blank: float | None = None,
    ) -> Vector:
        """Like `first`, but a name's rows must agree, and without `blank` it must have a value."""
        values = self.first(given, np.nan if blank is None else blank)
        agreed = values[self.indices]

        def subject(row: int) -> str:
            return f"{table.where(row, column)}: the {noun} of {quoted(self.by_row[row])}"

        if (differs := ~np.isnan(given) & (given != agreed)).any():
            row, cells = int(differs.argmax()), table.columns[column]
            earlier = np.flatnonzero((self.indices == self.indices[row]) & ~np.isnan(given))[0]
            raise InputError(
                f"{subject(row)} is {quoted(as_name(cells[row]))}, but an earlier row has "
                f"{quoted(as_name(cells[earlier]))}. Make them equal."
            )
        if blank is None and (is_blank := np.isnan(agreed)).any():
            raise InputError(f"{subject(int(is_blank.argmax()))} is blank. Give one.")
        return values

    def describer(self, noun: str) -> Describe:
        return lambda row: f"the {noun} of {quoted(self.by_row[row])}"

    def numbers(self, table: Table, column: int, noun: str, blank: float | None = None) -> Vector:
        """The number that each name has in a column."""
        given = table.numbers(column, self.describer(noun), np.nan)
        return self.agreed(table, column, given, noun, blank)

    def labels(self, table: Table, column: int, noun: str) -> list[str]:
        """The label that each name has in a column, or `""`. Lookalikes are one label."""
        typed = NameColumn.of(table.columns[column])
        labels = NameColumn.of(unified(typed.distinct, noun))
        codes = np.array([i if labels.distinct[i] else np.nan for i in labels.indices], float)
        agreed = self.agreed(table, column, codes[typed.indices], noun, -1.0)
        return [labels.distinct[int(code)] if code >= 0 else "" for code in agreed]

    def groups(self, table: Table, column: int, noun: str) -> dict[str, list[str]]:
        """The names under each label in a column."""
        groups: dict[str, list[str]] = {}
        for name, label in zip(self.distinct, self.labels(table, column, noun), strict=True):
            groups.setdefault(label, []).append(name)
        return groups


def read_probabilities(
    table: Table, column: int, describe: Describe, blank: float | None = None
) -> Vector:
    """Each row's chance of turning out good, from a column of that chance or of its opposite."""
    if len(str(table.header[column])) <= 2:
        log.warning(f"{quoted(table.header[column])} was taken to head the probabilities.")
    chances = table.fractions(column, describe, blank)
    # Rounding makes 1 − 0.7 exactly 0.3.
    return (1 - chances).round(15) if table.roles[column] == "failure" else chances


def take_forbidden(table: Table, column: int) -> list[int]:
    """The rows whose weight says "forbidden". Those cells become blank."""
    cells = table.columns[column]
    if not (marks := set(filter(says_forbidden, set(cells)))):
        return []
    table.columns[column] = ["" if cell in marks else cell for cell in cells]
    return [row for row, cell in enumerate(cells) if cell in marks]


def names_in(cell: Any, known: set[str]) -> list[str]:
    """The names that a cell lists. A known name is not split, even if it holds a comma."""
    text = as_name(cell)
    if cell != "" and text in known:
        return [text]
    return [part.strip() for part in re.split(r"[;|,]", text) if part.strip()]
