"""From a path, a stream or a data frame to rows of cells, or to a JSON document."""

import os
import re
import sys
from pathlib import Path
from typing import Any

from jaxfair.errors import InputError
from jaxfair.io import limits
from jaxfair.io.decoding import decode_text
from jaxfair.io.delimited import delimited_cells
from jaxfair.io.options import Cells, Options
from jaxfair.io.strict_json import json_document
from jaxfair.io.workbooks import is_workbook, workbook_rows

_JSON_START = re.compile(r'\s*(\{\s*["}\'\r\n]|\[\s*[\[\]{"\d])')


def read_source(source: Any, options: Options) -> Cells | dict[str, Any]:
    if isinstance(source, dict):
        return source
    if hasattr(source, "columns"):
        return Cells(_frame_rows(source))
    data = read_bytes(source)
    if isinstance(data, bytes) and is_workbook(data):
        return Cells(workbook_rows(data, options.sheet, options.note), is_workbook=True)
    if options.sheet is not None:
        raise InputError("--sheet was given, but this is no workbook. Leave it out.")
    text = (data if isinstance(data, str) else decode_text(data, options)).lstrip("\ufeff")
    if _JSON_START.match(text) or str(source).lower().endswith(".json"):
        return json_document(text)
    return delimited_cells(text.rstrip("\x1a"))


def read_bytes(source: Any) -> bytes | str:
    if hasattr(source, "read"):
        data = source.read(limits.MOST_BYTES + 1)
    elif not isinstance(source, str | os.PathLike):
        raise InputError(f"Cannot read a {type(source).__name__}. Give a path, a file or a frame.")
    elif str(source) == "-":
        return read_bytes(sys.stdin.buffer)
    else:
        try:
            limits.refuse_over(Path(source).stat().st_size, limits.MOST_BYTES, "bytes")
            with open(source, "rb") as file:
                return read_bytes(file)
        except OSError as error:
            raise InputError(f"Cannot read the file: {error.strerror}. Check the path.") from None
    limits.refuse_over(len(data), limits.MOST_BYTES, "bytes")
    return data


def _frame_rows(frame: Any) -> list[list[Any]]:
    """A pandas or Polars frame, known by its methods alone."""
    limits.refuse_over(frame.shape[0] * frame.shape[1], limits.MOST_CELLS, "cells")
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
