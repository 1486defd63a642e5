"""The two kinds of move of the Metropolis loop: how each is made, scored, and kept or dropped.

A neighbourhood has a *position* of its own type, with at least `bundles` and an incremental
`state`. For each proposal the loop calls `draw` and `score`, then `accept` if the gain passes the
threshold, and last `settle`.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxfair.arrays import Index, Owners, Scalar
from jaxfair.runtime.hashing import Stream
from jaxfair.runtime.native import at, ordered_after, put, repeat, when
from jaxfair.search.local.bundles import Bundles
from jaxfair.search.local.ejection import EjectionChain, EjectionTables, Flag
from jaxfair.search.local.objectives import ProfileChange
from jaxfair.search.local.profiles import IncrementalState, Profile, ProfileTable
from jaxfair.search.local.proposals import Exchange, Trade
from jaxfair.search.local.space import SearchSpace
from jaxfair.search.local.undo_log import LoggedAllocation


class Trial(NamedTuple):
    """What the Metropolis loop tells a neighbourhood about the proposal under way."""

    now: Index  # The number of the proposal, from 1 on.
    stream: Stream
    threshold: Scalar  # The move is accepted if its gain is greater.
    score: Scalar  # Before the move.
    summary: Any  # The objective's, before the move.


class _ExchangePosition(NamedTuple):
    bundles: Bundles
    state: IncrementalState


class Exchanges:
    """Moves and swaps between two agents. Each is scored first, and made only if it is accepted."""

    def __init__(self, space: SearchSpace) -> None:
        self.space = space

    def start(self, allocation: Owners) -> _ExchangePosition:
        bundles = Bundles.of(allocation, self.space.n_agents)
        return _ExchangePosition(bundles, self.space.profiles.start(bundles))

    def draw(self, position: _ExchangePosition, stream: Stream) -> Exchange:
        return self.space.proposer.exchange(position.bundles, stream)

    def score(
        self, position: _ExchangePosition, move: Exchange, trial: Trial
    ) -> tuple[_ExchangePosition, Scalar]:
        """The move's gain, from the two profiles that it would change."""
        profiles = self.space.profiles
        state, previews = profiles.preview(position.state, position.bundles, move, trial.now)
        changes = [
            ProfileChange(trade.agent, profiles.of_agent(state, trade.agent), after)
            for trade, after in zip(move.trades, previews, strict=True)
        ]
        gain = self.space.objective.exchange_gain(self.space.table(state), trial.summary, *changes)
        return position._replace(state=state), jnp.where(move.is_valid, gain, -jnp.inf)

    def accept(self, position: _ExchangePosition, move: Exchange, now: Index) -> _ExchangePosition:
        bundles = position.bundles.handed_over(move.given, move.taker)
        bundles = bundles.handed_over(move.returned, move.giver)

        # A loop, because XLA copies the whole bank between two writes that each read it.
        def commit(side: Index, state: IncrementalState) -> IncrementalState:
            return self.space.profiles.commit(state, bundles, move.trade(side), now)

        n_agents_in_move = 1 + (move.taker < bundles.pool)
        return _ExchangePosition(bundles, repeat(n_agents_in_move, commit, position.state))

    def settle(self, position: _ExchangePosition, is_accepted: Flag) -> _ExchangePosition:
        """A rejected exchange was never made, so there is nothing to undo."""
        return position


class _Rescoring(NamedTuple):
    """The incremental state, with what it takes to restore the profiles that a move changed."""

    state: IncrementalState
    saved: ProfileTable  # Each agent's profile before the last move that changed it.
    saved_at: Int[Array, " agents"]  # The number of that move's proposal.
    ratios: Profile  # The product of `ProfileChange.ratio` over the agents changed so far.


class _EjectionPosition(NamedTuple):
    logged: LoggedAllocation
    rescoring: _Rescoring
    n_scored: Index  # How many entries of the log are in the state: all of them, or none.

    @property
    def bundles(self) -> Bundles:
        return self.logged.bundles

    @property
    def state(self) -> IncrementalState:
        return self.rescoring.state


