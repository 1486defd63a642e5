"""Exact values from survival curves `S(t) = P(U > t)` on a grid of whole steps.

Bundles are disjoint, so agents are independent and the expected minimum is the area under the
product of their curves. An object updates its owner's curve: `S(t) += p · (S(t − w) − S(t))`.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfair.arrays import AnyArray, Row, Scalar, namespace
from jaxfair.eval.kernels.base import DECLINED, Kernel, Tile, bundle_sums, pytree, static
from jaxfair.model.welfare import OWA, Min, Nash, Welfare
from jaxfair.runtime.native import at, fold, put, repeat, window

CHUNK = 128
CURVE_WELFARES = (Min, Nash, OWA)


def integrand(curves: Float[Any, "n t"], welfare: Welfare) -> Float[Any, " t"]:
    """What the expected minimum or OWA gains per unit of utility, at each threshold."""
    xp = namespace(curves)
    if not isinstance(welfare, OWA):
        return fold(xp.multiply, curves)

    # The k-th richest agent exceeds t when at least k agents do.
    def include(at_least: Any, curve: Any) -> Any:
        fewer = xp.concatenate([xp.ones_like(curve)[None], at_least[:-1]])
        return at_least + curve * (fewer - at_least)

    at_least = fold(include, curves, xp.zeros_like(curves), unroll=False)
    return fold(xp.add, xp.asarray(welfare.weights[::-1], dtype=curves.dtype)[:, None] * at_least)


def root_gains(cells: int, n_agents: int) -> Float[np.ndarray, " t"]:
    """The steps of `t ** (1 / n)`, which turn a curve into a factor of the Nash welfare."""
    return np.diff(np.arange(cells + 1.0) ** (1 / n_agents))


@pytree
class Curves(Kernel):
    steps: Int[AnyArray, "n l"]  # Weights in grid steps, at most `cells + 1`.
    probs: Float[AnyArray, " l"]
    gains: Float[AnyArray, " t"] | None  # For the Nash welfare.
    most_cells: Int[AnyArray, ""]  # `loop` declines allocations that need more.
    unit: Scalar
    cells: int = static()
    welfare: Welfare = static()

    @classmethod
    def build(
        cls, steps: Any, unit: float, probs: Any, welfare: Welfare, cells: int, most: float = np.inf
    ) -> "Curves":
        gains = root_gains(cells, len(steps)) if isinstance(welfare, Nash) else None
        clipped = np.minimum(steps, cells + 1).astype(np.int32)
        most_cells = np.int32(min(cells, most))
        return cls(clipped, probs, gains, most_cells, np.asarray(unit), cells, welfare)

    def _terms(self, curves: Float[Array, "n t"], start: Any) -> Float[Array, "factors t"]:
        """Terms whose sums over the grid multiply to the value."""
        if self.gains is None:
            return integrand(curves, self.welfare)[None]
        return curves * window(self.gains, curves.shape[1], start)

    def prelude(self, tile: Tile) -> Int[Array, " b"]:
        """The number of cells that count towards each value, or more than `cells`."""
        sums = bundle_sums(tile, self.steps, most=self.cells + 1)
        return fold(jnp.minimum if isinstance(self.welfare, Min) else jnp.maximum, sums)

    def value(self, allocation: Row) -> Scalar:
        def add(item: Array, curves: Array) -> Array:
            owner = at(allocation, item)
            curve = at(curves, owner)
            behind = jnp.arange(self.cells) - at(self.steps, owner, item)
            shifted = jnp.where(behind < 0, 1, curve[jnp.maximum(behind, 0)])
            chance = jnp.where(owner < 0, 0, at(self.probs, item))
            return put(curves, curve + chance * (shifted - curve), owner)

        empty = jnp.zeros((len(self.steps), self.cells), self.probs.dtype)
        curves = repeat(len(allocation), add, empty)
        value = self.unit * self._terms(curves, 0).sum(axis=1).prod()
        return jnp.where(self.prelude(allocation[None])[0] > self.cells, DECLINED, value)

    def scratch(self) -> Array:
        # Each row starts with a chunk of ones: the curve below 0.
        ones = jnp.arange(CHUNK + self.cells) < CHUNK
        return jnp.tile(ones.astype(self.probs.dtype), (len(self.steps), 1))

    def loop(self, allocation: Row, reach: Array, scratch: Array) -> tuple[Scalar, Array]:
        n_agents = len(self.steps)
        fits = reach <= self.most_cells
        chunks = jnp.where(fits, _chunks(reach), 0)

        def clear(chunk: Array, curves: Array) -> Array:
            return put(curves, jnp.zeros((n_agents, CHUNK), curves.dtype), 0, (chunk + 1) * CHUNK)

        def add(item: Array, curves: Array) -> Array:
            owner = at(allocation, item).astype(jnp.int32)
            shift = jnp.where(owner < 0, 0, at(self.steps, owner, item))
            chance = at(self.probs, item)

            def update(done: Array, curves: Array) -> Array:
                start = (chunks - done) * CHUNK  # From the top down, so that it works in place.
                curve = window(curves, CHUNK, owner, start)
                shifted = window(curves, CHUNK, owner, jnp.maximum(start - shift, 0))
                return put(curves, curve + chance * (shifted - curve), owner, start)

            return repeat(chunks, update, curves)

        curves = repeat(len(allocation), add, repeat(chunks, clear, scratch))

        def integrate(chunk: Array, sums: Array) -> Array:
            part = lax.dynamic_slice_in_dim(curves, (chunk + 1) * CHUNK, CHUNK, axis=1)
            return sums + self._terms(part, chunk * CHUNK)

        factors = 1 if self.gains is None else n_agents
        sums = repeat(chunks, integrate, jnp.zeros((factors, CHUNK), curves.dtype))
        return jnp.where(fits, self.unit * sums.sum(axis=1).prod(), DECLINED), curves

    @property
    def width(self) -> int:
        return 4 * len(self.steps) * self.cells


def _chunks(cells: Array) -> Array:
    return lax.div(cells + (CHUNK - 1), jnp.int32(CHUNK))
