"""The expected minimum from a table that holds the survival curve of every small bundle."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfair.arrays import AnyArray, Index, Owners, Scalar, Vector, pytree
from jaxfair.eval.kernels.base import DECLINED, Kernel, Scratch, Tile
from jaxfair.eval.kernels.grouping import bundle_sums
from jaxfair.runtime.native import aligned_zeros, at, fold, repeat, window

CELLS = 384
_CHUNK = 128
_MOST_BYTES = 192 * 2**20
_MOST_OBJECTS = 22
_MOST_AGENTS = 16


def largest_listed_bundle(n_agents: int, n_objects: int, itemsize: int) -> int:
    """The bundle size up to which a table is kept, or 0 if even bundles would not fit in it."""
    if n_objects > _MOST_OBJECTS or n_agents > _MOST_AGENTS:
        return 0
    even = -(-n_objects // n_agents)
    for size in range(min(even + 3, n_objects), even - 1, -1):
        if n_agents * _bundle_count(n_objects, size) * CELLS * itemsize <= _MOST_BYTES:
            return size
    return 0


def _bundle_count(n_objects: int, largest: int) -> int:
    return sum(math.comb(n_objects, size) for size in range(largest + 1))


@pytree
class Lookup(Kernel):
    """For the CPU only."""

    curves: Float[AnyArray, "n bundles t"]
    reach: Int[AnyArray, "n bundles"]  # In chunks.
    position: Int[AnyArray, " masks"]  # Of each bundle in the table, or -1.
    unit: Scalar

    @classmethod
    def build(
        cls, steps: Int[np.ndarray, "n l"], unit: float, probs: Vector, largest: int
    ) -> "Lookup":
        n_agents, n_objects = steps.shape
        steps = np.minimum(steps, CELLS + 1).astype(np.int32)
        masks = np.zeros(1, np.int32)
        curves = aligned_zeros((n_agents, _bundle_count(n_objects, largest), CELLS), probs.dtype)
        sums = np.zeros(curves.shape[:2], np.int32)
        for item in range(n_objects):
            parents = np.flatnonzero(np.bitwise_count(masks) < largest)
            children = slice(len(masks), len(masks) + len(parents))
            masks = np.append(masks, masks[parents] | 1 << item)
            sums[:, children] = sums[:, parents] + steps[:, item, None]
            for agent, shift in enumerate(steps[:, item]):
                _extend(curves[agent, parents], shift, probs[item], out=curves[agent, children])
        position = np.full(2**n_objects, -1, np.int32)
        position[masks] = np.arange(len(masks))
        reach = -(-sums // _CHUNK)
        return cls(curves, reach.astype(np.uint8), position, np.asarray(unit))

    def prelude(self, rows: Tile) -> tuple[Int[Array, "b n"], Int[Array, " b"]]:
        """Each bundle's place in the table, and the chunks to read: -1 if it is not all there."""
        n_agents, n_objects = len(self.reach), rows.shape[1]
        bits = jnp.tile(1 << jnp.arange(n_objects, dtype=jnp.int32), (n_agents, 1))
        places = self.position[bundle_sums(rows, bits)]
        reach = fold(jnp.minimum, jnp.take_along_axis(self.reach, places, axis=1)).astype(jnp.int32)
        listed = (fold(jnp.minimum, places) >= 0) & (reach <= CELLS // _CHUNK)
        return places.T, jnp.where(listed, reach, -1)

    def lane(
        self, allocation: Owners, known: tuple[Array, Array], scratch: Scratch
    ) -> tuple[Scalar, Scratch]:
        places, reach = known

        def product(chunk: Index) -> Array:
            agents = range(len(places))
            rows = (window(self.curves, _CHUNK, a, at(places, a), chunk * _CHUNK) for a in agents)
            return functools.reduce(jnp.multiply, rows)

        # The first chunk is read without a branch, so that its cache misses start early.
        area = repeat(
            reach - 1, lambda chunk, area: area + product(chunk + 1).sum(), product(0).sum()
        )
        return jnp.where(reach < 0, DECLINED, self.unit * area), scratch

    @property
    def width(self) -> int:
        return len(self.reach) * CELLS


def _extend(curves: np.ndarray, shift: int, chance: float, out: np.ndarray) -> None:
    shift = min(shift, CELLS)
    out[:, :shift] = 1
    out[:, shift:] = curves[:, : CELLS - shift]
    out -= curves
    out *= chance
    out += curves
