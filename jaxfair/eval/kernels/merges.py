"""The expected minimum for any real weights, by merging sorted lists of outcomes.

A list is a survival curve: utilities in rising order, each with its tail, the chance of more. An
object merges its owner's list with a shifted copy of it, as in Horowitz and Sahni's subset sums.
Merging two agents' lists, with their tails multiplied, gives the list of the lesser utility. Those
merges form a balanced tree, which is kept on a stack as in a natural merge sort.

A merge is a chain of dependent steps, so a tile's allocations take theirs side by side.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Integer

from jaxfair.arrays import Index, pytree
from jaxfair.eval.kernels.base import DECLINED, Scored, Scratch, Tile, Wanted
from jaxfair.eval.kernels.by_size import BySize, Lanes, PerLane
from jaxfair.eval.kernels.outcomes import OutcomeKernel
from jaxfair.runtime.native import (
    CHUNK,
    any_true,
    at,
    chunk_count,
    compensated_add,
    fold,
    materialised,
    put,
    repeat,
    take,
    window,
)

_STEPS_BETWEEN_CHECKS = 16  # Of whether every lane of a merge has passed its ceiling.
Blend = Callable[[Lanes, Lanes], Lanes]  # From the tails of two lists to that of the merged one.


class _Lists(NamedTuple):
    """Flat, with the lanes of one position next to each other. An infinite value ends a list."""

    values: Array
    tails: Array

    def entry(self, position: Index | int, lanes: int) -> tuple[Lanes, Lanes]:
        start = position * lanes
        return window(self.values, lanes, start), window(self.tails, lanes, start)

    def with_entry(self, position: Index | int, value: Lanes, tail: Lanes) -> "_Lists":
        start = position * len(value)
        return _Lists(put(self.values, value, start), put(self.tails, tail, start))

    def with_list(
        self, first: Index | int, source: "_Lists", length: Index, lanes: int
    ) -> "_Lists":
        """It copies whole chunks, and so may overwrite a little past the list's end."""

        def copy(piece: Index, lists: _Lists) -> _Lists:
            values, tails = (window(part, CHUNK, piece * CHUNK) for part in source)
            start = first * lanes + piece * CHUNK
            return _Lists(put(lists.values, values, start), put(lists.tails, tails, start))

        ones = jnp.ones(lanes, self.values.dtype)
        lists = repeat(chunk_count(length * lanes), copy, self)
        return lists.with_entry(first + length, ones * jnp.inf, ones)


class _Work(NamedTuple):
    lists: _Lists
    staging: _Lists  # A merge writes here, and is then copied to its place.
    ceiling: Lanes  # Nothing above it counts. It is negative in a lane that is idle or given up.
    length: Index  # Of the list that was last written.


class _Stack(NamedTuple):
    """The lists of the agents so far, one after another."""

    work: _Work
    starts: Integer[Array, " agents+1"]
    depth: Index
    key: PerLane  # Of the last turn.


class _Bundle(NamedTuple):
    """An agent's list, while its objects are added."""

    work: _Work
    item: PerLane
    length_before: Index  # Before the last object.


class _Heads(NamedTuple):
    """A merge under way: each lane's next value in both lists, and their tails so far."""

    staging: _Lists
    left_index: PerLane
    left: Lanes
    right: Lanes
    left_tail: Lanes
    right_tail: Lanes
    # Where the lesser value is. If it were not kept, XLA would work it out inside each gather.
    pick: PerLane


