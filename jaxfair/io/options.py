"""What the readers are told, and what they hand on."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

Note = Callable[[str], None]


@dataclasses.dataclass(frozen=True)
class Options:
    """How to read a file, where the file itself does not settle it."""

    note: Note
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    chosen: Mapping[str, str] = dataclasses.field(default_factory=dict)  # A role by header.
    header: bool = True
    explain: Note = lambda _: None  # Takes a line for each column, for `jaxfair inspect`.


@dataclasses.dataclass(frozen=True)
class Cells:
    rows: list[list[Any]]
    delimiter: str | None = None
    is_workbook: bool = False
    rest: tuple[list[str], ...] = ()  # The columns of a long file, below `rows`.


class Percentage(float):
    """A workbook's cell that is shown as 35% and holds 0.35."""


def clean(cell: Any) -> Any:
    """Text or a number. `TRUE` must not pass for 1, nor a duration for anything."""
    if isinstance(cell, str):
        return cell.strip().strip("\u200b\ufeff")
    if type(cell).__name__ in ("bool", "timedelta", "time"):
        return str(cell)
    return "" if cell is None else cell
