"""All the agents' survival curves at once, by convolution.

A bundle is a sum of independent terms: its objects, or its held `any_of` groups. A *pass* adds a
pair of objects or one group to each agent's curve. Its *taps* are the outcomes of what it adds:

    S(t) ← S(t) + Σ_k chance[k] · (S(t − shift[k]) − S(t))

A pass reads and writes every curve, and that traffic is its cost. Further taps read from the cache.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Num

from jaxfair.arrays import Index, Owners
from jaxfair.eval.dense.slots import Slots, bundle_sizes
from jaxfair.eval.kernels.base import Tile
from jaxfair.eval.kernels.held_groups import HeldGroups
from jaxfair.model.any_of import AnyOfIndex
from jaxfair.runtime.native import column, repeat

_MOST_UNROLLED = 16  # Taps in one operation. A wider group takes several.
AllCurves = Float[Array, "agents cells"]


class Taps(NamedTuple):
    """Of one pass. The first has the shift 0."""

    shifts: Num[Array, "agents taps"]
    chances: Float[Array, "agents taps"]

    def applied(self, curves: AllCurves, shifted: Callable[[Array, Array], Array]) -> AllCurves:
        """In this form a curve that is 1 stays exactly 1, and nothing cancels."""

        def add(tap: Index | int, sums: AllCurves) -> AllCurves:
            change = shifted(curves, column(self.shifts, tap)) - curves
            return sums + column(self.chances, tap) * change

        count = self.shifts.shape[1]
        return lax.fori_loop(1, count, add, curves, unroll=min(count, _MOST_UNROLLED))


def behind(curves: AllCurves, shifts: Num[Array, "agents 1"]) -> AllCurves:
    """`S(t − shift)`, which is 1 below 0."""
    cells = jnp.arange(curves.shape[1], dtype=jnp.int32) - shifts.astype(jnp.int32)
    return jnp.where(
        cells < 0, 1, jnp.take_along_axis(curves, jnp.maximum(cells, 0), 1, mode="clip")
    )


def certain_curves(amounts: Num[Array, " agents"], cells: int, like: Array) -> AllCurves:
    """Of utilities that are certain. A fraction of a cell is the chance of one cell more."""
    return jnp.clip(amounts[:, None] - jnp.arange(cells), 0, 1).astype(like.dtype)


def pass_count(size: Any, has_groups: bool) -> Any:
    """Enough for a bundle of this size."""
    return size if has_groups else (size + 1) // 2


def block_passes(batch: Tile, n_agents: int, any_of: AnyOfIndex | None) -> Index:
    return pass_count(bundle_sizes(batch, n_agents).max(), bool(any_of))


class Terms(NamedTuple):
    """One allocation's terms. A good object has one or more outcomes, on the last axis."""

    owners: Owners
    slots: Slots  # Of the objects, or of the best member of each held group.
    shifts: Num[Array, "objects outcomes"]
    chances: Float[Array, "objects outcomes"]
    any_of: AnyOfIndex | None

    @classmethod
    def of(
        cls, owners: Owners, n_agents: int, shifts: Array, chances: Array, any_of: AnyOfIndex | None
    ) -> "Terms":
        slots = Slots.of(HeldGroups.of(any_of, owners).owners, n_agents)
        return cls(owners, slots, shifts, chances, any_of)

    def added_to(self, curves: AllCurves, passes: Index) -> AllCurves:
        def add(number: Index, curves: AllCurves) -> AllCurves:
            return self.taps(number).applied(curves, behind)

        # Outside the loop, XLA fuses the first pass and the last with what comes before and after.
        last = jnp.maximum(passes - 1, 1)
        curves = repeat(
            last - 1, lambda done, curves: add(done + 1, curves), add(jnp.int32(0), curves)
        )
        return add(last, curves)

    def taps(self, number: Index) -> Taps:
        if self.any_of:
            return self._term(number)
        first, second = self._term(2 * number), self._term(2 * number + 1)
        shifts = first.shifts[:, :, None] + second.shifts[:, None]
        chances = first.chances[:, :, None] * second.chances[:, None]
        return Taps(shifts.reshape(len(shifts), -1), chances.reshape(len(shifts), -1))

    def _term(self, slot: Index) -> Taps:
        members = self.slots.items(slot[None])
        is_held, agents = members < len(self.owners), jnp.arange(len(members))[:, None]
        if index := self.any_of:
            ranks = jnp.arange(index.widest)
            is_held = ranks < index.sizes[members]
            members = index.ranked.at[agents + 1, index.starts[members] + ranks].get(mode="clip")
            is_held &= self.owners[members] == agents
        shifts, chances = (
            table.at[members].get(mode="clip") for table in (self.shifts, self.chances)
        )
        chances = jnp.where(is_held[:, :, None], chances, 0)
        # A member counts if it is good and the better ones, which follow it, all fail.
        fails = jnp.pad(1 - chances.sum(axis=2), ((0, 0), (0, 1)), constant_values=1)
        all_fail = lax.associative_scan(jnp.multiply, fails, reverse=True, axis=1)
        chances = (chances * all_fail[:, 1:, None]).reshape(len(members), -1)
        shifts = jnp.pad(shifts.reshape(len(members), -1), ((0, 0), (1, 0)))
        return Taps(shifts, jnp.hstack([all_fail[:, :1], chances]))
