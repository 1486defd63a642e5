"""How the objects turn out: each by its own chance, or together as in a row of scenarios."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfair.arrays import AnyArray, Vector, is_traced, namespace, pytree, static
from jaxfair.errors import TooLargeError

_MOST_FAILING = 2**21


class States(NamedTuple):
    quality: Float[AnyArray, "s l"]
    chances: Float[AnyArray, " s"]

    def alike(self, is_random: Bool[AnyArray, " l"]) -> Int[AnyArray, " s"]:
        """A number for each state, the same for those that agree on the random objects."""
        seen = self.quality * is_random
        if is_traced(seen):
            return jax.lax.map(lambda row: (seen == row).all(axis=1).argmax(), seen)
        return np.unique(seen, axis=0, return_inverse=True)[1]


class Risk:
    """What both kinds of risk offer. `probs` holds each object's mean quality."""

    probs: Float[AnyArray, " l"]

    @property
    def scenarios(self) -> States | None:
        """The states, where they were given."""
        return None

    @property
    def is_independent(self) -> bool:
        """Whether each column is good or worthless, by a chance of its own."""
        return False

    @property
    def events(self) -> Int[np.ndarray, " l"]:
        """The first column that shares each column's fate, or -1 for one that is never random."""
        return np.arange(len(self.probs))

    @property
    def random(self) -> Int[np.ndarray, " k"]:
        """One column for each fate."""
        return np.flatnonzero(self.events == np.arange(len(self.probs)))

    @property
    def shared_events(self) -> Int[np.ndarray, " k"]:
        """One column for each fate that several have."""
        return np.flatnonzero(np.bincount(self.events + 1)[1:] > 1)

    def bits(self, random: Int[AnyArray, " k"]) -> Int[AnyArray, " l"]:
        """Each column's place among these fates, or -1."""
        matches = self.events[:, None] == random[None]
        return (matches * namespace(random).arange(1, len(random) + 1)[None]).sum(axis=1) - 1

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
        """For each of some disjoint sets of columns, and for at least one of the sets.

        Raises `TooLargeError` if they share too many fates.
        """
        raise NotImplementedError


@pytree
class Chances(Risk):
    probs: Float[AnyArray, " l"]
    ties: tuple[int, ...] = static(default=())  # The `fates`, unless each column has its own.

    @functools.cached_property
    def events(self) -> Int[np.ndarray, " l"]:
        return np.array(self.ties) if self.ties else np.arange(len(self.probs))

    @functools.cached_property
    def is_independent(self) -> bool:
        return not (self.ties and len(self.shared_events))

    @property
    def variances(self) -> Float[AnyArray, " l"]:
        return self.probs * (1 - self.probs)

    def all_states(self, most: int) -> States | None:
        if 2 ** len(probs := self._of_fates()) > most:
            return None
        return States(self._to_columns(bit_table(probs).T), state_chances(probs))

    def sample(self, rng: np.random.Generator, count: int) -> States:
        # Stratified: each object is good in its own share of the draws.
        probs = self._of_fates()
        levels = np.tile(np.arange(count, dtype=np.int32), (len(probs), 1))
        good = probs * count - rng.random(len(probs)) > rng.permuted(levels, axis=1).T
        return States(self._to_columns(good), np.full(count, 1 / count))

    def draw(self, key: Array, count: int) -> tuple[Array, Array]:
        probs = self._of_fates()
        good = jax.random.uniform(key, (count, len(probs)), jnp.float32) < probs
        likelihood = jnp.where(good, probs, 1 - probs)
        return self._to_columns(good).astype(probs.dtype), jnp.log(likelihood).sum(axis=1)

    def _of_fates(self) -> Float[AnyArray, " k"]:
        return self.probs[self.random] if self.ties else self.probs

    def _to_columns(self, good: AnyArray) -> AnyArray:
        if not self.ties:
            return good
        of_fates = good[:, np.searchsorted(self.random, self.events)]
        return namespace(good, self.probs).where(
            self.events[None] < 0, self.probs[None] > 0, of_fates
        )

    def mixed(self, is_random: Bool[AnyArray, " l"]) -> tuple[AnyArray, Risk]:
        xp = namespace(is_random, self.probs)
        probs = xp.where(is_random, self.probs, 1)
        return xp.where(is_random, 1, self.probs), Chances(probs, self.ties)

    def chances_that_all_fail(self, sets: Bool[np.ndarray, "n l"]) -> tuple[Vector, float]:
        each = np.where(sets, 1 - self.probs, 1).prod(axis=1)
        if not self.is_independent:
            return each, self._chance_that_one_fails(sets)
        return each, 1.0 if each.max() == 1 else float(0.0 - np.expm1(np.log1p(-each).sum()))

    def _chance_that_one_fails(self, sets: Bool[np.ndarray, "n l"]) -> float:
        """Fate by fate, with the chance of each choice of sets that have failed so far."""
        fates = np.where(self.events < 0, np.arange(len(self.events)), self.events)
        needs: dict[int, int] = {}
        for agent, column in np.argwhere(sets).tolist():
            needs[fates[column]] = needs.get(fates[column], 0) | 1 << agent
        failing = {2 ** len(sets) - 1: 1.0}
        for fate, agents in sorted(needs.items(), key=lambda need: -need[1].bit_count()):
            good, before, failing = self.probs[fate], failing, {}
            for waiting, chance in before.items():
                for left, odds in ((waiting & ~agents, good), (waiting, 1 - good)):
                    if left and odds:
                        failing[left] = failing.get(left, 0.0) + chance * odds
            if len(failing) * len(needs) > _MOST_FAILING:
                raise TooLargeError("The agents share too many fates.")
        return min(1.0, float(sum(failing.values())))


@pytree
class Scenarios(Risk):
    probs: Float[AnyArray, " l"]
    quality: Float[AnyArray, "s l"]
    chances: Float[AnyArray, " s"]

    @property
    def scenarios(self) -> States:
        return States(self.quality, self.chances)

    @property
    def variances(self) -> Float[AnyArray, " l"]:
        return (self.chances[:, None] * (self.quality - self.probs) ** 2).sum(axis=0)

    def all_states(self, most: int) -> States:
        return self.scenarios

    def sample(self, rng: np.random.Generator, count: int) -> States:
        return States(rng.choice(self.quality, count, p=self.chances), np.full(count, 1 / count))

    def draw(self, key: Array, count: int) -> tuple[Array, Array]:
        levels = 1 - jax.random.uniform(key, (count,), jnp.float32)
        cumulative = jnp.cumsum(self.chances)
        picks = jnp.searchsorted(cumulative, levels * cumulative[-1])
        return self.quality[picks], jnp.log(self.chances[picks])

    def mixed(self, is_random: Bool[AnyArray, " l"]) -> tuple[AnyArray, Risk]:
        """Averages the scenarios that agree on the random objects."""
        groups = self.scenarios.alike(is_random)
        if is_traced(self, is_random):
            alike = (groups[:, None] == groups[None]) * self.chances
            sums = jnp.matmul(alike, self.quality, precision=jax.lax.Precision.HIGHEST)
            means = sums / jnp.maximum(alike.sum(axis=1, keepdims=True), 1e-30)
            return 1.0, Scenarios(self.probs, means, self.chances)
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
