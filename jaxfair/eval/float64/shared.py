"""Agents who hold copies of one object, and so depend on each other.

Given the state of the events that several held columns share, the agents are independent again.
So a value or a distribution is an average over those states, by the law of total probability.
Where it is cheaper, the states of all held events are listed instead, and nothing stays random.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxfair.arrays import Allocation, Vector
from jaxfair.errors import TooLargeError
from jaxfair.eval.float64.bundles import Holdings
from jaxfair.eval.float64.distribution import Distribution, bundle_distribution
from jaxfair.model.problem import Problem
from jaxfair.model.risk import bit_table, state_chances

_BLOCK = 2**12  # The least number of states that are handled at once, if there are that many.
_STATES_PER_OUTCOME = 128  # This many listed states cost as much as one outcome of a bundle.
_STATES_PER_CURVE = 2**15  # And this many as much as the agents' distributions in one state.
_MOST_IN_A_GROUP = 14  # The most events of one `any_of` group whose states are listed.


class UtilityTable(NamedTuple):
    """The agents' utilities in some states, and the chances of those states."""

    utilities: Float[np.ndarray, "agents states"]
    chances: Float[np.ndarray, " states"]


class ListedStates(NamedTuple):
    """The agents' utilities as a part that the state fixes, plus a part that is independent."""

    tables: Iterator[UtilityTable]  # Together they hold each state once. They can be read once.
    unlisted: list[Distribution] | None  # Each agent's independent part, if there is one.

    def conditionals(self) -> Iterator[tuple[float, list[Distribution]]]:
        """Each state's chance, and the agents' independent utilities given that state."""
        for utilities, chances in self.tables:
            for fixed, chance in zip(utilities.T, chances, strict=True):
                pairs = zip(self.unlisted or (), fixed, strict=True)
                yield chance, [Distribution(own.values + shift, own.probs) for own, shift in pairs]


def listed_states(problem: Problem, allocation: Allocation, most: int) -> ListedStates:
    """Conditions on the shared events, or on all held events, whichever costs less.

    Raises `TooLargeError` if both cost more than bundles of `most` outcomes.
    """
    # The endowments must count once, not in every table.
    endowments, problem = problem.endowments, dataclasses.replace(problem, raw_endowments=None)
    events = problem.risk.events
    has_event = events >= 0
    is_random = has_event & (problem.probs[events] % 1 > 0)
    is_held = (allocation >= 0) & (Holdings(problem, allocation).own > 0)
    holders = np.bincount(events[is_held] + 1, minlength=len(events) + 1)[events + 1]
    # Columns with one label are listed together: the copies of an object or of an any_of group.
    labels = problem.any_of.labels if problem.any_of else events
    labels = np.where(has_event, labels[events], np.arange(len(events)))
    is_shared = is_held & np.isin(labels, labels[is_held & has_event & (holders > 1)])

    held_states, shared_states = (
        2.0 ** min(100, len(np.unique(events[mask & is_random]))) for mask in (is_held, is_shared)
    )
    if min(held_states, _STATES_PER_CURVE * shared_states) > _STATES_PER_OUTCOME * most:
        raise TooLargeError("Agents who share copies depend on each other in too many states.")
    lists_all = held_states <= _STATES_PER_CURVE * shared_states
    is_listed = is_held if lists_all else is_shared
    factors = [
        _table(problem, np.where(is_listed & (labels == label), allocation, -1), is_random)
        for label in np.unique(labels[is_listed])
    ]
    tables = _combinations(factors, endowments)
    if lists_all:
        return ListedStates(tables, None)
    rest = Holdings(problem, np.where(is_held & ~is_listed, allocation, -1)).bundles()
    return ListedStates(tables, [bundle_distribution(*bundle, most=most) for bundle in rest])


def _table(
    problem: Problem, allocation: Allocation, is_random: Bool[np.ndarray, " objects"]
) -> UtilityTable:
    """The utilities from the few columns that `allocation` gives out, in each of their states."""
    random = np.flatnonzero(is_random & (allocation >= 0))
    events, event_of = np.unique(problem.risk.events[random], return_inverse=True)
    if len(events) > _MOST_IN_A_GROUP:
        raise TooLargeError("Agents who share copies have too many members of one any_of group.")
    quality = np.tile(problem.probs.astype(np.float32), (2 ** len(events), 1))
    quality[:, random] = bit_table(problem.probs[events])[event_of].T
    utilities = Holdings(problem, allocation).in_states(quality)
    return UtilityTable(utilities, state_chances(problem.probs[events]))


def _combinations(factors: list[UtilityTable], endowments: Vector) -> Iterator[UtilityTable]:
    """Every combination of the states of independent tables, whose utilities add up.

    The first few tables are combined into an inner one, and the others into an outer one. Each
    outer state then shifts the inner table, so memory grows with the square root of the states.
    """
    inner = UtilityTable(endowments[:, None], np.ones(1))
    outer = UtilityTable(np.zeros_like(inner.utilities), np.ones(1))
    size = max(_BLOCK, math.isqrt(math.prod(len(factor.chances) for factor in factors)))
    for factor in factors:
        if len(inner.chances) < size:
            inner = _product(inner, factor)
        else:
            outer = _product(outer, factor)
    for shift, chance in zip(outer.utilities.T, outer.chances, strict=True):
        yield UtilityTable(inner.utilities + shift[:, None], chance * inner.chances)


def _product(first: UtilityTable, second: UtilityTable) -> UtilityTable:
    sums = first.utilities[:, None] + second.utilities[:, :, None]
    chances = np.outer(second.chances, first.chances)
    return UtilityTable(sums.reshape(len(sums), -1), chances.ravel())
