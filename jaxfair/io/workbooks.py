"""Rows from xlsx and ods workbooks, which are measured before the reader may expand them."""

import io
import zipfile
import zlib
from typing import Any
from xml.parsers import expat

from jaxfair.errors import InputError
from jaxfair.io import limits
from jaxfair.io.numbers import is_number
from jaxfair.io.options import Note, Percentage
from jaxfair.io.sheets import Marks, scan
from jaxfair.text import listing, quoted

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def is_workbook(data: bytes) -> bool:
    return data.startswith((b"PK\x03\x04", _OLD_EXCEL))


def workbook_rows(data: bytes, sheet: str | None, note: Note) -> list[list[Any]]:
    import python_calamine as calamine

    if data.startswith(_OLD_EXCEL):
        raise InputError("This is an xls file, or has a password. Save it as plain xlsx or CSV.")
    try:
        marks = scan(zipfile.ZipFile(io.BytesIO(data)))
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
        rows = book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
        return _with_marks(rows, marks.get(sheet, Marks()), note)
    except (
        calamine.CalamineError,
        zipfile.BadZipFile,
        zlib.error,
        expat.ExpatError,
        EOFError,
        OverflowError,
        IndexError,
        NotImplementedError,
        RuntimeError,
    ) as error:
        raise InputError(f"The workbook is damaged: {quoted(error)}. Save it again.") from None


def _with_marks(rows: list[list[Any]], marks: Marks, note: Note) -> list[list[Any]]:
    if marks.unreadable:
        place, what = marks.unreadable
        raise InputError(
            f"Cell {place} holds {what}, so it has no value to read. "
            "Open the workbook, correct or recalculate it, and save it again."
        )
    height, width = len(rows), len(rows[0]) if rows else 0
    for row, column in marks.percentages:
        if row < height and column < width and type(rows[row][column]) in (int, float):
            rows[row][column] = Percentage(rows[row][column])
    spread = 0
    for (top, left), (bottom, right) in marks.merges:
        value = rows[top][left] if top < height and left < width else ""
        # Text across columns is a title, and text down from the top a heading.
        end = min(right + 1, width) if is_number(value) else left + 1
        is_heading = not is_number(value) and not any(map(is_number, rows[min(top, height - 1)]))
        if value != "" and not is_heading:
            spread += (min(bottom + 1, height) - top) * (end - left) - 1
            limits.refuse_over(spread, limits.MOST_CELLS, "merged cells")
            for cells in rows[top : bottom + 1]:
                cells[left:end] = [value] * (end - left)
    if spread:
        note("A merged cell's value was taken to hold for each cell that it covers.")
    return rows
