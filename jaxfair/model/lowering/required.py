"""Required pairs: their costs come off the budgets in advance, and no one else values them.

They are then free, and taking an object never harms, so a search need not be forced to take them:
the optimum is the same. `owners` is the allocation of just the required pairs.
"""

import numpy as np
from jaxtyping import Bool, Int, Integer

from jaxfair.arrays import Allocation, NumpyOrJax, namespace
from jaxfair.model.places import Places


def added(
    owners: Allocation, allocations: Integer[NumpyOrJax, "*batch objects"]
) -> Integer[NumpyOrJax, "*batch objects"]:
    """The allocations, with each required place given to its agent."""
    return namespace(allocations).where(owners >= 0, owners.astype(allocations.dtype), allocations)


def moved_first(owners: Allocation, places: Places, allocation: Allocation) -> Allocation:
    """The same bundles, with each required copy in the place that `owners` gives it."""
    allocation = allocation.copy()
    for place in np.flatnonzero(owners >= 0):
        copies = places.ranges[places.sources[place]]
        holds = allocation[copies.start : copies.stop] == owners[place]
        other = copies[holds.argmax()]
        allocation[[place, other]] = allocation[[other, place]]
    return allocation


def reach(
    owners: Allocation, leaders: Int[np.ndarray, " objects"], shape: tuple[int, int]
) -> Bool[np.ndarray, "agents columns"]:
    """Which agent could hold which column. An `all_of` group goes with any required member."""
    allowed = np.ones(shape, bool)
    for place in np.flatnonzero(owners >= 0):
        allowed[np.arange(len(allowed)) != owners[place], leaders[place]] = False
    return allowed
