"""Turns each part of a search that fails, or never runs, into a sentence for `Solution.notes`.

`solve` opens `collecting`. Below it, any code calls `note_loss`, or wraps a part in `dispensable`.
The sentences travel in a context variable, so every thread of ours inherits its starter's context.
"""

import contextlib
import contextvars
import logging
import threading
from collections.abc import Callable, Iterator

import jax

from jaxfair.runtime.forks import ForkedError

ANY_PART = "a part of the search"
_CONSEQUENCE = "The plan may be poorer, or the bound looser, than it could be."

_log = logging.getLogger("jaxfair")
_losses: contextvars.ContextVar[list[str]] = contextvars.ContextVar("losses")


@contextlib.contextmanager
def collecting() -> Iterator[None]:
    """Keeps the losses that are noted inside, for `noted_losses`. Outside, each is logged."""
    token = _losses.set([])
    try:
        yield
    finally:
        _losses.reset(token)


def noted_losses() -> list[str]:
    """The sentences so far, each once."""
    return list(dict.fromkeys(_losses.get([])))


def note(sentence: str) -> None:
    """Adds a whole sentence to the losses."""
    if (losses := _losses.get(None)) is None:
        _log.warning(sentence)
    else:
        losses.append(sentence)


def note_loss(part: str, cause: str, remedy: str) -> None:
    """Notes that a part, such as "the proof", was lost. `cause` is a clause that says why."""
    note(f"Left out: {part}, because {cause}. {_CONSEQUENCE} {remedy}")


@contextlib.contextmanager
def dispensable(part: str = ANY_PART) -> Iterator[None]:
    """Notes a loss if the machine fails this part, so that it cannot cost the best plan so far."""
    try:
        yield
    except ForkedError as error:
        note_loss("all of the search that needs JAX", error.cause, error.remedy)
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        note_loss(part, "it ran out of memory", "Free some memory, or allow the process more.")


class BackgroundTask:
    """A `dispensable` task in a thread of its own. Nobody awaits its errors, so all are noted."""

    def __init__(self, task: Callable[[], None], part: str = ANY_PART) -> None:
        self.part = part
        self._thread = threading.Thread(
            target=contextvars.copy_context().run, args=(self._run, task), name="jaxfair-helper"
        )
        try:
            self._thread.start()
        except RuntimeError:
            note_loss(part, "no thread could be started", "Allow the process more threads.")

    def _run(self, task: Callable[[], None]) -> None:
        try:
            with dispensable(self.part):
                task()
        except Exception as error:
            _log.debug("A background task failed.", exc_info=True)
            note_loss(self.part, f"it failed with {error!r}", "That is a bug: please report it.")

    def is_alive(self) -> bool:
        return self._thread.is_alive()

    def join(self, seconds: float | None = None) -> None:
        if self.is_alive():
            self._thread.join(seconds)
