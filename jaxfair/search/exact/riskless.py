"""Problems without a timing effect, as integer programs for HiGHS.

HiGHS's tolerances are absolute, so gains are capped and scaled to the size of the answer. Its
allocations are valued afresh, and it is run twice, differently set, where there is time.
"""

import math

import numpy as np
from scipy import sparse

from jaxfair.model.problem import Problem
from jaxfair.search.context import Context, Steps
from jaxfair.search.packer import complete, keep_feasible
from jaxfair.search.programs import best_allocation, by_agent, entry_count

_SCALE = 100.0
_CAP = 4.0  # Times the best value so far.
_SLACK = 1e-7
_CHECKS_PER_STEP = 1000
_ENTRIES_PER_STEP = 10_000
_MOST_CHOICES = 200_000


def is_linear(problem: Problem) -> bool:
    suits = problem.welfare.slope or problem.welfare.poorest_only
    return (
        bool(suits) and not problem.has_timing_effect and problem.raw_weights.size <= _MOST_CHOICES
    )


def integer_program(context: Context, meanwhile: Steps | None = None) -> Steps:
    """Runs HiGHS. On the clock it has a thread of its own, and `meanwhile` runs beside it."""
    if steps := context.budget.steps:
        columns = np.flatnonzero(context.problem.expected)
        if len(columns) + entry_count(context.problem, columns) <= _ENTRIES_PER_STEP * steps:
            _prove(context)
            yield
    else:
        solver = context.beside(lambda: _prove(context))
        solver.join(min(0.1 * context.budget.seconds_left, 0.5))
        while solver.is_alive() and not meanwhile:
            solver.join(0.05)
            yield
    if meanwhile and not context.is_settled:
        yield from meanwhile


def _prove(context: Context) -> None:
    claims: list[float] = []
    while len(claims) < 2 and context.budget.seconds_left > 0 and not context.is_settled:
        claim, was_capped = _run(context, presolve=not claims)
        if not was_capped:
            claims.append(claim)
    credible = [claim for claim in claims if context.value.upper <= claim < math.inf]
    if credible:  # A run that was cut short neither confirms nor refutes one that ended.
        ended = [claim for claim in credible if claim <= context.value.upper * (1 + 10 * _SLACK)]
        context.tighten(max(ended or credible))


def _run(context: Context, presolve: bool) -> tuple[float, bool]:
    """The bound that HiGHS claims, and whether the answer outgrew the cap so that none holds."""
    problem, budget = context.problem, context.budget
    gains = problem.expected
    if problem.welfare.slope or problem.n_agents == 1:
        size, cap = (problem.welfare.slope or 1) * gains.max(), math.inf
        cuts = sparse.csr_array(gains.reshape(1, -1) * (_SCALE / gains.max()))
    else:
        size = context.value.lower or gains[gains > 0].min()
        cap = _CAP * size
        cuts = by_agent(np.minimum(gains, cap) * (_SCALE / size))
    allocation, claim = best_allocation(
        problem,
        cuts,
        lambda: budget.seconds_left,
        presolve="on" if presolve else "off",
        most_checks=_CHECKS_PER_STEP * (budget.steps or math.inf),
    )
    if allocation is not None:
        context.offer(complete(problem, keep_feasible(problem, allocation)))
    claim *= size / _SCALE * (1 + _SLACK)
    return claim if claim < cap else math.inf, context.value.lower > 0.99 * cap
