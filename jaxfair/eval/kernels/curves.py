"""Exact values from survival curves `S(t) = P(U > t)` on a grid of whole steps.

Bundles are disjoint, so agents are independent and the expected minimum is the area under the
product of their curves. An object updates its owner's curve: `S(t) += p · (S(t − w) − S(t))`.
"""

import functools
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfair.arrays import AnyArray, Index, Row, Scalar, namespace, pytree, static
from jaxfair.eval.kernels.base import DECLINED, Kernel, Scratch, Tile, Todo
from jaxfair.eval.kernels.grouping import bundle_chains, bundle_sums
from jaxfair.model.grid import Grid
from jaxfair.model.problem import Problem
from jaxfair.model.welfare import Welfare
from jaxfair.runtime.native import at, fold, put, repeat, total, when, window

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
        return cls(steps, problem.probs, widths, most_cells, xp.asarray(grid.unit), cells, welfare)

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

    def value(self, allocation: Row) -> Scalar:
        def add(item: Index, curves: Array) -> Array:
            owner = at(allocation, item)
            curve = at(curves, owner)
            behind = jnp.arange(self.cells) - at(self.steps, owner, item)
            shifted = jnp.where(behind < 0, 1, curve[jnp.maximum(behind, 0)])
            chance = jnp.where(owner < 0, 0, at(self.probs, item))
            return put(curves, moved(curve, shifted, chance), owner)

        empty = jnp.zeros((len(self.steps), self.cells), self.probs.dtype)
        value = self.unit * total(self._terms(repeat(len(allocation), add, empty), 0)).prod()
        return jnp.where(self.prelude(allocation[None])[0] > self.most_cells, DECLINED, value)

    def scratch(self, lanes: int) -> Scratch:
        return empty_curves((len(self.steps),), CHUNK, self.cells, self.probs.dtype)

    def loop(self, allocation: Row, known: Index, scratch: Scratch) -> tuple[Scalar, Scratch]:
        n_agents, fits = len(self.steps), known <= self.most_cells
        chunks = jnp.where(fits, chunk_count(known, CHUNK), 0)

        def clear(chunk: Index, curves: Array) -> Array:
            return put(curves, jnp.zeros((n_agents, CHUNK), curves.dtype), 0, (chunk + 1) * CHUNK)

        def add(item: Index, curves: Array) -> Array:
            owner = at(allocation, item).astype(jnp.int32)
            shift, chance = at(self.steps, owner, item), at(self.probs, item)

            def update(done: Index, curves: Array) -> Array:
                start = (chunks - done) * CHUNK  # From the top down, so that it works in place.
                curve = window(curves, CHUNK, owner, start)
                shifted = window(curves, CHUNK, owner, jnp.maximum(start - shift, 0))
                return put(curves, moved(curve, shifted, chance), owner, start)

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


_NARROW = 64


class _Pair(NamedTuple):
    """Two objects, which are added to a curve in one pass."""

    shifts: tuple[Index, Index]
    chances: tuple[Scalar, Scalar]

    def added(self, curve: Array | None, chunk: Index) -> Array:
        """One chunk of the curve with both. `None` is the curve of no objects."""

        def shifted(shift: Index) -> Array:
            if curve is None:
                cells = chunk * _NARROW + jnp.arange(_NARROW, dtype=jnp.int32)
                return (cells < shift).astype(self.chances[0].dtype)
            return window(curve, _NARROW, jnp.maximum((chunk + 1) * _NARROW - shift, 0))

        (first, second), (chance, other_chance) = self
        without = moved(0 if curve is None else shifted(0), shifted(first), chance)  # type: ignore[arg-type]
        return moved(without, moved(shifted(second), shifted(first + second), chance), other_chance)

    def written(self, curve: Array | None, target: Array, chunks: Index) -> Array:
        def write(chunk: Index, target: Array) -> Array:
            return put(target, self.added(curve, chunk), (chunk + 1) * _NARROW)

        return repeat(chunks, write, target)

    def multiplied(self, curve: Array, product: Array, chunks: Index) -> Array:
        def write(chunk: Index, product: Array) -> Array:
            factor = window(product, _NARROW, chunk * _NARROW)
            return put(product, factor * self.added(curve, chunk), chunk * _NARROW)

        return repeat(chunks, write, product)


