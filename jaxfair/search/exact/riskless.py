"""Solves a problem without a timing effect as an integer program, with HiGHS.

The proof rests on the solver, so it is guarded in three ways. Gains are capped and scaled to the
size of the answer, because the solver's tolerances are absolute. Its allocations are valued afresh.
And where there is time it runs twice, with presolve and without, and the higher bound counts.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxfair.model.problem import Problem
from jaxfair.search.context import ROUNDING, Context, Steps
from jaxfair.search.packer import complete, keep_feasible
from jaxfair.search.programs import best_allocation, by_agent, entry_count

_MOST_WEIGHTS = 200_000  # No larger problem is given to the solver.
_SCALE = 100.0  # What the best value so far is scaled to, or the largest gain of a sum.
# Gains are capped at this many times the best value so far. No minimum below the cap changes.
_CAP = 4.0
_MARGIN = 1e-7  # Relative, on the solver's bound, for its tolerances.
# Under `max_steps`, each step allows for so much of the solver's work and of the program's size.
_CHECKS_PER_STEP = 1000
_ENTRIES_PER_STEP = 10_000
# On the clock the solver first has the cores to itself, for this share of the time or this long.
_HEAD_START_SHARE = 0.1
_MOST_HEAD_START_SECONDS = 0.5
_POLL_SECONDS = 0.05  # The length of a step that only waits for the solver.


class _Claim(NamedTuple):
    bound: float  # As the solver claims it, with a margin. It is infinite if it reached the cap.
    outgrew_cap: bool  # The best value has reached the cap, so that the run must be repeated.


def is_linear(problem: Problem) -> bool:
    """Whether the value is a sum or a minimum of expected utilities, on a problem that fits."""
    applies = bool(problem.welfare.slope or problem.welfare.poorest_only)
    return applies and not problem.has_timing_effect and problem.weights.size <= _MOST_WEIGHTS


def integer_program(context: Context, meanwhile: Steps | None = None) -> Steps:
    """Runs HiGHS and the search `meanwhile`: side by side, or under `max_steps` in that order."""
    problem, budget = context.problem, context.budget
    if budget.steps:
        pairs = np.flatnonzero(problem.useful)
        if len(pairs) + entry_count(problem, pairs) <= _ENTRIES_PER_STEP * budget.steps:
            _prove(context)
            yield
    else:
        solver = context.run_in_background(lambda: _prove(context), "the integer program")
        solver.join(min(_HEAD_START_SHARE * budget.seconds_left, _MOST_HEAD_START_SECONDS))
        while solver.is_alive() and not meanwhile:
            solver.join(_POLL_SECONDS)
            yield
    if meanwhile and not context.is_settled:
        yield from meanwhile


def _prove(context: Context) -> None:
    """Runs the solver twice, and keeps the higher of the bounds that no allocation refutes."""
    bounds: list[float] = []
    while len(bounds) < 2 and context.budget.seconds_left > 0 and not context.is_settled:
        claim = _run(context, presolve=not bounds)
        if not claim.outgrew_cap:
            bounds.append(claim.bound)
    credible = [bound for bound in bounds if context.value.upper <= bound < math.inf]
    if credible:  # A run that was cut short neither confirms nor refutes one that ended.
        ended = [bound for bound in credible if context.is_near(bound, 10 * _MARGIN)]
        context.tighten(max(ended or credible))


def _run(context: Context, presolve: bool) -> _Claim:
    """Runs the solver once, and offers its allocation."""
    problem, budget, gains = context.above_baseline, context.budget, context.problem.expected
    certain = context.baseline  # The part of the value that the program leaves out.
    if problem.welfare.slope or problem.n_agents == 1:
        size = (problem.welfare.slope or 1) * gains.max()
        cap = math.inf
        cuts = sparse.csr_array(gains.reshape(1, -1) * (_SCALE / gains.max()))
        constants = np.zeros(1)
        certain += float(problem.welfare.combine(problem.endowments))
    else:
        amounts = np.append(gains, problem.endowments)
        size = max(context.value.lower - certain, 0) or amounts[amounts > 0].min()
        cap = _CAP * size
        cuts = by_agent(np.minimum(gains, cap) * (_SCALE / size))
        constants = np.minimum(problem.endowments, cap) * (_SCALE / size)
    allocation, bound = best_allocation(
        problem,
        cuts,
        constants,
        lambda: budget.seconds_left,
        presolve="on" if presolve else "off",
        most_checks=_CHECKS_PER_STEP * (budget.steps or math.inf),
    )
    if allocation is not None and not problem.minimums:
        allocation = keep_feasible(problem, allocation)
    if allocation is not None and problem.are_feasible(allocation[None])[0]:
        context.offer(complete(problem, allocation))
    bound *= size / _SCALE * (1 + _MARGIN)
    claimed = certain * (1 + ROUNDING) + bound if bound < cap else math.inf
    return _Claim(claimed, context.value.lower - certain > 0.99 * cap)
