"""The expected minimum for any real weights and small bundles, by comparing outcomes pairwise.

An outcome of one agent is the minimum when every earlier agent has more and every later one has
at least as much. A bundle of k objects has `2 ** k` outcomes. Vectors span a tile's allocations.
"""

import dataclasses
import functools
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Integer

from jaxfair.arrays import Index, NumpyOrJax, pytree, static
from jaxfair.eval.kernels.base import DECLINED, Kernel, Scored, Scratch, Tile, Wanted
from jaxfair.eval.kernels.by_size import BySize, Entry, Lanes, PerLane
from jaxfair.model.any_of import AnyOfIndex
from jaxfair.model.problem import Problem
from jaxfair.runtime.native import at, fold, pairwise_sum, put, repeat, when

_BITS_AT_ONCE = 2  # One operation compares the outcomes of so many objects, so no bundle has fewer.


@pytree
class OutcomeKernel(Kernel):
    """The numbers of a kernel that lists each bundle's outcomes."""

    is_wide = True

    weights: Float[NumpyOrJax, "agents objects"]
    good: Float[NumpyOrJax, " objects"]  # The chance of each outcome of an object.
    bad: Float[NumpyOrJax, " objects"]  # Rounded apart from `good`, which may be very near 1.
    counts: Bool[NumpyOrJax, "agents objects"]  # Objects that do not count are left out.
    capacity: int = static()  # The most outcomes, for all agents together.
    any_of: AnyOfIndex | None
    endowments: Float[NumpyOrJax, " agents"] | None

    @classmethod
    def build(cls, problem: Problem, capacity: int) -> Self:
        weights, probs = problem.weights, problem.probs
        endowments = problem.endowments if problem.is_endowed else None
        return cls(
            weights, probs, 1 - probs, weights > 0, capacity, problem.any_of_index, endowments
        )

    def by_size(self, tile: Tile) -> BySize:
        return BySize.of(
            tile, self.weights, self.good, self.bad, self.counts, self.any_of, self.endowments
        )

    def with_probs(self, probs: Array) -> Self:
        is_same = probs == self.good
        return dataclasses.replace(self, good=probs, bad=jnp.where(is_same, self.bad, 1 - probs))


class _Outcomes(NamedTuple):
    """Those of one agent after those of another."""

    values: Float[Array, "outcomes lanes"]
    chances: Float[Array, "outcomes lanes"]


@pytree
class Comparisons(OutcomeKernel):
    """It does not take `any_of` groups."""

    def scratch(self, lanes: int) -> Scratch:
        return _Outcomes(*[jnp.zeros((self.capacity, lanes), self.weights.dtype)] * 2)

    def tile(self, tile: Tile, wanted: Wanted, scratch: Scratch) -> Scored:
        bundles, n_agents = self.by_size(tile), len(self.weights)
        is_busy = wanted & ~bundles.is_worthless & (bundles.outcomes <= self.capacity)

        def measure(key: PerLane, _: None) -> tuple[PerLane, tuple[PerLane, Index]]:
            turn, least = bundles.turn_after(key), jnp.int32(_BITS_AT_ONCE)
            largest = fold(jnp.maximum, jnp.where(is_busy, turn.size, 0), least, unroll=False)
            return turn.key, (turn.agent, largest)

        def list_agent(turn: Index, so_far: tuple[_Outcomes, Index]) -> tuple[_Outcomes, Index]:
            outcomes, first = so_far
            outcomes = _with_bundle(outcomes, first, bundles, at(agents, turn), at(sizes, turn))
            return outcomes, first + (1 << at(sizes, turn))

        agents, sizes = lax.scan(measure, bundles.before_first, length=n_agents)[1]
        fits = fold(jnp.add, 1 << sizes) <= self.capacity
        turns = jnp.where(fits, n_agents, 0)
        outcomes, _ = repeat(turns, list_agent, (scratch, jnp.int32(0)))
        values = _Listing(outcomes, 1 << sizes, turns).expected_minimum(self.endowments is None)
        values = jnp.where(fits & is_busy, values, DECLINED)
        return Scored(jnp.where(bundles.is_worthless, 0, values), outcomes)


