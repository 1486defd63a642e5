"""The expected welfare over all states of a set of random objects.

A state is a bitmask. Its low bits index a table of utilities that stays in cache, and its high
bits add one offset per agent, so that a state costs one addition and one comparison per agent.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfair.arrays import AnyArray, Owners, Scalar, namespace, pytree, static
from jaxfair.eval.kernels.base import Kernel, Scratch, Tile
from jaxfair.eval.kernels.grouping import bundle_sums, owned
from jaxfair.model.problem import Problem
from jaxfair.model.risk import bit_table, state_chances
from jaxfair.model.welfare import Welfare
from jaxfair.runtime.native import at, column, compensated_add, fold, repeat, total

_LOW_BITS = 7
_MIDDLE_BITS = 8


@pytree
class Bitmasks(Kernel):
    columns: Int[AnyArray, "copies k"]  # Of the random objects.
    weights: Float[AnyArray, "copies n k"]
    certain: Float[AnyArray, "n l"] | None  # Expected weights of the others.
    bits: tuple[AnyArray, ...]  # For the low, middle and high objects.
    chances: tuple[AnyArray, ...]
    welfare: Welfare = static()

    @classmethod
    def build(cls, problem: Problem, random: Int[AnyArray, " k"]) -> "Bitmasks":
        """`random` lists the objects left random. The rest count their expected weight."""
        xp = namespace(problem.weights, problem.probs, random)
        weights, probs = xp.asarray(problem.weights), xp.asarray(problem.probs)
        fates, is_random = problem.risk.events, problem.risk.bits(random) >= 0
        certain = None if len(random) == len(probs) else ~is_random * weights * probs
        # An object's copies are next to each other.
        columns = random + np.arange(np.bincount(fates[fates >= 0]).max())[:, None]
        is_copy = (
            xp.asarray(np.pad(fates, (0, len(columns)), constant_values=-1))[columns] == random
        )
        columns = xp.where(is_copy, columns, random)
        weights = (weights[:, columns] * is_copy).swapaxes(0, 1)
        parts = [probs[part] for part in _parts(random)]
        bits, chances = tuple(map(bit_table, parts)), tuple(map(state_chances, parts))
        return cls(columns, weights, certain, bits, chances, problem.welfare)

    def value(self, allocation: Owners) -> Scalar:
        base = None if self.certain is None else owned(allocation, self.certain).sum(axis=1)
        return self._reduce(allocation, base, jax.checkpoint)

    def prelude(self, rows: Tile) -> Float[Array, "b n"] | None:
        return None if self.certain is None else bundle_sums(rows, self.certain).T

    def lane(
        self, allocation: Owners, known: Array | None, scratch: Scratch
    ) -> tuple[Scalar, Scratch]:
        return self._reduce(allocation, known, lambda body: body), scratch

    def _reduce(self, allocation: Owners, base: Array | None, wrap: Callable) -> Scalar:
        held = fold(jnp.add, jax.vmap(owned)(allocation[self.columns], self.weights)).T
        low, middle, high = (
            _utilities(part, bits) for part, bits in zip(_parts(held), self.bits, strict=True)
        )
        low = low if base is None else low + base[:, None]
        low_chances, middle_chances, high_chances = self.chances

        def over_middle(top: Array, result: Array) -> Array:
            def add_states(index: Array, sums: Array) -> Array:
                offset = column(middle, index) + column(high, top)
                return sums + at(middle_chances, index) * self.welfare.combine(low + offset)

            sums = repeat(middle.shape[1], add_states, jnp.zeros_like(low_chances))
            return compensated_add(result, at(high_chances, top) * total(sums * low_chances))

        return repeat(high.shape[1], wrap(over_middle), jnp.zeros(2, low.dtype))[0]

    @property
    def width(self) -> int:
        return (
            self.weights.shape[1] * sum(2 * len(part) for part in self.chances) + self.weights.size
        )


def _parts(rows: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    split = _LOW_BITS + _MIDDLE_BITS
    return rows[:_LOW_BITS], rows[_LOW_BITS:split], rows[split:]


def _utilities(held: Float[Array, "k n"], bits: Float[Array, "k s"]) -> Float[Array, "n s"]:
    start = jnp.zeros((held.shape[1], bits.shape[1]), held.dtype)
    return fold(jnp.add, held[:, :, None] * bits[:, None, :], start)
