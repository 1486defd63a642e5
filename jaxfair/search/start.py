"""A sound first allocation without compiling anything, and the test for an optimum of 0."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from jaxfair.arrays import Allocation, Matrix
from jaxfair.model.problem import Problem
from jaxfair.search.packer import Packer, keep_feasible
from jaxfair.search.programs import Seconds, best_allocation, entry_count

_REPAIRS = 4
_MOST_ENTRIES = 10_000  # Of the integer program. Past it, the local search serves more agents.
_MOST_CHECKS = 200


class Shortage(NamedTuple):
    """Why someone always ends with nothing. If all is empty, no scenario serves everyone."""

    idle: tuple[int, ...] = ()  # Agents who can use nothing.
    group: tuple[int, ...] = ()  # Agents who between them want fewer objects than they are,
    wanted: tuple[int, ...] = ()  # and those objects.
    most_served: int | None = None  # That the constraints allow.


class Service(NamedTuple):
    """One object each for as many agents as could be found."""

    allocation: Allocation
    shortage: Shortage | None  # If one is proven.


def serve(problem: Problem, seconds_left: Seconds) -> Service:
    service, rows = _serve_with(problem, problem.expected, seconds_left), problem.risk.scenarios
    if service.shortage or not rows:
        return service
    # The objects must also be good together, in one scenario.
    patterns = np.unique(rows.quality[rows.chances > 0] > 0, axis=0)
    if patterns[:, service.allocation >= 0].all(axis=1).any():
        return service
    settled = True
    for good in patterns[np.argsort(-patterns.sum(axis=1), kind="stable")]:
        attempt = _serve_with(problem, problem.expected * good, seconds_left)
        if _count(attempt.allocation) == problem.n_agents:
            return attempt
        settled &= attempt.shortage is not None
        if seconds_left() == 0:
            return service
    return Service(service.allocation, Shortage() if settled else None)


def _serve_with(problem: Problem, gains: Matrix, seconds_left: Seconds) -> Service:
    matching = _matching(gains)
    shortage = _shortage(gains, matching) if _count(matching) < len(gains) else None
    allocation = keep_feasible(problem, matching)
    if _count(allocation) < _count(matching):
        allocation = max(allocation, _repaired(problem, gains), key=_count)
    columns = np.flatnonzero(gains)
    if _count(allocation) == _count(matching) or entry_count(problem, columns) > _MOST_ENTRIES:
        return Service(allocation, shortage)
    # A capacity of 1 makes "most objects" mean "most agents served".
    single = dataclasses.replace(
        problem.constraints, capacities=(1,) * len(gains), bundle_conflicts=()
    )
    found, most = best_allocation(
        dataclasses.replace(problem, constraints=single),
        sparse.csr_array((gains > 0).reshape(1, -1).astype(float)),
        seconds_left,
        most_checks=_MOST_CHECKS,
    )
    if found is not None:
        allocation = max(allocation, keep_feasible(problem, found), key=_count)
    if not shortage and most < len(gains) - 0.5:
        shortage = Shortage(most_served=int(most + 0.5))
    return Service(allocation, shortage)


def _repaired(problem: Problem, gains: Matrix) -> Allocation:
    """Matches again, on the objects that use least of the shared budgets and still fit."""
    rules, allocation = problem.constraint_matrix, np.full(problem.n_objects, -1)
    assert rules
    rows = np.repeat(np.arange(rules.n_limits), sizes := np.diff(rules.limit_starts))
    usage = rules.limit_costs / rules.budgets[rules.first_rows[rows]].clip(1) * (sizes[rows] - 1)
    crowding = np.bincount(
        rules.limit_objects, usage * (1 - rules.is_per_agent[rows]), len(allocation)
    )
    packer = Packer(problem, allocation)
    for _ in range(_REPAIRS):
        is_open = (packer.appeal > 0) & (gains > 0)
        is_open[packer.allocation[packer.allocation >= 0]] = False
        wishes = _matching(is_open / (1 + crowding))
        for item in np.argsort(crowding, kind="stable"):
            if wishes[item] >= 0 and packer.appeal[wishes[item], item]:
                packer.take(wishes[item], item)
    return packer.allocation


def _count(allocation: Allocation) -> int:
    return int((allocation >= 0).sum())


def _matching(gains: Matrix) -> Allocation:
    """A largest matching, and among those the one with the largest product of gains."""
    logs = np.log(np.where(gains > 0, gains, 1))
    merit = np.where(gains > 0, logs - logs.min() + len(gains) * (np.ptp(logs) + 1), 0)
    agents, items = optimize.linear_sum_assignment(merit, maximize=True)
    allocation = np.full(gains.shape[1], -1)
    allocation[items] = np.where(gains[agents, items] > 0, agents, -1)
    return allocation


def _shortage(gains: Matrix, matching: Allocation) -> Shortage:
    """Finds a group that wants fewer objects than it has members, as Hall's theorem promises."""
    wants = gains > 0
    idle = ~wants.any(axis=1)
    group = ~np.isin(np.arange(len(gains)), matching) & ~idle
    while not group[rivals := matching[wants[group].any(axis=0)]].all():
        group[rivals] = True
    masks = idle, group, wants[group].any(axis=0)
    return Shortage(*(tuple(np.flatnonzero(mask).tolist()) for mask in masks))  # type: ignore[arg-type]
