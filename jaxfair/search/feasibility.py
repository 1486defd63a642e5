"""Finds an allocation that keeps the minimums, or proves that there is none. It compiles nothing.

Two greedy passes in NumPy come first, since they are quick at any size. Failing those, HiGHS
decides: by the linear relaxation, which most impossible demands break, and then in integers.
"""

import heapq
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxfair.arrays import Allocation
from jaxfair.eval.float64.bundles import totals
from jaxfair.model.cost_rows import TOGETHER
from jaxfair.model.problem import Problem
from jaxfair.runtime.highs import Program, run_highs
from jaxfair.search.packer import PartialAllocation
from jaxfair.search.programs import Seconds, all_constraints, allocation_of

_UNWANTED = 1e-300  # Stands for the gain of an object that only helps towards a minimum.
_MOST_ITERATIONS = 50_000  # Of the simplex method: a limit that depends on no clock.


class Outcome(NamedTuple):
    allocation: Allocation | None = None
    is_impossible: bool = False  # Whether it is proven that there is no allocation.


def find_feasible(
    problem: Problem, seconds_left: Seconds, most_checks: float, seed: Allocation | None = None
) -> Outcome:
    """A feasible allocation for a problem with minimums, which is `within_reach`.

    Args:
        most_checks: limits the work of HiGHS without a clock.
        seed: an allocation that fits the budgets, to build on if that works.
    """
    if problem.minimums.ask_too_much:
        return Outcome(is_impossible=True)
    nothing = np.full(problem.n_objects, -1)
    for start, by_fit in ((nothing if seed is None else seed, False), (nothing, True)):
        if (allocation := _greedy(problem, start, by_fit, seconds_left)) is not None:
            return Outcome(allocation)
    return _by_programs(problem, seconds_left, most_checks)


def _greedy(
    problem: Problem, start: Allocation, by_fit: bool, seconds_left: Seconds
) -> Allocation | None:
    """Lets the rows that fall short take one object at a time, unless one can take none.

    Rows with less choice go first. Agents' own rows go before shared ones and take favourites, or
    `by_fit` they go after those and take the dearest object that does not overshoot.
    """
    minimums = problem.minimums
    gains = np.maximum(problem.expected, _UNWANTED) * problem.useful
    partial, shortfalls = PartialAllocation(problem, start, gains), minimums.room_after(start)
    wealths = totals(gains, start)  # The least decides who serves a shared row.
    is_shared = minimums.row_agents == TOGETHER
    ranks = (is_shared != by_fit) * problem.n_objects + np.diff(minimums.limit_starts)[
        minimums.row_limits
    ]
    waiting = sorted((ranks[row], -shortfalls[row], row) for row in np.flatnonzero(shortfalls > 0))
    while waiting:
        rank, _, row = heapq.heappop(waiting)
        if shortfalls[row] <= 0:
            continue
        span = minimums.entries(minimums.row_limits[row])
        items, costs = minimums.limit_objects[span], minimums.limit_costs[span]
        agents = np.argsort(wealths) if is_shared[row] else [minimums.row_agents[row]]
        agent = next((int(agent) for agent in agents if partial.gains[agent, items].any()), None)
        if agent is None or seconds_left() == 0:
            return None
        merits = partial.gains[agent, items]
        if by_fit:
            fits = np.where(costs <= shortfalls[row], costs, -costs)
            merits = merits * (fits == fits[merits > 0].max())
        item = int(items[merits.argmax()])
        wealths[agent] += 1 if by_fit else gains[agent, item]
        partial.take(agent, item)
        minimums.charge(shortfalls, agent, item)
        heapq.heappush(waiting, (rank, -shortfalls[row], row))
    return partial.allocation


def _by_programs(problem: Problem, seconds_left: Seconds, most_checks: float) -> Outcome:
    variables = np.flatnonzero(problem.minimums.helpful & problem.useful)
    if not len(variables):
        return Outcome(is_impossible=True)
    if (over := all_constraints(problem, variables)) is None:
        return Outcome()
    program = Program(np.zeros(len(variables)), over.matrix, over.budgets, n_choices=0)
    result = run_highs(program, seconds_left, simplex_iteration_limit=_MOST_ITERATIONS)
    program = program._replace(n_choices=len(variables))
    while result.bound > -math.inf:
        result = run_highs(program, seconds_left, most_checks=most_checks)
        if result.values is None:
            break
        allocation = allocation_of(problem, variables, result.values)
        if problem.are_feasible(allocation[None])[0]:
            return Outcome(allocation)
        program = _without(program, result.values > 0.5)  # It fits only to HiGHS's tolerances.
    return Outcome(is_impossible=result.bound == -math.inf)


def _without(program: Program, chosen: np.ndarray) -> Program:
    """With one more inequality, which rules out just this choice."""
    cut = sparse.csr_array(np.where(chosen, 1.0, -1.0)[None])
    matrix = sparse.vstack([program.matrix, cut], format="csc")
    return program._replace(matrix=matrix, limits=np.append(program.limits, chosen.sum() - 1))
