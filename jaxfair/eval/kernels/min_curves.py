"""The expected minimum from curves: one curve at a time, and only up to the poorest total.

A pass adds two objects. It goes from one buffer to another, since XLA would copy a buffer that it
both reads and writes. Entering a loop costs as much as a short pass, so short curves get code of
their own, without one. Lots of several attempts go in first, each in a pass of its own.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxfair.arrays import Index, Scalar, pytree
from jaxfair.eval.kernels.base import Scratch, Tile, Wanted
from jaxfair.eval.kernels.curves import Curves, chunk_count, empty_curves
from jaxfair.eval.kernels.grouping import Chains, bundle_chains
from jaxfair.eval.kernels.lineup import Lineup
from jaxfair.runtime.native import at, fold, put, repeat, total, when, window

_SHORT = (128, 256, 384, 512)
_MOST_CELLS_FOR_SHORT = 4096  # Room for more means that the curves are long.
_CHUNK = 256
_ANCHOR = 128  # The cells up to here bound the area from below.
_PADDING = max(_SHORT)
Buffers = tuple[Array, Array, Array]  # Two for the curve, and the product of the curves so far.


class _Span(NamedTuple):
    """The cells that count: so many chunks of this size, or just one."""

    size: int
    chunks: Index | None = None

    def written(
        self,
        target: Array,
        first: int,
        cells: Callable[[Array, Index], Array],
        downward: bool = False,
    ) -> Array:
        """`cells(target, start)` for each chunk, from place `first` of the target on."""

        def write(chunk: Index, target: Array) -> Array:
            chunk = self.chunks - 1 - chunk if downward and self.chunks is not None else chunk
            return put(target, cells(target, chunk * self.size), first + chunk * self.size)

        return write(0, target) if self.chunks is None else repeat(self.chunks, write, target)

    def filled(self, target: Array, first: int, value: float) -> Array:
        return self.written(target, first, lambda *_: jnp.full(self.size, value, target.dtype))

    def summed(self, product: Array) -> Scalar:
        def add(chunk: Index, sums: Array) -> Array:
            return sums + window(product, self.size, chunk * self.size)

        zeros = jnp.zeros(self.size, product.dtype)
        return total(add(0, zeros) if self.chunks is None else repeat(self.chunks, add, zeros))

    def trimmed(self, product: Array) -> "_Span":
        """Without the chunks at the end whose share of the area is below rounding.

        Curves only fall, so no further factor can raise that share.
        """
        if self.chunks is None:
            return self
        chunks = self.chunks
        least_area = _ANCHOR * at(product, _ANCHOR - 1)

        def is_negligible(kept: Index) -> Array:
            tail = at(product, (kept - 1) * self.size) * ((chunks - kept + 1) * self.size)
            return (kept > 1) & (tail <= jnp.finfo(product.dtype).eps * least_area)

        return _Span(self.size, lax.while_loop(is_negligible, lambda kept: kept - 1, chunks))

    def up_to(self, cells: Index) -> "_Span":
        if self.chunks is None:
            return self
        return _Span(self.size, jnp.minimum(self.chunks, chunk_count(cells, self.size)))


class _Pair(NamedTuple):
    """Two objects: the shift and the chance of each of their outcomes."""

    shifts: tuple[Index, ...]
    chances: tuple[Scalar, ...]

    @classmethod
    def of(cls, weights: list[Index], probs: list[Scalar]) -> "_Pair":
        both = probs[0] * probs[1]
        chances = both, probs[0] - both, probs[1] - both
        # In this order they add up to exactly 1, so a curve that is 1 does not drift.
        neither = 1 - (chances[0] + chances[1] + chances[2])
        return cls((weights[0] + weights[1], *weights, 0), (*chances, neither))

    def added(self, curve: Array, size: int, start: Index) -> Array:
        terms = (
            chance * window(curve, size, jnp.maximum(_PADDING + start - shift, 0))
            for shift, chance in zip(*self, strict=True)
        )
        return functools.reduce(jnp.add, terms)


@pytree
class MinCurves(Curves):
    def scratch(self, lanes: int) -> Scratch:
        cells = max(self.cells + _CHUNK, _PADDING)
        curve = empty_curves((), _PADDING, cells, self.probs.dtype)
        return curve, (curve, curve, jnp.zeros(cells, curve.dtype))

    def tile(self, rows: Tile, wanted: Wanted, scratch: Scratch) -> tuple[Array, Scratch]:
        # In floats, which cannot wrap around, and are exact as far as the cells go.
        numbers = self.steps.astype(jnp.float32), self.steps > 0
        lineup = Lineup.of(self.ranking, rows.T)
        chains = bundle_chains(lineup.alone.T, *numbers)
        crowds = bundle_chains(lineup.crowded.T, *numbers) if self.ranking else None
        totals = chains.totals + crowds.totals if crowds else chains.totals
        reach = jnp.minimum(fold(jnp.minimum, totals), self.cells + 1).astype(jnp.int32)
        steps, probs = jnp.pad(self.steps, ((0, 0), (0, 1))), jnp.pad(self.probs, (0, 1))

        def area(lane: Index, span: _Span, state: tuple[Scalar, Buffers]) -> tuple[Scalar, Buffers]:
            def add_agent(agent: Index, state: tuple[Buffers, Index]) -> tuple[Buffers, Index]:
                def next_pair(item: Index) -> tuple[_Pair, Index]:
                    items = item, at(chains.links, item, lane)
                    weights = [at(steps, agent, one) for one in items]
                    return _Pair.of(weights, [at(probs, one) for one in items]), at(
                        chains.links, items[1], lane
                    )

                head, size = at(chains.heads, agent, lane), at(chains.sizes, agent, lane)
                cells = span._replace(chunks=state[1])
                begin = crowds and functools.partial(self._lots, lineup, crowds, agent, lane, cells)
                buffers = _with_bundle(state[0], scratch[0], cells, next_pair, head, size, begin)
                return buffers, cells.trimmed(buffers[2]).chunks

            start = (*state[1][:2], span.filled(state[1][2], 0, 1)), span.chunks
            buffers, chunks = repeat(len(steps), add_agent, start)
            return span._replace(chunks=chunks).summed(buffers[2]), buffers

        # Each length takes time to compile, so only those that suit such bundles are there.
        bundle = self.steps.shape[1] / len(steps)
        short = [
            cells
            for cells in _SHORT
            if 24 * bundle < cells <= 64 * bundle or cells == 128 > 24 * bundle
        ]
        short = short if self.cells <= _MOST_CELLS_FOR_SHORT else []

        def score(lane: Index, buffers: Buffers) -> tuple[Scalar, Buffers]:
            cells, state = at(reach, lane), (jnp.zeros((), probs.dtype), buffers)
            for least, most in itertools.pairwise((0, *short, 2**30)):
                span = _Span(most) if most in short else _Span(_CHUNK, chunk_count(cells, _CHUNK))
                state = when(
                    (least < cells) & (cells <= most), functools.partial(area, lane, span), state
                )
            return self.unit * state[0], state[1]

        values, buffers = self.each_row(score, wanted & (reach <= self.most_cells), scratch[1])
        return values, (scratch[0], buffers)

    def _lots(
        self, lineup: Lineup, crowds: Chains, agent: Index, lane: Index, span: _Span, curve: Array
    ) -> tuple[Array, Index]:
        """Adds the agent's lots of several attempts. Also returns the most that they bring."""

        def add(_: Index, state: tuple[Array, Index, Index]) -> tuple[Array, Index, Index]:
            curve, item, held = state
            held = jnp.minimum(held + at(self.steps, agent, item), len(curve))

            def cells(curve: Array, start: Index) -> Array:
                def behind(shift: Index) -> Array:
                    return window(curve, span.size, jnp.maximum(_PADDING + start - shift, 0))

                return self.with_lot(lineup, item, behind, lane)

            curve = span.up_to(held).written(curve, _PADDING, cells, downward=True)
            return curve, at(crowds.links, item, lane), held

        start = curve, at(crowds.heads, agent, lane), jnp.int32(0)
        curve, _, held = repeat(at(crowds.sizes, agent, lane), add, start)
        return curve, held