class Ejections:
    """Ejection chains. Each is made first, then scored, and undone if it is rejected.

    Args:
        items: the objects from which a chain may start. By default any object.
        is_active: which objects may move.
    """

    def __init__(
        self,
        space: SearchSpace,
        items: Int[Array, " items"] | None,
        is_active: Bool[Array, " objects"],
    ) -> None:
        assert space.ejection_tables
        self.space = space
        self._tables: EjectionTables = space.ejection_tables
        self._items = items
        self._is_active = is_active

    def start(self, allocation: Owners) -> _EjectionPosition:
        n_agents = self.space.n_agents
        logged = LoggedAllocation.of(self._tables.matrix, allocation, self._is_active, n_agents)
        state = self.space.profiles.start(logged.bundles)
        saved = jnp.zeros_like(self.space.table(state))
        rescoring = _Rescoring(state, saved, jnp.zeros(n_agents, jnp.int32), saved[0])
        return _EjectionPosition(logged, rescoring, jnp.int32(0))

    def draw(self, position: _EjectionPosition, stream: Stream) -> Index:
        """The object that the chain sets out to move."""
        if self._items is None:
            return stream.below(position.bundles.nothing)
        return at(self._items, stream.below(len(self._items)))

    def score(
        self, position: _EjectionPosition, item: Index, trial: Trial
    ) -> tuple[_EjectionPosition, Scalar]:
        """Makes the move, and gives its gain, or minus infinity if it is infeasible or hopeless.

        If even the optimistic estimate fails the threshold, no profile is touched. Otherwise each
        agent in the log has its profile saved and recomputed, and the objective compares them.
        """
        space, tables = self.space, self._tables
        seed = jnp.stack([trial.stream.bits(), trial.stream.bits()])
        chain = EjectionChain(tables, space.proposer, self._is_active, position.logged, item, seed)
        logged, is_feasible = chain.run()
        is_hopeful = tables.estimates.of_move(logged) > trial.threshold
        n_scored = jnp.where(is_feasible & is_hopeful, logged.length, 0)

        def visit(number: Index, rescoring: _Rescoring) -> _Rescoring:
            agent = logged.entry(number).agent
            recompute = functools.partial(self._recompute, logged.bundles, agent, trial.now)
            return when(at(rescoring.saved_at, agent) != trial.now, recompute, rescoring)

        rescoring = position.rescoring._replace(
            state=self._record(position.state, logged, n_scored, direction=1),
            ratios=jnp.ones_like(position.rescoring.ratios),
        )
        rescoring = repeat(n_scored, visit, rescoring)
        table = space.table(rescoring.state)

        def compare(_: Scalar) -> Scalar:
            return space.objective.ejection_gain(
                table, trial.summary, trial.score, rescoring.ratios
            )

        gain = when(n_scored > 0, compare, jnp.full_like(trial.threshold, -jnp.inf))
        return _EjectionPosition(logged, rescoring, n_scored), gain

    def accept(self, position: _EjectionPosition, item: Index, now: Index) -> _EjectionPosition:
        """The move is already made."""
        return position

    def settle(self, position: _EjectionPosition, is_accepted: Flag) -> _EjectionPosition:
        """Undoes a rejected move: in the incremental state if it was scored, and in the bundles."""
        logged, rescoring = position.logged, position.rescoring

        def restore(number: Index, state: IncrementalState) -> IncrementalState:
            agent = logged.entry(number).agent
            return self.space.profiles.overwrite(state, agent, at(rescoring.saved, agent))

        n_restored = jnp.where(is_accepted, 0, position.n_scored)
        state = self._record(position.state, logged, n_restored, direction=-1)
        return position._replace(
            logged=logged.undo(self._tables.matrix, jnp.where(is_accepted, 0, logged.length)),
            rescoring=rescoring._replace(state=repeat(n_restored, restore, state)),
        )

    def _record(
        self, state: IncrementalState, logged: LoggedAllocation, count: Index, direction: int
    ) -> IncrementalState:
        """Records `count` entries of the log as trades, or with a direction of -1 undoes them."""
        # What a member of an `any_of` group adds depends on the others held, so order matters.
        goes_backwards = direction < 0 and getattr(self.space.profiles, "groups", None)

        def record(number: Index, state: IncrementalState) -> IncrementalState:
            item, agent, sign = logged.entry(count - 1 - number if goes_backwards else number)
            lost = jnp.where(sign == -direction, item, logged.bundles.nothing)
            gained = jnp.where(sign == direction, item, logged.bundles.nothing)
            return self.space.profiles.record(state, Trade(agent, lost, gained))

        return repeat(count, record, state)

    def _recompute(
        self, bundles: Bundles, agent: Index, now: Index, rescoring: _Rescoring
    ) -> _Rescoring:
        """Saves the agent's profile, and then brings it up to date."""
        profiles = self.space.profiles
        saved = put(rescoring.saved, profiles.of_agent(rescoring.state, agent), agent)
        after_saving = ordered_after(agent, at(saved, agent, 0))
        state = profiles.recompute(rescoring.state, bundles, after_saving)
        change = ProfileChange(agent, at(saved, agent), profiles.of_agent(state, agent))
        saved_at = put(rescoring.saved_at, now, agent)
        return _Rescoring(state, saved, saved_at, rescoring.ratios * change.ratio)
