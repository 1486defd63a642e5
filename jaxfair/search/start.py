"""A first allocation that serves every agent, or the reason why none can. It compiles nothing.

Only the *needy* agents have to be served: those who have no more than the common endowment.
Without constraints this is a maximum matching, and Hall's theorem gives the reason. If constraints
break the matching, it is repaired greedily, and failing that by a small integer program.

Minimums play no part here. A shortage holds with them too, and `feasibility` goes on to meet them.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from jaxfair.arrays import Allocation, Matrix
from jaxfair.model.constraint_matrix import EACH, TOGETHER, ConstraintMatrix
from jaxfair.model.problem import Problem
from jaxfair.search.baseline import common_endowment
from jaxfair.search.packer import PartialAllocation, keep_feasible
from jaxfair.search.programs import Seconds, best_allocation, entry_count

_REPAIRS = 4  # Rounds of matching again the agents that the constraints left with nothing.
_MOST_ENTRIES = 10_000  # Of the integer program. Past it, the local search serves more agents.
_MOST_CHECKS = 200  # HiGHS's work on that program, counted so that the result is reproducible.


class Shortage(NamedTuple):
    """Why someone always ends with nothing. If all is empty, no scenario serves everyone."""

    idle: tuple[int, ...] = ()  # Agents who can use nothing.
    group: tuple[int, ...] = ()  # Agents who between them want fewer objects than they are,
    wanted: tuple[int, ...] = ()  # and those objects.
    most_served: int | None = None  # The most needy agents that the constraints let have one.


class Service(NamedTuple):
    """One object each for as many agents as could be found."""

    allocation: Allocation
    shortage: Shortage | None  # If one is proven.


def serve(problem: Problem, seconds_left: Seconds) -> Service:
    """Gives as many needy agents as it can an object each, such that all can be good together."""
    expected, states = problem.expected, problem.risk.scenarios
    is_needy = problem.endowments == common_endowment(problem)
    if not is_needy.all():
        expected = expected * is_needy[:, None]
    service = _serve_with(problem, expected, is_needy, seconds_left)
    if service.shortage or not states:
        return service
    patterns = np.unique(states.quality[states.chances > 0] > 0, axis=0)
    if patterns[:, service.allocation >= 0].all(axis=1).any():
        return service
    # No scenario has all those objects good, so try each scenario's own, the richest first.
    is_proven = True
    for is_good in patterns[np.argsort(-patterns.sum(axis=1), kind="stable")]:
        other = _serve_with(problem, expected * is_good, is_needy, seconds_left)
        if _count(other.allocation) == is_needy.sum():
            return other
        is_proven &= other.shortage is not None
        if seconds_left() == 0:
            return service
    return Service(service.allocation, Shortage() if is_proven else None)


def _serve_with(
    problem: Problem, gains: Matrix, is_needy: np.ndarray, seconds_left: Seconds
) -> Service:
    """Like `serve`, where an agent is served by any object whose gain is not 0."""
    matching, matrix = _matching(gains), problem.constraint_matrix
    shortage = _shortage(gains, matching, is_needy) if _count(matching) < is_needy.sum() else None
    allocation = keep_feasible(problem, matching)
    if matrix is None or _count(allocation) == _count(matching):
        return Service(allocation, shortage)
    allocation = max(allocation, _repaired(problem, matrix, gains), key=_count)
    is_large = entry_count(problem, np.flatnonzero(gains)) > _MOST_ENTRIES
    if _count(allocation) == _count(matching) or is_large:
        return Service(allocation, shortage)
    # A capacity of 1 makes "most objects" mean "most agents served". An agent's other limits can
    # go, since it has no gain from an object that breaks one by itself.
    shared = matrix.only(np.flatnonzero(matrix.scopes == TOGETHER))
    one_each = shared.with_limits(np.ones((1, problem.n_objects)), 1, EACH, "capacity")
    found, most = best_allocation(
        dataclasses.replace(problem.without_constraints(), constraints=one_each),
        sparse.csr_array((gains > 0).reshape(1, -1).astype(float)),
        np.zeros(1),
        seconds_left,
        most_checks=_MOST_CHECKS,
    )
    if found is not None:
        allocation = max(allocation, keep_feasible(problem, found), key=_count)
    if not shortage and most < is_needy.sum() - 0.5:
        shortage = Shortage(most_served=int(most + 0.5))
    return Service(allocation, shortage)


def _repaired(problem: Problem, matrix: ConstraintMatrix, gains: Matrix) -> Allocation:
    """Matches again, on the objects that still fit and are least in the way of others."""
    # An object's crowding is its share of each common budget, times the others that need it.
    n_rivals = (np.diff(matrix.limit_starts) - 1) * (matrix.scopes == TOGETHER)
    crowding = n_rivals / np.maximum(matrix.budgets[matrix.first_rows], 1) @ matrix.costs
    partial = PartialAllocation(problem, np.full(problem.n_objects, -1))
    for _ in range(_REPAIRS):
        is_open = (partial.gains > 0) & (gains > 0)
        is_open[partial.allocation[partial.allocation >= 0]] = False
        partial.grant(_matching(is_open / (1 + crowding)), np.argsort(crowding, kind="stable"))
    return partial.allocation


def _count(allocation: Allocation) -> int:
    return int((allocation >= 0).sum())


def _matching(gains: Matrix) -> Allocation:
    """A largest matching, and among those the one with the largest product of gains."""
    wants = gains > 0
    costs = np.log(gains, out=np.zeros(gains.shape), where=wants)
    # One more pair must outweigh any difference in the logarithms. In place, as the table is large.
    bonus = len(gains) * (np.ptp(costs) + 1)
    costs -= costs.min()
    costs += bonus
    costs *= wants
    agents, items = optimize.linear_sum_assignment(np.negative(costs, out=costs))
    allocation = np.full(gains.shape[1], -1)
    allocation[items] = np.where(wants[agents, items], agents, -1)
    return allocation


def _shortage(gains: Matrix, matching: Allocation, is_needy: np.ndarray) -> Shortage:
    """Follows alternating paths from the unmatched agents to a group that wants too few."""
    wants = gains > 0
    idle = ~wants.any(axis=1)
    group = ~np.isin(np.arange(len(gains)), matching) & ~idle
    while not group[rivals := matching[wants[group].any(axis=0)]].all():
        group[rivals] = True
    wanted = wants[group].any(axis=0)
    return Shortage(_members(idle & is_needy), _members(group), _members(wanted))


def _members(mask: np.ndarray | np.bool_) -> tuple[int, ...]:
    return tuple(np.flatnonzero(mask).tolist())
