"""Ways to run `Work`: for a limited time, beside other work, or in the background."""

import math
from collections.abc import Generator
from typing import TypeVar

from jaxfair.search.context import Context, Work

Result = TypeVar("Result")


def at_most(
    work: Generator[float, None, Result], seconds: float
) -> Generator[float, None, tuple[Result | None, float]]:
    """Runs the work until it ends or has taken so long by its own estimates. It can go on later.

    Returns what the work returned, or None if it did not end, and the seconds that it took.
    """
    spent = 0.0
    while spent <= seconds:
        try:
            piece = next(work)
        except StopIteration as end:
            return end.value, spent
        spent += piece
        yield piece
    return None, spent


def beside(context: Context, main: Work, other: Work, head_start: float = 0.0) -> Work:
    """The main work, with the other in a second thread, or under `max_steps` in turns with it.

    The other starts only if the main work outlasts the seconds of its head start.
    """
    budget = context.budget
    lead, start = -head_start, budget.elapsed + head_start
    for piece in main:  # Not `yield from`, which would close the main work along with this.
        lead += piece
        while budget.steps and lead > 0 and not context.is_settled:
            lead -= next(other, math.inf)
        if not budget.steps and budget.elapsed >= start and not context.is_settled:
            in_background(context, other, "a second search")
            start = math.inf
        yield piece


def in_background(context: Context, work: Work, part: str) -> None:
    """Runs the work in a thread of its own, for as long as the search goes on."""

    def drain() -> None:
        with context.jax_settings():
            for _ in work:
                if context.budget.spent or context.is_settled:
                    return

    context.run_in_background(drain, part)
