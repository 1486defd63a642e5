"""The expected welfare over all states of a set of random objects: the paper's 2^l reduction.

A state is a bitmask. Its low bits index a table of utilities that stays in cache, and its high
bits add one offset per agent, so that a state costs one addition and one comparison per agent.
Each table is a matrix product of the bundles' weights and the states' bits.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Integer

from jaxfair.arrays import Index, NumpyOrJax, Owners, Scalar, namespace, pytree, static
from jaxfair.eval.kernels.base import Kernel, Scored, Scratch, Tile
from jaxfair.eval.kernels.grouping import bundle_sums, owned
from jaxfair.model.problem import Problem
from jaxfair.model.risk import bit_table, state_chances
from jaxfair.model.welfare import Welfare
from jaxfair.runtime.native import at, column, compensated_add, fold, repeat, total

_LOW_BITS = 7  # The states of so many objects make one vector.
_MIDDLE_BITS = 8  # Those of so many more are added plainly. The rest get a compensated sum.


class _Parts(NamedTuple):
    """Something for each range of the bits."""

    low: NumpyOrJax
    middle: NumpyOrJax
    high: NumpyOrJax

    @classmethod
    def of(cls, by_bit: NumpyOrJax) -> "_Parts":
        split = _LOW_BITS + _MIDDLE_BITS
        return cls(by_bit[:_LOW_BITS], by_bit[_LOW_BITS:split], by_bit[split:])


@pytree
class Bitmasks(Kernel):
    columns: Integer[NumpyOrJax, "copies random"]  # Of each random event.
    weights: Float[NumpyOrJax, "copies agents random"]
    certain: Float[NumpyOrJax, "agents objects"] | None  # Expected weights of the other columns.
    endowments: Float[NumpyOrJax, " agents"]
    bits: _Parts  # Whether each object is good in each state.
    chances: _Parts  # Of each state.
    welfare: Welfare = static()

    @classmethod
    def build(cls, problem: Problem, random: Integer[NumpyOrJax, " _"]) -> "Bitmasks":
        """`random` has the first column of each random event. The rest count their mean."""
        xp = namespace(problem.weights, problem.probs, random)
        weights, probs = xp.asarray(problem.weights), xp.asarray(problem.probs)
        events, is_random = problem.risk.events, problem.risk.bits(random) >= 0
        # An object's copies are next to each other. Where it has fewer, the weights are 0.
        columns = random + np.arange(np.bincount(events[events >= 0]).max())[:, None]
        padded_events = xp.asarray(np.pad(events, (0, len(columns)), constant_values=-1))
        is_copy = padded_events[columns] == random
        columns = xp.where(is_copy, columns, random)
        parts = _Parts.of(probs[random])
        return cls(
            columns=columns,
            weights=(weights[:, columns] * is_copy).swapaxes(0, 1),
            certain=None if len(random) == len(probs) else ~is_random * weights * probs,
            endowments=problem.endowments,
            bits=_Parts(*map(bit_table, parts)),
            chances=_Parts(*map(state_chances, parts)),
            welfare=problem.welfare,
        )

    @property
    def width(self) -> int:
        return len(self.endowments) * 2 * sum(map(len, self.chances)) + self.weights.size

    def value(self, allocation: Owners) -> Scalar:
        return self._mean(allocation, self._certain(allocation), checkpoint=True)

    def batch(self, batch: Tile) -> Array:
        return jax.vmap(self._dense_value)(batch)

    def _dense_value(self, allocation: Owners) -> Scalar:
        """One reduction takes the low and the middle bits together, and stores no state."""
        held = jax.vmap(owned)(allocation[self.columns], self.weights).sum(axis=0).T
        low, middle, high = (
            jnp.einsum("ka,ks->as", part, bits, precision=lax.Precision.HIGHEST)
            for part, bits in zip(_Parts.of(held), self.bits, strict=True)
        )
        low += self._certain(allocation)[:, None]

        def add(state: Index, mean: Array) -> Array:
            welfares = self.welfare.combine(
                low[:, None] + (middle + column(high, state))[:, :, None]
            )
            sums = (welfares * self.chances.low).sum(axis=1)
            return compensated_add(
                mean, at(self.chances.high, state) * (sums * self.chances.middle).sum()
            )

        return repeat(high.shape[1], add, jnp.zeros(2, low.dtype))[0]

    def _certain(self, allocation: Owners) -> NumpyOrJax:
        return self.endowments + (
            0 if self.certain is None else owned(allocation, self.certain).sum(axis=1)
        )

    def prelude(self, tile: Tile) -> Float[Array, "batch agents"] | None:
        """What each agent has for certain."""
        return None if self.certain is None else bundle_sums(tile, self.certain, self.endowments).T

    def lane(self, allocation: Owners, prelude: Array | None, scratch: Scratch) -> Scored:
        certain = self.endowments if prelude is None else prelude
        return Scored(self._mean(allocation, certain, checkpoint=False), scratch)

    def _mean(self, allocation: Owners, certain: NumpyOrJax, checkpoint: bool) -> Scalar:
        held = fold(jnp.add, jax.vmap(owned)(allocation[self.columns], self.weights)).T
        low, middle, high = map(_utilities, _Parts.of(held), self.bits)
        add = functools.partial(self._with_states, _Parts(low + certain[:, None], middle, high))
        zeros = jnp.zeros(2, low.dtype)
        return repeat(high.shape[1], jax.checkpoint(add) if checkpoint else add, zeros)[0]

    def _with_states(self, utilities: _Parts, high: Index, mean: Array) -> Array:
        """Adds the states that have these high bits to a compensated sum."""

        def add(middle: Index, sums: Array) -> Array:
            offset = column(utilities.middle, middle) + column(utilities.high, high)
            welfares = self.welfare.combine(utilities.low + offset)
            return sums + at(self.chances.middle, middle) * welfares

        sums = repeat(len(self.chances.middle), add, jnp.zeros_like(self.chances.low))
        return compensated_add(mean, at(self.chances.high, high) * total(sums * self.chances.low))


def _utilities(
    held: Float[Array, "random agents"], bits: Float[Array, "random states"]
) -> Float[Array, "agents states"]:
    start = jnp.zeros((held.shape[1], bits.shape[1]), held.dtype)
    return fold(jnp.add, held[:, :, None] * bits[:, None, :], start)
