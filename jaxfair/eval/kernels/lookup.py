"""The expected minimum from a table that holds the survival curve of every small bundle.

With few objects, a large batch meets the same bundles again and again. A value is then one
product of tabled curves.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Integer

from jaxfair.arrays import Index, NumpyOrJax, Owners, Vector, pytree
from jaxfair.eval.kernels.base import DECLINED, Kernel, Scored, Scratch, Tile
from jaxfair.eval.kernels.grouping import bundle_sums
from jaxfair.model.grid import Grid
from jaxfair.runtime.native import CHUNK, aligned_zeros, at, fold, repeat, window

CELLS = 3 * CHUNK  # Of a tabled curve. An allocation whose poorest total is larger is declined.
_MOST_BYTES = 192 * 2**20  # Of the table.
_MOST_OBJECTS = 22  # The index has an entry for each set of them.
_MOST_AGENTS = 16  # The product over them is unrolled.
_LARGER_BUNDLES = 3  # The table goes so many objects past an even bundle, if there is room.


def largest_listed_bundle(n_agents: int, n_objects: int, itemsize: int) -> int:
    """The bundle size up to which a table is kept, or 0 if even bundles would not fit in it."""
    if n_objects > _MOST_OBJECTS or n_agents > _MOST_AGENTS:
        return 0
    even = -(-n_objects // n_agents)
    for size in range(min(even + _LARGER_BUNDLES, n_objects), even - 1, -1):
        if n_agents * _bundle_count(n_objects, size) * CELLS * itemsize <= _MOST_BYTES:
            return size
    return 0


def _bundle_count(n_objects: int, largest: int) -> int:
    return sum(math.comb(n_objects, size) for size in range(largest + 1))


@pytree
class Lookup(Kernel):
    """For the CPU only."""

    curves: Float[NumpyOrJax, "agents bundles cells"]
    chunks: Integer[NumpyOrJax, "agents bundles"]  # Past which each curve is 0.
    position: Integer[NumpyOrJax, " masks"]  # Of each set of objects in the table, or -1.
    unit: Float[NumpyOrJax, ""]

    @classmethod
    def build(cls, grid: Grid, probs: Vector, largest: int) -> "Lookup":
        """`grid` is that of the problem's `amounts`."""
        steps = np.minimum(grid.steps, CELLS + 1).astype(np.int32)
        masks, shape = np.zeros(1, np.int32), (len(steps), _bundle_count(len(probs), largest))
        curves, sums = aligned_zeros((*shape, CELLS), probs.dtype), np.zeros(shape, np.int32)
        curves[:, 0], sums[:, 0] = np.arange(CELLS) < steps[:, -1:], steps[:, -1]
        for item, chance in enumerate(probs):
            parents = np.flatnonzero(np.bitwise_count(masks) < largest)
            children = slice(len(masks), len(masks) + len(parents))
            masks = np.append(masks, masks[parents] | 1 << item)
            sums[:, children] = sums[:, parents] + steps[:, item, None]
            for agent, shift in enumerate(steps[:, item].tolist()):
                _extend(curves[agent, parents], shift, float(chance), out=curves[agent, children])
        position = np.full(2 ** len(probs), -1, np.int32)
        position[masks] = np.arange(len(masks))
        return cls(curves, (-(-sums // CHUNK)).astype(np.uint8), position, np.asarray(grid.unit))

    def prelude(
        self, tile: Tile
    ) -> tuple[Integer[Array, "batch agents"], Integer[Array, " batch"]]:
        """Each bundle's position in the table, and the chunks to read: -1 if not all are there."""
        n_agents, n_objects = len(self.chunks), tile.shape[1]
        bits = jnp.tile(1 << jnp.arange(n_objects, dtype=jnp.int32), (n_agents, 1))
        positions = self.position[bundle_sums(tile, bits, jnp.zeros_like(bits[:, 0]))]
        chunks = fold(jnp.minimum, jnp.take_along_axis(self.chunks, positions, axis=1))
        is_listed = (fold(jnp.minimum, positions) >= 0) & (chunks <= CELLS // CHUNK)
        return positions.T, jnp.where(is_listed, chunks.astype(jnp.int32), -1)

    def lane(self, allocation: Owners, prelude: tuple[Array, Array], scratch: Scratch) -> Scored:
        positions, chunks = prelude

        def area(chunk: Index | int) -> Array:
            agents = range(len(positions))
            own = (window(self.curves, CHUNK, a, at(positions, a), chunk * CHUNK) for a in agents)
            return functools.reduce(jnp.multiply, own).sum()

        # The first chunk is read without a branch, so that its cache misses start early.
        areas = repeat(chunks - 1, lambda chunk, so_far: so_far + area(chunk + 1), area(0))
        return Scored(jnp.where(chunks < 0, DECLINED, self.unit * areas), scratch)


def _extend(curves: np.ndarray, shift: int, chance: float, out: np.ndarray) -> None:
    """The update of `curves.py`, with no temporary array."""
    shift = min(shift, CELLS)
    out[:, :shift] = 1
    out[:, shift:] = curves[:, : CELLS - shift]
    out -= curves
    out *= chance
    out += curves
