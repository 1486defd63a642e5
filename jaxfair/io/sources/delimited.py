"""From CSV, TSV and the like to cells."""

import collections
import csv
import functools
import io
import itertools
import re
from typing import Any

from jaxfair.errors import InputError
from jaxfair.io import sizes
from jaxfair.io.sources.cells import Cells, clean

_DELIMITERS = "\t;,|"  # If the rows split at two of these, the earlier is the delimiter.
_ROWS_AT_ONCE = 2000  # The first so many are kept as rows, and the rest are turned into columns.
_SAMPLE_ROWS = 60  # The rows from which the delimiter is guessed.
_DECLARATION = re.compile(r'"?sep=(.)"?[,;]*(?=[\r\n])', re.IGNORECASE)  # Excel's first line.


def delimited_cells(text: str) -> Cells:
    """Splits text at the delimiter that it declares, or else at the one that suits it best."""
    sizes.refuse_over(max(map(text.count, "\r\n")), sizes.MOST_ROWS, "rows")
    if declared := _DECLARATION.match(text):
        delimiter, text = declared[1], text[declared.end() :]
    else:
        delimiter = max(_DELIMITERS, key=lambda candidate: _regularity(text, candidate))
    sizes.refuse_over(text.count(delimiter), sizes.MOST_CELLS, "cells")
    reader = _reader(text, delimiter)
    try:
        head = list(itertools.islice(reader, _ROWS_AT_ONCE))
        if (rest := _regular_columns(reader, len(head[-1]) if head else 0)) is not None:
            return Cells(head, delimiter, rest=rest)
        return Cells(list(reader := _reader(text, delimiter)), delimiter)
    except csv.Error as error:
        raise InputError(
            f"Row {reader.line_num}: {error}. Check the quotes around there."
        ) from None


def _regular_columns(reader: Any, width: int) -> tuple[list[str], ...] | None:
    """The remaining rows as cleaned columns, or `None` if a row is ragged or blank."""
    columns = tuple(list[str]() for _ in range(width))
    cleaned = functools.cache(clean)  # Equal cells then share one string.
    while rows := list(itertools.islice(reader, _ROWS_AT_ONCE)):
        if set(map(len, rows)) != {width} or not width:
            return None
        parts = [list(map(cleaned, cells)) for cells in zip(*rows, strict=True)]
        if "" in parts[0] and not all(map(any, zip(*parts, strict=True))):
            return None
        for column, part in zip(columns, parts, strict=True):
            column += part
    return columns if columns and columns[0] else ()


def _reader(text: str, delimiter: str) -> Any:
    # A StringIO would hold four bytes for each character.
    data = io.BytesIO(text.rstrip("\r\n").encode("utf-8", "surrogatepass"))
    lines = io.TextIOWrapper(data, "utf-8", "surrogatepass", newline="")
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _regularity(text: str, delimiter: str) -> tuple[int, int]:
    """A score for a delimiter: the rows that it splits cleanly, then those of equal length."""
    try:
        sample = itertools.islice(_reader(text[: 2**20], delimiter), _SAMPLE_ROWS)
        rows = [row for row in sample if len(row) > 1]
    except csv.Error:
        return 0, 0
    # A decimal comma splits rows too, but leaves the true delimiter inside the pieces.
    stronger = set(_DELIMITERS[: _DELIMITERS.index(delimiter)])
    n_clean = sum(stronger.isdisjoint("".join(row).strip()) for row in rows)
    return n_clean, max(collections.Counter(map(len, rows)).values(), default=0)
