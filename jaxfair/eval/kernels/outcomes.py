"""The expected minimum for any real weights, by comparing the agents' outcomes pairwise.

An outcome of one agent is the minimum when every earlier agent has more and every later one has
at least as much. A bundle of k objects has `2 ** k` outcomes, held in vectors of 16.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfair.arrays import AnyArray, Row, Scalar
from jaxfair.eval.kernels.base import DECLINED, Kernel, group_by_owner, pytree
from jaxfair.eval.kernels.bitmasks import Bitmasks
from jaxfair.runtime.native import at, pairwise_sum, put, repeat

_LANE_BITS = 4
LANES = 2**_LANE_BITS
MOST_VECTORS = 512


@pytree
class Outcomes(Kernel):
    weights: Float[AnyArray, "n l"]
    good: Float[AnyArray, " l"]
    bad: Float[AnyArray, " l"]  # Rounded apart from `good`, which may be very near 1.
    most_vectors: Int[AnyArray, ""]

    def scratch(self) -> Any:
        n_agents, n_objects = self.weights.shape
        table = jnp.zeros((MOST_VECTORS, LANES), self.weights.dtype)
        return jnp.zeros((n_agents + 1, n_objects), jnp.int32), table, table

    def loop(self, allocation: Row, known: None, scratch: Any) -> tuple[Scalar, Any]:
        members, sizes = group_by_owner(allocation, scratch[0])
        counts = 1 << jnp.clip(sizes[1:] - _LANE_BITS, 0, 16)
        fits = counts.sum() <= self.most_vectors
        n_agents = jnp.where(fits & (sizes[1:].min() > 0), len(self.weights), 0)

        def list_agent(agent: Array, state: Any) -> Any:
            first, *tables = state
            tables = self._list_outcomes(agent, members, at(sizes, agent + 1), first, *tables)
            return first + at(counts, agent), *tables

        _, values, chances = repeat(n_agents, list_agent, (jnp.int32(0), *scratch[1:]))
        result = _expected_minimum(n_agents, counts, values, chances)
        return jnp.where(fits, result, DECLINED), (members, values, chances)

    def _list_outcomes(
        self, agent: Array, members: Array, size: Array, first: Array, values: Array, chances: Array
    ) -> list[Array]:
        value, chance = jnp.zeros(LANES, values.dtype), jnp.ones(LANES, values.dtype)
        for bit in range(_LANE_BITS):
            item, held = at(members, agent + 1, bit), bit < size
            is_good = (np.arange(LANES) >> bit) & 1 == 1
            value += jnp.where(is_good & held, at(self.weights, agent, item), 0)
            good, bad = (
                jnp.where(held, at(table, item), absent)
                for table, absent in ((self.good, 0), (self.bad, 1))
            )
            chance *= jnp.where(is_good, good, bad)

        def double(extra: Array, tables: list[Array]) -> list[Array]:
            item, half = at(members, agent + 1, extra + _LANE_BITS), 1 << extra

            def split(offset: Array, tables: list[Array]) -> list[Array]:
                values, chances = tables
                row = first + offset
                value, chance = at(values, row), at(chances, row)
                both = chance * jnp.stack([at(self.bad, item), at(self.good, item)])[:, None]
                values = put(values, value + at(self.weights, agent, item), row + half)
                return [values, put(put(chances, both[0], row), both[1], row + half)]

            return repeat(half, split, tables)

        tables = [put(values, value, first), put(chances, chance, first)]
        return repeat(size - _LANE_BITS, double, tables)

    @property
    def width(self) -> int:
        return 4 * MOST_VECTORS * LANES + 2 * self.weights.size


def _expected_minimum(n_agents: Array, counts: Array, values: Array, chances: Array) -> Scalar:
    zeros = jnp.zeros(LANES, values.dtype)

    def over_agent(agent: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        first, sums = state

        def over_vector(offset: Array, sums: Array) -> Array:
            mine = at(values, first + offset)
            just_above = jnp.nextafter(mine, jnp.inf)

            def over_other(other: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
                start, term = state
                least = jnp.where(other < agent, just_above, mine)

                def add_vector(index: Array, above: Array) -> Array:
                    parts = [
                        jnp.where(at(values, start + index, lane) >= least, chance, 0)
                        for lane in range(LANES)
                        for chance in [at(chances, start + index, lane)]
                    ]
                    return above + pairwise_sum(parts)

                count = at(counts, other)
                above = repeat(jnp.where(other == agent, 0, count), add_vector, zeros)
                return start + count, jnp.where(other == agent, term, term * above)

            term = mine * at(chances, first + offset)
            return sums + repeat(n_agents, over_other, (jnp.int32(0), term))[1]

        return first + at(counts, agent), repeat(at(counts, agent), over_vector, sums)

    return repeat(n_agents, over_agent, (jnp.int32(0), zeros))[1].sum()


@pytree
class OutcomesOrStates(Kernel):
    """For traced calls, which cannot pass on what `Outcomes` declines."""

    outcomes: Outcomes
    states: Bitmasks

    def value(self, allocation: Row) -> Scalar:
        return self.states.value(allocation)

    def scratch(self) -> Any:
        return self.outcomes.scratch()

    def loop(self, allocation: Row, known: None, scratch: Any) -> tuple[Scalar, Any]:
        value, scratch = self.outcomes.loop(allocation, None, scratch)
        in_full = functools.partial(self.states.loop, allocation, None, ())
        return lax.cond(value < 0, lambda: in_full()[0], lambda: value), scratch

    @property
    def width(self) -> int:
        return self.states.width
