"""Moves under constraints: put an object in, evict all that is in its way, and refill.

A move is a log of changes, each of which gives an object to an agent or takes it back. The same
log, read backwards, undoes it. Agent `n` holds the unallocated objects.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfair.arrays import Allocation, AnyArray, Index, Owners, Vector, pytree
from jaxfair.eval.float64.bundles import held, totals
from jaxfair.model.constraint_matrix import ConstraintMatrix
from jaxfair.model.problem import Problem
from jaxfair.runtime.hashing import Stream
from jaxfair.runtime.native import at, over_span, put, repeat, when
from jaxfair.search.local.proposals import Bundles, Proposer

LONGEST_LOG = 48
_WISHES = 64
_REFILLS = 10  # Tries for each object that is taken back.
_SWAPS = 0.5
_PASSES = 0.5
_FORCES = 0.4  # The chance that a refill may evict too, and so on for a second one.


class Shelf(NamedTuple):
    """An allocation, what it leaves of each budget, and the changes of the move under way."""

    bundles: Bundles
    room: Int[Array, " accounts"]
    log: Int[Array, "changes 3"]  # The object, the agent, and 1 if given or -1 if taken back.
    length: Index


class _Try(NamedTuple):
    item: Index
    taker: Index
    may_evict: Bool[Array, ""]


@pytree
class Repacker:
    rules: ConstraintMatrix
    wishes: Int[AnyArray, "n+1 k"]  # Objects, each as often as its agent should ask for it.
    hopes: Float[AnyArray, "n+1 l+1"]  # More than gaining an object adds to the log welfare,
    fears: Float[AnyArray, "n+1 l+1"]  # and less than losing it costs.

    @classmethod
    def build(
        cls, problem: Problem, allocation: Allocation, rng: np.random.Generator
    ) -> "Repacker":
        assert problem.constraint_matrix
        gains = problem.expected
        odds = (gains / gains.max(axis=1, keepdims=True).clip(1e-300)) ** 2 + 1e-12
        wishes = [rng.choice(len(row), _WISHES, p=row / row.sum()) for row in odds]
        hopes, fears = (
            np.pad(side, (0, 1)).astype(np.float32) for side in _stakes(problem, allocation, rng)
        )
        return cls(
            problem.constraint_matrix.for_kernels(),
            np.array([*wishes, wishes[0]], np.int32),
            hopes,
            fears,
        )

    def shelf(self, allocation: Owners, movable: Owners, n_agents: int) -> Shelf:
        """Only the objects of `movable` are in the bundles, so only they can be evicted."""

        def charge(item: Index, room: Array) -> Array:
            owner = at(allocation, item)
            return self._charged(room, item, jnp.maximum(owner, 0), owner >= 0)

        room = repeat(len(allocation), charge, self.rules.budgets + 0)
        log = jnp.zeros((LONGEST_LOG, 3), jnp.int32)
        return Shelf(Bundles.of(movable, n_agents), room, log, jnp.int32(0))

    def moved(
        self, shelf: Shelf, proposer: Proposer, item: Index, is_awake: Array, seed: Array
    ) -> Shelf:
        """After one random move around the object. Its log starts afresh."""
        pool, nothing = len(self.wishes) - 1, len(is_awake)
        stream = Stream(seed, jnp.int32(-1))
        giver = at(shelf.bundles.owners, item)
        taker = proposer.suitor(item, giver, stream)
        swaps = (giver < pool) & (taker != giver) & (at(shelf.bundles.sizes, taker) > 0)
        swaps &= stream.uniform() < _SWAPS
        partner = jnp.where(swaps, proposer.partner(shelf.bundles, giver, taker, stream), nothing)
        luck = stream.uniform()
        forces = (luck < _FORCES).astype(jnp.int32) + (luck < _FORCES**2)

        def next_try(state: tuple[Shelf, Index, Index]) -> tuple[Shelf, Index, Index]:
            shelf, number, forces = state
            refill = self._refill(shelf, proposer, giver, number, Stream(seed, number))
            opening = _Try(
                jnp.where(number == -2, partner, item),
                jnp.where((number == -2) | (taker == giver), pool, taker),
                jnp.bool_(True),
            )
            refill = refill._replace(may_evict=refill.may_evict & (forces > 0))
            attempt = _Try._make(
                jnp.where(number < 0, *pair) for pair in zip(opening, refill, strict=True)
            )
            owner = at(shelf.bundles.owners, attempt.item)
            is_wanted = (attempt.taker == pool) | (
                at(proposer.appeal, attempt.taker, attempt.item) > 0
            )
            is_open = (
                (attempt.item < nothing) & at(is_awake, attempt.item) & (owner != attempt.taker)
            )
            is_open &= (
                is_wanted
                & ((owner == pool) | attempt.may_evict)
                & ((number < 0) | (attempt.item != item))
            )
            shelf = self._placed(
                shelf, proposer.appeal, attempt, is_open, item, Stream(~seed, number)
            )
            forces -= is_open & attempt.may_evict & (number >= 0)
            # Only a change that took an object back leaves something to refill.
            skips = (
                (number >= -1)
                & ((number + 1) % _REFILLS == 0)
                & (at(shelf.log, (number + 1) // _REFILLS, 2) > 0)
            )
            return shelf, number + jnp.where(skips, _REFILLS, 1), forces

        start = shelf._replace(length=jnp.int32(0)), jnp.int32(-2), forces
        return lax.while_loop(lambda s: s[1] < s[0].length * _REFILLS, next_try, start)[0]

    def undone(self, shelf: Shelf, count: Index) -> Shelf:
        """With the last so many changes taken back. The log stays as it is."""

        def undo(done: Index, shelf: Shelf) -> Shelf:
            item, agent, sign = at(shelf.log, shelf.length - 1 - done)
            return self._changed(shelf, item, agent, -sign)

        return repeat(count, undo, shelf)

    def promise(self, shelf: Shelf) -> Float[Array, ""]:
        """A hopeful guess at what the move gains, to spare hopeless ones their score."""

        def add(change: Index, gain: Array) -> Array:
            item, agent, sign = at(shelf.log, change)
            return gain + jnp.where(
                sign > 0, at(self.hopes, agent, item), -at(self.fears, agent, item)
            )

        return repeat(shelf.length, add, jnp.float32(0))

    def _refill(
        self, shelf: Shelf, proposer: Proposer, giver: Index, number: Index, stream: Stream
    ) -> _Try:
        """A new home for an object that was taken back, or something for the room that it left."""
        rules, (change, turn) = (
            self.rules,
            (lax.div(number, jnp.int32(_REFILLS)), lax.rem(number, jnp.int32(_REFILLS))),
        )
        gone, holder, sign = at(shelf.log, change)
        row = at(rules.object_limits, _random_place(rules.object_starts, gone, stream))
        neighbour = at(rules.limit_objects, _random_place(rules.limit_starts, row, stream))
        is_own = at(rules.is_per_agent, row) == 1
        wish = at(self.wishes, holder, stream.below(_WISHES))
        is_everything = at(rules.limit_starts, row + 1) - at(rules.limit_starts, row) == len(
            proposer.suitors
        )
        item = jnp.where(turn < 2, gone, jnp.where(is_own & is_everything, wish, neighbour))
        suitor = proposer.suitor(item, jnp.where(turn < 2, holder, -1), stream)
        taker = jnp.where((turn >= 2) & (is_own | (stream.uniform() < 0.5)), holder, suitor)
        taker = jnp.where((turn == 0) & (giver < len(self.wishes) - 1), giver, taker)
        taker = jnp.where(at(proposer.appeal, taker, item) > 0, taker, suitor)
        is_idle = (sign > 0) | ((item == gone) & (taker == holder))
        may_evict = (turn > 0) & (turn < 4) & (stream.uniform() < 0.5)
        return _Try(jnp.where(is_idle, len(proposer.suitors), item), taker, may_evict)

    def _placed(
        self,
        shelf: Shelf,
        appeal: Array,
        attempt: _Try,
        is_open: Array,
        kept: Index,
        stream: Stream,
    ) -> Shelf:
        """Each turn makes one change: takes the object back, evicts another, or gives it."""
        (item, _, may_evict), rules, pool = attempt, self.rules, len(self.wishes) - 1
        first, end = at(rules.object_starts, item), at(rules.object_starts, item + 1)
        luck = stream.uniform()

        def turn(state: tuple) -> tuple:
            shelf, entry, _, taker, may_pass = state
            owners = shelf.bundles.owners
            is_held = at(owners, item) < pool

            def fits(entry: Index) -> Array:
                room = at(shelf.room, rules.row(at(rules.object_limits, entry), taker))
                return ~is_held & (entry < end) & (at(rules.object_costs, entry) <= room)

            entry = lax.while_loop(fits, lambda entry: entry + 1, entry)
            is_blocked = ~is_held & (entry < end)
            victim = self._victim(
                shelf.bundles,
                at(rules.object_limits, entry),
                taker,
                kept,
                luck,
                is_blocked & may_evict,
            )
            goes_on = (~is_blocked | (victim < len(owners) - 1)) & (shelf.length < LONGEST_LOG)
            gives = ~is_held & ~is_blocked
            moved = jnp.where(is_blocked, victim, item)
            change = jnp.stack(
                [moved, jnp.where(gives, taker, at(owners, moved)), jnp.where(gives, 1, -1)]
            ).astype(jnp.int32)

            def make(shelf: Shelf) -> Shelf:
                shelf = shelf._replace(
                    log=put(shelf.log, change, shelf.length), length=shelf.length + 1
                )
                return self._changed(shelf, *change)

            # The object may go instead to whoever it first evicts from, who is then no poorer.
            passes = may_pass & is_blocked & (at(appeal, change[1], item) > 0)
            return (
                when(goes_on, make, shelf),
                jnp.where(passes, first, entry),
                goes_on & ~gives & (taker < pool),
                jnp.where(passes, change[1], taker),
                may_pass & ~is_blocked,
            )

        start = shelf, first, is_open, attempt.taker, stream.uniform() < _PASSES
        return lax.while_loop(lambda state: state[2], turn, start)[0]

    def _victim(
        self, bundles: Bundles, row: Index, taker: Index, kept: Index, luck: Array, is_needed: Array
    ) -> Index:
        """A random object that counts against the taker's account in the row, or else `l`."""
        rules, pool, nothing = self.rules, len(bundles.sizes) - 1, len(bundles.owners) - 1
        first, is_own = at(rules.limit_starts, row), at(rules.is_per_agent, row) == 1
        size = at(rules.limit_starts, row + 1) - first
        by_bundle = is_own & (size == nothing)  # The bundle is then the shorter list.
        size = jnp.where(by_bundle, at(bundles.sizes, taker), size)
        offset = (luck * size).astype(jnp.int32)

        def look(state: tuple[Index, Index]) -> tuple[Index, Index]:
            place = state[0] + offset
            place -= jnp.where(place >= size, size, 0)
            item = jnp.where(
                by_bundle, at(bundles.members, taker, place), at(rules.limit_objects, first + place)
            )
            owner = at(bundles.owners, item)
            counts = jnp.where(is_own, owner == taker, owner < pool) & (item != kept)
            return state[0] + 1, jnp.where(counts, item, nothing)

        start = jnp.where(is_needed, 0, size), jnp.int32(nothing)
        return lax.while_loop(lambda state: (state[0] < size) & (state[1] == nothing), look, start)[
            1
        ]

    def _changed(self, shelf: Shelf, item: Index, agent: Index, sign: Index) -> Shelf:
        bundles = shelf.bundles.handed_over(item, jnp.where(sign > 0, agent, len(self.wishes) - 1))
        return shelf._replace(bundles=bundles, room=self._charged(shelf.room, item, agent, sign))

    def _charged(self, room: Array, item: Index, agent: Index, times: Index) -> Array:
        def charge(entry: Index, room: Array) -> Array:
            account = self.rules.row(at(self.rules.object_limits, entry), agent)
            return put(
                room, at(room, account) - times * at(self.rules.object_costs, entry), account
            )

        return over_span(self.rules.object_starts, item, charge, room)


