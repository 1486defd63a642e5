"""What is left to divide once the agents who can be the poorest keep what they value.

Its least utility is the next in the leximin order, so it is searched like any other problem.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool
from scipy import sparse

from jaxfair.arrays import Allocation, Vector
from jaxfair.eval.float64.bundles import Holdings, means_and_spreads
from jaxfair.model.cost_rows import Indices
from jaxfair.model.problem import Problem
from jaxfair.search.baseline import common_endowment, without_common_endowment

_DEVIATIONS = 4  # From its mean, that a utility is taken to stay within, give or take one object.
_LEAD = 1.25  # An agent is far ahead with so many times what the poorest has, less its best object.


class Remainder(NamedTuple):
    """A problem over some of the agents and objects of a whole one."""

    problem: Problem
    agents: Indices
    items: Indices
    fixed: Allocation  # Of the whole problem.

    def part_of(self, whole: Allocation) -> Indices:
        owners = whole[self.items]
        return np.where(np.isin(owners, self.agents), np.searchsorted(self.agents, owners), -1)

    def whole_of(self, part: Indices) -> Allocation:
        whole = self.fixed.copy()
        whole[self.items] = np.where(part < 0, -1, self.agents[part])
        return whole


def remainder(problem: Problem, allocation: Allocation) -> Remainder | None:
    """The remainder of a feasible allocation, unless nothing in it is of use to anyone."""
    is_poor, count = _can_be_poorest(problem, allocation), problem.n_objects
    is_fixed = is_poor[allocation] & (problem.expected[allocation, np.arange(count)] > 0)
    fixed = np.where(is_fixed, allocation, -1)
    if not problem.expected[~is_poor][:, fixed < 0].any():
        return None
    items = np.flatnonzero((fixed < 0) & problem.useful.any(axis=0))
    moves = sparse.eye_array(count, dtype=np.int64, format="csr")[:, items]
    constraints = problem.constraints and problem.constraints.after(fixed, moves)
    minimums = problem.minimums and problem.minimums.after(fixed, moves).binding
    rest = problem.with_weights(problem.weights * ~is_poor[:, None]).with_columns(items)
    rest = dataclasses.replace(rest, constraints=constraints, minimums=minimums)
    # A poor agent who can help to meet a minimum stays in, and counts as too rich to matter.
    stays = is_poor & (minimums.helpful.any(axis=1) if minimums else False)
    if stays.any():
        endowments = np.where(stays, rest.amounts.sum(), rest.endowments)
        rest = dataclasses.replace(rest, raw_endowments=endowments)
    agents = np.flatnonzero(~is_poor | stays)
    return Remainder(rest.among(agents).within_reach(), agents, items, fixed)


def _can_be_poorest(problem: Problem, allocation: Allocation) -> Bool[np.ndarray, " agents"]:
    """Whose utility has a part in the value. Of equals, only the one with the least hope has."""
    lows, highs = _ranges(problem, allocation)
    hopes = problem.expected.sum(axis=1)
    order = np.lexsort((hopes, highs))
    # Without minimums, the first plan has served as many of those who have nothing as can be.
    is_poor = (highs == 0) & ((hopes == 0) | (not problem.minimums))
    if states := problem.risk.scenarios:
        utilities = Holdings(problem, allocation).in_states(states.quality[states.chances > 0])
        is_poor[order[utilities[order].argmin(axis=0)]] = True
        return is_poor
    is_poor[order[0]] = True
    return is_poor | (lows < highs.min())


def has_agents_far_ahead(problem: Problem, allocation: Allocation) -> bool:
    """Whether several objects go to agents who are nowhere near being the poorest."""
    lows, highs = _ranges(problem, allocation)
    endowments = problem.endowments - common_endowment(problem)
    lows = np.maximum(lows - _largest(Holdings(problem, allocation), True), endowments)
    return bool((lows > _LEAD * highs.min())[allocation[allocation >= 0]].sum() > 1)


def _ranges(problem: Problem, allocation: Allocation) -> tuple[Vector, Vector]:
    """Where each utility lies but for a negligible chance, above the common endowment."""
    problem = without_common_endowment(problem)
    means = Holdings(problem.unaveraged, allocation).means()
    if problem.risk.is_certain:
        return means, means
    holdings, (_, spreads) = Holdings(problem, allocation), means_and_spreads(problem, allocation)
    reach = _DEVIATIONS * spreads + _largest(holdings, problem.probs < 1)
    floors = holdings.ceilings(1.0 * (problem.probs == 1) * (holdings.singles >= 0))
    return np.maximum(means - reach, floors), np.minimum(means + reach, holdings.ceilings())


def _largest(holdings: Holdings, counts: Bool[np.ndarray, " objects"] | bool) -> Vector:
    """Each agent's largest weight among the objects that it holds and that count."""
    largest = np.zeros(holdings.n_agents + 1)  # The last is for the free objects.
    np.maximum.at(largest, holdings.allocation, holdings.own * counts)
    return largest[:-1]
