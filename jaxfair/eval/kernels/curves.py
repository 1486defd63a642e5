"""Exact values from survival curves `S(t) = P(U > t)` on a grid of whole steps.

Bundles are disjoint, so agents are independent and the expected minimum is the area under the
product of their curves. Other welfare functions have a like formula. An object updates its owner's
curve as in the dynamic program for subset sums: `S(t) += p · (S(t − w) − S(t))`.
"""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Integer

from jaxfair.arrays import Index, NumpyOrJax, Owners, namespace, pytree, static
from jaxfair.eval.kernels.base import DECLINED, Kernel, Scored, Scratch, Tile
from jaxfair.eval.kernels.grouping import bundle_sums
from jaxfair.eval.kernels.held_groups import HeldGroups
from jaxfair.model.any_of import AnyOfIndex
from jaxfair.model.grid import Grid
from jaxfair.model.problem import Problem
from jaxfair.model.welfare import Welfare
from jaxfair.runtime.native import CHUNK, at, chunk_count, fold, put, repeat, total, window

Shifted = Callable[[Any], Array]  # From a shift to some cells of `S(t − shift)`.


def moved(curve: Array, shifted: Array, chance: Array) -> Array:
    """The update. In this form a curve that is 1 stays exactly 1, however many objects come."""
    return curve + chance * (shifted - curve)


def empty_curves(shape: tuple[int, ...], padding: int, cells: int, dtype: Any) -> Array:
    """Each starts with a padding of ones: the curve below 0."""
    return jnp.tile((jnp.arange(padding + cells) < padding).astype(dtype), (*shape, 1))


def shifted_chunk(curves: Array, curve: Index, chunk: Index, shift: Index | int) -> Array:
    """A chunk of `S(t − shift)`, from a table of curves that each start with one chunk of ones."""
    return window(curves, CHUNK, curve, jnp.maximum((chunk + 1) * CHUNK - shift, 0))


@pytree
class GridKernel(Kernel):
    """The numbers of a kernel that works on a grid."""

    steps: Integer[NumpyOrJax, "agents objects"]  # Weights in grid steps, at most `cells + 1`.
    starts: Integer[NumpyOrJax, " agents"]  # Endowments, likewise.
    probs: Float[NumpyOrJax, " objects"]
    widths: Float[NumpyOrJax, " cells"] | None  # What each cell counts for, unless all are alike.
    most_cells: Integer[NumpyOrJax, ""]  # Allocations that need more are declined.
    unit: Float[NumpyOrJax, ""]
    any_of: AnyOfIndex | None
    # Each agent's objects, largest first. Traced weights are not sorted, which would cost more.
    order: Integer[NumpyOrJax, "agents objects"] | None
    cells: int = static()
    welfare: Welfare = static()
    is_endowed: bool = static()

    @classmethod
    def build(cls, problem: Problem, grid: Grid, cells: int, most_cells: Index | int) -> Self:
        """`grid` is that of the problem's `amounts`."""
        xp, welfare = namespace(*grid, most_cells), problem.welfare
        amounts = xp.minimum(grid.steps, cells + 1).astype(np.int32)
        steps, edges = amounts[:, :-1], np.arange(cells + 1.0)
        return cls(
            steps=steps,
            starts=amounts[:, -1],
            probs=problem.probs,
            widths=welfare.widths(edges, problem.n_agents) if welfare.is_separable else None,
            most_cells=xp.asarray(xp.minimum(cells, most_cells), np.int32),
            unit=xp.asarray(grid.unit),
            any_of=problem.any_of_index,
            order=np.argsort(-steps, axis=1).astype(np.int32) if xp is np else None,
            cells=cells,
            welfare=welfare,
            is_endowed=problem.is_endowed,
        )

    def area_factors(self, curves: Array, start: Index | int) -> Array:
        """Curves whose areas multiply to the value, from the agents' curves from `start` on."""
        factors = self.welfare.factors(curves)
        if self.widths is None:
            return factors
        return factors * window(self.widths, curves.shape[1], start)


@pytree
class Curves(GridKernel):
    """The native form for any welfare that has curves. It holds all the agents' curves at once."""

    def initial(self, chunk: Index) -> Float[Array, "agents cells"]:
        """A chunk of each agent's curve before it has any object."""
        cells = jnp.arange(CHUNK, dtype=jnp.int32)
        return (cells < (self.starts - chunk * CHUNK)[:, None]).astype(self.probs.dtype)

    def with_held_group(
        self, held: HeldGroups, item: Index, shifted: Shifted, *lane: Index
    ) -> Array:
        """Cells of the owner's curve with the group that `item` represents, from those without."""
        owner = at(held.owners, item, *lane)

        def add(member: Index, curve: Array) -> Array:
            chance = jnp.where(owner < 0, 0, at(self.probs, member))
            return moved(curve, shifted(at(self.steps, owner, member)), chance)

        return held.fold(item, add, shifted(0), *lane)

    def prelude(self, tile: Tile) -> Integer[Array, " batch"]:
        """The number of cells that count towards each value, or more than `cells`."""
        sums = bundle_sums(tile, self.steps, self.starts, most=self.cells + 1)
        return fold(jnp.minimum if self.welfare.poorest_only else jnp.maximum, sums)

    def scratch(self, lanes: int) -> Scratch:
        return empty_curves((len(self.steps),), CHUNK, self.cells, self.probs.dtype)

    def lane(self, allocation: Owners, prelude: Index, scratch: Scratch) -> Scored:
        fits, held = prelude <= self.most_cells, HeldGroups.of(self.any_of, allocation)
        chunks = jnp.where(fits, chunk_count(prelude), 0)

        def reset(chunk: Index, curves: Array) -> Array:
            return put(curves, self.initial(chunk), 0, (chunk + 1) * CHUNK)

        def integrate(chunk: Index, sums: Array) -> Array:
            part = lax.dynamic_slice_in_dim(curves, (chunk + 1) * CHUNK, CHUNK, axis=1)
            return sums + self.area_factors(part, chunk * CHUNK)

        add = functools.partial(self._with_column, held, chunks)
        curves = repeat(len(allocation), add, repeat(chunks, reset, scratch))
        factors = len(self.steps) if self.welfare.is_separable else 1
        areas = total(repeat(chunks, integrate, jnp.zeros((factors, CHUNK), curves.dtype)))
        return Scored(jnp.where(fits, self.unit * fold(jnp.multiply, areas), DECLINED), curves)

    def _with_column(self, held: HeldGroups, chunks: Index, item: Index, curves: Array) -> Array:
        owner = at(held.owners, item).astype(jnp.int32)

        def update(done: Index, curves: Array) -> Array:
            chunk = chunks - 1 - done  # From the top down, so that it works in place.
            before = functools.partial(shifted_chunk, curves, owner, chunk)
            return put(curves, self.with_held_group(held, item, before), owner, (chunk + 1) * CHUNK)

        return repeat(jnp.where(owner < 0, 0, chunks), update, curves)
