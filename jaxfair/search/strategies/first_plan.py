"""The allocation and the bound that every method starts from.

They come from a matching that is completed greedily, which needs no compiling. So `solve` has an
answer however short its time limit is.
"""

import numpy as np

from jaxfair.arrays import Allocation
from jaxfair.search import loop
from jaxfair.search.bounds.linear import quick_bound
from jaxfair.search.context import Budget, Context
from jaxfair.search.packer import complete, keep_feasible
from jaxfair.search.start import Shortage, serve
from jaxfair.search.strategies.choice import strategy

_MATCHING_SHARE = 0.25  # Of the time, for a matching that meets the constraints,
_LEAST_MATCHING_SECONDS = 0.5  # but at least this long.
# If the optimum is 0: the budget for the search among the agents who can be served.
_SERVED_SECONDS = 2.0
_SERVED_STEPS = 20


def begin(context: Context, start: Allocation | None) -> Shortage | None:
    """Gives the context its first allocation and bound.

    Args:
        start: a feasible allocation of the user's, to be offered as well.

    Returns:
        The reason why every allocation is worth 0, if that is so. The context is then settled.
    """
    problem = context.problem
    service = serve(problem, context.budget.allowance(_MATCHING_SHARE, _LEAST_MATCHING_SECONDS))
    needs_everyone = problem.welfare.needs_everyone(problem.n_agents)
    if service.shortage and needs_everyone and not context.baseline:
        context.offer(_divide_among_the_served(context, service.allocation))
        context.tighten(0.0)
        return service.shortage
    if start is not None:
        context.offer(complete(problem, start))
    context.offer(complete(problem, service.allocation))
    if not needs_everyone or problem.n_agents == 1:  # Each object to whoever values it most.
        context.offer(complete(problem, keep_feasible(problem, problem.expected.argmax(axis=0))))
    if (service.shortage and needs_everyone) or not problem.weights.any():
        context.tighten(float(problem.welfare.combine(problem.endowments)))  # No object can help.
    context.tighten_above_baseline(quick_bound(context.above_baseline))
    return None


def _divide_among_the_served(context: Context, matching: Allocation) -> Allocation:
    """A fair division among the endowed and the matched agents, by a short search of its own."""
    problem, budget = context.problem, context.budget
    served = np.union1d(matching[matching >= 0], np.flatnonzero(problem.endowments))
    has_spare_objects = (matching >= 0).sum() < problem.expected.any(axis=0).sum()
    if len(served) in (0, problem.n_agents) or not has_spare_objects:  # A search can add nothing.
        return complete(problem, matching)
    seconds = None if budget.steps else min(_SERVED_SECONDS, budget.seconds_left)
    brief = Budget(seconds, budget.steps and min(budget.steps, _SERVED_STEPS))
    inner = context.among(served, brief)
    begin(inner, np.where(matching < 0, -1, np.searchsorted(served, matching)))
    loop.run(inner, strategy(inner, "auto"), None, None)
    allocation = np.where(inner.allocation < 0, -1, served[inner.allocation])
    return complete(problem, allocation if inner.value.point > 0 else matching)
