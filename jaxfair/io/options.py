"""What the readers are told about a file."""

import dataclasses
from collections.abc import Callable, Mapping

from jaxfair.io.messages import log

Note = Callable[[str], None]  # Takes a sentence for the user.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """How to read a file, where the file does not settle it. `load` explains the first four."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    header: bool = True
    roles: Mapping[str, str] = dataclasses.field(default_factory=dict)  # The user's, by header.
    note: Note = log.warning  # Is told of each guess.
    explain: Note = log.debug  # Is told each column's role, which `jaxfair inspect` shows.
