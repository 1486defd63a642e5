"""Endowments: after the places comes a column for each agent, which is certain and its own."""

from typing import NamedTuple

from jaxtyping import Float, Integer, Shaped

from jaxfair.arrays import namespace
from jaxfair.model.either import NumpyOrJax


class EndowmentColumns(NamedTuple):
    """Each method appends these columns to the last axis of an array over the places."""

    size: int  # The number of agents, or 0 without endowments.

    def weights(
        self,
        of_places: Float[NumpyOrJax, "agents places"],
        endowments: Float[NumpyOrJax, " agents"] | None,
    ) -> Float[NumpyOrJax, "agents columns"]:
        xp = namespace(of_places, endowments)
        return of_places if endowments is None else xp.hstack([of_places, xp.diag(endowments)])

    def holders(
        self, allocations: Integer[NumpyOrJax, "*batch places"]
    ) -> Integer[NumpyOrJax, "*batch columns"]:
        return self.filled(allocations, namespace(allocations).arange(self.size))

    def filled(
        self, of_places: Shaped[NumpyOrJax, "*batch places"], value: NumpyOrJax | int
    ) -> Shaped[NumpyOrJax, "*batch columns"]:
        if not self.size:
            return of_places
        xp, shape = namespace(of_places), (*of_places.shape[:-1], self.size)
        return xp.concatenate([of_places, xp.full(shape, value, of_places.dtype)], axis=-1)
