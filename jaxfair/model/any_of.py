"""`any_of` groups: sets of columns of which only an agent's best good one counts.

The members of one group that one agent holds are a *held group*. Taken from the least weight up,
each member replaces the held group's outcome so far if it is good. So the update that adds a
column to a bundle also adds a member, if it starts from the bundle without the held group.

`AnyOfGroups` is the structure, which is part of a compiled program. `AnyOfIndex` adds each agent's
order of the members, as arrays for kernels.

No bundle is worth more than the sum of its columns, so a bound that ignores the groups holds.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Integer

from jaxfair.arrays import Allocation, Index, NumpyOrJax, namespace, pytree, static
from jaxfair.runtime.native import at, put, repeat, when

State = TypeVar("State")
Groups = tuple[tuple[int, ...], ...]
Columns = Integer[np.ndarray, " _"]
Holds = Callable[[Index], Bool[Array, ""]]  # Says whether a column is in the bundle at hand.


@dataclasses.dataclass(frozen=True)
class AnyOfGroups:
    """Disjoint groups of columns. A column that is in none counts as a group by itself."""

    n_columns: int = 0
    groups: Groups = ()

    def __bool__(self) -> bool:
        return bool(self.groups)

    @functools.cached_property
    def widest(self) -> int:
        """The size of the largest group."""
        return max(map(len, self.groups), default=1)

    @functools.cached_property
    def labels(self) -> Columns:
        """The first column of each column's group."""
        labels = np.arange(self.n_columns, dtype=np.int32)
        for group in self.groups:
            labels[list(group)] = min(group)
        return labels

    @functools.cached_property
    def sizes(self) -> Columns:
        """The size of each column's group."""
        return np.bincount(self.labels).astype(np.int32)[self.labels]

    @functools.cached_property
    def following(self) -> Columns:
        """The next member of each column's group. The first one follows the last."""
        following = np.arange(self.n_columns, dtype=np.int32)
        for group in self.groups:
            following[list(group)] = np.roll(group, -1)
        return following

    def of_columns(self, columns: Columns) -> "AnyOfGroups":
        """The groups among these columns, which are numbered afresh."""
        numbers = {column: number for number, column in enumerate(columns.tolist())}
        kept = (tuple(numbers[c] for c in group if c in numbers) for group in self.groups)
        groups = tuple(group for group in kept if len(group) > 1)
        return AnyOfGroups(len(columns), groups) if groups else AnyOfGroups()

    def ranked(
        self, weights: Float[NumpyOrJax, "agents objects"]
    ) -> Integer[NumpyOrJax, "agents objects"]:
        """Each agent's columns, group by group, and within a group from the least weight up."""
        xp = namespace(weights)
        return xp.lexsort((weights, xp.broadcast_to(self.labels, weights.shape)))

    def split(self, allocation: Allocation) -> tuple[Allocation, list[tuple[int, Columns]]]:
        """Takes the held groups of two or more members out of an allocation.

        Returns the rest of the allocation, and each of those groups as its owner and its columns.
        """
        if not self:
            return allocation, []
        members = np.flatnonzero((allocation >= 0) & (self.sizes > 1))
        keys = allocation[members].astype(int) * self.n_columns + self.labels[members]
        members = members[np.argsort(keys, kind="stable")]
        sizes = np.unique(keys, return_counts=True)[1]
        ends = np.cumsum(sizes)
        spans = zip((ends - sizes)[sizes > 1], ends[sizes > 1], strict=True)
        rest = allocation.astype(int)
        rest[members[np.repeat(sizes > 1, sizes)]] = -1
        return rest, [(int(allocation[members[start]]), members[start:end]) for start, end in spans]


@pytree
class AnyOfIndex:
    """The groups, and each agent's order of their members, as int32 arrays for kernels.

    The tables by owner are indexed by `owner + 1`, so the unallocated columns come first.
    """

    ranked: Integer[NumpyOrJax, "owners objects"]  # As `AnyOfGroups.ranked`.
    # Where each column is in `ranked.ravel()`. Keys sort by owner, then group, then weight.
    keys: Integer[NumpyOrJax, "owners objects"]
    # Where each column's group lies in an owner's order. The last entry, for no column, is empty.
    starts: Integer[NumpyOrJax, " padded_objects"]
    sizes: Integer[NumpyOrJax, " padded_objects"]
    following: Integer[NumpyOrJax, " objects"]  # As `AnyOfGroups.following`.
    members: Integer[NumpyOrJax, " members"]  # The columns that share their group with another.
    widest: int = static()

    @classmethod
    def of(
        cls, groups: AnyOfGroups, weights: Float[NumpyOrJax, "agents objects"]
    ) -> "AnyOfIndex | None":
        """The index for these weights, which may be traced, or None if there are no groups."""
        if not groups:
            return None
        xp = namespace(weights)
        ranked = groups.ranked(xp.pad(weights, ((1, 0), (0, 0))))
        keys = xp.argsort(ranked, axis=1) + groups.n_columns * np.arange(len(ranked))[:, None]
        starts = np.searchsorted(np.sort(groups.labels), groups.labels)
        return cls(
            ranked=ranked.astype(np.int32),
            keys=keys.astype(np.int32),
            starts=np.append(starts, 0).astype(np.int32),
            sizes=np.append(groups.sizes, 0).astype(np.int32),
            following=groups.following,
            members=np.flatnonzero(groups.sizes > 1).astype(np.int32),
            widest=groups.widest,
        )

    def held(self, agent: Index, column: Index, holds: Holds) -> "HeldMembers":
        """In a kernel: the members of the column's group for which `holds` is true."""
        return HeldMembers(self, agent, column, holds)

    def renumbered(self, columns: Integer[Array, " _"]) -> "AnyOfIndex":
        """In a kernel: an index for `held` alone, in which `columns[i]` has the number `i`.

        `columns` lists whole groups, and ends with the number that stands for no column.
        """

        def enter(number: Index, numbers: Array) -> Array:
            return put(numbers, number, at(columns, number))

        unlisted = jnp.full(len(self.sizes), len(columns) - 1, jnp.int32)
        ranked = repeat(len(columns), enter, unlisted)[self.ranked]
        return dataclasses.replace(
            self, ranked=ranked, starts=self.starts[columns], sizes=self.sizes[columns]
        )


class HeldMembers(NamedTuple):
    """One held group inside a kernel. It is found by a walk over all the group's members."""

    groups: AnyOfIndex
    agent: Index
    column: Index
    holds: Holds

    def size_and_best(self) -> tuple[Index, Index]:
        """How many members are held, and the one of most weight, or -1."""

        def tally(rank: Index, so_far: tuple[Index, Index]) -> tuple[Index, Index]:
            size, best = so_far
            member = self._member(rank)
            return size + self.holds(member), jnp.where(self.holds(member), member, best)

        return repeat(at(self.groups.sizes, self.column), tally, (jnp.int32(0), jnp.int32(-1)))

    def fold(self, body: Callable[[Index, State], State], state: State) -> State:
        """Applies `body` to each held member, from the least weight up."""

        def visit(rank: Index, state: State) -> State:
            member = self._member(rank)
            return when(self.holds(member), functools.partial(body, member), state)

        return repeat(at(self.groups.sizes, self.column), visit, state)

    def _member(self, rank: Index) -> Index:
        return at(self.groups.ranked, self.agent + 1, at(self.groups.starts, self.column) + rank)
