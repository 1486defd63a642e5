"""The expected welfare over all states of a set of random objects.

A state is a bitmask. Its low bits index a table of utilities that stays in cache, and its high
bits add one offset per agent, so that a state costs one addition and one comparison per agent.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfair.arrays import AnyArray, Row, Scalar, namespace
from jaxfair.eval.kernels.base import Kernel, Tile, bundle_sums, owned, pytree, static
from jaxfair.model.welfare import Welfare
from jaxfair.runtime.native import at, column, fold, repeat

_LOW_BITS = 7
_MIDDLE_BITS = 8


def bit_table(count: int, like: Any) -> Float[Any, "count states"]:
    """Whether each object is good in each of the `2 ** count` states."""
    xp = namespace(like)
    return ((xp.arange(2**count) >> xp.arange(count)[:, None]) & 1).astype(like.dtype)


def state_chances(good: Float[Any, " k"], bad: Float[Any, " k"]) -> Float[Any, " states"]:
    xp = namespace(good)
    chances = xp.ones(1, good.dtype)
    for item in range(len(good)):
        chances = xp.concatenate([chances * bad[item], chances * good[item]])
    return chances


@pytree
class Bitmasks(Kernel):
    random: Int[AnyArray, " k"]
    weights: Float[AnyArray, "n k"]  # Of the random objects.
    certain: Float[AnyArray, "n l"] | None  # Expected weights of the others.
    bits: tuple[AnyArray, ...]  # For the low, middle and high objects.
    chances: tuple[AnyArray, ...]
    welfare: Welfare = static()

    @classmethod
    def build(cls, weights: Any, probs: Any, random: Any, welfare: Welfare) -> "Bitmasks":
        """`random` lists the objects left random. The rest count their expected weight."""
        xp = namespace(weights, probs, random)
        weights, probs = xp.asarray(weights), xp.asarray(probs)
        is_random = (xp.arange(len(probs))[:, None] == random).any(axis=1)
        certain = None if len(random) == len(probs) else ~is_random * weights * probs
        parts = [probs[part] for part in _parts(random)]
        bits = tuple(bit_table(len(part), part) for part in parts)
        chances = tuple(state_chances(part, 1 - part) for part in parts)
        return cls(random, weights[:, random], certain, bits, chances, welfare)

    def value(self, allocation: Row) -> Scalar:
        base = None if self.certain is None else owned(allocation, self.certain).sum(axis=1)
        return self._reduce(allocation, base, jax.checkpoint)

    def prelude(self, tile: Tile) -> Float[Array, "b n"] | None:
        return None if self.certain is None else bundle_sums(tile, self.certain).T

    def loop(self, allocation: Row, known: Array | None, scratch: Any) -> tuple[Scalar, Any]:
        return self._reduce(allocation, known, lambda body: body), scratch

    def _reduce(self, allocation: Row, base: Array | None, wrap: Any) -> Scalar:
        held = owned(allocation[self.random], self.weights).T
        low, middle, high = (
            _utilities(part, bits) for part, bits in zip(_parts(held), self.bits, strict=True)
        )
        low = low if base is None else low + base[:, None]
        low_chances, middle_chances, high_chances = self.chances

        def over_middle(top: Array, result: Array) -> Array:
            def add_states(index: Array, sums: Array) -> Array:
                offset = column(middle, index) + column(high, top)
                return sums + at(middle_chances, index) * self.welfare._combine(low + offset)

            sums = repeat(middle.shape[1], add_states, jnp.zeros_like(low_chances))
            return _compensated_add(result, at(high_chances, top) * (sums * low_chances).sum())

        return repeat(high.shape[1], wrap(over_middle), jnp.zeros(2, low.dtype))[0]

    @property
    def width(self) -> int:
        return len(self.weights) * sum(2 * len(part) for part in self.chances) + self.weights.size


def _parts(rows: Any) -> tuple[Any, Any, Any]:
    split = _LOW_BITS + _MIDDLE_BITS
    return rows[:_LOW_BITS], rows[_LOW_BITS:split], rows[split:]


def _utilities(held: Float[Array, "k n"], bits: Float[Array, "k s"]) -> Float[Array, "n s"]:
    start = jnp.zeros((held.shape[1], bits.shape[1]), held.dtype)
    return fold(jnp.add, held[:, :, None] * bits[:, None, :], start)


def _compensated_add(running: Float[Array, " 2"], term: Scalar) -> Float[Array, " 2"]:
    """Kahan's sum: `running` holds the total and the rounding error still owed."""
    corrected = term - running[1]
    result = running[0] + corrected
    return jnp.stack([result, (result - running[0]) - corrected])
