"""The terminal: notes, tables and progress bars."""

import contextlib
import logging
import sys
import threading
from collections.abc import Callable, Iterator

from jaxfair.io.messages import log


@contextlib.contextmanager
def session() -> Iterator[None]:
    """Shows the library's notes on standard error while a command runs."""
    handler = logging.StreamHandler(sys.stderr)
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        sys.stdout.flush()
        for thread in threading.enumerate():
            if thread.name.startswith("jaxfair-search"):
                thread.join(1.0)  # It may be writing to the cache.


def print_table(text: str) -> None:
    """Prints CSV. The byte-order mark that Excel needs is kept only for a file or a pipe."""
    is_for_a_file = not sys.stdout.isatty() and "utf" in (sys.stdout.encoding or "").lower()
    print(text if is_for_a_file else text.removeprefix("\ufeff"), end="")


@contextlib.contextmanager
def progress_bar(shown: bool = True) -> Iterator[Callable[[float, str], None] | None]:
    """Gives a function that takes the share done and a label, or `None` if there is no terminal."""
    if not (shown and sys.stderr.isatty()):
        yield None
        return
    from rich import console, progress

    columns = [progress.BarColumn(), progress.TaskProgressColumn(), progress.TimeElapsedColumn()]
    columns.append(progress.TextColumn("{task.description}", markup=False))
    with progress.Progress(*columns, console=console.Console(stderr=True), transient=True) as bar:
        task = bar.add_task("", total=1)
        yield lambda share, text: bar.update(task, completed=min(share, 0.999), description=text)
