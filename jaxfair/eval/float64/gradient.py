"""The exact gradient of one allocation's value in its amounts, for independent agents.

A weight's derivative is the mean of `∂W/∂U[a]` over the states in which it counts for its owner
`a`. Given `U[a]`, that slope follows from the other agents' distributions. So we add up the owner's
terms one by one, and then carry the slopes back through those sums: reverse mode, in NumPy.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Integer

from jaxfair.arrays import Allocation, Vector
from jaxfair.errors import TooLargeError
from jaxfair.eval.float64.bundles import Holdings, best_of
from jaxfair.eval.float64.distribution import MOST_OUTCOMES, Distribution, chance_above
from jaxfair.model.grid import find_grid
from jaxfair.model.problem import Problem
from jaxfair.model.welfare import Welfare

_MOST_TAPED = 16 * MOST_OUTCOMES  # The partial sums that are kept for all agents together.
_CHANCES_AT_ONCE = 2**22  # Bounds the memory for the agents' survival curves.


class _Addition(NamedTuple):
    """One term that was added to an agent's partial sums."""

    columns: Integer[np.ndarray, " _"]  # Each outcome's column. The last outcome, 0, has none.
    chances: Vector  # Of the term's outcomes.
    before: Vector  # The chances of the sums that it was added to.
    landing: Integer[np.ndarray, "outcomes sums"]  # The number of each new sum.


def amounts_gradient(problem: Problem, allocation: Allocation) -> Vector:
    """The derivative in each column's weight to its owner, and then in each endowment.

    The welfare must have curves. Of agents who tie, the first counts as the poorer.
    """
    if grid := find_grid(problem.amounts):  # Equal sums then merge. A scale changes no derivative.
        problem = problem.with_amounts(grid.steps.astype(float))
    holdings, n_agents = Holdings(problem, allocation), problem.n_agents
    # Above the poorest agent's total the minimum has no slope, so such sums may merge too.
    least_total = float(holdings.ceilings().min())
    cap = least_total * (1 + 1e-9) + 1e-300 if problem.welfare.poorest_only else np.inf
    parts, tapes, room = [], [], _MOST_TAPED
    for agent in range(n_agents):
        part, tape = _added_up(holdings, agent, cap, room)
        parts.append(part)
        tapes.append(tape)
        room -= sum(addition.landing.size for addition in tape)
    gradient = np.zeros(problem.n_objects + n_agents)
    for agent, tape in enumerate(tapes):
        slopes = _slopes(parts, agent, problem.welfare)
        for columns, chances, before, landing in reversed(tape):
            gradient[columns] = (chances * (slopes[landing] @ before))[:-1]
            slopes = chances @ slopes[landing]
        gradient[problem.n_objects + agent] = slopes[0]
    return gradient


def _added_up(
    holdings: Holdings, agent: int, cap: float, room: int
) -> tuple[Distribution, list[_Addition]]:
    """The agent's utility up to `cap`, and the additions that made it from the endowment."""
    own, probs = holdings.own, holdings.risk.probs
    groups = [members for holder, members in holdings.groups if holder == agent]
    singles = np.flatnonzero(holdings.singles == agent)
    sums, tape = Distribution(np.minimum(holdings.endowments[[agent]], cap), np.ones(1)), []
    for members in (*singles[np.argsort(own[singles]), None], *groups):
        members = members[np.argsort(-own[members])]
        outcomes, chances = best_of(own[members], probs[members])
        if (room := room - len(outcomes) * len(sums.values)) < 0:
            raise TooLargeError("The bundles have too many outcomes for an exact gradient.")
        # An outcome that cannot happen lands on the first sum, where it adds no chance.
        after = np.minimum(np.add.outer(outcomes[chances > 0], sums.values), cap)
        landing = np.zeros((len(outcomes), len(sums.values)), np.int32)
        values, landing[chances > 0] = np.unique(after, return_inverse=True)
        tape.append(_Addition(members, chances, sums.probs, landing))
        spread = np.outer(chances, sums.probs)
        sums = Distribution(values, np.bincount(landing.ravel(), spread.ravel()))
    return sums, tape


def _slopes(parts: list[Distribution], agent: int, welfare: Welfare) -> Vector:
    """The expected `∂W/∂U[agent]`, given each of that agent's outcomes."""
    levels, power = parts[agent].values, 1 / len(parts)
    if welfare.is_separable:  # It is then the product of the utilities' n-th roots.
        others = [part.values**power @ part.probs for part in parts[:agent] + parts[agent + 1 :]]
        return np.prod(others) * power * np.where(levels > 0, levels, np.inf) ** (power - 1)
    pieces = np.array_split(levels, len(levels) * len(parts) // _CHANCES_AT_ONCE + 1)
    return np.concatenate([_gain_from_exceeding(parts, agent, some, welfare) for some in pieces])


def _gain_from_exceeding(
    parts: list[Distribution], agent: int, levels: Vector, welfare: Welfare
) -> Vector:
    """What the welfare's curve gains at each level if this agent is above it, and not below."""
    just_below = np.nextafter(levels, -1)
    curves = np.stack(
        [chance_above(part, levels if b < agent else just_below) for b, part in enumerate(parts)]
    )
    is_own = np.arange(len(parts))[:, None] == agent
    above, below = (welfare.factors(np.where(is_own, end, curves))[0] for end in (1.0, 0.0))
    return above - below
