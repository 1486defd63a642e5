"""How the objects turn out: each by its own chance, or together as in one of some scenarios.

An event is that an object turns out good. Copies of one object share theirs, and an event goes by
the first column that has it. A state gives every column's quality.
"""

import collections
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Integer, Shaped

from jaxfair.arrays import NumpyOrJax, Vector, is_traced, namespace, pytree, static
from jaxfair.errors import TooLargeError

PerObject = Float[NumpyOrJax, " objects"]
Qualities = Float[NumpyOrJax, "states objects"]
PerState = Float[NumpyOrJax, " states"]
Mask = Bool[NumpyOrJax, " objects"]
Sets = Bool[np.ndarray, "agents objects"]

_MOST_FAILING = 2**21  # Bounds the work of `Chances._chance_that_one_fails`.


class States(NamedTuple):
    """Some states, and the chance of each."""

    quality: Shaped[NumpyOrJax, "states objects"]  # Numbers, or whether each object is good.
    chances: PerState

    def alike(self, is_random: Mask) -> Integer[NumpyOrJax, " states"]:
        """A number for each state, the same for those that agree on the random objects."""
        seen = self.quality * is_random
        if is_traced(seen):
            return jax.lax.map(lambda state: (seen == state).all(axis=1).argmax(), seen)
        return np.unique(seen, axis=0, return_inverse=True)[1]


class Risk:
    """What both kinds of risk offer. Callers ask this, and never for the class."""

    probs: PerObject  # Each object's mean quality.

    @property
    def scenarios(self) -> States | None:
        """The states, where they were given."""
        return None

    @property
    def is_independent(self) -> bool:
        """Whether each column is good or worthless, by a chance of its own."""
        return False

    @property
    def events(self) -> Int[np.ndarray, " objects"]:
        """Each column's event, or -1 for a column that is never random."""
        return np.arange(len(self.probs))

    @property
    def random(self) -> Int[np.ndarray, " events"]:
        """Every event, once."""
        return np.flatnonzero(self.events == np.arange(len(self.probs)))

    @property
    def shared_events(self) -> Int[np.ndarray, " events"]:
        """The events that several columns have."""
        return np.flatnonzero(np.bincount(self.events + 1)[1:] > 1)

    def bits(self, random: Integer[NumpyOrJax, " events"]) -> Integer[NumpyOrJax, " objects"]:
        """The position of each column's event in `random`, or -1."""
        matches = self.events[:, None] == random[None]
        return (matches * namespace(random).arange(1, len(random) + 1)[None]).sum(axis=1) - 1

    @property
    def is_certain(self) -> bool:
        """Whether it is known that nothing is left to chance."""
        return not is_traced(self) and bool(((self.probs == 0) | (self.probs == 1)).all())

    @property
    def variances(self) -> PerObject:
        """The variance of each object's quality."""
        raise NotImplementedError

    def of_columns(self, columns: Integer[np.ndarray, " _"]) -> "Risk":
        """The risk of these columns, in this order."""
        raise NotImplementedError

    def all_states(self, most: float) -> States | None:
        """Every state, unless that means making more than `most`."""
        raise NotImplementedError

    def sample(self, rng: np.random.Generator, count: int) -> States:
        """Equally likely states, in NumPy."""
        raise NotImplementedError

    def draw(self, key: Array, count: int) -> tuple[Qualities, PerState]:
        """Random states in JAX, and the logarithm of each one's chance."""
        raise NotImplementedError

    def mixed(self, is_random: Mask) -> tuple[PerObject | float, "Risk"]:
        """Factors on the weights, and the risk, when the other objects count their mean."""
        raise NotImplementedError

    def chances_that_all_fail(self, sets: Sets) -> tuple[Vector, float]:
        """For each of some disjoint sets of columns, and for at least one of the sets.

        Raises `TooLargeError` if they share too many events.
        """
        raise NotImplementedError


