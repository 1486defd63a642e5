"""What the readers are told, and what they hand on."""

import dataclasses
from collections.abc import Callable
from typing import Any

Note = Callable[[str], None]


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