@pytree
class Merges(OutcomeKernel):
    lanes = 64  # With more, long lists no longer fit the cache.

    @property
    def _room(self) -> int:
        """Positions for the lists and their ends.

        With `any_of`, the agent's list as it was before the present group is kept after them.
        """
        return self.capacity + 2 * len(self.weights).bit_length() + 4

    def scratch(self, lanes: int) -> Scratch:
        buffer = jnp.zeros(self._room * lanes + CHUNK, self.weights.dtype)
        lists = jnp.tile(buffer, 2) if self.any_of else buffer
        return _Lists(lists, lists), _Lists(buffer, buffer)

    def tile(self, tile: Tile, wanted: Wanted, scratch: Scratch) -> Scored:
        bundles, n_agents = self.by_size(tile), len(self.weights)
        is_busy = wanted & ~bundles.is_worthless & (bundles.outcomes <= self.capacity)
        poorest = lax.stop_gradient(bundles.poorest_total)
        ceiling = jnp.where(is_busy, poorest * 1.0001, -1)  # The sums here round in another order.

        def add_agent(turn: Index, stack: _Stack) -> _Stack:
            return self._collapsed(self._pushed(bundles, stack), turn == n_agents - 1)

        (lists, staging), zero = scratch, jnp.int32(0)
        starts = jnp.zeros(n_agents + 1, jnp.int32)
        start = _Stack(_Work(lists, staging, ceiling, zero), starts, zero, bundles.before_first)
        work = repeat(jnp.where(any_true(is_busy), n_agents, 0), add_agent, start).work
        values = jnp.where(work.ceiling < 0, DECLINED, _area(work))
        return Scored(jnp.where(bundles.is_worthless, 0, values), (work.lists, work.staging))

    def _pushed(self, bundles: BySize, stack: _Stack) -> _Stack:
        """With the list of each lane's next agent on top."""
        turn, own, work = bundles.turn_after(stack.key), at(stack.starts, stack.depth), stack.work

        def add_object(_: Index, bundle: _Bundle) -> _Bundle:
            entry, work = bundles.entry(turn.agent, bundle.item), bundle.work
            if self.any_of:  # A good member replaces the lesser ones of its group.
                opens = bundles.opens_a_group(bundle.item)
                work = self._kept(work, own, opens, bundle.length_before)
            without = self._room if self.any_of else own
            blend = functools.partial(_mixed, entry.bad, entry.good)
            merged = self._merged(work, own, without, 2 * work.length, entry.weight, blend)
            return _Bundle(merged, entry.following, work.length)

        zeros, one = jnp.zeros_like(work.ceiling), jnp.int32(1)
        lists = work.lists.with_entry(own, bundles.endowment(turn.agent), zeros)
        lists = lists.with_entry(own + 1, zeros + jnp.inf, zeros)
        size = fold(jnp.maximum, jnp.where(work.ceiling < 0, 0, turn.size), unroll=False)
        start = _Bundle(
            work._replace(lists=lists, length=one), bundles.first_object(turn.agent), one
        )
        return _topped(stack._replace(key=turn.key), repeat(size, add_object, start).work, own)

    def _collapsed(self, stack: _Stack, is_last: Bool[Array, ""]) -> _Stack:
        """Merges the top two lists for as long as they are of like length, or all at the end."""

        def is_due(stack: _Stack) -> Bool[Array, ""]:
            below = at(stack.starts, stack.depth - 1) - at(stack.starts, stack.depth - 2) - 1
            return (stack.depth > 1) & (is_last | (2 * below <= 3 * stack.work.length))

        def merge(stack: _Stack) -> _Stack:
            left, right = (at(stack.starts, stack.depth - back) for back in (2, 1))
            count, shift = right - left - 1 + stack.work.length, jnp.zeros_like(stack.work.ceiling)
            work = self._merged(stack.work, left, right, count, shift, jnp.multiply)
            return _topped(stack._replace(depth=stack.depth - 2), work, left)

        return lax.while_loop(is_due, merge, stack)

    def _kept(self, work: _Work, own: Index, opens: Bool[Array, " lanes"], length: Index) -> _Work:
        """Lanes that open a group keep their list. In the others, the kept list is padded."""
        lanes = len(opens)

        def stage(position: Index, staging: _Lists) -> _Lists:
            new = work.lists.entry(own + position, lanes)
            old = work.lists.entry(self._room + jnp.minimum(position, length - 1), lanes)
            return staging.with_entry(position, *map(jnp.where, (opens, opens), new, old))

        staging = repeat(work.length, stage, work.staging)
        lists = work.lists.with_list(self._room, staging, work.length, lanes)
        return work._replace(lists=lists, staging=staging)

    def _merged(
        self, work: _Work, left: Index, right: Index | int, count: Index, shift: Lanes, blend: Blend
    ) -> _Work:
        """Merges the list at `right`, shifted, into that at `left`. They hold `count` entries."""
        lists, lanes = work.lists, len(shift)
        lane, ones = jnp.arange(lanes, dtype=jnp.int32), jnp.ones_like(shift)
        limit = jnp.minimum(count, self._room - 2 - left)

        def picked(taken: Index | int, heads: _Heads) -> _Heads:
            # What was not taken from one list was taken from the other.
            right_index = (left + right + taken) * lanes + 2 * lane - heads.left_index
            return heads._replace(
                pick=jnp.where(heads.left <= heads.right, heads.left_index, right_index)
            )

        def step(position: Index, heads: _Heads) -> _Heads:
            return picked(position + 1, _advanced(lists, heads, position, shift, blend))

        def has_more(heads: _Heads) -> Bool[Array, " lanes"]:
            return jnp.minimum(heads.left, heads.right) <= work.ceiling

        def goes_on(progress: tuple[Index, _Heads]) -> Bool[Array, ""]:
            taken, heads = progress
            return (taken < limit) & any_true(has_more(heads))

        def burst(progress: tuple[Index, _Heads]) -> tuple[Index, _Heads]:
            taken, heads = progress
            end = jnp.minimum(taken + _STEPS_BETWEEN_CHECKS, limit)
            return end, lax.fori_loop(taken, end, step, heads)

        firsts = lists.entry(left, lanes)[0], lists.entry(right, lanes)[0] + shift
        heads = picked(0, _Heads(work.staging, left * lanes + lane, *firsts, ones, ones, lane))
        length, heads = lax.while_loop(goes_on, burst, (jnp.int32(0), heads))
        ceiling = jnp.where(has_more(heads), -1, work.ceiling)  # Those lanes ran out of room.
        return _Work(
            lists.with_list(left, heads.staging, length, lanes), heads.staging, ceiling, length
        )


