"""The lots of an allocation inside a kernel: each agent's attempts at a target, from the least up.

A lot goes by its best attempt. Without attempts each object is a lot, and all this compiles to
nothing. The object `l` stands for none.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxfair.arrays import AnyArray, Index, namespace, pytree, static
from jaxfair.model.problem import Problem
from jaxfair.runtime.native import at, repeat, take

State = TypeVar("State")
LaneOwners = Int[Array, "l *lanes"]


@pytree
class Ranking:
    """Keys that order the objects by owner, and then as that owner ranks them."""

    keys: Int[AnyArray, " (n+1)*l"]  # Those of no one come first.
    items: Int[AnyArray, " (n+1)*l"]  # The object of each key.
    following: Int[AnyArray, " l"]
    members: Int[AnyArray, " m"]  # The objects that are in a group.
    widest: int = static()

    @classmethod
    def of(cls, problem: Problem) -> "Ranking | None":
        if not (attempts := problem.any_of):
            return None
        xp, count = namespace(problem.weights), problem.n_objects
        items = attempts.ranked(xp.vstack([xp.zeros((1, count)), problem.weights]))
        keys = xp.argsort(items, axis=1) + count * np.arange(len(items))[:, None]
        tables = keys, items, attempts.following, np.flatnonzero(attempts.sizes > 1)
        keys, items, following, members = (table.ravel().astype(np.int32) for table in tables)
        return cls(keys, items, following, members, attempts.widest)


class Lineup(NamedTuple):
    owners: LaneOwners  # Of the lot whose best attempt this is, or -1.
    least: LaneOwners | None = None  # The first attempt of each object's lot,
    above: LaneOwners | None = None  # and the one after the object.
    turns: int | None = None  # Of every walk, where `grad` must be able to reverse it.

    @classmethod
    def of(cls, ranking: Ranking | None, owners: LaneOwners, reversible: bool = False) -> "Lineup":
        if ranking is None:
            return cls(owners)
        end = len(owners)

        def lookup(table: Array, places: Array) -> Array:
            return take(table, places.ravel()).reshape(places.shape)

        floors = (owners.astype(jnp.int32) + 1) * end
        keys = lookup(ranking.keys, floors + _numbers(owners))

        def meet(_: Index, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            others, least, above = state
            theirs = keys.at[others].get(mode="promise_in_bounds", wrap_negative_indices=False)
            return (
                take(ranking.following, others),
                jnp.where((floors <= theirs) & (theirs < least), theirs, least),
                jnp.where((keys < theirs) & (theirs < above), theirs, above),
            )

        start = jnp.asarray(ranking.following), keys, floors + end
        _, least, above = repeat(ranking.widest - 1, meet, start)
        is_best = above == floors + end
        return cls(
            jnp.where(is_best, owners, -1),
            lookup(ranking.items, least),
            jnp.where(is_best, end, lookup(ranking.items, jnp.where(is_best, keys, above))),
            ranking.widest if reversible else None,
        )

    @property
    def alone(self) -> LaneOwners:
        """The owners of the lots of one object."""
        if self.least is None:
            return self.owners
        return jnp.where(self.least == _numbers(self.owners), self.owners, -1)

    @property
    def crowded(self) -> LaneOwners:
        """The owners of the other lots."""
        return jnp.where(self.alone < 0, self.owners, -1)

    def along(
        self, item: Index, body: Callable[[Index, State], State], state: State, *lane: Index
    ) -> State:
        """`body` on each attempt of the object's lot. Without attempts it ignores the owner."""
        if self.least is None:
            return body(item, state)
        is_lot = at(self.owners, item, *lane) >= 0
        first = jnp.where(is_lot, at(self.least, item, *lane), len(self.least))
        return self.upward(first, body, state, *lane)

    def upward(
        self, first: Index, body: Callable[[Index, State], State], state: State, *lane: Index
    ) -> State:
        """`body` on this attempt, and on the better ones of its lot."""
        above, end = self.above, len(self.owners)
        assert above is not None

        def step(walk: tuple[Index, State]) -> tuple[Index, State]:
            return at(above, walk[0], *lane), body(*walk)

        def step_if_any(_: Index, walk: tuple[Index, State]) -> tuple[Index, State]:
            return jax.tree.map(lambda *pair: jnp.where(walk[0] < end, *pair), step(walk), walk)

        if self.turns is None:
            return lax.while_loop(lambda walk: walk[0] < end, step, (first, state))[1]
        return repeat(self.turns, step_if_any, (first, state))[1]


def _numbers(owners: LaneOwners) -> LaneOwners:
    return lax.broadcasted_iota(jnp.int32, owners.shape, 0)
