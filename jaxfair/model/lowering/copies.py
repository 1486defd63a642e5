"""Copies: each has a column, with its object's weights. A second copy adds nothing to a bundle."""

import numpy as np
from jaxtyping import Bool, Integer

from jaxfair.arrays import NumpyOrJax, namespace
from jaxfair.errors import TooLargeError
from jaxfair.model.places import Places

MOST_WEIGHTS = 20 * 10**6  # Of a file or a random instance too. docs/formats.md states it.
_MOST_COMPARED = 32  # With more copies of an object, sorting beats comparing each two.


def refuse_too_many(places: Places) -> None:
    """Raises if the copies take the columns' weights past the stated limit."""
    count = sum(places.counts)
    if count > len(places.counts) and places.n_agents * count > MOST_WEIGHTS:
        raise TooLargeError(
            f"{places.n_agents:,} agents and {count:,} copies make over {MOST_WEIGHTS:,} weights. "
            "Give fewer copies, or divide the agents into several instances."
        )


def is_repeat(
    places: Places, allocations: Integer[NumpyOrJax, "*batch places"]
) -> Bool[NumpyOrJax, "*batch places"]:
    """Whether an earlier copy of the same object has the same holder."""
    xp, own = namespace(allocations), np.arange(len(places.sources))
    if max(places.counts) > _MOST_COMPARED:
        holders = allocations.astype(np.int32).clip(-1, places.n_agents)
        keys = holders + xp.broadcast_to(places.sources * (places.n_agents + 2), holders.shape)
        order = xp.argsort(keys, axis=-1, stable=True)
        follows_equal = xp.diff(xp.take_along_axis(keys, order, -1), axis=-1, prepend=-2) == 0
        return xp.take_along_axis(follows_equal, xp.argsort(order, axis=-1), -1)
    found = xp.zeros(allocations.shape, bool)
    for back in range(1, max(places.counts)):
        earlier = np.maximum(own - back, places.first_copies)
        found |= (earlier < own) & (allocations.take(earlier, axis=-1) == allocations)
    return found
