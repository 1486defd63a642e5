"""From a path, a stream or a data frame to rows of cells, or to a JSON document."""

import os
import re
import sys
from pathlib import Path
from typing import IO, Any, TypeAlias

from jaxfair.errors import InputError
from jaxfair.io import sizes
from jaxfair.io.sources.cells import FIRST_ROWS, Cells, clean
from jaxfair.io.sources.decoding import decode_text
from jaxfair.io.sources.delimited import delimited_cells
from jaxfair.io.sources.strict_json import json_document
from jaxfair.io.sources.workbooks import is_workbook, workbook_rows

_JSON_START = re.compile(r'\s*(\{\s*["}\'\r\n]|\[\s*[\[\]{"\d])')
# A data frame is `Any`, since neither pandas nor Polars need be installed.
Source: TypeAlias = str | os.PathLike[str] | IO[Any] | dict[Any, Any] | Any


def read_source(
    source: Any, encoding: str | None = None, sheet: str | None = None
) -> Cells | dict[Any, Any]:
    """The cells of a table, or a JSON document. Its content tells a file's format."""
    if isinstance(source, dict):
        return source
    if hasattr(source, "columns"):
        return _frame_cells(source)
    data = read_bytes(source)
    if isinstance(data, bytes) and is_workbook(data):
        return Cells(workbook_rows(data, sheet), is_workbook=True)
    if sheet is not None:
        raise InputError("--sheet was given, but this is no workbook. Leave it out.")
    text = (data if isinstance(data, str) else decode_text(data, encoding)).lstrip("\ufeff")
    del data  # It may be hundreds of megabytes.
    if _JSON_START.match(text) or str(source).lower().endswith(".json"):
        return json_document(text)
    return delimited_cells(text.rstrip("\x1a"))  # DOS programs end a file with this character.


def read_bytes(source: Any) -> bytes | str:
    """All of a file, of a stream, or for `"-"` of standard input. A text stream gives text."""
    if hasattr(source, "read"):
        data = source.read(sizes.MOST_BYTES + 1)
    elif not isinstance(source, str | os.PathLike):
        raise InputError(f"Cannot read a {type(source).__name__}. Give a path, a file or a frame.")
    elif str(source) == "-":
        return read_bytes(sys.stdin.buffer)
    else:
        try:
            sizes.refuse_over(Path(source).stat().st_size, sizes.MOST_BYTES, "bytes")
            with open(source, "rb") as file:
                return read_bytes(file)
        except OSError as error:
            raise InputError(f"Cannot read the file: {error.strerror}. Check the path.") from None
    sizes.refuse_over(len(data), sizes.MOST_BYTES, "bytes")
    return data


def _frame_cells(frame: Any) -> Cells:
    """The cells of a pandas or Polars frame, without importing either.

    A pandas index becomes the first columns, unless it only counts the rows.
    """
    sizes.refuse_over(frame.shape[0] * frame.shape[1], sizes.MOST_CELLS, "cells")
    header = [str(name) for name in frame.columns]
    if hasattr(frame, "iter_columns"):
        columns = [list(map(clean, column.to_list())) for column in frame.iter_columns()]
    else:
        series = [column for _, column in frame.items()]
        if frame.index.names != [None] or frame.index.dtype.kind not in "iu":
            header[:0] = (name or "" for name in frame.index.names)
            series[:0] = map(frame.index.get_level_values, range(frame.index.nlevels))
        columns = list(map(_pandas_cells, series))
    tops = zip(*(column[:FIRST_ROWS] for column in columns), strict=True)
    return Cells([header, *map(list, tops)], rest=tuple(c[FIRST_ROWS:] for c in columns))


def _pandas_cells(series: Any) -> list[Any]:
    """In pandas NaN is how a blank cell is held."""
    if series.dtype.kind == "M":  # A time takes long to make, and a series repeats each.
        codes, times = series.factorize()
        return list(map([*times, ""].__getitem__, codes.tolist()))
    cells = zip(series.tolist(), series.isna().tolist(), strict=True)
    return ["" if is_blank else clean(cell) for cell, is_blank in cells]
