"""Rules out bundles, and chunks of them, by Lagrangian relaxation before the tables are combined.

Give each object a multiplier of 0 or more in each cell, and call a bundle's entry in its table,
less its objects' multipliers, its surplus. Bundles are disjoint, so in each cell the entries of an
allocation add up to at most the sum of all multipliers plus each agent's surplus. A bundle is ruled
out if that cannot beat the best value even when every other agent has its best surplus.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfair.arrays import Vector
from jaxfair.model.risk import bit_table
from jaxfair.runtime.compiling import compiled
from jaxfair.search.exact.bundle_tables import CHUNK, LOW_BITS, BundleTable, capped_exp

_MARGIN = 2e-3  # Added to each logarithm, for float32's rounding of the surpluses.


class Screen:
    """The multipliers, and each agent's best surplus under them.

    Args:
        tables: each agent's own table.
        log_best: the logarithm of the best value so far, in units of the tables' grid.
    """

    def __init__(
        self,
        multipliers: Float[np.ndarray, "bits cells"],
        tables: list[BundleTable],
        log_best: float,
    ) -> None:
        # The cost of a mask is that of its low bits plus that of its high bits.
        halves = multipliers[:LOW_BITS], multipliers[LOW_BITS:]
        self._costs = [(bit_table(half[:, 0]).T @ half).astype(np.float32) for half in halves]
        self._best = [self.chunk_surpluses(table).max(axis=0) for table in tables]
        self._offset = multipliers.sum(axis=0) + _MARGIN - log_best

    def slack(self, agents: range) -> Vector:
        """What all the other terms can add to these agents' surplus, relative to the best value."""
        others = (best for agent, best in enumerate(self._best) if agent not in agents)
        return sum(others, self._offset).astype(np.float32)

    def chunk_surpluses(self, table: BundleTable) -> Float[np.ndarray, "chunks cells"]:
        """The best surplus in each chunk of the table."""
        return np.asarray(_chunk_surpluses(table, *self._costs))

    def thinned(self, table: BundleTable, agents: range) -> BundleTable:
        """These agents' table, with -inf for what no better allocation has. It uses `table` up."""
        return _thinned(table, *self._costs, self.slack(agents))


@compiled
def _chunk_surpluses(table: BundleTable, low_costs: Array, high_costs: Array) -> Array:
    return (table.reshape(len(high_costs), CHUNK, -1) - low_costs).max(axis=1) - high_costs


@functools.partial(compiled, donate_argnums=0)
def _thinned(table: BundleTable, low_costs: Array, high_costs: Array, slack: Array) -> BundleTable:
    chunks = table.reshape(len(high_costs), CHUNK, -1)
    ratios = capped_exp(chunks - low_costs + (slack - high_costs)[:, None]).sum(axis=2)
    return jnp.where(ratios[:, :, None] > 1, chunks, -jnp.inf).reshape(table.shape)
