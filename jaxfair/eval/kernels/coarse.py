"""A certain bracket from curves on a fixed number of cells, for any weights at any size.

Each allocation gets its own step: the power of 2 with which the cells just span the utilities
that count. For a concave welfare, spreading a weight out with its mean kept can only lower the
value, and gathering it in can only raise it. Any other welfare has its weights rounded, and so
have attempts at the upper end.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfair.arrays import AnyArray, Index, Owners, Scalar, pytree, static
from jaxfair.eval.kernels.base import Kernel, Scored, Scratch
from jaxfair.eval.kernels.grouping import owned
from jaxfair.eval.kernels.held_groups import HeldGroups
from jaxfair.model.any_of import AnyOfIndex
from jaxfair.model.problem import Problem
from jaxfair.model.welfare import Welfare
from jaxfair.runtime.native import at, fold, put, repeat, total, window


@pytree
class Coarse(Kernel):
    """Returns the lower and the upper end, before any allowance for rounding."""

    weights: Float[AnyArray, "n l"]
    probs: Float[AnyArray, " l"]
    any_of: AnyOfIndex | None
    cells: int = static()
    welfare: Welfare = static()

    @classmethod
    def build(cls, problem: Problem, cells: int) -> "Coarse":
        return cls(
            problem.weights,
            problem.probs,
            AnyOfIndex.of(problem.any_of, problem.weights),
            cells,
            problem.welfare,
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return (2,)

    @property
    def width(self) -> int:
        return 8 * sum(self.weights.shape) * self.cells

    def value(self, allocation: Owners) -> Float[Array, " 2"]:
        return self._ends(allocation, HeldGroups.of(self.any_of, allocation, reversible=True))

    def lane(self, allocation: Owners, known: None, scratch: Scratch) -> tuple[Array, Scratch]:
        return Scored(self._ends(allocation, HeldGroups.of(self.any_of, allocation)), scratch)

    def _ends(self, allocation: Owners, lineup: HeldGroups) -> Float[Array, " 2"]:
        held, most = owned(allocation, self.weights), total(owned(lineup.owners, self.weights))
        reach = fold(jnp.minimum if self.welfare.poorest_only else jnp.maximum, most)
        unit = _power_of_two_above(lax.stop_gradient(reach) / self.cells)
        sizes = fold(jnp.add, held) / unit
        sizes = jnp.where(sizes > self.cells, self.cells, sizes)
        floors, probs = jnp.floor(sizes), jnp.where(allocation < 0, 0, self.probs)
        nothing = jnp.zeros(len(held), probs.dtype)
        if self.welfare.is_concave:
            lower = self._area(lineup, nothing, floors, probs, probs * (sizes - floors))
            # Where the chance would pass 1, the object counts its mean for certain.
            means, is_alone = probs * sizes, lineup.owners_of_singles == allocation
            is_certain = is_alone & ((means > floors) | (floors == 0))
            chances = jnp.where(is_certain, 0, means / jnp.maximum(floors, 1))
            starts = total(owned(allocation, jnp.where(is_certain, means, 0) + nothing[:, None]))
            shifts = jnp.where(is_alone, floors, jnp.ceil(sizes))
            upper = self._area(lineup, starts, shifts, jnp.where(is_alone, chances, probs), None)
        else:
            lower, upper = (
                self._area(lineup, nothing, shifts, probs, None)
                for shifts in (floors, jnp.ceil(sizes))
            )
        underflow = self.width * jnp.finfo(unit.dtype).tiny
        return jnp.where(reach > 0, unit * jnp.stack([lower, upper + underflow]), 0)

    def _area(
        self, lineup: HeldGroups, starts: Array, shifts: Array, chances: Array, far: Array | None
    ) -> Scalar:
        """Of each object's chance, `far` goes one cell further. `starts` are rounded up."""
        cells, padding, shifts = self.cells, self.cells + 1, shifts.astype(jnp.int32)

        def add(item: Index, curves: Array) -> Array:
            owner = at(lineup.owners, item)

            def step(member: Index, curve: Array) -> Array:
                start = padding - at(shifts, member)
                shifted = window(curves, cells, owner, start)
                curve += at(chances, member) * (shifted - curve)
                if far is None:
                    return curve
                return curve + at(far, member) * (window(curves, cells, owner, start - 1) - shifted)

            curve = lineup.fold(item, step, window(curves, cells, owner, padding))
            return put(curves, curve, owner, padding)

        # The slope of a start passes through its rounding, as if it fed the next cell.
        levels, tops = jnp.arange(-padding, cells), jnp.ceil(starts)[:, None]
        slopes = (levels == tops) * (starts - lax.stop_gradient(starts))[:, None]
        curves = (levels < tops).astype(starts.dtype) + slopes
        curves = repeat(len(shifts), add, curves)[:, padding:]
        widths = self.welfare.widths(np.arange(cells + 1.0), len(curves)).astype(curves.dtype)
        return fold(jnp.multiply, total(self.welfare.factors(curves) * widths))


def _power_of_two_above(value: Scalar) -> Scalar:
    info = jnp.finfo(value.dtype)
    bits = lax.bitcast_convert_type(jnp.maximum(value, info.tiny), jnp.dtype(f"int{info.bits}"))
    fraction = 2**info.nmant - 1
    return lax.bitcast_convert_type((bits + fraction) & ~fraction, value.dtype)
