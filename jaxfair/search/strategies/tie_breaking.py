"""After the search: chooses among the allocations that are as good, by the ways of `search/ties`.

A small problem is enumerated. Any other is improved by exchanges, and then its remainder is
searched and has its own ties broken. Each result is valued again, so none can lower the value.
"""

import numpy as np

from jaxfair.runtime.losses import dispensable
from jaxfair.search import loop
from jaxfair.search.context import Budget, Context
from jaxfair.search.packer import complete
from jaxfair.search.settings import BranchAndBound, Greedy, Local, Method
from jaxfair.search.strategies.choice import strategy
from jaxfair.search.strategies.first_plan import begin
from jaxfair.search.ties.enumeration import leximin
from jaxfair.search.ties.exchanges import exchanged
from jaxfair.search.ties.remainder import has_agents_far_ahead, remainder

_HELD_BACK = 0.2  # Of a search's budget, if it leaves agents far ahead.
_HELD_BACK_WITHOUT_RISK = 0.5  # Of a remainder's, which then always has a remainder itself.
# After an early proof, ties get this long at most, or as long as the search took if that is more.
_MOST_SECONDS = 10.0
_LEAST_SECONDS = 0.1  # For enumeration and exchanges, however late it is.
_MOST_REMAINDERS = 100  # One within another.


def hold_back_for_ties(context: Context, method: Method) -> None:
    """Keeps a part of the budget from a search, if its first plan shows that ties will matter."""
    problem = context.problem
    applies = problem.welfare.poorest_only and not isinstance(method, Greedy | BranchAndBound)
    if applies and has_agents_far_ahead(problem, context.allocation):
        context.budget.hold_back(_HELD_BACK)


def break_ties(
    context: Context, method: Method, rng: np.random.Generator, report: loop.Report | None
) -> None:
    """Uses what the search left of the budget. The paper's methods do so only after a proof.

    Args:
        rng: not the context's, which a search that is still ending may draw from.
        report: as for `loop.run`.
    """
    if isinstance(method, Greedy | BranchAndBound) and not context.proven:
        return
    budget = context.budget.rest(_MOST_SECONDS)
    breaker = _TieBreaker(budget, method, rng, report)
    with dispensable("the breaking of ties"):
        breaker.improve(context, _MOST_REMAINDERS)


class _TieBreaker:
    def __init__(
        self,
        budget: Budget,
        method: Method,
        rng: np.random.Generator,
        report: loop.Report | None,
    ) -> None:
        self._budget = budget
        self._method = method if isinstance(method, Local) else "auto"
        self._rng = rng
        self._report = report
        self._seconds_left = budget.allowance(1.0, _LEAST_SECONDS)

    def improve(self, context: Context, most_remainders: int) -> None:
        """Gives the context a better allocation of the same value, if one can be found."""
        problem = context.problem
        if not self._seconds_left():
            return
        context.offer(complete(problem, context.allocation), wins_ties=True)
        if self._enumerate(context) or not (problem.welfare.poorest_only or context.bound == 0):
            return
        self._exchange(context)
        # A first plan cannot be interrupted, and the remainder's may take as long as this one's.
        is_late = self._budget.seconds_left < max(_LEAST_SECONDS, context.trace[0].seconds)
        if self._budget.spent or is_late or not most_remainders:
            return
        if (rest := remainder(problem, context.allocation)) is None:
            return
        budget = self._budget.rest()
        inner = Context(
            rest.problem, context.where, self._rng, budget, context.memory_limit, context.gap
        )
        begin(inner, rest.part_of(context.allocation))
        if not self._enumerate(inner):
            self._search(inner)
            self.improve(inner, most_remainders - 1)
        context.offer(complete(problem, rest.whole_of(inner.allocation)), wins_ties=True)
        self._exchange(context)

    def _enumerate(self, context: Context) -> bool:
        """Whether the problem was small enough."""
        found = leximin(context.problem, context.allocation, context.bound, self._seconds_left)
        if found is not None:
            context.offer(found, wins_ties=True)
        return found is not None

    def _exchange(self, context: Context) -> None:
        found = exchanged(context.problem, context.allocation, self._seconds_left)
        context.offer(complete(context.problem, found), wins_ties=True)

    def _search(self, inner: Context) -> None:
        if inner.is_settled:
            return
        if inner.problem.risk.is_certain:
            inner.budget.hold_back(_HELD_BACK_WITHOUT_RISK)
        else:
            hold_back_for_ties(inner, self._method)
        loop.run(inner, strategy(inner, self._method), self._report, None, "the search among ties")
