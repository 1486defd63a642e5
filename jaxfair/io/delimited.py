"""From CSV and its kin to rows of cells."""

import collections
import csv
import io
import itertools
import re
from typing import Any

from jaxfair.errors import InputError
from jaxfair.io import limits
from jaxfair.io.options import Cells, clean

_DELIMITERS = "\t;,|"
_HEAD_ROWS = 2000
_DECLARATION = re.compile(r'"?sep=(.)"?[,;]*(?=[\r\n])', re.IGNORECASE)  # Excel's first line.


def delimited_cells(text: str) -> Cells:
    limits.refuse_over(max(map(text.count, "\r\n")), limits.MOST_ROWS, "rows")
    if declared := _DECLARATION.match(text):
        delimiter, text = declared[1], text[declared.end() :]
    else:
        delimiter = max(_DELIMITERS, key=lambda candidate: _regularity(text, candidate))
    limits.refuse_over(text.count(delimiter), limits.MOST_CELLS, "cells")
    reader = _reader(text, delimiter)
    try:
        head = list(itertools.islice(reader, _HEAD_ROWS))
        if (rest := _regular_columns(reader, len(head[-1]) if head else 0)) is not None:
            return Cells(head, delimiter, rest=rest)
        return Cells(list(reader := _reader(text, delimiter)), delimiter)
    except csv.Error as error:
        raise InputError(
            f"Row {reader.line_num}: {error}. Check the quotes around there."
        ) from None


class _Cleaned(dict[str, str]):
    """Equal cells share one string, which is cleaned once."""

    def __missing__(self, cell: str) -> str:
        return self.setdefault(cell, clean(cell))


def _regular_columns(reader: Any, width: int) -> tuple[list[str], ...] | None:
    """The remaining rows as columns, which take far less memory, unless one is ragged or blank."""
    columns, cleaned = tuple(list[str]() for _ in range(width)), _Cleaned()
    while rows := list(itertools.islice(reader, _HEAD_ROWS)):
        if set(map(len, rows)) != {width} or not width:
            return None
        parts = [list(map(cleaned.__getitem__, cells)) for cells in zip(*rows, strict=True)]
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


def _regularity(text: str, delimiter: str) -> tuple[float, float]:
    """How well a delimiter splits the first rows: into many, and into equally many, cells."""
    try:
        rows = [row for row, _ in zip(_reader(text[: 2**20], delimiter), range(60), strict=False)]
    except csv.Error:
        return 0, 0
    rows = [row for row in rows if len(row) > 1]
    if not rows:
        return 0, 0
    # A decimal comma splits rows too, but leaves the true delimiter inside the pieces.
    stronger = _DELIMITERS[: _DELIMITERS.index(delimiter)]
    clean = sum(not any(mark in "".join(row).strip() for mark in stronger) for row in rows)
    return clean, collections.Counter(map(len, rows)).most_common(1)[0][1]
