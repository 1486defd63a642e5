"""JAX's persistent cache of compiled code. It is global, so only the command line turns it on."""

import contextlib
import functools
import os
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

_MOST_CACHE_BYTES = 200 * 2**20  # Past this, the oldest entries are deleted.
_UNREADABLE = "Error reading persistent compilation cache"  # How JAX's warning starts.


def cache_compiled_code() -> None:
    """Turns the cache on, in `JAX_COMPILATION_CACHE_DIR` or else in the user's cache folder.

    It holds native code, so that folder is one that only this user can write.
    """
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
        warnings.showwarning = functools.partial(
            _delete_if_unreadable, folder, warnings.showwarning
        )
        jax.config.update("jax_compilation_cache_dir", str(folder))


def _delete_if_unreadable(
    folder: Path, show: Callable[..., None], message: Any, *details: Any
) -> None:
    """Shows a warning, or if it is about an unreadable entry deletes that entry.

    JAX never overwrites an entry, so one that a kill cut short would stay for good.
    """
    if not (found := re.match(_UNREADABLE + r" entry for '([\w<>.-]+)'", str(message))):
        return show(message, *details)
    for path in folder.glob(f"{found[1]}-*-cache"):
        with contextlib.suppress(OSError):
            path.unlink()


def _prune(folder: Path) -> None:
    entries = [(path.stat(), path) for path in folder.glob("*-cache")]
    kept = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        kept += status.st_size
        if kept > _MOST_CACHE_BYTES:
            path.unlink()