def _with_bundle(
    outcomes: _Outcomes, first: Index, bundles: BySize, agent: PerLane, size: Index
) -> _Outcomes:
    """With the outcomes of each lane's agent, from `first` on."""

    def add_object(bit: Index, so_far: tuple[_Outcomes, PerLane]) -> tuple[_Outcomes, PerLane]:
        outcomes, item = so_far
        entry = bundles.entry(agent, item)
        return _doubled(outcomes, first, 1 << bit, entry), entry.following

    start = bundles.endowment(agent)
    outcomes = _Outcomes(
        put(outcomes.values, start, first), put(outcomes.chances, jnp.ones_like(start), first)
    )
    return repeat(size, add_object, (outcomes, bundles.first_object(agent)))[0]


def _doubled(outcomes: _Outcomes, first: Index, count: Index, entry: Entry) -> _Outcomes:
    """The outcomes in which the object is good follow those in which it is bad."""

    def if_good(offset: Index, outcomes: _Outcomes) -> _Outcomes:
        (values, chances), old = outcomes, first + offset
        return _Outcomes(
            put(values, at(values, old) + entry.weight, old + count),
            put(chances, at(chances, old) * entry.good, old + count),
        )

    def if_bad(offset: Index, chances: Array) -> Array:
        return put(chances, at(chances, first + offset) * entry.bad, first + offset)

    values, chances = repeat(count, if_good, outcomes)
    return _Outcomes(values, repeat(count, if_bad, chances))


class _Listing(NamedTuple):
    """The outcomes of all the agents, who are numbered by their turns."""

    outcomes: _Outcomes
    counts: Integer[Array, " agents"]
    n_agents: Index

    def expected_minimum(self, first_is_zero: bool) -> Lanes:
        """An agent's first outcome is its endowment. If that is 0, it adds nothing."""

        def add_agent(agent: Index, so_far: tuple[Index, Lanes]) -> tuple[Index, Lanes]:
            (first, sums), count = so_far, at(self.counts, agent)
            add_outcome = functools.partial(self._with_term, agent)
            return first + count, lax.fori_loop(
                first + first_is_zero, first + count, add_outcome, sums
            )

        zeros = jnp.zeros_like(self.outcomes.values[0])
        return repeat(self.n_agents, add_agent, (jnp.int32(0), zeros))[1]

    def _with_term(self, agent: Index, outcome: Index, sums: Lanes) -> Lanes:
        """Adds the agent's outcome, times the chance that it happens and is the minimum."""
        value = at(self.outcomes.values, outcome)
        bits = lax.bitcast_convert_type(value, jnp.dtype(f"int{8 * value.dtype.itemsize}"))

        def compare(other: Index, so_far: tuple[Index, Lanes]) -> tuple[Index, Lanes]:
            (first, term), count = so_far, at(self.counts, other)
            # To have more is to have at least the next float.
            least = lax.bitcast_convert_type(bits + (other < agent), value.dtype)
            times_chance = functools.partial(self._times_chance_of_at_least, least, first, count)
            return first + count, when(other != agent, times_chance, term)

        start = jnp.int32(0), value * at(self.outcomes.chances, outcome)
        return sums + repeat(self.n_agents, compare, start)[1]

    def _times_chance_of_at_least(
        self, least: Lanes, first: Index, count: Index, term: Lanes
    ) -> Lanes:
        values, chances = self.outcomes

        def add(group: Index, chance: Lanes) -> Lanes:
            members = [first + (group << _BITS_AT_ONCE) + i for i in range(2**_BITS_AT_ONCE)]
            terms = [jnp.where(at(values, i) >= least, at(chances, i), 0) for i in members]
            return chance + pairwise_sum(terms)

        return term * repeat(count >> _BITS_AT_ONCE, add, jnp.zeros_like(term))
