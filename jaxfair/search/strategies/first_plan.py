"""The allocation and the bound that every method starts from.

They come from a matching that is completed greedily, which needs no compiling. So `solve` has an
answer however short its time limit is, unless minimums are hard to meet.
"""

import math

from jaxfair.arrays import Allocation
from jaxfair.search.bounds.linear import quick_bound
from jaxfair.search.context import Context
from jaxfair.search.feasibility import find_feasible
from jaxfair.search.packer import complete, keep_feasible
from jaxfair.search.start import Shortage, serve

_MATCHING_SHARE = 0.25  # Of the time, for a matching that meets the constraints.
_LEAST_SECONDS = 0.5  # For that, and again for a plan that keeps the minimums.
_CHECKS_PER_STEP = 2000  # Under `max_steps`, HiGHS's work on such a plan.


class NoPlanError(Exception):
    """No allocation that keeps the minimums was found. `solve` puts it into words."""

    def __init__(self, is_impossible: bool) -> None:
        super().__init__()
        self.is_impossible = is_impossible


def begin(context: Context, start: Allocation | None) -> Shortage | None:
    """Gives the context its first allocation and bound, or raises `NoPlanError`.

    Args:
        start: a feasible allocation, to be offered as well.

    Returns:
        The reason why every allocation is worth 0, if that is so. The context is then settled.
    """
    problem = context.problem
    service = serve(problem, context.budget.allowance(_MATCHING_SHARE, _LEAST_SECONDS))
    needs_everyone = problem.welfare.needs_everyone(problem.n_agents)
    shortage = service.shortage if needs_everyone else None
    if problem.minimums:
        plans = [_keeping_minimums(context, service.allocation) if start is None else start]
    elif shortage:  # All plans are then worth the same, and the matching serves the most agents.
        plans = [service.allocation]
    else:
        plans = [service.allocation] if start is None else [start, service.allocation]
        if not needs_everyone or problem.n_agents == 1:  # Each object to whoever values it most.
            plans.append(keep_feasible(problem, problem.expected.argmax(axis=0)))
    for plan in plans:
        context.offer(complete(problem, plan))
    if shortage or not problem.weights.any():
        context.tighten(float(problem.welfare.combine(problem.endowments)))  # No object can help.
    context.tighten_above_baseline(quick_bound(context.above_baseline))
    return None if context.baseline else shortage


def _keeping_minimums(context: Context, matching: Allocation) -> Allocation:
    budget = context.budget
    most_checks = _CHECKS_PER_STEP * (budget.steps or math.inf)
    seconds_left = budget.allowance(1.0, _LEAST_SECONDS)
    found = find_feasible(context.problem, seconds_left, most_checks, matching)
    if found.allocation is None:
        raise NoPlanError(found.is_impossible)
    return found.allocation