def _random_place(starts: Array, part: Index, stream: Stream) -> Index:
    return at(starts, part) + stream.below(at(starts, part + 1) - at(starts, part))


def effective_count(gains: Vector) -> float:
    """How many equal objects these amount to."""
    return float(gains.sum() ** 2 / (gains**2).sum()) if (gains**2).any() else 1.0


def _stakes(
    problem: Problem, allocation: Allocation, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Expected weights, times how much each agent's utility counts, give or take a factor."""
    means, n_agents, welfare = (
        totals(problem.expected, allocation),
        problem.n_agents,
        problem.welfare,
    )
    is_plain = welfare.poorest_only or welfare.slope
    if not (
        is_plain
        and means.all()
        and effective_count(held(problem.expected, allocation).sum(axis=0)) > 3 * n_agents
    ):
        return (np.zeros(problem.raw_weights.shape),) * 2  # Small bundles are too far from linear.
    if welfare.slope or n_agents == 1:
        return (problem.expected / means.sum(),) * 2
    spreads = (
        np.sqrt(totals(problem.weights**2 * problem.risk.variances, allocation)) + 0.03 * means
    )
    draws = means[:, None] + spreads[:, None] * rng.standard_normal((n_agents, 2000))
    poorest = np.bincount(draws.argmin(axis=0), minlength=n_agents)[:, None] / 2000
    stakes = problem.expected / max(draws.min(axis=0).mean(), 0.3 * means.min())
    return (1.3 * poorest + 0.1 / n_agents) * stakes, 0.6 * poorest * stakes
