"""Attempts at one target, of which only an agent's best good one counts.

An attempt that is held alone is an ordinary object. Each larger set of them is a further column
for each agent, worth the best of its weights. An agent holds one column of a group at most.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator

import numpy as np

from jaxfair.arrays import AnyArray, is_traced, namespace
from jaxfair.errors import TooLargeError
from jaxfair.model.limits import Limit

Groups = tuple[tuple[int, ...], ...]
MOST_SETS = 20_000


@dataclasses.dataclass(frozen=True)
class Attempts:
    n_agents: int
    first: int  # The number of columns before ours.
    groups: Groups

    def __post_init__(self) -> None:
        count = self.n_agents * sum(2 ** len(group) - len(group) - 1 for group in self.groups)
        if count > MOST_SETS:
            raise TooLargeError(
                f"The agents could hold more than {MOST_SETS:,} sets of the attempts in any_of. "
                "Give fewer attempts at each target."
            )

    def __bool__(self) -> bool:
        return bool(self.groups)

    @functools.cached_property
    def sets(self) -> list[tuple[int, tuple[int, ...], tuple[int, ...]]]:
        """Each further column's agent, its attempts, and their group."""
        return [
            (agent, chosen, group)
            for group in self.groups
            for size in range(2, len(group) + 1)
            for chosen in itertools.combinations(group, size)
            for agent in range(self.n_agents)
        ]

    @functools.cached_property
    def columns_with(self) -> dict[int, list[int]]:
        found = {item: [item] for group in self.groups for item in group}
        for column, (_, chosen, _) in enumerate(self.sets, self.first):
            for item in chosen:
                found[item].append(column)
        return found

    @functools.cached_property
    def _tables(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each set's agent, its whole group, repeated to one width, and which of that it holds."""
        width = max(map(len, self.groups))
        groups = np.array([np.resize(group, width) for _, _, group in self.sets])
        holds = [
            np.isin(row, chosen) for row, (_, chosen, _) in zip(groups, self.sets, strict=True)
        ]
        return np.array([agent for agent, _, _ in self.sets]), groups, np.array(holds)

    def are_alike(self, weights: AnyArray) -> bool:
        """Whether a set is worth all or nothing, as a plain object is."""
        return not is_traced(weights) and not any(
            np.ptp(weights[:, list(group)], axis=1).any() for group in self.groups
        )

    def weights(self, weights: AnyArray) -> tuple[AnyArray, np.ndarray, AnyArray]:
        """With our columns; and for each of those, its attempts and their shares of its weight."""
        xp, (agents, groups, holds) = namespace(weights), self._tables
        is_first = (groups[:, :, None] == groups[:, None]).argmax(axis=2) == np.arange(len(holds.T))
        parts = xp.where(holds & is_first, weights[agents[:, None], groups], 0)
        best = parts.max(axis=1, keepdims=True)
        own = xp.where(np.arange(self.n_agents)[:, None] == agents[None], best.T, 0)
        return xp.hstack([weights, own]), groups, parts / xp.where(best > 0, best, 1)

    def of_objects(self, held: AnyArray) -> AnyArray:
        xp, (agents, groups, holds) = namespace(held), self._tables

        def spread(table: np.ndarray) -> AnyArray:
            return xp.broadcast_to(table, (*held.shape[:-1], *table.shape))

        owners = spread(agents.astype(held.dtype))
        matches = ((held[..., groups] == owners[..., None]) == spread(holds)).all(axis=-1)
        sets = xp.where(matches, owners, -1)
        in_a_set = xp.concatenate([xp.full_like(held, -1), sets], axis=-1)[..., self._holders]
        return xp.concatenate([xp.where(in_a_set.max(axis=-1) >= 0, -1, held), sets], axis=-1)

    def to_objects(self, held: AnyArray) -> AnyArray:
        return held[..., self._holders].max(axis=-1)

    @functools.cached_property
    def _holders(self) -> np.ndarray:
        width = max(map(len, self.columns_with.values()))
        lists = (self.columns_with.get(column, [column]) for column in range(self.first))
        return np.array([np.resize(columns, width) for columns in lists])

    def limits(self) -> Iterator[Limit]:
        yield from (Limit(columns, 1) for columns in self.columns_with.values())
        for group in self.groups:
            yield Limit(
                sorted({c for item in group for c in self.columns_with[item]}), 1, each=True
            )
        for agent in range(self.n_agents if self.groups else 0):
            others = [c for c, (own, _, _) in enumerate(self.sets, self.first) if own != agent]
            yield Limit(others, 0, agent=agent)
