"""What a member of an `any_of` group is still worth to an agent who holds other members of it.

Each held member takes off its own chance, times the share of the weight that it would bring anyway.
That is exact for one held member, and for equal weights.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfair.arrays import Index, NumpyOrJax, namespace, pytree
from jaxfair.model.any_of import AnyOfIndex
from jaxfair.model.problem import Problem
from jaxfair.runtime.native import at, repeat, smaller, take
from jaxfair.search.greedy.vectors import Runs, select

_LEAST_KEPT = 1e-6  # The least share of its worth that one held member leaves to another.

Items = Int[Array, "*items"]  # One object for all lanes, or one for each.


class _GroupWalk(NamedTuple):
    other: Items  # The member that the walk round the group has reached.
    worth: Float[Array, " lanes"]


@pytree
class Overlap:
    """The groups, with the weights and the chances from which the discounts follow."""

    groups: AnyOfIndex
    weights: Float[NumpyOrJax, "objects agents"]
    probs: Float[NumpyOrJax, " objects"]

    @classmethod
    def of(cls, problem: Problem) -> "Overlap | None":
        """None if the problem has no groups."""
        if (groups := problem.any_of_index) is None:
            return None
        real = problem.unaveraged
        xp = namespace(real.weights)
        weights = xp.maximum(xp.ldexp(real.weights, -xp.frexp(real.weights.max())[1]), 1e-25)
        return cls(groups, weights.T.astype(np.float32), real.probs.astype(np.float32))

    def discounted(
        self,
        worth: Float[Array, " lanes"],
        agents: Runs,
        items: Items,
        owners: Int[Array, "objects runs"],
    ) -> Float[Array, " lanes"]:
        """The worth of objects to each run's agent, less the overlap with what that agent holds.

        The lanes are the runs, or else objects of a single run.
        """
        groups = self.groups
        # One object for all runs needs no gathers, which makes a run 4 times as fast at 10 × 100.
        is_shared = items.ndim == 0
        lookup = at if is_shared else take
        n_others = lookup(groups.sizes, items) - 1

        def kept_beside(others: Items) -> Array:
            chances = lookup(self.probs, others)
            if is_shared:
                kept = _kept(at(self.weights, items), at(self.weights, others), chances)
                return jnp.where(at(owners, others) == agents, select(kept, agents), 1)
            own, theirs = (_gather(self.weights, members, agents) for members in (items, others))
            kept = _kept(own, theirs, chances)
            runs = jnp.arange(len(agents), dtype=jnp.int32)
            return jnp.where(_gather(owners, others, runs) == agents, kept, 1)

        def meet(turn: Index, so_far: _GroupWalk) -> _GroupWalk:
            others = lookup(groups.following, so_far.other)
            return _GroupWalk(
                others, so_far.worth * jnp.where(turn < n_others, kept_beside(others), 1)
            )

        return repeat(
            n_others if is_shared else groups.widest - 1, meet, _GroupWalk(items, worth)
        ).worth


def _gather(table: NumpyOrJax, first: Array, second: Array) -> Array:
    """`table[first, second]`."""
    return take(table.ravel(), first * table.shape[1] + second)


def _kept(weight: Array, held_weight: Array, held_chance: Array) -> Array:
    return jnp.maximum(1 - held_chance * smaller(held_weight / weight, 1), _LEAST_KEPT)