@pytree
class Chances(Risk):
    """Independent events. A column is good if its event happens, and worthless otherwise."""

    probs: PerObject
    column_events: tuple[int, ...] = static(default=())  # `events`, unless each has its own.

    @functools.cached_property
    def events(self) -> Int[np.ndarray, " objects"]:
        return np.array(self.column_events or range(len(self.probs)), np.int32)

    @functools.cached_property
    def is_independent(self) -> bool:
        return not (self.column_events and len(self.shared_events))

    @property
    def variances(self) -> PerObject:
        return self.probs * (1 - self.probs)

    def of_columns(self, columns: Integer[np.ndarray, " _"]) -> Risk:
        if not self.column_events:
            return Chances(self.probs[columns])
        events = self.events[columns]
        _, firsts, which = np.unique(events, return_index=True, return_inverse=True)
        return Chances(self.probs[columns], tuple(np.where(events < 0, -1, firsts[which]).tolist()))

    def all_states(self, most: float) -> States | None:
        if 2 ** len(probs := self._event_probs()) > most:
            return None
        return States(self._to_columns(bit_table(probs).T), state_chances(probs))

    def sample(self, rng: np.random.Generator, count: int) -> States:
        # A Latin hypercube: each event happens in its own share of the draws.
        probs = self._event_probs()
        levels = np.tile(np.arange(count, dtype=np.int32), (len(probs), 1))
        good = probs * count - rng.random(len(probs)) > rng.permuted(levels, axis=1).T
        return States(self._to_columns(good), np.full(count, 1 / count))

    def draw(self, key: Array, count: int) -> tuple[Qualities, PerState]:
        probs = self._event_probs()
        good = jax.random.uniform(key, (count, len(probs)), jnp.float32) < probs
        likelihood = jnp.where(good, probs, 1 - probs)
        return self._to_columns(good).astype(probs.dtype), jnp.log(likelihood).sum(axis=1)

    def _event_probs(self) -> Float[NumpyOrJax, " events"]:
        return self.probs[self.random] if self.column_events else self.probs

    def _to_columns(
        self, happens: Shaped[NumpyOrJax, "states events"]
    ) -> Shaped[NumpyOrJax, "states objects"]:
        if not self.column_events:
            return happens
        good = happens[:, np.searchsorted(self.random, self.events)]
        return namespace(good, self.probs).where(self.events[None] < 0, self.probs[None] > 0, good)

    def mixed(self, is_random: Mask) -> tuple[PerObject, Risk]:
        xp = namespace(is_random, self.probs)
        probs = xp.where(is_random, self.probs, 1)
        return xp.where(is_random, 1, self.probs), Chances(probs, self.column_events)

    def chances_that_all_fail(self, sets: Sets) -> tuple[Vector, float]:
        each = np.where(sets, 1 - self.probs, 1).prod(axis=1)
        if not self.is_independent:
            return each, self._chance_that_one_fails(sets)
        return each, 1.0 if each.max() == 1 else float(0.0 - np.expm1(np.log1p(-each).sum()))

    def _chance_that_one_fails(self, sets: Sets) -> float:
        """A dynamic program over the events, on bitmasks of the sets with nothing good so far."""
        events = np.where(self.events < 0, np.arange(len(self.events)), self.events)
        serves: dict[int, int] = collections.defaultdict(int)  # The sets that have each event.
        for number, column in np.argwhere(sets).tolist():
            serves[events[column]] |= 1 << number
        failing = {2 ** len(sets) - 1: 1.0}
        for event in sorted(serves, key=lambda event: -serves[event].bit_count()):
            failing = _after_event(failing, serves[event], float(self.probs[event]))
            if len(failing) * len(serves) > _MOST_FAILING:
                raise TooLargeError("The agents share too many objects.")
        return min(1.0, float(sum(failing.values())))


def _after_event(failing: dict[int, float], served: int, prob: float) -> dict[int, float]:
    """The chance of each non-empty mask of failing sets, after an event that serves some."""
    after: dict[int, float] = collections.defaultdict(float)
    for mask, chance in failing.items():
        for left, odds in ((mask & ~served, prob), (mask, 1 - prob)):
            if left and odds:
                after[left] += chance * odds
    return after


@pytree
class Scenarios(Risk):
    """A table of states, in which qualities may be fractions and depend on each other."""

    probs: PerObject
    quality: Shaped[NumpyOrJax, "states objects"]
    chances: PerState

    @property
    def scenarios(self) -> States:
        return States(self.quality, self.chances)

    @property
    def variances(self) -> PerObject:
        return (self.chances[:, None] * (self.quality - self.probs) ** 2).sum(axis=0)

    def of_columns(self, columns: Integer[np.ndarray, " _"]) -> Risk:
        return Scenarios(self.probs[columns], self.quality[:, columns], self.chances)

    def all_states(self, most: float) -> States:
        return self.scenarios

    def sample(self, rng: np.random.Generator, count: int) -> States:
        return States(rng.choice(self.quality, count, p=self.chances), np.full(count, 1 / count))

    def draw(self, key: Array, count: int) -> tuple[Qualities, PerState]:
        levels = 1 - jax.random.uniform(key, (count,), jnp.float32)
        cumulative = jnp.cumsum(self.chances)
        picks = jnp.searchsorted(cumulative, levels * cumulative[-1])
        return self.quality[picks], jnp.log(self.chances[picks])

    def mixed(self, is_random: Mask) -> tuple[float, Risk]:
        """Averages the scenarios that agree on the random objects."""
        groups = self.scenarios.alike(is_random)
        if is_traced(self, is_random):
            alike = (groups[:, None] == groups[None]) * self.chances
            sums = jnp.matmul(alike, self.quality, precision=jax.lax.Precision.HIGHEST)
            means = sums / jnp.maximum(alike.sum(axis=1, keepdims=True), 1e-30)
            return 1.0, Scenarios(self.probs, means, self.chances)
        masses = np.bincount(groups, self.chances)
        totals = np.stack([np.bincount(groups, self.chances * own) for own in self.quality.T])
        return 1.0, Scenarios(self.probs, (totals / np.maximum(masses, 1e-300)).T, masses)

    def chances_that_all_fail(self, sets: Sets) -> tuple[Vector, float]:
        empty = sets.astype(float) @ (self.quality.T > 0) == 0
        return empty @ self.chances, float(empty.any(axis=0) @ self.chances)


def mean_qualities(quality: Qualities, chances: PerState) -> PerObject:
    """Each object's mean over the scenarios."""
    means = (chances[:, None] * quality).sum(axis=0)
    # Rounding can take a mean past 1. Clipping a traced one would halve its gradient at 0 and 1.
    return means if is_traced(means) else means.clip(0, 1)


def bit_table(probs: Float[NumpyOrJax, " events"]) -> Float[NumpyOrJax, "events states"]:
    """Whether each of these events happens in each of their states: bit `e` of its number."""
    xp, count = namespace(probs), len(probs)
    return ((xp.arange(2**count) >> xp.arange(count)[:, None]) & 1).astype(probs.dtype)


def state_chances(probs: Float[NumpyOrJax, " events"]) -> PerState:
    """The chance of each state of these independent events, in the order of `bit_table`."""
    xp = namespace(probs)
    chances = xp.ones(1, probs.dtype)
    for event in range(len(probs)):
        chances = xp.concatenate([chances * (1 - probs[event]), chances * probs[event]])
    return chances
