"""`all_of` groups: the column of one member, the leader, stands for the whole group.

It gets the sum of the members' weights and costs, and the product of their qualities. The other
members keep their columns, which are worthless. The leader is the member with the fewest copies,
and each of its copies goes with the same copy of the others.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Integer

from jaxfair.arrays import NumpyOrJax, namespace
from jaxfair.model.any_of import Groups
from jaxfair.model.places import Places

Numbers = Float[NumpyOrJax, "*batch places"]


class _Follower(NamedTuple):
    """For each place of a leader, the places of one other member. Elsewhere, the place itself."""

    first: Int[np.ndarray, " places"]
    last: Int[np.ndarray, " places"]


class AllOfGroups:
    """The groups, as they lie on the places.

    Attributes:
        leaders: the column that each place goes with.
        leads: whether each place's column has any worth, as a leader's or an ungrouped object's.
    """

    def __init__(self, places: Places, groups: Groups) -> None:
        own = np.arange(len(places.sources), dtype=np.int32)
        self.leaders, self.leads = own.copy(), np.ones(len(own), bool)
        # All groups' second members, then their third ones and so on, for one gather each.
        n_followers = max(map(len, groups), default=1) - 1
        self._followers = [_Follower(own.copy(), own.copy()) for _ in range(n_followers)]
        for group in groups:
            leader, *others = sorted((places.ranges[item] for item in group), key=len)
            for follower, member in zip(self._followers, others, strict=False):
                self.leaders[member[: len(leader)]] = leader
                self.leads[member] = False
                follower.first[leader] = member[0]
                follower.last[leader] = member[-1]

    def weights(self, of_places: Numbers) -> Numbers:
        return self._merged(of_places, namespace(of_places).add, 0)

    def qualities(self, of_places: Numbers) -> Numbers:
        return self._merged(of_places, namespace(of_places).multiply, 1)

    def _merged(self, of_places: Numbers, combine: Callable[..., Numbers], neutral: int) -> Numbers:
        xp, merged = namespace(of_places), of_places
        for follower in self._followers:
            exists = follower.first != np.arange(len(self.leads))
            merged = combine(merged, xp.where(exists, of_places[..., follower.first], neutral))
        return xp.where(self.leads, merged, 0) if self._followers else merged

    def is_incomplete(
        self, allocations: Integer[NumpyOrJax, "*batch places"]
    ) -> Bool[NumpyOrJax, "*batch places"]:
        """Whether the place is a leader's, and its holder has no copy of some other member."""
        xp = namespace(allocations)
        found = xp.zeros(allocations.shape, bool)
        for first, last in self._followers:
            copies = (np.minimum(first + step, last) for step in range((last - first).max() + 1))
            lacks = (allocations.take(copy, axis=-1) != allocations for copy in copies)
            found |= functools.reduce(xp.logical_and, lacks)
        return found
