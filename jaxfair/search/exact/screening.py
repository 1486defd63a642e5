"""Rules out bundles, and whole blocks of them, by prices.

Give each object a price of 0 or more in each cell. Bundles are disjoint, so the rows of an
allocation add up to at most the sum of all prices, plus each agent's row less its bundle's price.
That is at most the agent's best such surplus.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfair.arrays import AnyArray, Vector
from jaxfair.model.risk import bit_table
from jaxfair.runtime.compiling import compiled
from jaxfair.search.exact.bundle_tables import BLOCK, LOW_BITS, Table

_MARGIN = 2e-3  # For float32's rounding of these logarithms.


class Screen:
    """`prices` has a row for each bit. `log_floor` is of the value to beat, in units of a step."""

    def __init__(
        self, prices: Float[np.ndarray, "bits cells"], tables: list[Table], log_floor: float
    ) -> None:
        parts = prices[:LOW_BITS], prices[LOW_BITS:]
        self._costs = [(bit_table(part[:, 0]).T @ part).astype(np.float32) for part in parts]
        self._best = [self.block_surpluses(table).max(axis=0) for table in tables]
        self._offset = prices.sum(axis=0) + _MARGIN - log_floor

    def slack(self, counted: range) -> Vector:
        """Added to the surplus of these agents, it bounds the log of the value over the floor."""
        others = (best for level, best in enumerate(self._best) if level not in counted)
        return sum(others, self._offset).astype(np.float32)

    def block_surpluses(self, table: Table) -> Float[np.ndarray, "blocks cells"]:
        return np.asarray(_block_surpluses(table, *self._costs))

    def thinned(self, table: Table, counted: range) -> Table:
        """Without the rows that cannot be part of a better allocation."""
        return _thinned(table, *self._costs, self.slack(counted))


@compiled
def _block_surpluses(table: Table, low: AnyArray, high: AnyArray) -> Array:
    return (table.reshape(len(high), BLOCK, -1) - low).max(axis=1) - high


@functools.partial(compiled, donate_argnums=0)
def _thinned(table: Table, low: AnyArray, high: AnyArray, slack: AnyArray) -> Table:
    blocks = table.reshape(len(high), BLOCK, -1)
    bounds = jnp.exp(jnp.minimum(blocks - low + (slack - high)[:, None], 80)).sum(axis=2)
    return jnp.where(bounds[:, :, None] > 1, blocks, -jnp.inf).reshape(table.shape)
