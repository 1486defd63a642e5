"""From CSV, TSV and the like to cells."""

import collections
import csv
import io
import itertools
import re
from collections.abc import Callable
from typing import Any

from jaxfair.errors import InputError
from jaxfair.io import sizes
from jaxfair.io.sources.cells import FIRST_ROWS, INVISIBLE, Cells, clean

_DELIMITERS = "\t;,|"  # If the rows split at two of these, the earlier is the delimiter.
_ROWS_AT_ONCE = 2000  # So many are turned into columns together.
_MOST_SHARED = 400_000  # Distinct cells that are remembered: several decades of hours.
_SAMPLE_ROWS = 60  # The rows from which the delimiter is guessed.
_LONG_DECIMAL = re.compile(r"\d+[.,]\d{5}")
_DECLARATION = re.compile(r'"?sep=(.)"?[,;]*(?=[\r\n])', re.IGNORECASE)  # Excel's first line.


def delimited_cells(text: str) -> Cells:
    """Splits text at the delimiter that it declares, or else at the one that suits it best."""
    sizes.refuse_over(max(map(text.count, "\r\n")), sizes.MOST_ROWS, "rows")
    if declared := _DECLARATION.match(text):
        delimiter, text = declared[1], text[declared.end() :]
    else:
        delimiter = max(_DELIMITERS, key=lambda candidate: _regularity(text, candidate))
    sizes.refuse_over(text.count(delimiter), sizes.MOST_TEXT_CELLS, "cells")
    reader = _reader(text, delimiter)
    trim = clean if any(mark in text for mark in INVISIBLE) else str.strip  # The same, and faster.
    # A spreadsheet would have ended its lines with a carriage return.
    may_be_saved = text.startswith("object,probability,") and re.fullmatch(r"\d\n", text[-2:])
    try:
        head = list(itertools.islice(reader, FIRST_ROWS))
        rest, lengths = _as_columns(reader, trim)
        return Cells(
            head, delimiter, rest=rest, rest_lengths=lengths, may_be_saved=bool(may_be_saved)
        )
    except csv.Error as error:
        raise InputError(
            f"Row {reader.line_num}: {error}. Check the quotes around there."
        ) from None


def _as_columns(
    reader: Any, trim: Callable[[str], str]
) -> tuple[tuple[list[str], ...], dict[int, int]]:
    """The `rest` and `rest_lengths` of `Cells`, from the rows below the first ones."""
    columns: list[list[str]] = []
    first_rows: dict[int, int] = {}
    shared: dict[str, str] = {}  # Equal cells share one string.
    n_rows = 0
    while rows := list(itertools.islice(reader, _ROWS_AT_ONCE)):
        lengths = list(map(len, rows))
        for length in set(lengths):
            first_rows.setdefault(length, FIRST_ROWS + n_rows + lengths.index(length) + 1)
        width = max(first_rows)
        sizes.refuse_over(width * (n_rows + len(rows)), sizes.MOST_TEXT_CELLS, "cells")
        columns += [[""] * n_rows for _ in range(width - len(columns))]
        rows[0] += [""] * (width - lengths[0])
        for column, cells in zip(columns, itertools.zip_longest(*rows, fillvalue=""), strict=True):
            trimmed = list(map(trim, cells))
            # Long decimals seldom come back, and would only crowd out the times that do.
            is_unique = _LONG_DECIMAL.match(trimmed[0]) and trimmed.count(trimmed[0]) == 1
            column += trimmed if is_unique else map(shared.setdefault, trimmed, trimmed)
        n_rows += len(rows)
        if len(shared) > _MOST_SHARED:
            shared.clear()
    return tuple(columns), first_rows


def _reader(text: str, delimiter: str) -> Any:
    # A StringIO would hold four bytes for each character.
    data = io.BytesIO(text.rstrip("\r\n").encode("utf-8", "surrogatepass"))
    lines = io.TextIOWrapper(data, "utf-8", "surrogatepass", newline="")
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _regularity(text: str, delimiter: str) -> tuple[int, int]:
    """A score for a delimiter: the rows that it splits cleanly, then those of equal length."""
    try:
        rows = list(itertools.islice(_reader(text[: 2**20], delimiter), _SAMPLE_ROWS))
    except csv.Error:
        return 0, 0
    # A decimal comma splits rows too, but leaves the true delimiter inside the pieces.
    stronger = set(_DELIMITERS[: _DELIMITERS.index(delimiter)])
    is_clean = [stronger.isdisjoint("".join(row).strip()) for row in rows]
    lengths = collections.Counter(len(row) for row in rows if len(row) > 1)
    n_clean = sum(len(row) > 1 for row in itertools.compress(rows, is_clean))
    # But so does a list in a cell, such as "x;y". Then the rows are as long as a clean one above.
    others = {len(row) for row, passes in zip(rows, is_clean, strict=True) if not passes}
    if len(others) == 1 and others <= set(map(len, rows[: is_clean.index(False)])):
        n_clean = max(n_clean, lengths[others.pop()])
    return n_clean, max(lengths.values(), default=0)
