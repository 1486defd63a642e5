"""What is left to divide once the agents who can be the poorest keep what they value.

Its least utility is the next in the leximin order, so it is searched like any other problem.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool
from scipy import sparse

from jaxfair.arrays import Allocation
from jaxfair.eval.float64.bundles import Holdings, means_and_spreads
from jaxfair.model.cost_rows import Indices
from jaxfair.model.problem import Problem
from jaxfair.search.baseline import common_endowment

# States are drawn to see who can be the poorest: so many qualities in all, within these numbers.
_SAMPLED_ENTRIES = 2 * 10**6
_FEWEST_DRAWS, _MOST_DRAWS = 200, 1000
# An agent is far ahead if it has this many times as much as another, even at so many standard
# deviations of bad luck, and of the other's good luck.
_LEAD = 1.25
_DEVIATIONS = 2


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
    """Who has least in some drawn state. Of equals, only the one with the least hope counts."""
    holdings, hopes = Holdings(problem.unaveraged, allocation), problem.expected.sum(axis=1)
    means = holdings.means()
    order = np.lexsort((hopes, means))
    if problem.risk.is_certain:
        poorest = order[:1]
    else:
        draws = int(
            np.clip(_SAMPLED_ENTRIES // sum(problem.weights.shape), _FEWEST_DRAWS, _MOST_DRAWS)
        )
        states = problem.risk.sample(np.random.default_rng(0), draws)
        poorest = order[holdings.in_states(states.quality)[order].argmin(axis=0)]
    # Without minimums, the first plan has served as many of those who have nothing as can be.
    is_left_out = (means == common_endowment(problem)) & ((hopes == 0) | (not problem.minimums))
    return np.isin(np.arange(problem.n_agents), poorest) | is_left_out


def has_agents_far_ahead(problem: Problem, allocation: Allocation) -> bool:
    """Whether several objects go to agents who are nowhere near being the poorest."""
    means, spreads = means_and_spreads(problem, allocation)
    means = means - common_endowment(problem)
    is_ahead = means - _DEVIATIONS * spreads > _LEAD * (means + _DEVIATIONS * spreads).min()
    return bool(is_ahead[allocation[allocation >= 0]].sum() > 1)
