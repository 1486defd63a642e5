"""Rows of utilities in states: for scenarios, and welfare functions that curves cannot give."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfair.arrays import AnyArray, Index, Vector
from jaxfair.eval.kernels.base import pytree
from jaxfair.eval.kernels.bitmasks import bit_table, state_chances
from jaxfair.model.instance import Instance
from jaxfair.model.welfare import Sum, Welfare
from jaxfair.runtime.native import at
from jaxfair.search.local.rows import Cells, SummedRows

_MOST_STATES = 4096
SAMPLES = 2048


def needs_double(instance: Instance) -> bool:
    """Whether 30 bits of an agent's total would blur its smallest weight."""
    weights = instance._scaled
    least = np.where(weights > 0, weights, np.inf).min(axis=1)
    return bool((weights.sum(axis=1) > 2**26 * least).any())


@pytree
class StateRows(SummedRows):
    """The sums are whole numbers, so that taking an object out leaves no trace of it."""

    weights: Float[AnyArray, "n+1 l+1"]  # In the agent's units.
    units: Float[AnyArray, " n+1"]
    quality: Float[AnyArray, "l+1 s"]

    @classmethod
    def build(
        cls, instance: Instance, welfare: Welfare, rng: np.random.Generator, double: bool
    ) -> tuple["StateRows", Vector]:
        """The rows, and the chances of their states."""
        quality, chances = _states(instance, welfare, rng)
        spare = -len(chances) % 64 if len(chances) > 1 else 0
        weights = np.pad(instance._scaled / instance._scaled.max(), (0, 1))
        units = np.maximum(weights.sum(axis=1), 1e-15) / 2.0 ** (62 if double else 30)
        quality = np.pad(quality.T.astype(float), ((0, 1), (0, spare)))
        return cls(weights / units[:, None], units, quality), np.pad(chances, (0, spare))

    def empty_sums(self) -> Array:
        whole = jax.dtypes.canonicalize_dtype(int)
        return jnp.zeros((len(self.units), self.quality.shape[1]), whole)

    def terms(self, agent: Index, item: Index) -> Array:
        return (at(self.weights, agent, item) * at(self.quality, item)).astype(int)

    def row(self, agent: Index, sums: Array) -> Cells:
        return sums.astype(self.units.dtype) * at(self.units, agent)


def _states(
    instance: Instance, welfare: Welfare, rng: np.random.Generator
) -> tuple[Float[np.ndarray, "s l"], Vector]:
    """All the states if they are few, and otherwise a fresh sample."""
    probs, quality, chances = instance.probs, instance.quality, instance.scenario_probs
    if isinstance(welfare, Sum):
        return probs[None], np.ones(1)
    if quality is not None and chances is not None:
        if len(quality) <= _MOST_STATES:
            return quality, chances
        return rng.choice(quality, _MOST_STATES, p=chances), np.full(_MOST_STATES, 1 / _MOST_STATES)
    if 2**instance.n_objects <= SAMPLES:
        return bit_table(len(probs), probs).T, state_chances(probs, 1 - probs)
    # Stratified: each object is good in its own share of the draws.
    levels = np.broadcast_to(np.arange(SAMPLES)[:, None], (SAMPLES, len(probs)))
    good = (rng.permuted(levels, axis=0) + rng.random(len(probs))) < probs * SAMPLES
    return good, np.full(SAMPLES, 1 / SAMPLES)
