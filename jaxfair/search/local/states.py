"""Profiles that are an agent's utility in each state.

They serve where survival curves cannot: under scenarios or shared events, and for power means. If
the states are too many, a sample stands for them (sample average approximation). If the timing has
no effect, one state of mean qualities does.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Num

from jaxfair.arrays import Index, NumpyOrJax, Vector, pytree
from jaxfair.model.any_of import AnyOfIndex, HeldMembers
from jaxfair.model.problem import Problem
from jaxfair.model.risk import States
from jaxfair.runtime.native import at, total
from jaxfair.search.local.profiles import Profile, SummedProfiles

_MOST_STATES = 4096  # With more scenarios than this, so many are drawn from them.
SAMPLES = 2048  # With more states of independent objects than this, so many are drawn.


def needs_double(problem: Problem) -> bool:
    """Whether 30 bits of an agent's total would blur its smallest weight, or endowments a move."""
    weights = problem.weights
    least = np.where(weights > 0, weights, np.inf).min(axis=1)
    is_dwarfed = problem.endowments.max() > 2**7 * weights.max()
    return bool(is_dwarfed or (weights.sum(axis=1) > 2**26 * least).any())


class _GroupOutcomes(NamedTuple):
    best: Num[Array, " states"]  # What the best member so far is worth.
    others: Num[Array, " states"]  # What all the others are worth together.


@pytree
class StateProfiles(SummedProfiles):
    """The sums are utilities in fixed point, so that taking an object out leaves no trace of it."""

    weights: Float[NumpyOrJax, "padded_agents padded_objects"]  # In the agent's units.
    units: Float[NumpyOrJax, " padded_agents"]
    endowments: Float[NumpyOrJax, " padded_agents"]
    quality: Float[NumpyOrJax, "padded_objects states"]
    groups: AnyOfIndex | None
    # The states behind the one state of means, by object. A held group's mean depends on them.
    unaveraged: States | None

    @classmethod
    def build(
        cls, problem: Problem, rng: np.random.Generator, double: bool
    ) -> tuple["StateProfiles", Vector]:
        """The profiles, and the chances of their states. If `double`, the sums have 64 bits."""
        if problem.has_timing_effect:
            quality, chances = _states(problem, rng)
            unaveraged = None
        else:
            quality, chances = problem.probs[None], np.ones(1)
            unaveraged = _unaveraged_states(problem, rng) if problem.any_of else None
        filler = -len(chances) % 64 if len(chances) > 1 else 0  # Up to whole vectors.
        scale = problem.amounts.max()
        weights = np.pad(problem.weights / scale, (0, 1))
        endowments = np.append(problem.endowments / scale, 0)
        units = np.maximum(weights.sum(axis=1), 1e-15) / 2.0 ** (62 if double else 30)
        quality = np.pad(quality.T.astype(float), ((0, 1), (0, filler)))
        groups = problem.any_of_index
        profiles = cls(weights / units[:, None], units, endowments, quality, groups, unaveraged)
        return profiles, np.pad(chances, (0, filler))

    def empty_sums(self) -> Array:
        integer = jax.dtypes.canonicalize_dtype(int)
        return jnp.zeros((len(self.units), self.quality.shape[1]), integer)

    def terms(self, agent: Index, item: Index) -> Array:
        return (at(self.weights, agent, item) * at(self.quality, item)).astype(int)

    def overcount(self, held: HeldMembers) -> Array:
        unaveraged = self.unaveraged
        quality = unaveraged.quality if unaveraged else self.quality
        # The units suit the means, so behind those a rare outcome could overflow an integer.
        dtype = quality.dtype if unaveraged else int

        def include(item: Index, so_far: _GroupOutcomes) -> _GroupOutcomes:
            worth = (at(self.weights, held.agent, item) * at(quality, item)).astype(dtype)
            others = so_far.others + jnp.minimum(so_far.best, worth)
            return _GroupOutcomes(jnp.maximum(so_far.best, worth), others)

        zeros = jnp.zeros_like(quality[0], dtype)
        others = held.fold(include, _GroupOutcomes(zeros, zeros)).others
        return total(others * unaveraged.chances)[None].astype(int) if unaveraged else others

    def from_sums(self, agent: Index, sums: Array) -> Profile:
        return sums.astype(self.units.dtype) * at(self.units, agent) + at(self.endowments, agent)


def _states(problem: Problem, rng: np.random.Generator) -> States:
    """All the states if they are few, and otherwise a fresh sample."""
    states = problem.risk.all_states(SAMPLES)
    if states and len(states.chances) <= _MOST_STATES:
        return states
    return problem.risk.sample(rng, _MOST_STATES if states else SAMPLES)


def _unaveraged_states(problem: Problem, rng: np.random.Generator) -> States:
    """States by object, whose qualities are factors on the weights of the averaged problem."""
    real = problem.unaveraged
    quality, chances = _states(real, rng)
    return States((quality * problem.probs / np.where(real.probs > 0, real.probs, 1)).T, chances)
