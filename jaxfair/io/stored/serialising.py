"""CSV and JSON text. Both keep every digit of a float64."""

import itertools
import json
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from jaxfair.io.sources.cells import escaped

DATA_SUFFIXES = (".csv", ".json")
# The delimiters of other locales are quoted too, since a formula could start after one.
_NEEDS_QUOTES = frozenset('",;\t|\r\n')


def is_json(path: Path) -> bool:
    return path.suffix.lower() == ".json"


def json_text(document: dict[str, Any]) -> str:
    """With one line for each key, which is readable and still compact for large tables."""
    lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in document.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def csv_text(header: Iterable[str], columns: Iterable[Collection[Any]]) -> str:
    """CSV whose text a spreadsheet cannot take for formulas. `None` is a blank cell."""
    rows = zip(*map(_column_cells, columns), strict=True)
    text = "\n".join(map(",".join, itertools.chain([map(_cell, header)], rows))) + "\n"
    return text if text.isascii() else "\ufeff" + text  # Excel needs the mark to read UTF-8.


def _column_cells(column: Collection[Any]) -> Iterable[str]:
    """What `_cell` gives for each value, without a Python call for each."""
    if isinstance(column, np.ndarray):
        return map(str.removesuffix, map(repr, column.tolist()), itertools.repeat(".0"))
    known = {value: _cell(value) for value in set(column)}
    return map(known.__getitem__, column)


def _cell(value: Any) -> str:
    if not isinstance(value, str):
        return "" if value is None else repr(float(value)).removesuffix(".0")
    text = escaped(value)
    return text if _NEEDS_QUOTES.isdisjoint(text) else '"' + text.replace('"', '""') + '"'
