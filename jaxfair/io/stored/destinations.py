"""Writes a file completely or not at all, and never over an input."""

import contextlib
import os
import secrets
import shutil
import signal
import threading
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from jaxfair.errors import InputError
from jaxfair.text import listing, quoted

_ENDING = [kind for kind in signal.Signals if kind.name in ("SIGTERM", "SIGHUP")]


@contextlib.contextmanager
def _delaying_termination() -> Iterator[None]:
    """Holds back the signals that would end the process at once, and leave a temporary file.

    Only the main thread can do that. A handler of the program's own is left as it is.
    """
    is_main = threading.current_thread() is threading.main_thread()
    held = [kind for kind in _ENDING if is_main and signal.getsignal(kind) is signal.SIG_DFL]
    received = []
    for kind in held:
        signal.signal(kind, lambda number, _: received.append(number))
    try:
        yield
    finally:
        for kind in held:
            signal.signal(kind, signal.SIG_DFL)
        for number in received:
            signal.raise_signal(number)


def check_destination(path: Path, suffixes: Sequence[str], other_paths: Iterable[Any] = ()) -> None:
    """Refuses a path that cannot be written, or that is also an input or another output.

    Call it before the work, so that a mistyped path does not cost a search.
    """
    shown = quoted(path)
    try:
        for other in (Path(other) for other in other_paths if other is not None):
            if path.resolve() == other.resolve() or (
                path.exists() and other.exists() and path.samefile(other)
            ):
                raise InputError(f"{shown} is an input or another output. Choose a new name.")
        if path.suffix.lower() not in suffixes:
            raise InputError(
                f"Cannot tell the format of {shown}. End its name with one of {listing(suffixes)}."
            )
        if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
            raise InputError(f"{shown} is not a file that can be written. Choose another path.")
        probe = _temporary_beside(path.resolve())
        with _delaying_termination():
            probe.touch(exist_ok=False)
            probe.unlink()
    except (OSError, RuntimeError) as error:
        raise _unwritable(path, error) from None


@_delaying_termination()
def write_atomically(path: Path, content: str | bytes) -> None:
    """Writes a temporary file and renames it, so that a failure leaves the old file as it was."""
    target = path.resolve()  # Through a link, not over it.
    draft = _temporary_beside(target)
    data = content if isinstance(content, bytes) else content.encode("utf-8", "backslashreplace")
    try:
        with open(draft, "xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise _unwritable(path, error) from None
    finally:
        if os.path.lexists(draft):
            draft.unlink()


def _temporary_beside(path: Path) -> Path:
    return path.with_name(f".jaxfair-{secrets.token_hex(6)}.tmp")


def _unwritable(path: Path, error: Exception) -> InputError:
    reason = getattr(error, "strerror", None) or error
    return InputError(f"Cannot write {quoted(path)}: {reason}. Choose another path.")
