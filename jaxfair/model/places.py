"""The layout of a public allocation array, which has one place for each copy of an object."""

import dataclasses
import functools
import itertools

import numpy as np
from jaxtyping import Int

from jaxfair.arrays import Allocation

Pairs = tuple[tuple[int, int], ...]


@dataclasses.dataclass(frozen=True)
class Places:
    """Object `o` has `counts[o]` adjacent places: at least one, and at most one for each agent."""

    n_agents: int
    counts: tuple[int, ...]

    @classmethod
    def of(cls, n_agents: int, n_objects: int, copies: tuple[int, ...] | None) -> "Places":
        if copies is None:
            return cls(n_agents, (1,) * n_objects)
        return cls(n_agents, tuple(min(max(count, 1), n_agents) for count in copies))

    @functools.cached_property
    def ranges(self) -> list[range]:
        """Each object's places."""
        ends = itertools.accumulate(self.counts, initial=0)
        return list(itertools.starmap(range, itertools.pairwise(ends)))

    @functools.cached_property
    def sources(self) -> Int[np.ndarray, " places"]:
        """Each place's object."""
        return np.repeat(np.arange(len(self.counts), dtype=np.int32), self.counts)

    @functools.cached_property
    def first_copies(self) -> Int[np.ndarray, " places"]:
        """For each place, the first place of the same object."""
        return np.searchsorted(self.sources, self.sources).astype(np.int32)

    def allocation(self, pairs: Pairs) -> Allocation:
        """The allocation of just these pairs of an agent and an object, in the first places."""
        owners = np.full(len(self.sources), -1, np.int32)
        free = {item: iter(self.ranges[item]) for _, item in pairs}
        for agent, item in pairs:
            owners[next(free[item])] = agent
        return owners
