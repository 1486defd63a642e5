"""From a path, a stream or a data frame to rows of cells, or to a JSON document."""

import codecs
import collections
import csv
import dataclasses
import io
import itertools
import json
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxfair.errors import InputError
from jaxfair.io import limits
from jaxfair.io.workbooks import is_workbook, workbook_rows
from jaxfair.text import quoted

Note = Callable[[str], None]
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"]
_CODE_PAGES += ["cp932", "gb18030", "cp949", "mac_roman", "cp850"]
_DELIMITERS = "\t;,|"


@dataclasses.dataclass(frozen=True)
class Options:
    """How to read a file, where the file itself does not settle it."""

    note: Note
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None


@dataclasses.dataclass(frozen=True)
class Cells:
    rows: list[list[Any]]
    delimiter: str | None = None


def read_source(source: Any, options: Options) -> Cells | dict[str, Any]:
    if isinstance(source, dict):
        return source
    if hasattr(source, "columns"):
        return Cells(_frame_rows(source))
    data = read_bytes(source)
    if isinstance(data, bytes) and is_workbook(data):
        return Cells(workbook_rows(data, options.sheet, options.note))
    if options.sheet is not None:
        raise InputError("--sheet was given, but this is no workbook. Leave it out.")
    text = (data if isinstance(data, str) else _decode(data, options)).lstrip("\ufeff")
    if re.match(r'\s*(\{\s*["}\'\r\n]|\[\s*[\[\]{"\d])', text) or str(source).lower().endswith(
        ".json"
    ):
        return _json_document(text)
    return _delimited(text.rstrip("\x1a"))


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


def _decode(data: bytes, options: Options) -> str:
    encoding = options.encoding or next(
        (name for mark, name in _MARKS if data.startswith(mark)), None
    )
    if not encoding and (head := data[:2000]).count(0) > len(head) // 5:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
        options.note(f"The text has no byte-order mark and was read as {encoding}.")
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(
            f"--encoding {quoted(encoding)} is unknown. Try utf-8 or cp1252."
        ) from None
    except UnicodeError as error:
        if encoding:
            raise InputError(f"This is not {encoding} text: {error}. Give --encoding.") from None
        _refuse_if_mostly_utf8(data)
        encoding = _code_page(data)
        options.note(
            f"The text is not UTF-8 and was read as {encoding}. If names look wrong, give "
            "--encoding."
        )
        text = data.decode(encoding, "replace")
    if "\0" in text:
        raise InputError(
            "This is not a text file or a workbook. Save it as CSV, xlsx, ods or JSON."
        )
    return text


def _refuse_if_mostly_utf8(data: bytes) -> None:
    text = data.decode("utf-8", "replace")
    bad = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", "ignore")) >= 3 * bad:
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        raise InputError(
            f"Line {line} has a byte that is not UTF-8, unlike the rest. Retype it, or give "
            "--encoding."
        )


def _code_page(data: bytes) -> str:
    """The first Western page in which the words look right: detectors err on a few accents."""
    accented = (
        word for word in re.findall(rb"[A-Za-z\x80-\xff]+", data[: 2**20]) if not word.isascii()
    )
    words = b" ".join(accented)[:20_000]
    for page in ("cp1252", "cp1250", "mac_roman", "cp850"):
        if not _looks_garbled(words.decode(page, "replace")):
            return page
    import charset_normalizer

    best = charset_normalizer.from_bytes(words, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"


def _looks_garbled(words: str) -> bool:
    symbol_in_word = r"[A-Za-z][^\w\s’–—·°´][A-Za-z]|[a-z][–—][a-z]|(?<!\S)[^\w\s‘“«¿¡€][a-z]"
    unlikely = r"[^\x00-\x7f\s]{4}|[\ufffd³¹ƒ‡†‰ˆ˜]"
    has_inner_capital = any(
        a.islower() and b.isupper() and not b.isascii() for a, b in itertools.pairwise(words)
    )
    return has_inner_capital or bool(re.search(f"{symbol_in_word}|{unlikely}", words))


def _json_document(text: str) -> dict[str, Any]:
    codes = np.frombuffer(
        re.sub(r'"(?:[^"\\]++|\\.)*+"?|[^"\[\]{}]++', "", text).encode(), np.uint8
    )
    depth = 0
    for start in range(0, len(codes), 2**16):
        depths = depth + np.cumsum(
            np.where(np.isin(codes[start : start + 2**16], list(b"[{")), 1, -1)
        )
        limits.refuse_over(depths.max(), limits.MOST_NESTING, "levels of nesting")
        depth = depths[-1]
    limits.refuse_over(len(codes) // 2, limits.MOST_ROWS, "lists and objects")
    limits.refuse_over(text.count(","), limits.MOST_CELLS, "values")
    try:
        document = json.loads(text, object_pairs_hook=_without_repeats)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"This is not valid JSON: {error}. Correct it there.") from None
    return document if isinstance(document, dict) else {"allocation": document}


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping = dict(pairs)
    if len(mapping) < len(pairs):
        key = collections.Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise InputError(f"The key {quoted(key)} appears twice in one JSON object. Keep one.")
    return mapping


def _delimited(text: str) -> Cells:
    limits.refuse_over(max(map(text.count, "\r\n")), limits.MOST_ROWS, "rows")
    if declared := re.match(
        r'"?sep=(.)"?[,;]*(?=[\r\n])', text, re.IGNORECASE
    ):  # Excel's first line.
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
