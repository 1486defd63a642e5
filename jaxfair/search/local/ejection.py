"""Moves under constraints: ejection chains, as Glover named them.

Where limits are tight, hardly any single move or swap is feasible. An ejection chain makes room,
and then uses the room that is left over. It is a series of *insertions*, each of which tries to
give one object to one agent:

1. For a swap, one of the taker's objects goes back to the pool.
2. The chosen object goes to the taker. Whatever is in its way is ejected to the pool. Half the
   time it is *redirected* to the owner of the first object that it ejects. If it cannot be made to
   fit, it stays in the pool, and so do those that it has ejected.
3. For each object that has gone back to the pool, a few *refills* follow. The first ones offer that
   object to other agents. The rest try to fill the room that it left with other objects. Now and
   then a refill may eject too, which makes the chain longer.
4. While a minimum falls short, a few `repairs` follow, each with refills of its own. If it still
   does, the move is infeasible.

The chain looks only at feasibility and appeal. It writes its changes to an undo log, from which
`neighbourhoods.Ejections` scores the move, and undoes it if it is rejected.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, UInt32

from jaxfair.arrays import Allocation, Index, NumpyOrJax, Scalar, pytree
from jaxfair.model.constraint_matrix import ConstraintMatrix
from jaxfair.model.problem import Problem
from jaxfair.runtime.hashing import Stream
from jaxfair.runtime.native import at, when
from jaxfair.search.local.estimates import GainEstimates
from jaxfair.search.local.proposals import Proposer
from jaxfair.search.local.repairs import Repairs, Shortfall, either, with_minimums
from jaxfair.search.local.undo_log import LogEntry, LoggedAllocation

_SWAP_CHANCE = 0.5  # That the chain starts by taking an object back from the taker.
_REDIRECT_CHANCE = 0.5  # That an object goes to the owner of the first object that it ejects.
_EXTENSION_CHANCE = 0.4  # That one refill may eject. Its square is the chance that two may.
_REFILLS = 10  # For each object that goes back to the pool.
_REHOMINGS = 2  # The first so many of those offer that object itself to other agents.
_LAST_EJECTING_REFILL = 3  # Refills from number 1 to this one may eject.
_WISHES = 64  # The length of each agent's list of objects to refill its bundle with.
# The insertions of a chain are numbered. Refill `r` for log entry `e` has `e * _REFILLS + r`.
_SWAP_INSERTION, _MAIN_INSERTION = -2, -1

Flag = Bool[Array, ""]


@pytree
class EjectionTables:
    """The numbers that ejection chains need, beyond those of the `Proposer`."""

    matrix: ConstraintMatrix
    wishes: Int[NumpyOrJax, "padded_agents wishes"]  # Drawn by the square of the expected weight.
    estimates: GainEstimates
    repairs: Repairs | None  # If there are minimums, whose rows are then in the matrix too.

    @classmethod
    def build(
        cls, problem: Problem, allocation: Allocation, rng: np.random.Generator
    ) -> "EjectionTables":
        matrix, repairs = with_minimums(problem)
        expected = problem.expected
        odds = (expected / expected.max(axis=1, keepdims=True).clip(1e-300)) ** 2 + 1e-12
        wishes = [rng.choice(len(own), _WISHES, p=own / own.sum()) for own in odds]
        return cls(
            matrix.for_kernels(),
            np.array([*wishes, wishes[0]], np.int32),
            GainEstimates.build(problem, allocation, rng),
            repairs,
        )


class _Insertion(NamedTuple):
    item: Index  # Nothing, if there is nothing to try.
    taker: Index  # The pool, if the object is only to be taken back.
    may_eject: Flag  # Whether it may take the object from an owner, and eject others.


class _ChainState(NamedTuple):
    logged: LoggedAllocation
    number: Index  # Of the next insertion.
    extensions: Index  # How many more refills may eject.
    # With minimums: one that falls short, which is looked for once no refill is left.
    shortfall: Shortfall | None


class _InsertionState(NamedTuple):
    logged: LoggedAllocation
    taker: Index
    nonzero: Index  # In the object's column of the matrix: the first cost not yet known to fit.
    may_redirect: Flag
    goes_on: Flag


class _Scan(NamedTuple):
    seen: Index
    found: Index


class EjectionChain:
    """One random ejection chain, which starts by moving `item` and touches only active objects."""

    def __init__(
        self,
        tables: EjectionTables,
        proposer: Proposer,
        is_active: Bool[Array, " objects"],
        logged: LoggedAllocation,
        item: Index,
        seed: UInt32[Array, " 2"],
    ) -> None:
        self._matrix, self._wishes = tables.matrix, tables.wishes
        self._repairs = tables.repairs
        self._proposer = proposer
        self._is_active = is_active
        self._item = item
        self._seed = seed
        bundles = logged.bundles
        self._pool, self._nothing = bundles.pool, bundles.nothing

        stream = Stream(seed, jnp.int32(_MAIN_INSERTION))
        self._giver = giver = at(bundles.owners, item)
        taker = proposer.taker(item, giver, stream)
        self._taker = jnp.where(taker == giver, self._pool, taker)
        can_swap = (giver < self._pool) & (taker != giver) & (at(bundles.sizes, taker) > 0)
        is_swap = can_swap & (stream.uniform() < _SWAP_CHANCE)
        returned = proposer.returned(bundles, giver, taker, stream)
        self._returned = jnp.where(is_swap, returned, self._nothing)
        luck = stream.uniform()
        extensions = (luck < _EXTENSION_CHANCE).astype(jnp.int32) + (luck < _EXTENSION_CHANCE**2)
        cleared = logged._replace(length=jnp.int32(0))
        shortfall = Shortfall.none(jnp.int32(0)) if tables.repairs else None
        self._start = _ChainState(cleared, jnp.int32(_SWAP_INSERTION), extensions, shortfall)

    def run(self) -> tuple[LoggedAllocation, Flag]:
        """The allocation after the move, with a log of the move alone, and if it is feasible."""

        def has_more(state: _ChainState) -> Flag:
            has_refills = state.number < state.logged.length * _REFILLS
            return has_refills | state.shortfall.gets_a_repair if state.shortfall else has_refills

        end = lax.while_loop(has_more, self._advance, self._start)
        return end.logged, ~end.shortfall.exists if end.shortfall else jnp.bool_(True)

    def _advance(self, state: _ChainState) -> _ChainState:
        """Makes the next insertion. One loop serves all kinds, so that it is compiled once."""
        logged, number, extensions, shortfall = state
        is_refill = number > _MAIN_INSERTION
        is_swap = number == _SWAP_INSERTION
        refill = self._refill(logged, number)
        insertion = _Insertion(
            jnp.where(is_refill, refill.item, jnp.where(is_swap, self._returned, self._item)),
            jnp.where(is_refill, refill.taker, jnp.where(is_swap, self._pool, self._taker)),
            ~is_refill | (refill.may_eject & (extensions > 0)),
        )
        is_sensible = self._is_sensible(logged, insertion)
        if shortfall:
            repair = self._repair(logged, shortfall)
            insertion = either(shortfall.exists, repair, insertion)
            is_sensible = jnp.where(shortfall.exists, repair.item < self._nothing, is_sensible)
        is_tried = is_sensible & ~(is_refill & (insertion.item == self._item))
        logged = self._insert(logged, insertion, is_tried, Stream(~self._seed, number))

        # An entry that gave an object to an agent frees no room, so its refills are skipped.
        entry, turn = jnp.divmod(number + 1, _REFILLS)
        skips = ~is_swap & (turn == 0) & (logged.entry(entry).sign > 0)
        following = number + jnp.where(skips, _REFILLS, 1)
        if self._repairs and shortfall:
            following = jnp.where(shortfall.exists, number, following)
            is_due = following >= logged.length * _REFILLS
            shortfall = self._repairs.shortfall(self._matrix, logged, shortfall, is_due)
        extensions -= is_tried & is_refill & insertion.may_eject
        return _ChainState(logged, following, extensions, shortfall)

    def _repair(self, logged: LoggedAllocation, shortfall: Shortfall) -> _Insertion:
        assert self._repairs
        stream = Stream(self._seed, _SWAP_INSERTION - 1 - shortfall.n_repairs)
        item, taker = self._repairs.draw(
            self._matrix, self._proposer, self._is_active, logged, shortfall, stream
        )
        return _Insertion(item, taker, may_eject=jnp.bool_(True))

    def _is_sensible(self, logged: LoggedAllocation, insertion: _Insertion) -> Flag:
        """Whether the object may move, and the taker lacks it and has a use for it."""
        item, taker, may_eject = insertion
        owner = at(logged.bundles.owners, item)
        can_move = (item < self._nothing) & at(self._is_active, item)
        is_available = (owner != taker) & ((owner == self._pool) | may_eject)
        return can_move & is_available & ((taker == self._pool) | self._wants(taker, item))

    def _wants(self, agent: Index, item: Index) -> Flag:
        return at(self._proposer.appeal, agent, item) > 0

    def _refill(self, logged: LoggedAllocation, number: Index) -> _Insertion:
        """Another owner for an object that was taken back, or another object for its room."""
        matrix, stream = self._matrix, Stream(self._seed, number)
        turn = lax.rem(number, jnp.int32(_REFILLS))
        ejected, loser, sign = logged.entry(lax.div(number, jnp.int32(_REFILLS)))
        is_rehoming = turn < _REHOMINGS

        # The room is in the ejected object's limits. Any object of one of those may use it.
        limit = at(matrix.object_limits, _random_nonzero(matrix.object_starts, ejected, stream))
        filler = at(matrix.limit_objects, _random_nonzero(matrix.limit_starts, limit, stream))
        wish = at(self._wishes, loser, stream.below(_WISHES))
        filler = jnp.where(self._covers_a_bundle(limit), wish, filler)
        item = jnp.where(is_rehoming, ejected, filler)

        # The loser gets a filler if the room is in its own row, and otherwise half the time.
        drawn = self._proposer.taker(item, jnp.where(is_rehoming, loser, -1), stream)
        is_for_loser = (at(matrix.is_per_agent, limit) == 1) | (stream.uniform() < 0.5)
        taker = jnp.where(~is_rehoming & is_for_loser, loser, drawn)
        # The first offer goes to the chain's giver, which completes a swap.
        taker = jnp.where((turn == 0) & (self._giver < self._pool), self._giver, taker)
        taker = jnp.where(self._wants(taker, item), taker, drawn)

        is_idle = (sign > 0) | ((item == ejected) & (taker == loser))
        may_eject = (turn > 0) & (turn <= _LAST_EJECTING_REFILL) & (stream.uniform() < 0.5)
        return _Insertion(jnp.where(is_idle, self._nothing, item), taker, may_eject)

    def _covers_a_bundle(self, limit: Index) -> Flag:
        """Whether the limit counts every object, for each agent apart, as a capacity does."""
        size = at(self._matrix.limit_starts, limit + 1) - at(self._matrix.limit_starts, limit)
        return (at(self._matrix.is_per_agent, limit) == 1) & (size == self._nothing)

    def _insert(
        self, logged: LoggedAllocation, insertion: _Insertion, is_tried: Flag, stream: Stream
    ) -> LoggedAllocation:
        """Takes the object from its owner, ejects others until it fits, and gives it to the taker.

        If it cannot be made to fit, it stays in the pool, and so do those that it has ejected.
        """
        change = functools.partial(self._change, insertion, stream.uniform())
        start = _InsertionState(
            logged,
            insertion.taker,
            nonzero=at(self._matrix.object_starts, insertion.item),
            may_redirect=stream.uniform() < _REDIRECT_CHANCE,
            goes_on=is_tried,
        )
        return lax.while_loop(lambda state: state.goes_on, change, start).logged

    def _change(
        self, insertion: _Insertion, luck: Scalar, state: _InsertionState
    ) -> _InsertionState:
        """Makes one log entry of an insertion: takes its object back, ejects one, or gives it."""
        matrix, logged, item = self._matrix, state.logged, insertion.item
        owners = logged.bundles.owners
        is_in_pool = at(owners, item) == self._pool
        end = at(matrix.object_starts, item + 1)

        def fits(nonzero: Index) -> Flag:
            room = at(logged.room, matrix.row(at(matrix.object_limits, nonzero), state.taker))
            return is_in_pool & (nonzero < end) & (at(matrix.object_costs, nonzero) <= room)

        nonzero = lax.while_loop(fits, lambda nonzero: nonzero + 1, state.nonzero)
        is_blocked = is_in_pool & (nonzero < end)
        gives = is_in_pool & ~is_blocked
        limit = at(matrix.object_limits, nonzero)
        blocker = self._blocker(logged, limit, state.taker, luck, is_blocked & insertion.may_eject)

        moved = jnp.where(is_blocked, blocker, item)
        agent = jnp.where(gives, state.taker, at(owners, moved))
        entry = LogEntry(moved, agent, jnp.where(gives, jnp.int32(1), -1))
        is_possible = (~is_blocked | (blocker < self._nothing)) & ~logged.is_full
        # If the object goes to the agent who has just lost one, that agent is no poorer.
        redirects = state.may_redirect & is_blocked & self._wants(agent, item)
        return _InsertionState(
            logged=when(is_possible, lambda logged: logged.apply(matrix, entry), logged),
            taker=jnp.where(redirects, agent, state.taker),
            nonzero=jnp.where(redirects, at(matrix.object_starts, item), nonzero),
            may_redirect=state.may_redirect & ~is_blocked,
            goes_on=is_possible & ~gives & (state.taker < self._pool),
        )

    def _blocker(
        self, logged: LoggedAllocation, limit: Index, taker: Index, luck: Scalar, is_needed: Flag
    ) -> Index:
        """A random object that uses up the taker's row of the limit, or else nothing.

        It scans the limit's objects in a circle, from a start that `luck` picks. It never returns
        the object that the chain set out to move.
        """
        matrix, bundles = self._matrix, logged.bundles
        first = at(matrix.limit_starts, limit)
        is_per_agent = at(matrix.is_per_agent, limit) == 1
        scans_bundle = self._covers_a_bundle(limit)  # The bundle is then the shorter list.
        size = at(matrix.limit_starts, limit + 1) - first
        size = jnp.where(scans_bundle, at(bundles.sizes, taker), size)
        offset = (luck * size).astype(jnp.int32)

        def look(scan: _Scan) -> _Scan:
            slot = scan.seen + offset
            slot -= jnp.where(slot >= size, size, 0)
            in_limit = at(matrix.limit_objects, first + slot)
            item = jnp.where(scans_bundle, at(bundles.lists, taker, slot), in_limit)
            owner = at(bundles.owners, item)
            counts = jnp.where(is_per_agent, owner == taker, owner < self._pool)
            found = jnp.where(counts & (item != self._item), item, self._nothing)
            return _Scan(scan.seen + 1, found)

        def goes_on(scan: _Scan) -> Flag:
            return (scan.seen < size) & (scan.found == self._nothing)

        start = _Scan(jnp.where(is_needed, 0, size), jnp.int32(self._nothing))
        return lax.while_loop(goes_on, look, start).found


def _random_nonzero(starts: Array, part: Index, stream: Stream) -> Index:
    """A random index from `starts[part]` up to `starts[part + 1]`."""
    return at(starts, part) + stream.below(at(starts, part + 1) - at(starts, part))
