"""Refuses to run JAX in a process that was forked after JAX had started, where it hangs or crashes.

XLA's threads do not survive a fork. We look for them in Linux's `/proc`, since a hook on the fork
would miss a worker that imports jaxfair only afterwards. Other systems do not fork by default.
"""

import contextlib
import functools
import os
from pathlib import Path

import jax

_FORKED_WITHOUT_EXEC = 0x40  # The kernel's PF_FORKNOEXEC, among the flags in /proc/self/stat.
_XLA_THREAD = b"tf_XLA"  # How the names of the CPU backend's threads start.


class ForkedError(RuntimeError):
    """JAX cannot run in this process."""

    cause = "this process was forked after JAX had started"
    remedy = "Start workers with spawn: multiprocessing.get_context('spawn')."


def refuse_if_forked() -> None:
    """Call it before anything is handed to XLA."""
    if _has_lost_xla_threads(os.getpid()):
        raise ForkedError(f"JAX cannot run, because {ForkedError.cause}. {ForkedError.remedy}")


@functools.cache
def _has_lost_xla_threads(process: int) -> bool:
    """`process` only keys the cache, which a fork inherits."""
    try:
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
        if not flags & _FORKED_WITHOUT_EXEC:
            return False
        jax.local_devices(backend="cpu")  # Starts the threads, unless the parent already did.
    except (OSError, RuntimeError):  # No /proc, or no CPU backend: we cannot tell.
        return False
    for name in Path("/proc/self/task").glob("*/comm"):
        with contextlib.suppress(OSError):  # The thread has ended since.
            if name.read_bytes().startswith(_XLA_THREAD):
                return False
    return True
