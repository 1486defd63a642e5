"""Exact values on a grid for an accelerator, and the gradient of the expected minimum.

`kernels/curves.py` has the method, and `kernels/curve_gradient.py` the formulas of the gradient.
Here they give the gradient in each pass's taps, from which `jax.vjp` goes on to the objects.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxfair.arrays import Index, Owners, Scalar, pytree, static
from jaxfair.eval.dense.convolution import (
    AllCurves,
    Taps,
    Terms,
    behind,
    block_passes,
    certain_curves,
    pass_count,
)
from jaxfair.eval.dense.slots import bundle_sizes, to_owners
from jaxfair.eval.kernels.base import DECLINED, Tile
from jaxfair.eval.kernels.curves import GridKernel
from jaxfair.eval.kernels.gradients import Gradient
from jaxfair.eval.kernels.grouping import owned
from jaxfair.runtime.native import materialised

_MOST_UNROLLED = 8  # Passes of the gradient, for each turn of its loops.


@pytree
class DenseCurves(GridKernel):
    is_native = False

    @property
    def width(self) -> int:
        return 2 * len(self.steps) * self.cells + 4 * self.steps.shape[1]

    def cells_needed(self, owners: Owners) -> Scalar:
        """In floats, which cannot wrap around, and are exact as far as the cells go."""
        totals = self.starts + owned(owners, self.steps.astype(jnp.float32)).sum(axis=1)
        return totals.min() if self.welfare.poorest_only else totals.max()

    def takes(self, batch: Tile) -> Bool[Array, " batch"]:
        return jax.vmap(self.cells_needed)(batch) <= self.most_cells

    def batch(self, batch: Tile) -> Array:
        fits, steps = self.takes(batch), jax.vmap(to_owners, (None, 0))(self.steps, batch)
        batch = jnp.where(fits[:, None] & (steps > 0), batch, -1)
        passes = block_passes(batch, len(self.steps), self.any_of)
        return jnp.where(fits, jax.vmap(self._value, (0, 0, None))(batch, steps, passes), DECLINED)

    def _value(self, owners: Owners, steps: Array, passes: Index) -> Scalar:
        terms = Terms.of(owners, len(self.steps), steps[:, None], self.probs[:, None], self.any_of)
        curves = terms.added_to(certain_curves(self.starts, self.cells, self.probs), passes)
        return self.unit * self.area_factors(curves, 0).sum(axis=1).prod()


@pytree
class DenseCurveGradient(Gradient):
    is_native = False

    curves: DenseCurves
    largest_bundle: int = static()  # That the tape has room for.

    @property
    def width(self) -> int:
        passes = pass_count(self.largest_bundle, bool(self.curves.any_of))
        tape = passes if passes <= _MOST_UNROLLED else 2 * passes  # A loop keeps it twice.
        return (tape + 2) * self.curves.width // 2

    def takes(self, batch: Tile) -> Bool[Array, " batch"]:
        kernel = self.curves
        # A tie can fall on the poorest total itself, so that takes one cell more.
        has_cells = jax.vmap(kernel.cells_needed)(batch) < kernel.most_cells
        return has_cells & (
            bundle_sizes(batch, len(kernel.steps)).max(axis=1) <= self.largest_bundle
        )

    def batch(self, batch: Tile) -> Array:
        return jnp.where(self.takes(batch)[:, None, None], jax.vmap(self.value)(batch), DECLINED)

    def value(self, allocation: Owners) -> Array:
        kernel, passes = self.curves, pass_count(self.largest_bundle, bool(self.curves.any_of))
        scan = functools.partial(lax.scan, unroll=min(passes, _MOST_UNROLLED))

        def all_taps(steps: Array, probs: Array) -> Taps:
            terms = Terms.of(
                allocation, len(kernel.steps), steps[:, None], probs[:, None], kernel.any_of
            )
            return jax.vmap(terms.taps)(jnp.arange(passes))

        steps = to_owners(kernel.steps, allocation).astype(kernel.probs.dtype)
        taps, to_objects = jax.vjp(all_taps, steps, jnp.asarray(kernel.probs))
        curves, tape = scan(_forward, certain_curves(kernel.starts, kernel.cells, steps), taps)
        lines = []
        for by_amount in (name == "amounts" for name in self.variables):
            back, adjoints = (
                functools.partial(_backward, by_amount),
                _of_the_others(curves, by_amount),
            )
            adjoints, in_taps = scan(back, adjoints, (taps, tape), reverse=True)
            by_weight, by_chance = to_objects(in_taps)
            by_endowment = by_amount * _ahead(adjoints, kernel.starts[:, None])[:, 0]
            lines.append(
                self.line(by_weight if by_amount else kernel.unit * by_chance, by_endowment)
            )
        return jnp.stack(lines)


def _forward(curves: AllCurves, taps: Taps) -> tuple[AllCurves, AllCurves]:
    return materialised(taps.applied(curves, behind)), curves


def _of_the_others(curves: AllCurves, by_amount: bool) -> AllCurves:
    """The first adjoints. Later agents lose a tie, so for them it is enough to have as much."""
    earlier, ones = lax.cumprod(curves), jnp.ones_like(curves[:1])
    later = lax.cumprod(
        behind(curves, jnp.full((len(curves), 1), by_amount, jnp.int32)), reverse=True
    )
    return jnp.vstack([ones, earlier[:-1]]) * jnp.vstack([later[1:], ones])


def _ahead(adjoints: AllCurves, shifts: Array) -> AllCurves:
    cells = jnp.arange(adjoints.shape[1], dtype=jnp.int32) + shifts.astype(jnp.int32)
    return jnp.take_along_axis(adjoints, cells, 1, mode="fill", fill_value=0)


def _backward(
    by_amount: bool, adjoints: AllCurves, taped: tuple[Taps, AllCurves]
) -> tuple[AllCurves, Taps]:
    """Undoes one pass. Also returns the gradient in its shifts, or else in its chances."""
    taps, before = taped

    def partials(shifts: Array) -> Array:
        far = behind(before, shifts + by_amount)
        return (adjoints * (far - (behind(before, shifts) if by_amount else before))).sum(axis=1)

    found = jax.vmap(partials, 1, 1)(taps.shifts[:, :, None])
    zeros = jnp.zeros_like(found)
    gradient = Taps(found * taps.chances, zeros) if by_amount else Taps(zeros, found)
    return materialised(taps.applied(adjoints, _ahead)), gradient
