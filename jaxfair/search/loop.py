"""The one loop that owns stopping, progress and Ctrl-C.

The search runs in a second thread, because neither compiling nor a kernel can be interrupted.
The caller's thread watches the clock, and can always answer with the best allocation so far.
"""

import contextlib
import inspect
import signal
import threading
from collections.abc import Callable, Collection, Iterator

import jax
import numpy as np

from jaxfair.runtime.hosts import Peers
from jaxfair.search.context import Budget, Context, Steps, dispensable

ProgressCallback = Callable[..., None]
THREAD_NAME = "jaxfair-search"
_POLL_SECONDS = 0.1
_GRACE_SECONDS = 0.3  # For the step under way to hand in its result.


@contextlib.contextmanager
def catching_ctrl_c(budget: Budget) -> Iterator[None]:
    """The first Ctrl-C only spends the budget, wherever it strikes. A second raises as usual."""

    def on_signal(*_: object) -> None:
        budget.interrupted = True
        signal.signal(signal.SIGINT, signal.default_int_handler)

    is_ours = threading.current_thread() is threading.main_thread()
    if not is_ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, on_signal)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def run(
    context: Context, steps: Steps, progress: ProgressCallback | None, peers: Peers | None
) -> None:
    """Takes steps until the search ends or the budget is spent."""
    budget, finished, failures = context.budget, threading.Event(), []

    def work() -> None:
        try:
            # The user's x64 setting must not change the result of a seed.
            with (
                jax.enable_x64(False),
                jax.default_device(context.where.devices[0]),
                contextlib.closing(steps),
                dispensable(),
            ):
                for _ in steps:
                    budget.taken += 1
                    if budget.spent or context.is_settled:
                        break
        except BaseException as error:
            failures.append(error)
        finally:
            finished.set()

    stopping, wants_bound = False, "upper_bound" in _parameters(progress)
    threading.Thread(target=work, name=THREAD_NAME).start()
    try:
        while not stopping:
            try:
                done = finished.wait(min(_POLL_SECONDS, budget.seconds_left))
                if progress:
                    extra = {"upper_bound": context.bound} if wants_bound else {}
                    progress(budget.fraction, context.value.point, **extra)
            except KeyboardInterrupt:  # From a handler or a callback of the user's.
                done = budget.interrupted = True
            urgent = budget.seconds_left == 0 or bool(failures)
            stopping = (
                _consult(peers, context, done, urgent)
                if peers
                else done or urgent or context.is_settled
            )
    finally:
        budget.cancelled = True
    finished.wait(_GRACE_SECONDS)
    for helper in context.helpers:
        helper.join(_GRACE_SECONDS)
    if failures:
        raise failures[0]


def _parameters(function: ProgressCallback | None) -> Collection[str]:
    try:
        return inspect.signature(function).parameters if function else ()
    except ValueError:  # A built-in function has none to show.
        return ()


def _consult(peers: Peers, context: Context, done: bool, urgent: bool) -> bool:
    """Swaps best allocations with the other processes. All get the same answer: stop or not."""
    urgent = urgent or (done and context.is_settled)
    state = {"done": done, "urgent": urgent, "value": context.value.middle}
    replies = peers.exchange(state | {"allocation": context.allocation})
    leader = max(replies, key=lambda reply: reply["value"])
    if leader["value"] > context.value.middle:
        # Under `max_steps` a search must not see news whose timing varies.
        if context.budget.steps is None:
            context.offer(leader["allocation"])
        context.elsewhere = leader["allocation"]
    return any(reply["urgent"] for reply in replies) or all(reply["done"] for reply in replies)


def merge(peers: Peers, context: Context) -> None:
    """Leaves every process with the same allocation and bound."""
    with context.lock:
        mine = {
            "value": context.value.middle,
            "allocation": context.allocation,
            "bound": context.bound,
        }
    replies = peers.exchange(mine)
    leader = np.array(max(replies, key=lambda reply: reply["value"])["allocation"])
    context.value, context.allocation = context.offer(leader), leader
    context.tighten(min(float(reply["bound"]) for reply in replies))
