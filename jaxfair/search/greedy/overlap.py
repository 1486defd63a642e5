"""What an attempt is still worth to a greedy agent who has other attempts at the same target.

Each of those takes away its chance, times the share of the weight that it would bring anyway.
That is exact for one of them, and for equal weights.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfair.arrays import AnyArray, Index, namespace, pytree, static
from jaxfair.model.problem import Problem
from jaxfair.runtime.native import at, repeat, smaller, take

_LEAST = 1e-6  # So that the object is still given away.
Runs = Int[Array, " runs"]


@pytree
class Overlap:
    weights: Float[AnyArray, "l n"]
    probs: Float[AnyArray, " l"]
    following: Int[AnyArray, " l"]
    sizes: Int[AnyArray, " l"]
    widest: int = static()

    @classmethod
    def of(cls, problem: Problem) -> "Overlap | None":
        if not (attempts := problem.any_of):
            return None
        weights, probs = problem.unaveraged.weights, problem.unaveraged.probs
        xp = namespace(weights)
        weights = xp.maximum(xp.ldexp(weights, -xp.frexp(weights.max())[1]), 1e-25)
        numbers = weights.T.astype(np.float32), probs.astype(np.float32)
        tables = attempts.following.astype(np.int32), attempts.sizes.astype(np.int32)
        return cls(*numbers, *tables, attempts.widest)

    def of_object(
        self,
        worth: Array,
        per_run: Callable[[Array], Array],
        agent: Runs,
        item: Index,
        owners: Array,
    ) -> Array:
        """One object in all the runs. `per_run` picks each run's agent from a row."""

        def meet(_: Index, state: tuple[Index, Array]) -> tuple[Index, Array]:
            rival = at(self.following, state[0])
            kept = _kept(at(self.weights, item), at(self.weights, rival), at(self.probs, rival))
            return rival, state[1] * jnp.where(at(owners, rival) == agent, per_run(kept), 1)

        return repeat(at(self.sizes, item) - 1, meet, (item, worth))[1]

    def of_choice(self, worth: Array, agent: Runs, item: Runs, owners: Array) -> Array:
        """Each run's own object."""
        runs = jnp.arange(len(item), dtype=jnp.int32)
        return self._reduced(
            worth,
            agent,
            jnp.maximum(item, 0),
            lambda items: take(owners.ravel(), items * len(runs) + runs),
        )

    def of_all(self, worth: Array, agent: Index, owners: Int[Array, " l"]) -> Array:
        """All the objects in one run."""
        items = jnp.arange(len(owners), dtype=jnp.int32)
        return self._reduced(worth, agent, items, lambda items: take(owners, items))

    def _reduced(
        self, worth: Array, agent: Array, items: Array, owner_of: Callable[[Array], Array]
    ) -> Array:
        def weight(items: Array) -> Array:
            return take(self.weights.ravel(), items * self.weights.shape[1] + agent)

        def meet(turn: Index, state: tuple[Array, Array]) -> tuple[Array, Array]:
            rivals = take(self.following, state[0])
            counts = (turn + 1 < take(self.sizes, items)) & (owner_of(rivals) == agent)
            kept = _kept(weight(items), weight(rivals), take(self.probs, rivals))
            return rivals, state[1] * jnp.where(counts, kept, 1)

        return repeat(self.widest - 1, meet, (items, worth))[1]


def _kept(weight: Array, rival: Array, chance: Array) -> Array:
    return jnp.maximum(1 - chance * smaller(rival / weight, 1), _LEAST)
