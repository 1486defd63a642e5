"""Attempts at one target, of which only an agent's best good one counts.

Those that one agent holds are one lot. Taken from the least weight up, each attempt replaces the
lot's outcome so far if it is good. So the step that adds an object to a bundle also adds an
attempt, if it starts from the bundle as it was before the lot.

No bundle is worth more than the sum of its objects, so a bound that ignores the groups holds.
"""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float, Int

from jaxfair.arrays import Allocation, AnyArray, namespace

Groups = tuple[tuple[int, ...], ...]
Columns = Int[np.ndarray, " _"]


@dataclasses.dataclass(frozen=True)
class AnyOfGroups:
    n_columns: int = 0
    groups: Groups = ()

    def __bool__(self) -> bool:
        return bool(self.groups)

    @functools.cached_property
    def widest(self) -> int:
        return max(map(len, self.groups), default=1)

    @functools.cached_property
    def labels(self) -> Columns:
        """The first column of each column's group. One that is in none is a group by itself."""
        labels = np.arange(self.n_columns)
        for group in self.groups:
            labels[list(group)] = min(group)
        return labels

    @functools.cached_property
    def sizes(self) -> Columns:
        """Of each column's group."""
        return np.bincount(self.labels)[self.labels]

    @functools.cached_property
    def following(self) -> Columns:
        """The next column of the same group, round and round."""
        following = np.arange(self.n_columns)
        for group in self.groups:
            following[list(group)] = np.roll(group, -1)
        return following

    def ranked(self, weights: Float[AnyArray, "n l"]) -> Int[AnyArray, "n l"]:
        """Each agent's columns, group by group and from the least weight up."""
        xp = namespace(weights)
        return xp.lexsort((weights, xp.broadcast_to(self.labels, weights.shape)))

    def split(self, allocation: Allocation) -> tuple[Allocation, list[tuple[int, Columns]]]:
        """What is held without a rival, and each agent's lots of several attempts."""
        if not self:
            return allocation, []
        items = np.flatnonzero((allocation >= 0) & (self.sizes > 1))
        keys = allocation[items].astype(int) * self.n_columns + self.labels[items]
        order = np.argsort(keys, kind="stable")
        _, starts, sizes = np.unique(keys[order], return_index=True, return_counts=True)
        lots = [
            items[order[start : start + size]]
            for start, size in zip(starts[sizes > 1], sizes[sizes > 1], strict=True)
        ]
        alone = allocation.astype(int)
        alone[items[order[np.repeat(sizes > 1, sizes)]]] = -1
        return alone, [(int(allocation[lot[0]]), lot) for lot in lots]