def _with_bundle(
    buffers: Buffers,
    empty: Array,
    span: _Span,
    next_pair: Callable[[Index], tuple[_Pair, Index]],
    head: Index,
    size: Index,
    begin: Callable[[Array], tuple[Array, Index]] | None,
) -> Buffers:
    """The last pass goes straight into the product. The others must end in the first buffer.

    `begin` adds to the empty curve what is in no pair.
    """
    curve, spare, product = buffers

    def passed(
        source: Array, target: Array, item: Index, held: Index
    ) -> tuple[Array, Index, Index]:
        pair, item = next_pair(item)
        held = jnp.minimum(held + pair.shifts[0], len(product))  # Above it the curve is still 0.
        target = span.up_to(held).written(
            target, _PADDING, lambda _, start: pair.added(source, span.size, start)
        )
        return target, item, held

    def there_and_back(_: Index, state: tuple) -> tuple:
        spare, *place = passed(*state)
        curve, *place = passed(spare, state[0], *place)
        return curve, spare, *place

    earlier = jnp.maximum(size - 1, 0) >> 1
    if span.chunks is None and not begin:
        curve = when(1 - (earlier & 1), lambda curve: span.filled(curve, _PADDING, 0), curve)
    else:
        curve = span.filled(curve, _PADDING, 0)
        spare = spare if span.chunks is None else span.filled(spare, _PADDING, 0)
    if begin:  # An odd number of passes is made up with an empty one.
        (curve, held), earlier = begin(curve), earlier + 1
        place = [head, held]
    else:
        curve, *place = when(
            earlier & 1, lambda state: passed(empty, *state), (curve, head, jnp.int32(0))
        )
    curve, spare, item, _ = repeat(earlier >> 1, there_and_back, (curve, spare, *place))
    last = next_pair(item)[0]

    def multiplied(product: Array, start: Index) -> Array:
        return window(product, span.size, start) * last.added(curve, span.size, start)

    return curve, spare, span.written(product, 0, multiplied)
