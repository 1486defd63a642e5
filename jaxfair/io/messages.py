"""Where notes to the user go, and how an error names its file."""

import contextlib
import contextvars
import logging
import os
from collections.abc import Iterator

from jaxfair.errors import InputError
from jaxfair.text import printable

# Each guess is a warning. The columns' roles are at the level DEBUG, for `jaxfair inspect`.
log = logging.getLogger("jaxfair")
_is_silenced = contextvars.ContextVar("is_silenced", default=False)
_title = contextvars.ContextVar("title", default="")


def _prepare(record: logging.LogRecord) -> bool:
    if title := _title.get():
        record.msg = f"{title.capitalize()}: {record.msg}"
    return not _is_silenced.get()


log.addFilter(_prepare)


@contextlib.contextmanager
def notes_titled(title: str) -> Iterator[None]:
    """Puts a title, if there is one, before what this thread logs inside."""
    token = _title.set(title)
    try:
        yield
    finally:
        _title.reset(token)


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """Drops what this thread logs inside."""
    token = _is_silenced.set(True)
    try:
        yield
    finally:
        _is_silenced.reset(token)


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
