"""Finds an agent's attempts at one target inside a chain."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxfair.arrays import AnyArray, Index, pytree
from jaxfair.model.problem import Problem
from jaxfair.runtime.native import at, put, repeat, when

State = TypeVar("State")
Holds = Callable[[Index], Bool[Array, ""]]
Walk = Callable[[Callable[[Index, State], State], State], State]


@pytree
class Groups:
    """An object that is in no group is one by itself. The spare object's is empty."""

    ranked: Int[AnyArray, "n+1 l"]  # Each agent's objects, by group and from the least weight up.
    starts: Int[AnyArray, " l+1"]  # Where each object's group is in that order.
    sizes: Int[AnyArray, " l+1"]

    @classmethod
    def of(cls, problem: Problem) -> "Groups | None":
        if not (attempts := problem.any_of):
            return None
        ranked = attempts.ranked(np.pad(problem.weights, ((0, 1), (0, 0))))
        starts = np.searchsorted(np.sort(attempts.labels), attempts.labels)
        tables = ranked, np.append(starts, 0), np.append(attempts.sizes, 0)
        return cls(*(table.astype(np.int32) for table in tables))

    def among(self, items: Int[Array, " m+1"]) -> "Groups":
        """With these objects, which are whole groups or the spare one, numbered from 0."""

        def number(seat: Index, seats: Array) -> Array:
            return put(seats, seat, at(items, seat))

        seats = repeat(len(items), number, jnp.full(len(self.sizes), len(items) - 1, jnp.int32))
        return Groups(seats[self.ranked], self.starts[items], self.sizes[items])

    def count(self, agent: Index, item: Index, holds: Holds) -> tuple[Index, Index]:
        """How many of the object's group the agent holds, and the best of them."""

        def look(slot: Index, state: tuple[Index, Index]) -> tuple[Index, Index]:
            member = at(self.ranked, agent, at(self.starts, item) + slot)
            return state[0] + holds(member), jnp.where(holds(member), member, state[1])

        return repeat(at(self.sizes, item), look, (jnp.int32(0), jnp.int32(-1)))

    def walk(self, agent: Index, item: Index, holds: Holds) -> Walk:
        """A fold over those, from the least up."""

        def fold(body: Callable[[Index, State], State], state: State) -> State:
            def visit(slot: Index, state: State) -> State:
                member = at(self.ranked, agent, at(self.starts, item) + slot)
                return when(holds(member), lambda state: body(member, state), state)

            return repeat(at(self.sizes, item), visit, state)

        return fold
