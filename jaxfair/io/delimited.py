"""From CSV and its kin to rows of cells."""

import collections
import csv
import io
import re
from typing import Any

from jaxfair.errors import InputError
from jaxfair.io import limits
from jaxfair.io.options import Cells

_DELIMITERS = "\t;,|"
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
        return Cells(list(reader), delimiter)
    except csv.Error as error:
        raise InputError(
            f"Row {reader.line_num}: {error}. Check the quotes around there."
        ) from None


def _reader(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)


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
