"""The expected minimum from survival curves, as fast as a CPU allows. `curves.py` has the method.

It builds one agent's curve at a time and multiplies it into a running product. Each pass over the
curve adds two objects, and touches only the cells that can matter:

- none above the poorest agent's total, nor where the product is already negligible;
- none above the total of the objects so far, which is why the small objects go first.

A pass reads one buffer and writes another. In place, XLA would go through a copy.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Integer

from jaxfair.arrays import Index, Scalar, pytree
from jaxfair.eval.kernels.base import Scored, Scratch, Tile, Wanted
from jaxfair.eval.kernels.curves import Curves, empty_curves
from jaxfair.eval.kernels.grouping import LinkedBundles, linked_bundles
from jaxfair.eval.kernels.held_groups import HeldGroups
from jaxfair.runtime.native import (
    CHUNK,
    at,
    chunk_count,
    fold,
    materialised,
    ordered_after,
    put,
    repeat,
    total,
    window,
)


class _Buffers(NamedTuple):
    # Both start and end with a chunk of ones, the curve below 0. Between agents the rest is 0.
    curve: Array
    spare: Array
    product: Array


class _Product(NamedTuple):
    """Of the curves of the agents so far."""

    buffers: _Buffers
    chunks: Index  # That still count.


class _Cursor(NamedTuple):
    """How far a bundle has been added to its curve."""

    item: Index  # The next one.
    blanks: Index  # Worthless objects to add before it.
    reach: Index  # The curve is 0 from this cell on.


class _Passes(NamedTuple):
    curve: Array
    spare: Array
    cursor: _Cursor


class _Pair(NamedTuple):
    """Two objects, as the outcomes: both are good, the first alone, the second alone, neither."""

    shifts: Integer[Array, " 3"]  # That of the last is 0.
    chances: Float[Array, " 4"]

    @classmethod
    def of(cls, weights: list[Index], probs: list[Scalar]) -> "_Pair":
        both = probs[0] * probs[1]
        chances = both, probs[0] - both, probs[1] - both
        # In this order they add up to exactly 1, so a curve that is 1 does not drift.
        neither = 1 - (chances[0] + chances[1] + chances[2])
        pair = cls(jnp.stack([weights[0] + weights[1], *weights]), jnp.stack([*chances, neither]))
        # Kept as two arrays, since jax 0.10 pays for each operand of a loop at every turn.
        return materialised(pair)

    def added_to(self, curve: Array, chunk: Index) -> Array:
        shifts: list[Index | int] = [self.shifts[0], self.shifts[1], self.shifts[2], 0]
        terms = (self.chances[i] * _shifted(curve, chunk, shift) for i, shift in enumerate(shifts))
        return functools.reduce(jnp.add, terms)


@pytree
class MinCurves(Curves):
    def scratch(self, lanes: int) -> Scratch:
        curve = empty_curves((), CHUNK, self.cells, self.probs.dtype)
        curve = jnp.append(curve, curve[:CHUNK])
        return _Buffers(curve, curve, jnp.zeros(self.cells, curve.dtype))

    def tile(self, tile: Tile, wanted: Wanted, scratch: Scratch) -> Scored:
        held, most = HeldGroups.of(self.any_of, tile.T), self.cells + 1
        lists = functools.partial(
            linked_bundles, weights=self.steps, counts=self.steps > 0, order=self.order, most=most
        )
        singles = lists(held.owners_of_singles.T)
        groups = lists(held.owners_of_several.T) if self.any_of else None
        totals = self.starts[:, None] + singles.totals + (groups.totals if groups else 0)
        cells = jnp.minimum(fold(jnp.minimum, totals), most).astype(jnp.int32)
        steps, probs = jnp.pad(self.steps, ((0, 0), (0, 1))), jnp.pad(self.probs, (0, 1))

        def score(lane: Index, buffers: _Buffers) -> Scored:
            allocation = _Allocation(self, steps, probs, singles, groups, held, lane)
            area, buffers = allocation.area(chunk_count(at(cells, lane)), buffers)
            return Scored(self.unit * area, buffers)

        return self.each_lane(score, wanted & (cells <= self.most_cells), scratch)


class _Allocation(NamedTuple):
    """One lane of a tile."""

    kernel: MinCurves
    steps: Array  # These two end with the worthless object at which the lists end.
    probs: Array
    singles: LinkedBundles
    groups: LinkedBundles | None  # The held groups of several members.
    held: HeldGroups
    lane: Index

    def area(self, chunks: Index, buffers: _Buffers) -> tuple[Scalar, _Buffers]:
        """Under the product of all the agents' curves."""
        ones = jnp.ones(CHUNK, self.probs.dtype)
        product = repeat(chunks, lambda chunk, old: put(old, ones, chunk * CHUNK), buffers.product)
        start = _Product(buffers._replace(product=product), chunks)
        buffers, chunks = repeat(len(self.steps), self._with_agent, start)

        def add(chunk: Index, sums: Array) -> Array:
            return sums + window(buffers.product, CHUNK, chunk * CHUNK)

        return total(repeat(chunks, add, jnp.zeros_like(ones))), buffers

    def _with_agent(self, agent: Index, so_far: _Product) -> _Product:
        (curve, spare, product), chunks = so_far

        def there_and_back(_: Index, passes: _Passes) -> _Passes:
            spare, cursor = self._pass(agent, passes.cursor, passes.curve, passes.spare, chunks)
            curve, cursor = self._pass(agent, cursor, spare, passes.curve, chunks)
            return _Passes(curve, spare, cursor)

        curve, reach = self._with_groups(agent, *self._endowed(agent, curve, chunks), chunks)
        # Four objects go there and back, and the last two straight into the product. Blanks make
        # up the number. They go first, where a pass has next to no cells to write.
        size = at(self.singles.sizes, agent, self.lane)
        trips = (size + 1) >> 2
        cursor = _Cursor(at(self.singles.heads, agent, self.lane), 4 * trips + 2 - size, reach)
        curve, spare, cursor = repeat(trips, there_and_back, _Passes(curve, spare, cursor))
        last, _ = self._next_pair(agent, cursor)

        def multiply_and_clear(done: Index, buffers: _Buffers) -> _Buffers:
            chunk = chunks - 1 - done  # From the top down, so that what is cleared has been read.
            cells = window(buffers.product, CHUNK, chunk * CHUNK) * last.added_to(
                buffers.curve, chunk
            )
            product, zeros = put(buffers.product, cells, chunk * CHUNK), jnp.zeros_like(cells)
            start = ordered_after((chunk + 1) * CHUNK, product)
            return _Buffers(
                put(buffers.curve, zeros, start), put(buffers.spare, zeros, start), product
            )

        buffers = repeat(chunks, multiply_and_clear, _Buffers(curve, spare, product))
        return _Product(buffers, _without_negligible_tail(buffers.product, chunks))

    def _endowed(self, agent: Index, curve: Array, chunks: Index) -> tuple[Array, Index]:
        """The curve of the agent's endowment, and its reach."""
        if not self.kernel.is_endowed:
            return curve, jnp.int32(0)
        reach = at(self.kernel.starts, agent)

        def write(chunk: Index, curve: Array) -> Array:
            cells = jnp.arange(CHUNK, dtype=jnp.int32) < reach - chunk * CHUNK
            return put(curve, cells, (chunk + 1) * CHUNK)

        return repeat(jnp.minimum(chunks, chunk_count(reach)), write, curve), reach

    def _pass(
        self, agent: Index, cursor: _Cursor, source: Array, target: Array, chunks: Index
    ) -> tuple[Array, _Cursor]:
        pair, cursor = self._next_pair(agent, cursor)

        def write(chunk: Index, target: Array) -> Array:
            return put(target, pair.added_to(source, chunk), (chunk + 1) * CHUNK)

        return repeat(jnp.minimum(chunks, chunk_count(cursor.reach)), write, target), cursor

    def _next_pair(self, agent: Index, cursor: _Cursor) -> tuple[_Pair, _Cursor]:
        items, item = [], cursor.item
        for is_blank in (cursor.blanks > 0, cursor.blanks > 1):
            items.append(jnp.where(is_blank, len(self.probs) - 1, item))
            item = jnp.where(is_blank, item, at(self.singles.links, item, self.lane))
        weights = [at(self.steps, agent, one) for one in items]
        pair = _Pair.of(weights, [at(self.probs, one) for one in items])
        reach = jnp.minimum(cursor.reach + pair.shifts[0], self.kernel.cells)
        return pair, _Cursor(item, cursor.blanks - 2, reach)

    def _with_groups(
        self, agent: Index, curve: Array, reach: Index, chunks: Index
    ) -> tuple[Array, Index]:
        """The curve with the agent's held groups of several members, and its reach."""
        groups = self.groups
        if groups is None:
            return curve, reach

        def add(_: Index, state: tuple[Array, _Cursor]) -> tuple[Array, _Cursor]:
            curve, (item, blanks, reach) = state
            reach = jnp.minimum(reach + at(self.steps, agent, item), self.kernel.cells)
            curve = self._with_group(item, curve, jnp.minimum(chunks, chunk_count(reach)))
            following = at(groups.links, item, self.lane).astype(jnp.int32)
            return curve, _Cursor(following, blanks, reach)

        start = _Cursor(at(groups.heads, agent, self.lane), jnp.int32(0), reach)
        curve, cursor = repeat(at(groups.sizes, agent, self.lane), add, (curve, start))
        return curve, cursor.reach

    def _with_group(self, item: Index, curve: Array, chunks: Index) -> Array:
        def update(done: Index, curve: Array) -> Array:
            chunk = chunks - 1 - done  # From the top down, so that it works in place.
            shifted = functools.partial(_shifted, curve, chunk)
            cells = self.kernel.with_held_group(self.held, item, shifted, self.lane)
            return put(curve, cells, (chunk + 1) * CHUNK)

        return repeat(chunks, update, curve)


def _shifted(curve: Array, chunk: Index, shift: Index | int) -> Array:
    """A chunk of `S(t − shift)`. A window that starts before the buffer means the last one."""
    return window(curve, CHUNK, (chunk + 1) * CHUNK - shift)


def _without_negligible_tail(product: Array, chunks: Index) -> Index:
    """The chunks that are left without the last eighth, if its share of the area is below rounding.

    Curves only fall, so no further factor can raise that share.
    """
    kept = chunks - (chunks >> 3) - 1
    tail, least_area = at(product, kept * CHUNK) * (chunks - kept), at(product, CHUNK - 1)
    return jnp.where((kept > 0) & (tail <= jnp.finfo(tail.dtype).eps * least_area), kept, chunks)
