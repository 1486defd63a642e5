"""The mixed utility with attempts, of which `uca` and the sum over all states are the two ends.

The best of several attempts is not linear in their qualities. So these kernels average the
utilities themselves, given what the random objects came to.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfair.arrays import AnyArray, Index, Owners, Scalar, is_traced, namespace, pytree, static
from jaxfair.eval.kernels.base import Kernel, Scratch
from jaxfair.eval.kernels.curves import moved
from jaxfair.eval.kernels.held_groups import HeldGroups
from jaxfair.model.any_of import AnyOfIndex
from jaxfair.model.problem import Problem
from jaxfair.model.risk import state_chances
from jaxfair.model.welfare import Welfare
from jaxfair.runtime.native import at, column, compensated_add, larger, put, repeat, total

_LOW_BITS = 9
Outcome = Float[Array, " s"]


@pytree
class _Lots(Kernel):
    weights: Float[AnyArray, "n l"]
    any_of: AnyOfIndex | None
    welfare: Welfare = static()

    def value(self, allocation: Owners) -> Scalar:
        return self._value(HeldGroups.of(self.any_of, allocation, reversible=True))

    def lane(self, allocation: Owners, known: None, scratch: Scratch) -> tuple[Scalar, Scratch]:
        return self._value(HeldGroups.of(self.any_of, allocation)), scratch

    def _value(self, lineup: HeldGroups) -> Scalar:
        raise NotImplementedError

    def _utilities(
        self, lineup: HeldGroups, attempt: Callable[[Index, Scalar, Outcome], Outcome], count: int
    ) -> Float[Array, "n s"]:
        """`attempt(item, weight, before)` is a lot's outcome with one more attempt."""

        def add(item: Index, sums: Array) -> Array:
            owner = at(lineup.owners, item)

            def step(member: Index, best: Outcome) -> Outcome:
                return attempt(member, at(self.weights, owner, member), best)

            return put(sums, at(sums, owner) + lineup.fold(item, step, zeros[0]), owner)

        zeros = jnp.zeros((len(self.weights) + 1, count), self.weights.dtype)
        return repeat(len(lineup.owners), add, zeros)[:-1]


@pytree
class OverChances(_Lots):
    """A state is a bitmask of the random objects."""

    probs: Float[AnyArray, " l"]
    bits: Int[AnyArray, " l"]
    chances: tuple[AnyArray, AnyArray]  # Of the low and of the high bits.

    @classmethod
    def build(cls, problem: Problem, random: Int[AnyArray, " k"]) -> "OverChances":
        probs = namespace(problem.probs, random).asarray(problem.probs)
        chances = state_chances(probs[random[:_LOW_BITS]]), state_chances(probs[random[_LOW_BITS:]])
        common = problem.weights, AnyOfIndex.of(problem.any_of, problem.weights), problem.welfare
        return cls(*common, probs, problem.risk.bits(random).astype(np.int32), chances)

    @property
    def width(self) -> int:
        return 4 * sum(self.weights.shape) * len(self.chances[0])

    def _value(self, lineup: HeldGroups) -> Scalar:
        low, high = self.chances

        def add_states(top: Index, result: Array) -> Array:
            def attempt(item: Index, weight: Scalar, before: Outcome) -> Outcome:
                bit, states = (
                    at(self.bits, item),
                    top << _LOW_BITS | jnp.arange(len(low), dtype="i4"),
                )
                chance = jnp.where(
                    bit < 0, at(self.probs, item), (states >> jnp.maximum(bit, 0)) & 1
                )
                return moved(before, weight, chance)

            welfares = self.welfare.combine(self._utilities(lineup, attempt, len(low)))
            return compensated_add(result, at(high, top) * total(low * welfares))

        body = jax.checkpoint(add_states) if lineup.walk_length else add_states
        return repeat(len(high), body, jnp.zeros(2, low.dtype))[0]


@pytree
class OverScenarios(_Lots):
    quality: Float[AnyArray, "l s"]
    chances: Float[AnyArray, " s"]
    kinds: Int[AnyArray, " s"]  # The same for scenarios that agree on the random objects.
    n_kinds: int = static()

    @classmethod
    def build(cls, problem: Problem, random: Int[AnyArray, " k"]) -> "OverScenarios":
        rows = problem.risk.scenarios
        assert rows
        quality, chances = rows
        kinds = (
            rows.alike(problem.risk.bits(random) >= 0) if len(random) else np.zeros(len(chances))
        )
        count = len(chances) if is_traced(kinds) else int(kinds.max()) + 1
        common = problem.weights, AnyOfIndex.of(problem.any_of, problem.weights), problem.welfare
        return cls(*common, quality.T, chances, kinds.astype(np.int32), count)

    @property
    def width(self) -> int:
        return 4 * sum(self.weights.shape) * len(self.chances)

    def _value(self, lineup: HeldGroups) -> Scalar:
        def attempt(item: Index, weight: Scalar, before: Outcome) -> Outcome:
            return larger(weight * at(self.quality, item), before)

        # Every welfare is homogeneous, so sums need no dividing by their chance.
        terms = self._utilities(lineup, attempt, len(self.chances)) * self.chances
        if self.n_kinds == 1:
            return self.welfare.combine(total(terms))

        def add(scenario: Index, sums: Array) -> Array:
            kind = at(self.kinds, scenario)
            return put(sums, at(sums, kind) + column(terms, scenario)[:, 0], kind)

        sums = repeat(len(self.kinds), add, jnp.zeros((self.n_kinds, len(terms)), terms.dtype))
        return total(self.welfare.combine(sums.T))
