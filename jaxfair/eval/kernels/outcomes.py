"""The expected minimum for any real weights and small bundles, by comparing outcomes pairwise.

An outcome of one agent is the minimum when every earlier agent has more and every later one has
at least as much. A bundle of k objects has `2 ** k` outcomes. Vectors span a tile's allocations.
"""

import dataclasses
from typing import Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfair.arrays import AnyArray, Index, pytree, static
from jaxfair.eval.kernels.base import DECLINED, Kernel, Scratch, Tile, Wanted
from jaxfair.eval.kernels.grouping import BySize
from jaxfair.eval.kernels.lineup import Ranking
from jaxfair.runtime.native import at, fold, pairwise_sum, put, repeat, when

_AT_ONCE = 4  # Outcomes compared in one operation.
Tables = tuple[Array, Array]  # The outcomes' values and chances.


@pytree
class Outcomes(Kernel):
    is_wide = True

    weights: Float[AnyArray, "n l"]
    good: Float[AnyArray, " l"]
    bad: Float[AnyArray, " l"]  # Rounded apart from `good`, which may be very near 1.
    counts: Bool[AnyArray, "n l"]  # Objects that do not count are left out.
    capacity: int = static()  # The most outcomes, for all agents together.
    ranking: Ranking | None = None  # Only the merges take one.

    @property
    def width(self) -> int:
        return 4 * self.capacity + self.weights.size

    def by_size(self, rows: Tile) -> BySize:
        return BySize.of(rows, self.weights, self.good, self.bad, self.counts, self.ranking)

    def with_probs(self, probs: Array) -> Self:
        is_same = probs == self.good
        return dataclasses.replace(self, good=probs, bad=jnp.where(is_same, self.bad, 1 - probs))

    def batch(self, rows: Tile) -> Array:
        return self.tile(rows, jnp.ones(len(rows), bool), self.scratch(len(rows)))[0]

    def scratch(self, lanes: int) -> Scratch:
        return (jnp.zeros((self.capacity, lanes), self.weights.dtype),) * 2

    def tile(self, rows: Tile, wanted: Wanted, scratch: Scratch) -> tuple[Array, Scratch]:
        order, n_agents = self.by_size(rows), len(self.weights)
        is_empty, zeros = order.outcomes == 0, jnp.zeros(len(rows), self.weights.dtype)
        is_busy = wanted & ~is_empty & (order.outcomes <= self.capacity)

        def measure(turn: Array, _: None) -> tuple[Array, tuple[Array, Index]]:
            turn, agent, sizes = order.next(turn)
            return turn, (
                agent,
                fold(jnp.maximum, jnp.where(is_busy, sizes, 0), jnp.int32(2), unroll=False),
            )

        # Every lane does the work of the largest bundles.
        agents, sizes = lax.scan(measure, jnp.full(len(rows), -1, jnp.int32), length=n_agents)[1]
        fits = fold(jnp.add, 1 << sizes) <= self.capacity

        def list_agent(turn: Index, state: tuple[Tables, Index]) -> tuple[Tables, Index]:
            (values, chances), first = state

            def add_object(bit: Index, state: tuple[Tables, Array]) -> tuple[Tables, Array]:
                weight, good, bad, following = order.read(at(agents, turn), state[1])

                def grow(offset: Index, tables: Tables) -> Tables:
                    old, new = first + offset, first + offset + (1 << bit)
                    return put(tables[0], at(tables[0], old) + weight, new), put(
                        tables[1], at(tables[1], old) * good, new
                    )

                def shrink(offset: Index, chances: Array) -> Array:
                    return put(chances, at(chances, first + offset) * bad, first + offset)

                values, chances = repeat(1 << bit, grow, state[0])
                return (values, repeat(1 << bit, shrink, chances)), following

            start = (
                (put(values, zeros, first), put(chances, zeros + 1, first)),
                order.first(at(agents, turn)),
            )
            return repeat(at(sizes, turn), add_object, start)[0], first + (1 << at(sizes, turn))

        count = jnp.where(fits, n_agents, 0)
        tables = repeat(count, list_agent, (scratch, jnp.int32(0)))[0]
        values = jnp.where(fits & is_busy, _expected_minimum(count, 1 << sizes, *tables), DECLINED)
        return jnp.where(is_empty, 0, values), tables


def _expected_minimum(n_agents: Index, counts: Array, values: Array, chances: Array) -> Array:
    zeros, whole = jnp.zeros_like(values[0]), jnp.dtype(f"int{8 * values.dtype.itemsize}")

    def over_agent(agent: Index, state: tuple[Index, Array]) -> tuple[Index, Array]:
        def over_outcome(offset: Index, sums: Array) -> Array:
            own = state[0] + 1 + offset  # The first is 0, which adds nothing.
            bits = lax.bitcast_convert_type(at(values, own), whole)

            def over_other(other: Index, state: tuple[Index, Array]) -> tuple[Index, Array]:
                first, count = state[0], at(counts, other)
                least = lax.bitcast_convert_type(bits + (other < agent), values.dtype)

                def add(group: Index, above: Array) -> Array:
                    places = [first + group * _AT_ONCE + offset for offset in range(_AT_ONCE)]
                    terms = [jnp.where(at(values, i) >= least, at(chances, i), 0) for i in places]
                    return above + pairwise_sum(terms)

                def outlasted(term: Array) -> Array:
                    return term * repeat(lax.div(count, jnp.int32(_AT_ONCE)), add, zeros)

                return first + count, when(other != agent, outlasted, state[1])

            return (
                sums
                + repeat(n_agents, over_other, (jnp.int32(0), at(values, own) * at(chances, own)))[
                    1
                ]
            )

        return state[0] + at(counts, agent), repeat(at(counts, agent) - 1, over_outcome, state[1])

    return repeat(n_agents, over_agent, (jnp.int32(0), zeros))[1]
