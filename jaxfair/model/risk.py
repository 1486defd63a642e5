"""How the objects turn out: each by its own chance, or together as in a row of scenarios."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfair.arrays import AnyArray, Vector, is_traced, namespace, pytree


class States(NamedTuple):
    quality: Float[AnyArray, "s l"]
    chances: Float[AnyArray, " s"]


class Risk:
    """What both kinds of risk offer. `probs` holds each object's mean quality."""

    probs: Float[AnyArray, " l"]

    @property
    def rows(self) -> States | None:
        """The states, where they were given."""
        return None

    @property
    def is_independent(self) -> bool:
        """Whether each column is good or worthless, by a chance of its own."""
        return False

    def laws(self) -> tuple[AnyArray, AnyArray] | None:
        """Each column's qualities and their chances, if they are several but independent."""
        return None

    @property
    def is_certain(self) -> bool:
        return not is_traced(self) and bool(((self.probs == 0) | (self.probs == 1)).all())

    @property
    def variances(self) -> Float[AnyArray, " l"]:
        raise NotImplementedError

    def all_states(self, most: int) -> States | None:
        """Every state, unless that means making more than `most`."""
        raise NotImplementedError

    def sample(self, rng: np.random.Generator, count: int) -> States:
        """Equally likely states, in NumPy."""
        raise NotImplementedError

    def draw(self, key: Array, count: int) -> tuple[Float[Array, "s l"], Float[Array, " s"]]:
        """Random states in JAX, and the logarithm of each one's chance."""
        raise NotImplementedError

    def mixed(self, is_random: Bool[AnyArray, " l"]) -> tuple[AnyArray, "Risk"]:
        """Factors on the weights, and the risk, when the other objects count their mean."""
        raise NotImplementedError

    def chances_that_all_fail(self, sets: Bool[np.ndarray, "n l"]) -> tuple[Vector, float]:
        """For each of some disjoint sets of objects, and for at least one of the sets."""
        raise NotImplementedError


@pytree
class Chances(Risk):
    probs: Float[AnyArray, " l"]

    @property
    def is_independent(self) -> bool:
        return True

    @property
    def variances(self) -> Float[AnyArray, " l"]:
        return self.probs * (1 - self.probs)

    def all_states(self, most: int) -> States | None:
        if 2 ** len(self.probs) > most:
            return None
        return States(bit_table(self.probs).T, state_chances(self.probs))

    def sample(self, rng: np.random.Generator, count: int) -> States:
        # Stratified: each object is good in its own share of the draws.
        levels = np.tile(np.arange(count, dtype=np.int32), (len(self.probs), 1))
        good = self.probs * count - rng.random(len(self.probs)) > rng.permuted(levels, axis=1).T
        return States(good, np.full(count, 1 / count))

    def draw(self, key: Array, count: int) -> tuple[Array, Array]:
        good = jax.random.uniform(key, (count, len(self.probs)), jnp.float32) < self.probs
        likelihood = jnp.where(good, self.probs, 1 - self.probs)
        return good.astype(self.probs.dtype), jnp.log(likelihood).sum(axis=1)

    def mixed(self, is_random: Bool[AnyArray, " l"]) -> tuple[AnyArray, Risk]:
        xp = namespace(is_random, self.probs)
        return xp.where(is_random, 1, self.probs), Chances(xp.where(is_random, self.probs, 1))

    def chances_that_all_fail(self, sets: Bool[np.ndarray, "n l"]) -> tuple[Vector, float]:
        each = np.where(sets, 1 - self.probs, 1).prod(axis=1)
        return each, 1.0 if each.max() == 1 else float(0.0 - np.expm1(np.log1p(-each).sum()))


@pytree
class Scenarios(Risk):
    probs: Float[AnyArray, " l"]
    quality: Float[AnyArray, "s l"]
    chances: Float[AnyArray, " s"]

    @property
    def rows(self) -> States:
        return States(self.quality, self.chances)

    @property
    def variances(self) -> Float[AnyArray, " l"]:
        return (self.chances[:, None] * (self.quality - self.probs) ** 2).sum(axis=0)

    def all_states(self, most: int) -> States:
        return self.rows

    def sample(self, rng: np.random.Generator, count: int) -> States:
        return States(rng.choice(self.quality, count, p=self.chances), np.full(count, 1 / count))

    def draw(self, key: Array, count: int) -> tuple[Array, Array]:
        levels = 1 - jax.random.uniform(key, (count,), jnp.float32)
        cumulative = jnp.cumsum(self.chances)
        picks = jnp.searchsorted(cumulative, levels * cumulative[-1])
        return self.quality[picks], jnp.log(self.chances[picks])

    def mixed(self, is_random: Bool[AnyArray, " l"]) -> tuple[AnyArray, Risk]:
        """Averages the scenarios that agree on the random objects."""
        seen = self.quality * is_random
        if is_traced(self, is_random):
            alike = jax.lax.map(lambda row: (seen == row).all(axis=1), seen) * self.chances
            sums = jnp.matmul(alike, self.quality, precision=jax.lax.Precision.HIGHEST)
            means = sums / jnp.maximum(alike.sum(axis=1, keepdims=True), 1e-30)
            return 1.0, Scenarios(self.probs, means, self.chances)
        groups = np.unique(seen, axis=0, return_inverse=True)[1]
        masses = np.bincount(groups, self.chances)
        totals = np.stack([np.bincount(groups, self.chances * row) for row in self.quality.T])
        return 1.0, Scenarios(self.probs, (totals / np.maximum(masses, 1e-300)).T, masses)

    def chances_that_all_fail(self, sets: Bool[np.ndarray, "n l"]) -> tuple[Vector, float]:
        empty = sets.astype(float) @ (self.quality.T > 0) == 0
        return empty @ self.chances, float(empty.any(axis=0) @ self.chances)


def bit_table(probs: Float[AnyArray, " k"]) -> Float[AnyArray, "k s"]:
    """Whether each of these independent objects is good in each of their states."""
    xp, count = namespace(probs), len(probs)
    return ((xp.arange(2**count) >> xp.arange(count)[:, None]) & 1).astype(probs.dtype)


def state_chances(probs: Float[AnyArray, " k"]) -> Float[AnyArray, " s"]:
    xp = namespace(probs)
    chances = xp.ones(1, probs.dtype)
    for item in range(len(probs)):
        chances = xp.concatenate([chances * (1 - probs[item]), chances * probs[item]])
    return chances
