"""Finds the held `any_of` groups of allocations inside a kernel. `model/any_of.py` has the idea.

A held group is represented by its best member, and a column in no group is a held group of one.
So a kernel goes through the columns as usual, and calls `fold` where it would add one. Without
groups all this compiles to nothing. The number of columns stands for no column.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Integer

from jaxfair.arrays import Index
from jaxfair.model.any_of import AnyOfIndex
from jaxfair.runtime.native import at, repeat, take

State = TypeVar("State")
PerColumn = Integer[Array, "objects *lanes"]


class _Search(NamedTuple):
    """Of each column's way round its group. The last two hold keys of the index."""

    visited: Integer[Array, " objects"]
    weakest: PerColumn
    next_better: PerColumn


class _GroupWalk(NamedTuple, Generic[State]):
    member: Index
    state: State


class HeldGroups(NamedTuple):
    """For one allocation, or for several along further axes, which `lane` then indexes."""

    owners: PerColumn  # Of the held group whose best member this is, or -1.
    weakest: PerColumn | None = None  # The least member of each column's held group.
    next_better: PerColumn | None = None  # The member that follows the column there.
    walk_length: int | None = None  # Set where `grad` must reverse a walk, which fixes its length.

    @classmethod
    def of(
        cls, index: AnyOfIndex | None, owners: PerColumn, reversible: bool = False
    ) -> "HeldGroups":
        if index is None:
            return cls(owners)
        none = len(owners)
        # One owner's keys are consecutive, and ordered as that owner ranks the members.
        first_keys = (owners.astype(jnp.int32) + 1) * none
        keys = _looked_up(index.keys, first_keys + _columns(owners))

        def compare_with_next(_: Index, search: _Search) -> _Search:
            theirs = keys.at[search.visited].get(
                mode="promise_in_bounds", wrap_negative_indices=False
            )
            is_weaker = (first_keys <= theirs) & (theirs < search.weakest)
            is_between = (keys < theirs) & (theirs < search.next_better)
            return _Search(
                take(index.following, search.visited),
                jnp.where(is_weaker, theirs, search.weakest),
                jnp.where(is_between, theirs, search.next_better),
            )

        start = _Search(jnp.asarray(index.following), keys, first_keys + none)
        found = repeat(index.widest - 1, compare_with_next, start)
        is_best = found.next_better == first_keys + none
        next_better = _looked_up(index.ranked, jnp.where(is_best, keys, found.next_better))
        return cls(
            jnp.where(is_best, owners, -1),
            _looked_up(index.ranked, found.weakest),
            jnp.where(is_best, none, next_better),
            index.widest if reversible else None,
        )

    @property
    def owners_of_singles(self) -> PerColumn:
        """`owners`, for the held groups of one column alone."""
        if self.weakest is None:
            return self.owners
        return jnp.where(self.weakest == _columns(self.owners), self.owners, -1)

    @property
    def owners_of_several(self) -> PerColumn:
        """`owners`, for the other held groups."""
        return jnp.where(self.owners_of_singles < 0, self.owners, -1)

    def fold(
        self, item: Index, body: Callable[[Index, State], State], state: State, *lane: Index
    ) -> State:
        """Applies `body` to the members that `item` represents, from the least weight up.

        Without groups it is applied to `item`, even if no one holds that.
        """
        if self.weakest is None:
            return body(item, state)
        is_best = at(self.owners, item, *lane) >= 0
        first = jnp.where(is_best, at(self.weakest, item, *lane), len(self.weakest))
        return self.fold_from(first, body, state, *lane)

    def fold_from(
        self, first: Index, body: Callable[[Index, State], State], state: State, *lane: Index
    ) -> State:
        """Applies `body` to this member, and to the better ones of its held group."""
        next_better, none = self.next_better, len(self.owners)
        assert next_better is not None

        def advance(walk: _GroupWalk[State]) -> _GroupWalk[State]:
            return _GroupWalk(at(next_better, walk.member, *lane), body(*walk))

        def advance_if_any(_: Index, walk: _GroupWalk[State]) -> _GroupWalk[State]:
            is_left = walk.member < none
            return jax.tree.map(lambda new, old: jnp.where(is_left, new, old), advance(walk), walk)

        start = _GroupWalk(first, state)
        if self.walk_length is None:
            return lax.while_loop(lambda walk: walk.member < none, advance, start).state
        return repeat(self.walk_length, advance_if_any, start).state


def _looked_up(table: Array, places: Array) -> Array:
    return take(table.ravel(), places.ravel()).reshape(places.shape)


def _columns(owners: PerColumn) -> PerColumn:
    return lax.broadcasted_iota(jnp.int32, owners.shape, 0)
