"""The cells of a table, before anything is known of their meaning."""

import dataclasses
import datetime
from typing import Any

_FORMULA_STARTS = tuple("=+-@＝＋－＠")
FIRST_ROWS = 2000  # Of a long table, so many are kept as rows. The header is among them.
INVISIBLE = "\u200b\ufeff"  # What pasting can leave around a cell, besides spaces.


@dataclasses.dataclass(frozen=True)
class Cells:
    """A table as its file holds it. The rows may differ in length."""

    rows: list[list[Any]]
    delimiter: str | None = None  # Of a text file.
    is_workbook: bool = False
    # A long text file or frame goes on below `rows` in cleaned columns, which take less memory.
    rest: tuple[list[Any], ...] = ()
    # For each length that a row of `rest` had before it was padded, the first such row's number.
    rest_lengths: dict[int, int] = dataclasses.field(default_factory=dict)
    may_be_saved: bool = False  # The text starts and ends as that of a saved instance does.


class Percentage(float):
    """A workbook's cell that is shown as 35% and holds 0.35."""


def clean(cell: Any) -> Any:
    """Trimmed text or a number, and `""` for a blank.

    Booleans and durations become text, so that neither can pass for a number.
    """
    if isinstance(cell, str):
        return cell.strip().strip(INVISIBLE)
    if type(cell).__name__ in ("bool", "timedelta", "time"):
        return str(cell)
    return "" if cell is None else cell


def as_name(cell: Any) -> str:
    """The name that a cell shows: 7 and not 7.0, a date without its midnight, and unescaped."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return cell.date().isoformat()
    return _unescaped(str(cell))


def escaped(name: str) -> str:
    """The name as a cell that a spreadsheet keeps as text, and that `as_name` reads back.

    An apostrophe goes before a name that starts like a formula. Two go around a name that would
    otherwise be trimmed, or be mistaken for an escaped one.
    """
    cell = f"'{name}" if name.startswith(_FORMULA_STARTS) else name
    return cell if name and name == name.strip() and _unescaped(cell) == name else f"'{name}'"


def _unescaped(cell: str) -> str:
    inner = cell[1:-1]
    is_wrapped = len(cell) > 1 and cell[0] == cell[-1] == "'"
    if is_wrapped and (not inner or inner != inner.strip() or inner != inner.strip("'")):
        return inner
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULA_STARTS) else cell
