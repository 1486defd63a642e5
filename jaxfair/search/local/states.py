"""Rows of utilities in states: for scenarios, and welfare functions that curves cannot give."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfair.arrays import AnyArray, Index, Vector, pytree
from jaxfair.model.problem import Problem
from jaxfair.model.risk import States
from jaxfair.runtime.native import at, total
from jaxfair.search.local.groups import Groups, Walk
from jaxfair.search.local.rows import Cells, SummedRows

_MOST_STATES = 4096
SAMPLES = 2048


def needs_double(problem: Problem) -> bool:
    """Whether 30 bits of an agent's total would blur its smallest weight."""
    weights = problem.weights
    least = np.where(weights > 0, weights, np.inf).min(axis=1)
    return bool((weights.sum(axis=1) > 2**26 * least).any())


@pytree
class StateRows(SummedRows):
    """The sums are whole numbers, so that taking an object out leaves no trace of it."""

    weights: Float[AnyArray, "n+1 l+1"]  # In the agent's units.
    units: Float[AnyArray, " n+1"]
    quality: Float[AnyArray, "l+1 s"]
    groups: Groups | None
    spread: States | None  # Where the one state is a mean, which attempts need to see behind.

    @classmethod
    def build(
        cls, problem: Problem, rng: np.random.Generator, double: bool
    ) -> tuple["StateRows", Vector]:
        """The rows, and the chances of their states."""
        means = States(problem.probs[None], np.ones(1))
        quality, chances = _states(problem, rng) if problem.has_timing_effect else means
        spread = _spread(problem, rng) if problem.any_of and not problem.has_timing_effect else None
        spare = -len(chances) % 64 if len(chances) > 1 else 0
        weights = np.pad(problem.weights / problem.weights.max(), (0, 1))
        units = np.maximum(weights.sum(axis=1), 1e-15) / 2.0 ** (62 if double else 30)
        quality = np.pad(quality.T.astype(float), ((0, 1), (0, spare)))
        rows = cls(weights / units[:, None], units, quality, Groups.of(problem), spread)
        return rows, np.pad(chances, (0, spare))

    def empty_sums(self) -> Array:
        whole = jax.dtypes.canonicalize_dtype(int)
        return jnp.zeros((len(self.units), self.quality.shape[1]), whole)

    def terms(self, agent: Index, item: Index) -> Array:
        return (at(self.weights, agent, item) * at(self.quality, item)).astype(int)

    def overlap(self, agent: Index, lot: Walk) -> Array:
        quality = self.spread.quality if self.spread else self.quality

        def attempt(item: Index, state: tuple[Array, Array]) -> tuple[Array, Array]:
            terms = at(self.weights, agent, item) * at(quality, item)
            terms = terms if self.spread else terms.astype(int)  # A rare outcome could overflow.
            return jnp.maximum(state[0], terms), state[1] + jnp.minimum(state[0], terms)

        lost = lot(attempt, (jnp.zeros_like(quality[0], None if self.spread else int),) * 2)[1]
        return total(lost * self.spread.chances)[None].astype(int) if self.spread else lost

    def row(self, agent: Index, sums: Array) -> Cells:
        return sums.astype(self.units.dtype) * at(self.units, agent)


def _states(problem: Problem, rng: np.random.Generator) -> States:
    """All the states if they are few, and otherwise a fresh sample."""
    states = problem.risk.all_states(SAMPLES)
    if states and len(states.chances) <= _MOST_STATES:
        return states
    return problem.risk.sample(rng, _MOST_STATES if states else SAMPLES)


def _spread(problem: Problem, rng: np.random.Generator) -> States:
    """States by object, as factors on the problem's weights."""
    real = problem.unaveraged
    quality, chances = _states(real, rng)
    return States((quality * problem.probs / np.where(real.probs > 0, real.probs, 1)).T, chances)
