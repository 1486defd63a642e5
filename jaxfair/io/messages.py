"""Where notes to the user go, and how an error names its file."""

import contextlib
import logging
import os
from collections.abc import Iterator

from jaxfair.errors import InputError
from jaxfair.text import printable

log = logging.getLogger("jaxfair")


@contextlib.contextmanager
def errors_named_after(source: object) -> Iterator[None]:
    """Puts the file's name before any `InputError` raised inside, if the source has a name."""
    try:
        yield
    except InputError as error:
        if not isinstance(source, str | os.PathLike):
            raise
        name = "standard input" if str(source) == "-" else printable(str(source))
        raise type(error)(f"{name}: {error}") from None
