"""The mixed utility with `any_of` groups. `uca` and the sum over all states are its two ends.

The best member of a group is not linear in the members' qualities, so mean weights will not do.
These kernels average the utilities themselves, given what the random objects came to.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Integer

from jaxfair.arrays import Index, NumpyOrJax, Owners, Scalar, is_traced, namespace, pytree, static
from jaxfair.eval.kernels.base import Kernel, Scored, Scratch
from jaxfair.eval.kernels.curves import moved
from jaxfair.eval.kernels.held_groups import HeldGroups
from jaxfair.model.any_of import AnyOfIndex
from jaxfair.model.problem import Problem
from jaxfair.model.risk import state_chances
from jaxfair.model.welfare import Welfare
from jaxfair.runtime.native import at, column, compensated_add, larger, put, repeat, total

_LOW_BITS = 9  # The states of so many objects make one vector.
PerState = Float[Array, " states"]
# From a member, its weight and a held group's utility without it, to the utility with it.
WithMember = Callable[[Index, Scalar, PerState], PerState]


@pytree
class _GroupKernel(Kernel):
    weights: Float[NumpyOrJax, "agents objects"]
    endowments: Float[NumpyOrJax, " agents"]
    any_of: AnyOfIndex | None
    welfare: Welfare = static()

    def value(self, allocation: Owners) -> Scalar:
        return self._value(HeldGroups.of(self.any_of, allocation, reversible=True))

    def lane(self, allocation: Owners, prelude: None, scratch: Scratch) -> Scored:
        return Scored(self._value(HeldGroups.of(self.any_of, allocation)), scratch)

    def _value(self, held: HeldGroups) -> Scalar:
        raise NotImplementedError

    def _utilities(
        self, held: HeldGroups, with_member: WithMember, count: int
    ) -> Float[Array, "agents states"]:
        def add_member(owner: Index, member: Index, best: PerState) -> PerState:
            return with_member(member, at(self.weights, owner, member), best)

        def add_group(item: Index, sums: Array) -> Array:
            owner = at(held.owners, item)
            best = held.fold(item, functools.partial(add_member, owner), zeros)
            return put(sums, at(sums, owner) + best, owner)

        zeros = jnp.zeros(count, self.weights.dtype)
        start = jnp.pad(self.endowments, (0, 1))[:, None] + zeros  # The last is for no one.
        return repeat(len(held.owners), add_group, start)[:-1]


@pytree
class OverChances(_GroupKernel):
    """A state is a bitmask of the random objects."""

    probs: Float[NumpyOrJax, " objects"]
    bits: Integer[NumpyOrJax, " objects"]  # Each column's bit, or -1 if it counts its mean.
    low_chances: Float[NumpyOrJax, " _low"]
    high_chances: Float[NumpyOrJax, " _high"]

    @classmethod
    def build(cls, problem: Problem, random: Integer[NumpyOrJax, " _"]) -> "OverChances":
        probs = namespace(problem.probs, random).asarray(problem.probs)
        chances = state_chances(probs[random[:_LOW_BITS]]), state_chances(probs[random[_LOW_BITS:]])
        common = problem.weights, problem.endowments, problem.any_of_index, problem.welfare
        return cls(*common, probs, problem.risk.bits(random).astype(np.int32), *chances)

    @property
    def width(self) -> int:
        return 4 * sum(self.weights.shape) * len(self.low_chances)

    def _value(self, held: HeldGroups) -> Scalar:
        def add_states(high: Index, mean: Array) -> Array:
            with_member = functools.partial(self._with_member, high)
            welfares = self.welfare.combine(
                self._utilities(held, with_member, len(self.low_chances))
            )
            return compensated_add(
                mean, at(self.high_chances, high) * total(self.low_chances * welfares)
            )

        body = jax.checkpoint(add_states) if held.walk_length else add_states
        return repeat(len(self.high_chances), body, jnp.zeros(2, self.weights.dtype))[0]

    def _with_member(self, high: Index, item: Index, weight: Scalar, before: PerState) -> PerState:
        bit, states = at(self.bits, item), high << _LOW_BITS | jnp.arange(len(before), dtype="i4")
        chance = jnp.where(bit < 0, at(self.probs, item), (states >> jnp.maximum(bit, 0)) & 1)
        return moved(before, weight, chance)


@pytree
class OverScenarios(_GroupKernel):
    """Scenarios that agree on the random objects are of one kind, and are averaged."""

    quality: Float[NumpyOrJax, "objects states"]
    chances: Float[NumpyOrJax, " states"]
    kinds: Integer[NumpyOrJax, " states"]
    n_kinds: int = static()

    @classmethod
    def build(cls, problem: Problem, random: Integer[NumpyOrJax, " _"]) -> "OverScenarios":
        scenarios = problem.risk.scenarios
        assert scenarios
        quality, chances = scenarios
        is_random = problem.risk.bits(random) >= 0
        kinds = scenarios.alike(is_random) if len(random) else np.zeros(len(chances))
        count = len(chances) if is_traced(kinds) else int(kinds.max()) + 1
        common = problem.weights, problem.endowments, problem.any_of_index, problem.welfare
        return cls(*common, quality.T, chances, kinds.astype(np.int32), count)

    @property
    def width(self) -> int:
        return 4 * sum(self.weights.shape) * len(self.chances)

    def _value(self, held: HeldGroups) -> Scalar:
        def with_member(item: Index, weight: Scalar, before: PerState) -> PerState:
            return larger(weight * at(self.quality, item), before)

        def add(scenario: Index, sums: Array) -> Array:
            kind = at(self.kinds, scenario)
            return put(sums, at(sums, kind) + column(terms, scenario)[:, 0], kind)

        # Every welfare is homogeneous, so a kind's sum needs no dividing by its chance.
        terms = self._utilities(held, with_member, len(self.chances)) * self.chances
        if self.n_kinds == 1:
            return self.welfare.combine(total(terms))
        sums = repeat(len(self.kinds), add, jnp.zeros((self.n_kinds, len(terms)), terms.dtype))
        return total(self.welfare.combine(sums.T))
