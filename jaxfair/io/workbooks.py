"""Rows from xlsx and ods workbooks, which are measured before the reader may expand them."""

import io
import re
import zipfile
import zlib
from typing import IO, Any
from xml.parsers import expat

from jaxfair.errors import InputError
from jaxfair.io import limits
from jaxfair.io.options import Note
from jaxfair.text import listing, quoted

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_PIECE = 2**22
_ERROR_CELL = re.compile(rb'<(?:\w+:)?c ([^>]*\bt="e"[^>]*)>')
_EMPTY_FORMULA = re.compile(rb'<c (?![^>]*t="str")([^>]*)><f[^<]*</f>(?:<v ?/>|<v></v>)?</c>')


def is_workbook(data: bytes) -> bool:
    return data.startswith((b"PK\x03\x04", _OLD_EXCEL))


def workbook_rows(data: bytes, sheet: str | None, note: Note) -> list[list[Any]]:
    import python_calamine as calamine

    if data.startswith(_OLD_EXCEL):
        raise InputError("This is an xls file, or has a password. Save it as plain xlsx or CSV.")
    try:
        _inspect(zipfile.ZipFile(io.BytesIO(data)))
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        if sheet is None:
            shown = [
                s.name
                for s in book.sheets_metadata
                if s.visible == calamine.SheetVisibleEnum.Visible
            ]
            filled = (
                [name for name in shown if book.get_sheet_by_name(name).width > 1]
                if len(shown) > 1
                else shown
            )
            if len(filled) > 1:
                note(
                    f"The workbook has the sheets {listing(filled)}. The first was read: "
                    "--sheet picks another."
                )
            sheet = (filled or book.sheet_names)[0]
        if sheet not in book.sheet_names:
            raise InputError(
                f"There is no sheet {quoted(sheet)}. Choose from {listing(book.sheet_names)}."
            )
        return book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
    except (
        calamine.CalamineError,
        zipfile.BadZipFile,
        zlib.error,
        expat.ExpatError,
        EOFError,
        IndexError,
        NotImplementedError,
        RuntimeError,
    ) as error:
        raise InputError(f"The workbook is damaged: {quoted(error)}. Save it again.") from None


def _inspect(archive: zipfile.ZipFile) -> None:
    limits.refuse_over(
        sum(m.file_size for m in archive.infolist()), limits.MOST_UNPACKED_BYTES, "unpacked bytes"
    )
    for name in archive.namelist():
        if name.endswith(".bin") and "worksheets/sheet" in name:
            raise InputError("This is an xlsb file. Save it as xlsx or CSV.")
        if name == "content.xml" or re.search(r"worksheets/[^/]+\.xml$", name):
            with archive.open(name) as part:
                (_OdsScan().run if name == "content.xml" else _scan_xlsx)(part)


def _unreadable(place: str, what: str) -> InputError:
    return InputError(
        f"Cell {place} holds {what}, which would be read as blank. "
        "Open the workbook, correct or recalculate it, and save it again."
    )


def _scan_xlsx(part: IO[bytes]) -> None:
    """One cell far away makes the reader allocate the whole rectangle up to it."""
    rows, columns, rest = 0, 0, b""
    while piece := part.read(_PIECE):
        text, rest = rest + piece, piece[-4096:]
        if b'"e"' in text and (found := _ERROR_CELL.search(text)):
            raise _unreadable(_address(found[1]), "an error such as #DIV/0!")
        if b"</f>" in text and (found := _EMPTY_FORMULA.search(text)):
            raise _unreadable(_address(found[1]), "a formula that was never calculated")
        if places := re.findall(rb" r=[\"']([A-Za-z]+)(\d+)[\"'][^>]*(?<!/)>", text):
            letters, numbers = map(set, zip(*places, strict=True))
            rows = max(rows, *(int(digits[:12]) for digits in numbers))
            last = max(letters, key=lambda name: (len(name), name.upper())).upper()[:8]
            columns = max(columns, sum((code - 64) * 26**i for i, code in enumerate(last[::-1])))
        limits.refuse_over(rows * columns, limits.MOST_CELLS, "cells")


def _address(attributes: bytes) -> str:
    found = re.search(rb"\br=[\"'](\w+)", attributes)
    return found[1].decode() if found else "?"


class _OdsScan:
    """A few bytes of ods can repeat a cell a billion times."""

    def __init__(self) -> None:
        self.row = self.column = self.rows = self.columns = 0

    def run(self, part: IO[bytes]) -> None:
        parser = expat.ParserCreate()
        parser.StartElementHandler = self._element
        parser.ParseFile(part)

    def _element(self, name: str, attributes: dict[str, str]) -> None:
        if name == "table:table":
            self.row = 0
        elif name == "table:table-row":
            self.row, self.column = self.row + _count(attributes, "table:number-rows-repeated"), 0
        elif name == "text:s":
            limits.refuse_over(_count(attributes, "text:c"), 1000, "spaces in a row")
        elif name.endswith("table-cell"):
            self.column += _count(attributes, "table:number-columns-repeated")
            if attributes.get("calcext:value-type") == "error":
                raise _unreadable(f"{self.column} of row {self.row}", "an error such as #DIV/0!")
            if any(key.startswith("office:") for key in attributes):
                self.rows, self.columns = max(self.rows, self.row), max(self.columns, self.column)
                limits.refuse_over(self.rows * self.columns, limits.MOST_CELLS, "cells")


def _count(attributes: dict[str, str], key: str) -> int:
    text = attributes.get(key, "1").strip().lstrip("+")
    return int(text[:18]) if text.isdecimal() else 1