@pytree
class MinCurves(Curves):
    """The minimum needs one curve at a time, and only up to the poorest agent's total.

    The curve passes back and forth between two buffers, since XLA would copy one that it updates.
    """

    def scratch(self, lanes: int) -> Scratch:
        curve = empty_curves((), _NARROW, self.cells, self.probs.dtype)
        return curve, curve, jnp.zeros(self.cells, curve.dtype)

    def tile(self, rows: Tile, todo: Todo, scratch: Scratch) -> tuple[Array, Scratch]:
        # In floats, which cannot wrap around, and are exact as far as the cells go.
        chains = bundle_chains(rows, self.steps.astype(jnp.float32), self.steps > 0)
        reach = jnp.minimum(fold(jnp.minimum, chains.totals), self.cells + 1).astype(jnp.int32)
        steps, probs = jnp.pad(self.steps, ((0, 0), (0, 1))), jnp.pad(self.probs, (0, 1))

        def score(lane: Index, scratch: Scratch) -> tuple[Scalar, Scratch]:
            chunks = chunk_count(at(reach, lane), _NARROW)

            def filled(buffer: Array, value: float, first: int, count: Index) -> Array:
                cells = jnp.full(_NARROW, value, buffer.dtype)
                return repeat(count, lambda c, b: put(b, cells, (c + first) * _NARROW), buffer)

            def add_agent(agent: Index, scratch: Scratch) -> Scratch:
                def next_pair(item: Index, held: Index) -> tuple[_Pair, Index, Index]:
                    items = item, at(chains.links, item, lane)
                    pair = _Pair(*(tuple(map(functools.partial(at, *t), items)) for t in tables))  # type: ignore[arg-type]
                    held = jnp.minimum(held + sum(pair.shifts), self.cells)
                    return pair, at(chains.links, items[1], lane), held

                def passed(source: Array, target: Array, *place: Index) -> tuple[Array, ...]:
                    pair, item, held = next_pair(*place)  # Above `held` the curve is still 0.
                    count = jnp.minimum(chunk_count(held, _NARROW), chunks)
                    return pair.written(source, target, count), item, held

                def there_and_back(_: Index, state: tuple[Array, ...]) -> tuple[Array, ...]:
                    spare, *place = passed(*state)
                    curve, *place = passed(spare, state[0], *place)
                    return curve, spare, *place

                def last_two(state: tuple[Array, Array]) -> tuple[Array, Array]:
                    spare, *after = passed(curve, state[0], *place)
                    return spare, next_pair(*after)[0].multiplied(spare, state[1], chunks)

                (curve, spare, product), tables = scratch, ((steps, agent), (probs,))
                between = jnp.maximum((at(chains.sizes, agent, lane) - 3) >> 1, 0)
                first, *place = next_pair(at(chains.heads, agent, lane), 0)
                spare = filled(spare, 0, 1, jnp.where(between > 0, chunks, 0))
                state = first.written(None, curve, chunks), spare, *place
                curve, spare, *place = repeat(between >> 1, there_and_back, state)
                spare, product = when(between & 1, last_two, (spare, product))
                count = jnp.where(between & 1, 0, chunks)
                return curve, spare, next_pair(*place)[0].multiplied(curve, product, count)

            scratch = *scratch[:2], filled(scratch[2], 1, 0, chunks)
            scratch = repeat(len(steps), add_agent, scratch)

            def integrate(chunk: Index, sums: Array) -> Array:
                return sums + window(scratch[2], _NARROW, chunk * _NARROW)

            sums = repeat(chunks, integrate, jnp.zeros(_NARROW, probs.dtype))
            return self.unit * total(sums), scratch

        return self.each_row(score, todo & (reach <= self.most_cells), scratch)
