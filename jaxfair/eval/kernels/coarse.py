"""A certain bracket from curves on a fixed number of cells, for any weights at any size.

Each allocation gets its own grid: the power of 2 with which the cells just span the utilities that
count. For a concave welfare, Jensen's inequality gives ends that are closer than plain rounding:

- Spreading a weight over its two neighbouring cells, with its mean kept, can only lower the value.
- Rounding it down and raising its chance, with its mean kept, can only raise the value.

Under any other welfare the weights are plainly rounded, down for one end and up for the other.
The members of an `any_of` group that one agent holds are always rounded up for the upper end.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfair.arrays import Index, NumpyOrJax, Owners, Scalar, pytree, static
from jaxfair.eval.dense.convolution import Terms, block_passes, certain_curves
from jaxfair.eval.kernels.base import Kernel, Scored, Scratch, Tile
from jaxfair.eval.kernels.grouping import owned
from jaxfair.eval.kernels.held_groups import HeldGroups
from jaxfair.model.any_of import AnyOfIndex
from jaxfair.model.problem import Problem
from jaxfair.model.welfare import Welfare
from jaxfair.runtime.native import at, fold, put, repeat, total, window


class _OnGrid(NamedTuple):
    """Amounts in whole cells, with their chances."""

    starts: Float[Array, " agents"]  # What each agent has for certain,
    start_further: Array | float  # and the chance of one cell more.
    shifts: Float[Array, " objects"]
    chances: Float[Array, " objects"]
    further: Float[Array, " objects"] | None = None  # The part of a chance that goes one cell more.


@pytree
class Coarse(Kernel):
    """Returns the lower and the upper end, before any allowance for rounding errors."""

    weights: Float[NumpyOrJax, "agents objects"]
    endowments: Float[NumpyOrJax, " agents"]
    probs: Float[NumpyOrJax, " objects"]
    any_of: AnyOfIndex | None
    cells: int = static()
    welfare: Welfare = static()

    @classmethod
    def build(cls, problem: Problem, cells: int) -> "Coarse":
        numbers = problem.weights, problem.endowments, problem.probs
        return cls(*numbers, problem.any_of_index, cells, problem.welfare)

    @property
    def shape(self) -> tuple[int, ...]:
        return (2,)

    @property
    def width(self) -> int:
        return 4 * len(self.weights) * self.cells + 16 * self.weights.shape[1]

    def value(self, allocation: Owners) -> Float[Array, " 2"]:
        held = HeldGroups.of(self.any_of, allocation, reversible=True)
        return self._ends(allocation, held, functools.partial(self._curves, held))

    def lane(self, allocation: Owners, prelude: None, scratch: Scratch) -> Scored:
        held = HeldGroups.of(self.any_of, allocation)
        return Scored(self._ends(allocation, held, functools.partial(self._curves, held)), scratch)

    def batch(self, batch: Tile) -> Array:
        passes = block_passes(batch, len(self.weights), self.any_of)

        def ends(allocation: Owners) -> Array:
            curves = functools.partial(self._dense_curves, allocation, passes)
            return self._ends(allocation, HeldGroups.of(self.any_of, allocation), curves)

        return jax.vmap(ends)(batch)

    def _ends(
        self, allocation: Owners, held: HeldGroups, curves_of: Callable[[_OnGrid], Array]
    ) -> Float[Array, " 2"]:
        totals = self.endowments + total(owned(held.owners, self.weights))
        reach = fold(jnp.minimum if self.welfare.poorest_only else jnp.maximum, totals)
        unit = _power_of_two_above(lax.stop_gradient(reach) / self.cells)
        sizes, starts = (
            jnp.where(amounts / unit > self.cells, self.cells, amounts / unit)
            for amounts in (fold(jnp.add, owned(allocation, self.weights)), self.endowments)
        )
        probs = jnp.where(allocation < 0, 0, self.probs)
        lower = _OnGrid(jnp.floor(starts), 0.0, jnp.floor(sizes), probs)
        upper = _OnGrid(jnp.ceil(starts), 0.0, jnp.ceil(sizes), probs)
        if self.welfare.is_concave:
            further = probs * (sizes - lower.shifts)
            lower = lower._replace(start_further=starts - lower.starts, further=further)
            upper = _upper_end(
                allocation, held.owners_of_singles == allocation, starts, sizes, probs
            )
        underflow = 8 * sum(self.weights.shape) * self.cells * jnp.finfo(unit.dtype).tiny
        ends = jnp.stack([self._area(curves_of(lower)), self._area(curves_of(upper)) + underflow])
        return jnp.where(reach > 0, unit * ends, 0)

    def _area(self, curves: Array) -> Scalar:
        widths = self.welfare.widths(np.arange(self.cells + 1.0), len(curves)).astype(curves.dtype)
        return fold(jnp.multiply, total(self.welfare.factors(curves) * widths))

    def _dense_curves(self, allocation: Owners, passes: Index, amounts: _OnGrid) -> Array:
        shifts, chances = amounts.shifts[:, None], amounts.chances[:, None]
        if (further := amounts.further) is not None:
            shifts = jnp.hstack([shifts, shifts + 1])
            chances = jnp.hstack([chances - further[:, None], further[:, None]])
        terms = Terms.of(allocation, len(self.weights), shifts, chances, self.any_of)
        return terms.added_to(
            certain_curves(amounts.starts + amounts.start_further, self.cells, chances), passes
        )

    def _curves(self, held: HeldGroups, amounts: _OnGrid) -> Array:
        cells, padding, shifts = self.cells, self.cells + 1, amounts.shifts.astype(jnp.int32)

        def add_member(curves: Array, owner: Index, member: Index, curve: Array) -> Array:
            start = padding - at(shifts, member)
            shifted = window(curves, cells, owner, start)
            curve += at(amounts.chances, member) * (shifted - curve)
            if amounts.further is None:
                return curve
            further = window(curves, cells, owner, start - 1)
            return curve + at(amounts.further, member) * (further - shifted)

        def add_group(item: Index, curves: Array) -> Array:
            owner = at(held.owners, item)
            add = functools.partial(add_member, curves, owner)
            curve = held.fold(item, add, window(curves, cells, owner, padding))
            return put(curves, curve, owner, padding)

        levels, starts = jnp.arange(-padding, cells), amounts.starts[:, None]
        edge = jnp.reshape(amounts.start_further, (-1, 1)) * (levels == starts)
        curves = (levels < starts).astype(starts.dtype) + edge
        return repeat(len(shifts), add_group, curves)[:, padding:]


def _upper_end(
    allocation: Owners, is_single: Array, starts: Array, sizes: Array, probs: Array
) -> _OnGrid:
    """The amounts for the upper end of a concave welfare."""
    floors, means = jnp.floor(sizes), probs * sizes
    # Where the raised chance would pass 1, the object counts its mean for certain.
    is_certain = is_single & ((means > floors) | (floors == 0))
    raised = jnp.where(is_certain, 0, means / jnp.maximum(floors, 1))
    certain = jnp.broadcast_to(jnp.where(is_certain, means, 0), (len(starts), len(means)))
    starts += total(owned(allocation, certain))
    return _OnGrid(
        jnp.ceil(starts),
        starts - lax.stop_gradient(starts),  # It is 0, and lets the gradient pass the rounding.
        jnp.where(is_single, floors, jnp.ceil(sizes)),
        jnp.where(is_single, raised, probs),
    )


def _power_of_two_above(value: Scalar) -> Scalar:
    info = jnp.finfo(value.dtype)
    bits = lax.bitcast_convert_type(jnp.maximum(value, info.tiny), jnp.dtype(f"int{info.bits}"))
    fraction = 2**info.nmant - 1
    return lax.bitcast_convert_type((bits + fraction) & ~fraction, value.dtype)
