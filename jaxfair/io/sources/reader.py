"""From a path, a stream or a data frame to rows of cells, or to a JSON document."""

import os
import re
import sys
from pathlib import Path
from typing import IO, Any, TypeAlias

from jaxfair.errors import InputError
from jaxfair.io import sizes
from jaxfair.io.sources.cells import Cells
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
        return Cells(_frame_rows(source))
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


def _frame_rows(frame: Any) -> list[list[Any]]:
    """The header and rows of a pandas or Polars frame, without importing either.

    A pandas index becomes the first columns, unless it only counts the rows.
    """
    sizes.refuse_over(frame.shape[0] * frame.shape[1], sizes.MOST_CELLS, "cells")
    header = [str(name) for name in frame.columns]
    if hasattr(frame, "iter_rows"):
        return [header, *map(list, frame.iter_rows())]
    # In pandas NaN is how a blank cell is held.
    rows = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    if frame.index.names == [None] and frame.index.dtype.kind in "iu":
        return [header, *rows]
    labels = frame.index.to_frame(index=False).to_numpy().tolist()
    names = [name or "" for name in frame.index.names]
    return [names + header, *(label + row for label, row in zip(labels, rows, strict=True))]
