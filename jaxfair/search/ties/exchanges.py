"""Moves and swaps that are better in the leximin order for certain, so that none needs valuing.

Under risk, two agents swap objects that turn out alike, if neither values the new one less. Without
risk, any exchange will do that helps the poorer of the two, or the richer at no cost to the other.
"""

import numpy as np

from jaxfair.arrays import Allocation
from jaxfair.eval.float64.bundles import Holdings
from jaxfair.model.cost_rows import Indices
from jaxfair.model.problem import Problem
from jaxfair.search.baseline import common_endowment
from jaxfair.search.programs import Seconds

_MOST_WORK = 2 * 10**7  # In exchanges looked at: a limit that depends on no clock.
_WORK_PER_OBJECT = 2000  # What it costs besides to look at those of one object.
_MOST_CHECKED = 16  # Of an object's best exchanges, against the constraints.
_LEAST_GAIN = 1e-9  # Of the largest weight. Anything less may be rounding.


def exchanged(problem: Problem, allocation: Allocation, seconds_left: Seconds) -> Allocation:
    """The feasible allocation, after as many such exchanges as could be found."""
    kinds = _kinds(problem)
    movable = np.flatnonzero(np.bincount(kinds)[kinds[:-1]] > 1)
    if not len(movable):
        return allocation
    exchanges, unchanged = _Exchanges(problem, allocation, kinds), 0
    for turn in range(_MOST_WORK // (sum(problem.weights.shape) + _WORK_PER_OBJECT)):
        unchanged = 0 if exchanges.improve(int(movable[turn % len(movable)])) else unchanged + 1
        if unchanged == len(movable) or not seconds_left():
            break
    return exchanges.owners[:-1]


def _kinds(problem: Problem) -> Indices:
    """Equal numbers for objects that turn out alike. The last is for nothing, which is certain."""
    risk, count = problem.risk, problem.n_objects
    quality = risk.scenarios.quality if risk.scenarios else risk.probs[None]
    traits = np.vstack([quality.T, np.ones(len(quality))])
    firsts: dict[bytes, int] = {}
    kinds = np.array([firsts.setdefault(own.tobytes(), i) for i, own in enumerate(traits)])
    # What a copy or a member of an `any_of` group adds depends on who holds the others.
    is_bound = np.isin(risk.events, risk.shared_events)
    is_bound |= problem.any_of.sizes > 1 if problem.any_of else False
    kinds[:-1] = np.where(is_bound, count + 1 + np.arange(count), kinds[:-1])
    return kinds


class _Exchanges:
    """The tables have one more agent, who holds the free objects, and one more object, nothing."""

    def __init__(self, problem: Problem, allocation: Allocation, kinds: Indices) -> None:
        self._problem, self._kinds = problem, kinds
        self._gains = np.pad(problem.expected, (0, 1))
        self._least_gain = _LEAST_GAIN * self._gains.max()
        self._is_certain = problem.risk.is_certain
        means = Holdings(problem.unaveraged, allocation).means() - common_endowment(problem)
        self._wealths = np.append(means, np.inf)
        self.owners = np.append(allocation, -1)

    def improve(self, item: int) -> bool:
        """Makes the best exchange in which this object's owner gives it up, if there is one."""
        owners, gains, nothing = self.owners, self._gains, len(self.owners) - 1
        giver = owners[item]
        returned = np.flatnonzero(self._kinds[:-1] == self._kinds[item])
        takers = owners[returned]
        if self._kinds[item] == self._kinds[nothing]:
            takers = np.append(takers, np.arange(self._problem.n_agents))
            returned = np.append(returned, np.full(self._problem.n_agents, nothing))
        ours = gains[giver, returned] - gains[giver, item]
        theirs = gains[takers, item] - gains[takers, returned]
        rises = np.minimum(ours, theirs)
        if self._is_certain and giver >= 0:  # What the poorer of the two gains.
            lead = self._wealths[takers] - self._wealths[giver]
            rises = np.minimum(ours, lead + theirs) - np.minimum(lead, 0)
        helps = (rises > self._least_gain) | ((rises >= 0) & (ours + theirs > self._least_gain))
        found = np.flatnonzero(helps & (takers != giver))
        found = found[np.argsort(-(ours + theirs)[found], kind="stable")[:_MOST_CHECKED]]
        if not len(found):
            return False
        after = np.tile(owners, (len(found), 1))
        after[:, item], after[np.arange(len(found)), returned[found]] = takers[found], giver
        if not (fits := self._problem.are_feasible(after[:, :-1])).any():
            return False
        best, self.owners = found[fits.argmax()], after[fits.argmax()]
        self._wealths[[giver, takers[best]]] += ours[best], theirs[best]
        return True
