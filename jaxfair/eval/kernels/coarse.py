"""A certain bracket from curves on a fixed number of cells, for any weights at any size.

Each allocation gets its own step: the power of 2 with which the cells just span the utilities
that count. For a concave welfare, spreading a weight out with its mean kept can only lower the
value, and gathering it in can only raise it. Any other welfare has its weights rounded.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfair.arrays import AnyArray, Index, Row, Scalar, pytree, static
from jaxfair.eval.kernels.base import Kernel
from jaxfair.eval.kernels.grouping import owned
from jaxfair.model.welfare import Welfare
from jaxfair.runtime.native import at, fold, put, repeat, total, window


@pytree
class Coarse(Kernel):
    """Returns the lower and the upper end, before any allowance for rounding."""

    weights: Float[AnyArray, "n l"]
    probs: Float[AnyArray, " l"]
    cells: int = static()
    welfare: Welfare = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return (2,)

    @property
    def width(self) -> int:
        return 8 * sum(self.weights.shape) * self.cells

    def value(self, allocation: Row) -> Float[Array, " 2"]:
        held = owned(allocation, self.weights)
        reach = fold(jnp.minimum if self.welfare.poorest_only else jnp.maximum, total(held))
        unit = _power_of_two_above(lax.stop_gradient(reach) / self.cells)
        sizes = fold(jnp.add, held) / unit
        sizes = jnp.where(sizes > self.cells, self.cells, sizes)
        floors, probs = jnp.floor(sizes), jnp.where(allocation < 0, 0, self.probs)
        nothing = jnp.zeros(len(held), probs.dtype)
        if self.welfare.is_concave:
            lower = self._area(allocation, nothing, floors, probs, probs * (sizes - floors))
            # Where the chance would pass 1, the object counts its mean for certain.
            means = probs * sizes
            is_certain = (means > floors) | (floors == 0)
            chances = jnp.where(is_certain, 0, means / jnp.maximum(floors, 1))
            starts = total(owned(allocation, jnp.where(is_certain, means, 0) + nothing[:, None]))
            upper = self._area(allocation, starts, floors, chances, None)
        else:
            lower, upper = (
                self._area(allocation, nothing, shifts, probs, None)
                for shifts in (floors, jnp.ceil(sizes))
            )
        underflow = self.width * jnp.finfo(unit.dtype).tiny
        return jnp.where(reach > 0, unit * jnp.stack([lower, upper + underflow]), 0)

    def _area(
        self, allocation: Row, starts: Array, shifts: Array, chances: Array, far: Array | None
    ) -> Scalar:
        """Of each object's chance, `far` goes one cell further. `starts` are rounded up."""
        cells, padding, shifts = self.cells, self.cells + 1, shifts.astype(jnp.int32)

        def add(item: Index, curves: Array) -> Array:
            owner, start = at(allocation, item), padding - at(shifts, item)
            curve, shifted = (window(curves, cells, owner, place) for place in (padding, start))
            curve += at(chances, item) * (shifted - curve)
            if far is not None:
                curve += at(far, item) * (window(curves, cells, owner, start - 1) - shifted)
            return put(curves, curve, owner, padding)

        # The slope of a start passes through its rounding, as if it fed the next cell.
        levels, tops = jnp.arange(-padding, cells), jnp.ceil(starts)[:, None]
        slopes = (levels == tops) * (starts - lax.stop_gradient(starts))[:, None]
        curves = (levels < tops).astype(starts.dtype) + slopes
        curves = repeat(len(allocation), add, curves)[:, padding:]
        widths = self.welfare.widths(np.arange(cells + 1.0), len(curves)).astype(curves.dtype)
        return fold(jnp.multiply, total(self.welfare.factors(curves) * widths))


def _power_of_two_above(value: Scalar) -> Scalar:
    info = jnp.finfo(value.dtype)
    bits = lax.bitcast_convert_type(jnp.maximum(value, info.tiny), jnp.dtype(f"int{info.bits}"))
    fraction = 2**info.nmant - 1
    return lax.bitcast_convert_type((bits + fraction) & ~fraction, value.dtype)
