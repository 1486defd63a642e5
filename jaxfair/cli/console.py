"""What the command line sets up around a command: messages, progress and the compilation cache."""

import contextlib
import functools
import logging
import os
import re
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

_MOST_CACHE_BYTES = 200 * 2**20
_UNREADABLE = "Error reading persistent compilation cache"


@contextlib.contextmanager
def session() -> Iterator[None]:
    log, handler = logging.getLogger("jaxfair"), logging.StreamHandler(sys.stderr)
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


def cache_compiled_code() -> None:
    """The cache holds native code, so it lives in a directory that only this user can write."""
    import jax
    import platformdirs

    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    if os.environ.get("JAX_COMPILATION_CACHE_DIR") is not None:
        return
    with contextlib.suppress(OSError):
        folder = platformdirs.user_cache_path("jaxfair")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        _prune(folder)
        warnings.filterwarnings("always", _UNREADABLE)
        warnings.showwarning = functools.partial(_replace_entry, folder, warnings.showwarning)
        jax.config.update("jax_compilation_cache_dir", str(folder))


def _replace_entry(folder: Path, show: Callable[..., None], message: Any, *place: Any) -> None:
    """JAX never overwrites an entry, so one that a kill cut short would stay for good."""
    if not (found := re.match(_UNREADABLE + r" entry for '([\w<>.-]+)'", str(message))):
        return show(message, *place)
    for path in folder.glob(f"{found[1]}-*-cache"):
        with contextlib.suppress(OSError):
            path.unlink()


def print_table(text: str) -> None:
    """The byte-order mark is for Excel, and a terminal may not be able to show it."""
    is_for_a_file = not sys.stdout.isatty() and "utf" in (sys.stdout.encoding or "").lower()
    print(text if is_for_a_file else text.removeprefix("\ufeff"), end="")


def _prune(folder: Path) -> None:
    entries = [(path.stat(), path) for path in folder.glob("*-cache")]
    kept = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        kept += status.st_size
        if kept > _MOST_CACHE_BYTES:
            path.unlink()


@contextlib.contextmanager
def progress_bar(shown: bool = True) -> Iterator[Callable[[float, str], None] | None]:
    """A function of the share done and a label, or `None` unless stderr is a terminal."""
    if not (shown and sys.stderr.isatty()):
        yield None
        return
    from rich import console, progress

    label = progress.TextColumn("{task.description}", markup=False)
    columns = (
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        label,
    )
    with progress.Progress(*columns, console=console.Console(stderr=True), transient=True) as bar:
        task = bar.add_task("", total=1)
        yield lambda share, text: bar.update(task, completed=min(share, 0.999), description=text)
