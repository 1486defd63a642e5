"""The expected minimum for any real weights, by merging sorted lists of outcomes.

A list holds utilities in rising order, each with the chance of more. An object merges its owner's
list with a shifted copy of it, and one more merge for each agent keeps the list of the minimum.
A merge is a chain of dependent steps, so a tile's allocations take theirs side by side.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfair.arrays import Index, pytree
from jaxfair.eval.kernels.base import DECLINED, Scratch, Tile, Wanted
from jaxfair.eval.kernels.outcomes import Outcomes
from jaxfair.runtime.native import compensated_add, fold, put, repeat, take, total, window

_STEPS_BETWEEN_CHECKS = 16
Lanes = Float[Array, " b"]


class _Lists(NamedTuple):
    """Flat, with the lanes of one place next to each other. A list ends with an infinite value."""

    values: Array
    tails: Array

    def with_entry(self, place: Index, value: Lanes, tail: Lanes) -> "_Lists":
        start = place * len(value)
        return _Lists(put(self.values, value, start), put(self.tails, tail, start))

    def entry(self, place: Index, lanes: int) -> tuple[Lanes, Lanes]:
        return window(self.values, lanes, place * lanes), window(self.tails, lanes, place * lanes)

    def with_list(self, first: Index, source: "_Lists", length: Index, lanes: int) -> "_Lists":
        def copy(place: Index, lists: _Lists) -> _Lists:
            return lists.with_entry(first + place, *source.entry(place, lanes))

        ones = jnp.ones(lanes, self.values.dtype)
        return repeat(length, copy, self).with_entry(first + length, ones * jnp.inf, ones)


class _Work(NamedTuple):
    lists: _Lists
    staging: _Lists
    ceiling: Lanes  # Nothing above it counts. It is negative in a lane that is idle or given up.
    length: Index  # Of the list that was last written.


@pytree
class Merges(Outcomes):
    @property
    def lanes(self) -> int:  # type: ignore[override]
        return 64 if self.capacity <= 8192 else 32  # Long lists must still fit the cache.

    def scratch(self, lanes: int) -> Scratch:
        buffer = jnp.zeros(self._base * lanes, self.weights.dtype)
        lists = jnp.tile(buffer, 2) if self.ranking else buffer
        return _Lists(lists, lists), _Lists(buffer, buffer)

    @property
    def _base(self) -> int:
        """With attempts, the list as it was before the present lot is kept from this place on."""
        return self.capacity + 4

    def tile(self, rows: Tile, wanted: Wanted, scratch: Scratch) -> tuple[Array, Scratch]:
        order, lanes = self.by_size(rows), len(rows)
        is_empty = order.outcomes == 0
        is_busy = wanted & ~is_empty & (order.outcomes <= self.capacity)
        poorest = lax.stop_gradient(fold(jnp.minimum, order.chains.totals))
        ceiling, zeros = jnp.where(is_busy, poorest * 1.0001, -1), jnp.zeros_like(poorest)

        def add_agent(_: Index, state: tuple[_Work, Array]) -> tuple[_Work, Array]:
            work, (turn, agent, sizes) = state[0], order.next(state[1])
            least, own = work.length, work.length + 1

            def add_object(_: Index, state: tuple[_Work, Array, Index]) -> tuple:
                work, (weight, holds, fails, following) = state[0], order.read(agent, state[1])
                if self.ranking:
                    work = self._rebased(work, own, order.opens_a_lot(state[1]), state[2])
                work = self._merged(
                    work,
                    (own, self._base if self.ranking else own, own),
                    2 * work.length,
                    weight,
                    lambda a, b: fails * a + holds * b,
                )
                return work, following, state[0].length

            lists = work.lists.with_entry(own, zeros, zeros).with_entry(
                own + 1, zeros + jnp.inf, zeros
            )
            size = fold(jnp.maximum, jnp.where(work.ceiling < 0, 0, sizes), unroll=False)
            start = work._replace(lists=lists, length=jnp.int32(1))
            work = repeat(size, add_object, (start, order.first(agent), start.length))[0]
            return self._merged(work, (0, own, 0), least + work.length, zeros, jnp.multiply), turn

        lists = scratch[0].with_entry(0, zeros + jnp.inf, zeros)
        start = _Work(lists, scratch[1], ceiling, jnp.int32(0)), jnp.full(lanes, -1, jnp.int32)
        work = repeat(jnp.where(_any(is_busy), len(self.weights), 0), add_agent, start)[0]

        def integrate(place: Index, area: Array) -> Array:
            (value, tail), (later, _) = (work.lists.entry(place + d, lanes) for d in (0, 1))
            return compensated_add(area, (later - value) * tail)

        area = repeat(work.length - 1, integrate, jnp.stack([zeros, zeros]))[0]
        return jnp.where(is_empty, 0, jnp.where(work.ceiling < 0, DECLINED, area)), work[:2]

    def _rebased(self, work: _Work, own: Index, opens: Bool[Array, " b"], kept: Index) -> _Work:
        """Lanes that open a lot keep their list. The others' is drawn out to the same length."""
        lanes = len(opens)

        def stage(place: Index, staging: _Lists) -> _Lists:
            new = work.lists.entry(own + place, lanes)
            old = work.lists.entry(self._base + jnp.minimum(place, kept - 1), lanes)
            return staging.with_entry(place, *map(jnp.where, (opens, opens), new, old))

        staging = repeat(work.length, stage, work.staging)
        return work._replace(
            lists=work.lists.with_list(self._base, staging, work.length, lanes), staging=staging
        )

    def _merged(
        self,
        work: _Work,
        places: tuple[Index, Index, Index],
        count: Index,
        shift: Lanes,
        blend: Callable[[Lanes, Lanes], Lanes],
    ) -> _Work:
        """Merges the lists at the first two places, the second one shifted, into the third."""
        (first, second, target), lists, lanes = places, work.lists, len(shift)
        lane, room = jnp.arange(lanes, dtype=jnp.int32), self.capacity - target
        limit, ones = jnp.minimum(count, room), jnp.ones_like(shift)

        def picked(place: Index, index: Array, mine: Lanes, theirs: Lanes) -> Array:
            """Where each lane's next entry is, given where that of the first list is."""
            other = (first + second + place) * lanes + 2 * lane - index
            return jnp.where(mine <= theirs, index, other)

        # The pick is carried over, or XLA would work it out within each gather, lane by lane.
        def step(place: Index, state: tuple) -> tuple:
            staging, index, mine, theirs, my_tail, their_tail, pick = state
            tail, following = take(lists.tails, pick), take(lists.values, pick + lanes)
            is_mine = mine <= theirs
            tails = jnp.where(is_mine, tail, my_tail), jnp.where(is_mine, their_tail, tail)
            staging = staging.with_entry(place, jnp.where(is_mine, mine, theirs), blend(*tails))
            heads = (
                jnp.where(is_mine, index + lanes, index),
                jnp.where(is_mine, following, mine),
                jnp.where(is_mine, theirs, following + shift),
            )
            return staging, *heads, *tails, picked(place + 1, *heads)

        def has_more(state: tuple) -> Array:
            return jnp.minimum(state[2], state[3]) <= work.ceiling

        def burst(progress: tuple[Index, tuple]) -> tuple[Index, tuple]:
            end = jnp.minimum(progress[0] + _STEPS_BETWEEN_CHECKS, limit)
            return end, lax.fori_loop(progress[0], end, step, progress[1])

        heads = (
            first * lanes + lane,
            lists.entry(first, lanes)[0],
            lists.entry(second, lanes)[0] + shift,
        )
        length, state = lax.while_loop(
            lambda progress: (progress[0] < limit) & _any(has_more(progress[1])),
            burst,
            (jnp.int32(0), (work.staging, *heads, ones, ones, picked(0, *heads))),
        )

        lists = lists.with_list(target, state[0], length, lanes)
        return _Work(lists, state[0], jnp.where(has_more(state), -1, work.ceiling), length)


def _any(flags: Bool[Array, " b"]) -> Bool[Array, ""]:
    return total(flags.astype(jnp.int32)) > 0
