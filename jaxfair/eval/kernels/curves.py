"""Exact values from survival curves `S(t) = P(U > t)` on a grid of whole steps.

Bundles are disjoint, so agents are independent and the expected minimum is the area under the
product of their curves. An object updates its owner's curve: `S(t) += p · (S(t − w) − S(t))`.
"""

from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfair.arrays import AnyArray, Index, Owners, Scalar, namespace, pytree, static
from jaxfair.eval.kernels.base import DECLINED, Kernel, Scratch, Tile
from jaxfair.eval.kernels.grouping import bundle_sums
from jaxfair.eval.kernels.held_groups import HeldGroups
from jaxfair.model.any_of import AnyOfIndex
from jaxfair.model.grid import Grid
from jaxfair.model.problem import Problem
from jaxfair.model.welfare import Welfare
from jaxfair.runtime.native import at, fold, put, repeat, total, window

CHUNK = 128


def moved(curve: Array, shifted: Array, chance: Array) -> Array:
    """In this form a curve that is 1 stays exactly 1, however many objects are added."""
    return curve + chance * (shifted - curve)


def chunk_count(cells: Array, chunk: int) -> Array:
    return (cells + (chunk - 1)) >> (chunk.bit_length() - 1)


def empty_curves(shape: tuple[int, ...], padding: int, cells: int, dtype: np.dtype) -> Array:
    """Each starts with a padding of ones: the curve below 0."""
    return jnp.tile((jnp.arange(padding + cells) < padding).astype(dtype), (*shape, 1))


@pytree
class Curves(Kernel):
    """For any welfare that has curves."""

    steps: Int[AnyArray, "n l"]  # Weights in grid steps, at most `cells + 1`.
    probs: Float[AnyArray, " l"]
    widths: Float[AnyArray, " t"] | None  # What each cell counts for, unless all count alike.
    most_cells: Int[AnyArray, ""]  # Allocations that need more are declined.
    unit: Scalar
    any_of: AnyOfIndex | None
    order: Int[AnyArray, "n l"] | None
    cells: int = static()
    welfare: Welfare = static()

    @classmethod
    def build(cls, problem: Problem, grid: Grid, cells: int, most_cells: Index) -> Self:
        xp, welfare = namespace(*grid, most_cells), problem.welfare
        steps = xp.minimum(grid.steps, cells + 1).astype(np.int32)
        widths = None
        if welfare.is_separable:
            widths = welfare.widths(np.arange(cells + 1.0), problem.n_agents)
        most_cells = xp.asarray(xp.minimum(cells, most_cells), np.int32)
        unit, any_of = xp.asarray(grid.unit), AnyOfIndex.of(problem.any_of, problem.weights)
        order = np.argsort(-steps, axis=1).astype(np.int32) if xp is np else None
        return cls(steps, problem.probs, widths, most_cells, unit, any_of, order, cells, welfare)

    def with_held_group(
        self, lineup: HeldGroups, item: Index, behind: Callable[[Index], Array], *lane: Index
    ) -> Array:
        """Cells of the owner's curve with the object's lot, from those without it at any shift."""
        owner = at(lineup.owners, item, *lane)

        def step(member: Index, curve: Array) -> Array:
            chance = jnp.where(owner < 0, 0, at(self.probs, member))
            return moved(curve, behind(at(self.steps, owner, member)), chance)

        return lineup.fold(item, step, behind(0), *lane)

    def _terms(self, curves: Float[Array, "n t"], start: Index) -> Float[Array, "factors t"]:
        factors = self.welfare.factors(curves)
        return (
            factors
            if self.widths is None
            else factors * window(self.widths, curves.shape[1], start)
        )

    def prelude(self, rows: Tile) -> Int[Array, " b"]:
        """The number of cells that count towards each value, or more than `cells`."""
        sums = bundle_sums(rows, self.steps, most=self.cells + 1)
        return fold(jnp.minimum if self.welfare.poorest_only else jnp.maximum, sums)

    def value(self, allocation: Owners) -> Scalar:
        lineup = HeldGroups.of(self.any_of, allocation)

        def add(item: Index, curves: Array) -> Array:
            owner = at(lineup.owners, item)

            def behind(shift: Index) -> Array:
                cells = jnp.arange(self.cells) - shift
                return jnp.where(cells < 0, 1, at(curves, owner)[jnp.maximum(cells, 0)])

            return put(curves, self.with_held_group(lineup, item, behind), owner)

        empty = jnp.zeros((len(self.steps), self.cells), self.probs.dtype)
        value = self.unit * total(self._terms(repeat(len(allocation), add, empty), 0)).prod()
        return jnp.where(self.prelude(allocation[None])[0] > self.most_cells, DECLINED, value)

    def scratch(self, lanes: int) -> Scratch:
        return empty_curves((len(self.steps),), CHUNK, self.cells, self.probs.dtype)

    def lane(self, allocation: Owners, known: Index, scratch: Scratch) -> tuple[Scalar, Scratch]:
        n_agents, fits = len(self.steps), known <= self.most_cells
        chunks = jnp.where(fits, chunk_count(known, CHUNK), 0)
        lineup = HeldGroups.of(self.any_of, allocation)

        def clear(chunk: Index, curves: Array) -> Array:
            return put(curves, jnp.zeros((n_agents, CHUNK), curves.dtype), 0, (chunk + 1) * CHUNK)

        def add(item: Index, curves: Array) -> Array:
            owner = at(lineup.owners, item).astype(jnp.int32)

            def update(done: Index, curves: Array) -> Array:
                start = (chunks - done) * CHUNK  # From the top down, so that it works in place.

                def behind(shift: Index) -> Array:
                    return window(curves, CHUNK, owner, jnp.maximum(start - shift, 0))

                return put(curves, self.with_held_group(lineup, item, behind), owner, start)

            return repeat(jnp.where(owner < 0, 0, chunks), update, curves)

        curves = repeat(len(allocation), add, repeat(chunks, clear, scratch))

        def integrate(chunk: Index, sums: Array) -> Array:
            part = lax.dynamic_slice_in_dim(curves, (chunk + 1) * CHUNK, CHUNK, axis=1)
            return sums + self._terms(part, chunk * CHUNK)

        factors = n_agents if self.welfare.is_separable else 1
        areas = total(repeat(chunks, integrate, jnp.zeros((factors, CHUNK), curves.dtype)))
        return jnp.where(fits, self.unit * fold(jnp.multiply, areas), DECLINED), curves

    @property
    def width(self) -> int:
        return 4 * len(self.steps) * self.cells
