"""Rows from xlsx and ods workbooks, which are measured before the reader may expand them."""

import io
import zipfile
from typing import Any

from jaxfair.errors import InputError
from jaxfair.io import sizes
from jaxfair.io.messages import log
from jaxfair.io.sources.cells import Percentage
from jaxfair.io.sources.numbers import is_number
from jaxfair.io.sources.sheets import SheetScan, scan_sheets
from jaxfair.text import listing, quoted

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"  # How an xls file starts, and any workbook with a password.


def is_workbook(data: bytes) -> bool:
    return data.startswith((b"PK\x03\x04", _OLD_EXCEL))


def workbook_rows(data: bytes, sheet: str | None) -> list[list[Any]]:
    """The rows of the named sheet, or else of the first that holds a table."""
    import python_calamine as calamine

    if data.startswith(_OLD_EXCEL):
        raise InputError("This is an xls file, or has a password. Save it as plain xlsx or CSV.")
    try:
        scans = scan_sheets(zipfile.ZipFile(io.BytesIO(data)))
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheet = _default_sheet(book) if sheet is None else sheet
        if sheet not in book.sheet_names:
            raise InputError(
                f"There is no sheet {quoted(sheet)}. Choose from {listing(book.sheet_names)}."
            )
        cells = book.get_sheet_by_name(sheet)
        last_row, last_column = cells.end or (0, 0)  # The scan sees only cells with an address.
        sizes.refuse_over((last_row + 1) * (last_column + 1), sizes.MOST_CELLS, "cells")
        rows = cells.to_python(skip_empty_area=False)
    except (InputError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # Three parsers raise all kinds, and a panic is no `Exception`.
        raise InputError(f"The workbook is damaged: {quoted(error)}. Save it again.") from None
    return _corrected(rows, scans.get(sheet, SheetScan()))


def _default_sheet(book: Any) -> str:
    """The first visible sheet that has more than one column."""
    from python_calamine import SheetVisibleEnum

    names = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
    if len(names) > 1:
        names = [name for name in names if book.get_sheet_by_name(name).width > 1]
    if len(names) > 1:
        log.warning(
            f"The workbook has the sheets {listing(names)}. The first was read: "
            "--sheet picks another."
        )
    return (names or book.sheet_names)[0]


def _corrected(rows: list[list[Any]], scan: SheetScan) -> list[list[Any]]:
    """Marks the percentages, and copies each merged value into the cells that it covers."""
    if scan.unreadable:
        address, what = scan.unreadable
        raise InputError(
            f"Cell {address} holds {what}, so it has no value to read. "
            "Open the workbook, correct or recalculate it, and save it again."
        )
    height, width = len(rows), len(rows[0]) if rows else 0
    for row, column in scan.percentages:
        if row < height and column < width and type(rows[row][column]) in (int, float):
            rows[row][column] = Percentage(rows[row][column])
    n_copied = 0
    for (top, left), (bottom, right) in scan.merges:
        value = rows[top][left] if top < height and left < width else ""
        # Text in a row without numbers is a title or a heading, and stays in its one cell.
        if value == "" or not any(map(is_number, rows[top])):
            continue
        end = min(right + 1, width) if is_number(value) else left + 1  # A name only goes down.
        n_copied += (min(bottom + 1, height) - top) * (end - left) - 1
        sizes.refuse_over(n_copied, sizes.MOST_CELLS, "merged cells")
        for cells in rows[top : bottom + 1]:
            cells[left:end] = [value] * (end - left)
    if n_copied:
        log.warning("A merged cell's value was taken to hold for each cell that it covers.")
    return rows