def _advanced(lists: _Lists, heads: _Heads, position: Index, shift: Lanes, blend: Blend) -> _Heads:
    """After each lane has moved its lesser value to the merged list."""
    lanes, is_left = len(shift), heads.left <= heads.right
    tail, following = take(lists.tails, heads.pick), take(lists.values, heads.pick + lanes)
    tail, following = materialised((tail, following))  # Or LLVM shuffles each, a lane at a time.
    tails = jnp.where(is_left, tail, heads.left_tail), jnp.where(is_left, heads.right_tail, tail)
    value = jnp.where(is_left, heads.left, heads.right)
    return _Heads(
        heads.staging.with_entry(position, value, blend(*tails)),
        jnp.where(is_left, heads.left_index + lanes, heads.left_index),
        jnp.where(is_left, following, heads.left),
        jnp.where(is_left, heads.right, following + shift),
        *tails,
        heads.pick,
    )


def _mixed(bad: Lanes, good: Lanes, if_bad: Lanes, if_good: Lanes) -> Lanes:
    return bad * if_bad + good * if_good


def _topped(stack: _Stack, work: _Work, start: Index) -> _Stack:
    """With the list that was just written at `start` as its top."""
    starts = put(stack.starts, start + work.length + 1, stack.depth + 1)
    return _Stack(work, starts, stack.depth + 1, stack.key)


def _area(work: _Work) -> Lanes:
    """Under the first list."""
    lanes = len(work.ceiling)

    def add(position: Index, area: Array) -> Array:
        value, tail = work.lists.entry(position, lanes)
        return compensated_add(area, (work.lists.entry(position + 1, lanes)[0] - value) * tail)

    least, _ = work.lists.entry(0, lanes)  # Below it the curve is 1.
    return repeat(work.length - 1, add, jnp.stack([least, jnp.zeros_like(least)]))[0]
