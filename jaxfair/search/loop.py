"""The one loop that drives a search, and owns stopping, progress and Ctrl-C.

The search runs in a second thread, because neither compiling nor a kernel can be interrupted.
The caller's thread watches the clock, and can always answer with the best allocation so far.
"""

import contextlib
import contextvars
import inspect
import signal
import threading
from collections.abc import Callable, Iterator

import numpy as np

from jaxfair.runtime.hosts import Peers
from jaxfair.runtime.losses import dispensable, note, note_loss, noted_losses
from jaxfair.search.context import Budget, Context, Steps

Report = Callable[[], None]  # Tells the user how the search stands.
_THREAD_NAME = "jaxfair-search"  # The command line looks for it, to exit without waiting for XLA.
_POLL_SECONDS = 0.1  # Between two reports of progress, and two exchanges with other processes.
_GRACE_SECONDS = 0.3  # For the step under way to hand in its result.
_MORE_TIME = "Raise the time limit, or run it again: compiled code is reused."


@contextlib.contextmanager
def catching_ctrl_c(budget: Budget) -> Iterator[None]:
    """Makes the first Ctrl-C only end the budget, wherever it strikes. A second raises as usual.

    It does nothing outside the main thread, or if the program has a handler of its own.
    """

    def on_signal(*_: object) -> None:
        budget.interrupt()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, on_signal)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


class _SearchThread(threading.Thread):
    """Takes steps until they end, the budget is spent or the context is settled."""

    def __init__(self, context: Context, steps: Steps, title: str) -> None:
        super().__init__(name=_THREAD_NAME)
        self._search_context = context
        self._steps = steps
        self.title = title
        self._variables = contextvars.copy_context()  # The losses are collected there.
        self.finished = threading.Event()
        self.last_step_seconds = context.budget.elapsed  # When the latest step ended.
        self.failure: BaseException | None = None

    def run(self) -> None:
        self._variables.run(self._take_steps)

    def _take_steps(self) -> None:
        context = self._search_context
        try:
            with (
                context.jax_settings(),
                contextlib.closing(self._steps),
                dispensable(f"the rest of {self.title}"),
            ):
                for _ in self._steps:
                    context.budget.count_step()
                    self.last_step_seconds = context.budget.elapsed
                    if context.budget.spent or context.is_settled:
                        break
        except BaseException as error:
            self.failure = error
        finally:
            self.finished.set()


def run(
    context: Context,
    steps: Steps,
    report: Report | None,
    peers: Peers | None,
    name: str = "the search",
) -> None:
    """Runs a search until it ends or must stop, and raises whatever it raised.

    Args:
        report: called now and then.
        peers: other processes that run the same search. All of them then stop together.
        name: what a note calls this search, if it is lost.
    """
    budget, search = context.budget, _SearchThread(context, steps, name)
    first_value = context.value
    try:
        search.start()
    except RuntimeError:  # No thread can be had. The search then reads the clock between steps.
        search.run()
    try:
        stopping = False
        while not stopping:
            try:
                done = search.finished.wait(min(_POLL_SECONDS, budget.seconds_left))
                if report:
                    report()
            except KeyboardInterrupt:  # From a handler or a callback of the user's.
                done = True
                budget.interrupt()
            urgent = budget.seconds_left == 0 or search.failure is not None
            if peers:
                stopping = _consult(peers, context, done, urgent)
            else:
                stopping = done or urgent or context.is_settled
    finally:
        budget.cancelled = True
    search.finished.wait(_GRACE_SECONDS)
    for thread in context.background:
        thread.join(_GRACE_SECONDS)
    if search.failure is not None:
        raise search.failure
    if 0 < budget.seconds <= budget.elapsed and not context.is_settled:
        _note_what_came_too_late(context, search, is_unimproved=context.value == first_value)


def _note_what_came_too_late(context: Context, search: _SearchThread, is_unimproved: bool) -> None:
    """Whatever outlasts its grace is inside a call that cannot be stopped, as compiling is."""
    budget, cause = context.budget, "the time ran out while it was being prepared or compiled"
    is_stuck = not search.finished.is_set() and search.last_step_seconds < budget.seconds / 2
    if is_stuck or not budget.taken:
        part = "{} after the first plan" if is_unimproved else "most of {}"
        note_loss(part.format(search.title), cause, _MORE_TIME)
        return
    for task in context.background:
        if task.is_alive():
            note_loss(task.part, cause, _MORE_TIME)


def reporter(progress: Callable[..., None], context: Context) -> Report:
    """Calls the callback of `solve` with the state of this context, whichever search is running."""
    wants_bound = _has_parameter(progress, "upper_bound")

    def report() -> None:
        extra = {"upper_bound": context.bound} if wants_bound else {}
        progress(context.budget.fraction_of_whole, context.value.point, **extra)

    return report


def _has_parameter(function: Callable[..., None], name: str) -> bool:
    try:
        return name in inspect.signature(function).parameters
    except ValueError:  # A built-in function may have no signature to show.
        return False


def _consult(peers: Peers, context: Context, done: bool, urgent: bool) -> bool:
    """Swaps best allocations with the other processes, and tells all alike whether to stop.

    They stop when all are `done`, or when one has a proof or an `urgent` reason.
    """
    urgent = urgent or (done and context.is_settled)
    status = {"done": done, "urgent": urgent, "value": context.value.middle}
    replies = peers.exchange(status | {"allocation": context.allocation})
    leader = max(replies, key=lambda reply: reply["value"])
    if leader["value"] > context.value.middle:
        # Under `max_steps` a search must not see news whose timing varies.
        if context.budget.steps is None:
            context.offer(leader["allocation"])
        context.elsewhere = leader["allocation"]
    return any(reply["urgent"] for reply in replies) or all(reply["done"] for reply in replies)


def merge(peers: Peers, context: Context) -> None:
    """Leaves every process with the same allocation and bound, and tells it what others lost."""
    with context.lock:  # A step may still be under way.
        best = {"value": context.value.middle, "allocation": context.allocation}
        bound = context.bound
    replies = peers.exchange(best | {"bound": bound, "losses": np.array(noted_losses(), str)})
    leader = np.array(max(replies, key=lambda reply: reply["value"])["allocation"])
    context.value, context.allocation = context.offer(leader), leader
    context.tighten(min(float(reply["bound"]) for reply in replies))
    for process, reply in enumerate(replies):
        for sentence in reply["losses"] if process != peers.process_id else ():
            note(f"In process {process}: {sentence}")
