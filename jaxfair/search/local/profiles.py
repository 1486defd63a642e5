"""The incremental state of a chain: the agents' profiles, and how a move updates them.

An exchange is scored before it is made: `preview`, and then `commit` if it is accepted. An
ejection chain is scored after it is made: `record` each of its trades, `recompute` each agent that
it touched, and `overwrite` their profiles with the old ones if it is rejected.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Num

from jaxfair.arrays import Index
from jaxfair.model.any_of import AnyOfIndex, HeldMembers
from jaxfair.runtime.native import at, ordered_after, put, repeat, when, window
from jaxfair.search.local.bundles import Bundles
from jaxfair.search.local.proposals import Exchange, Trade

Profile = Float[Array, " cells"]
ProfileTable = Float[Array, "agents cells"]


class IncrementalState(NamedTuple):
    bank: Float[Array, "entries padded_cells"]  # The agents' profiles, and then any scratch ones.
    cache: Any  # Whatever else this kind of profile needs for a quick update.


class Profiles:
    """A pytree of a problem's numbers that turns bundles into profiles of one kind.

    Where a method takes `now`, that is a positive clock which rises with each proposal.
    """

    padding = 0  # The cells before each profile in the bank.

    def start(self, bundles: Bundles) -> IncrementalState:
        """The state of these bundles, computed from scratch."""
        raise NotImplementedError

    def preview(
        self, state: IncrementalState, bundles: Bundles, move: Exchange, now: Index
    ) -> tuple[IncrementalState, list[Profile]]:
        """The giver's and the taker's profiles if the move were made. It may fill the cache."""
        raise NotImplementedError

    def commit(
        self, state: IncrementalState, bundles: Bundles, trade: Trade, now: Index
    ) -> IncrementalState:
        """Makes one side of the move that was last previewed. `bundles` are from after the move."""
        return self.recompute(self.record(state, trade), bundles, trade.agent)

    def record(self, state: IncrementalState, trade: Trade) -> IncrementalState:
        """Enters a trade in the cache, and leaves the agent's profile for `recompute`."""
        return state

    def recompute(
        self, state: IncrementalState, bundles: Bundles, agent: Index
    ) -> IncrementalState:
        """Brings the agent's profile up to date with its bundle and the recorded trades."""
        raise NotImplementedError

    def overwrite(
        self, state: IncrementalState, agent: Index, profile: Profile
    ) -> IncrementalState:
        return state._replace(bank=put(state.bank, profile, agent, self.padding))

    def of_agent(self, state: IncrementalState, agent: Index) -> Profile:
        return window(state.bank, state.bank.shape[1] - self.padding, agent, self.padding)

    def table(self, state: IncrementalState, n_agents: int) -> ProfileTable:
        return state.bank[:n_agents, self.padding :]


class _Sums(NamedTuple):
    sums: Num[Array, "padded_agents terms"]
    # Which objects are in each agent's sums. It is kept only where there are `any_of` groups.
    holds: Bool[Array, "padded_agents padded_objects"] | None


class SummedProfiles(Profiles):
    """Profiles that follow from sums over a bundle, so that a move costs the same at any size."""

    groups: AnyOfIndex | None

    def empty_sums(self) -> Num[Array, "padded_agents terms"]:
        """The sums of agents who hold nothing."""
        raise NotImplementedError

    def terms(self, agent: Index, item: Index) -> Num[Array, " terms"]:
        """What the object alone adds to the agent's sums."""
        raise NotImplementedError

    def overcount(self, held: HeldMembers) -> Num[Array, " terms"]:
        """By how much the members' terms overstate the held group, in which only one counts."""
        raise NotImplementedError

    def from_sums(self, agent: Index, sums: Num[Array, " terms"]) -> Profile:
        raise NotImplementedError

    def start(self, bundles: Bundles) -> IncrementalState:
        sums = self.empty_sums()
        holds = jnp.zeros((len(sums), len(bundles.owners)), bool) if self.groups else None

        def add(item: Index, cache: _Sums) -> _Sums:
            trade = Trade(at(bundles.owners, item), lost=jnp.int32(bundles.nothing), gained=item)
            return self._traded(cache, trade)

        cache = repeat(bundles.nothing, add, _Sums(sums, holds))
        return IncrementalState(jax.vmap(self.from_sums)(jnp.arange(len(sums)), cache.sums), cache)

    def preview(
        self, state: IncrementalState, bundles: Bundles, move: Exchange, now: Index
    ) -> tuple[IncrementalState, list[Profile]]:
        return state, [
            self.from_sums(trade.agent, self._sums_after(state.cache, trade))
            for trade in move.trades
        ]

    def record(self, state: IncrementalState, trade: Trade) -> IncrementalState:
        return state._replace(cache=self._traded(state.cache, trade))

    def recompute(
        self, state: IncrementalState, bundles: Bundles, agent: Index
    ) -> IncrementalState:
        return self.overwrite(state, agent, self.from_sums(agent, at(state.cache.sums, agent)))

    def _traded(self, cache: _Sums, trade: Trade) -> _Sums:
        def mark(side: Index, holds: Array) -> Array:
            return put(holds, side == 1, trade.agent, jnp.where(side, trade.gained, trade.lost))

        sums = self._sums_after(cache, trade)
        holds = cache.holds
        if holds is not None:
            holds = repeat(ordered_after(jnp.int32(2), sums), mark, holds)
        return _Sums(put(cache.sums, sums, trade.agent), holds)

    def _sums_after(self, cache: _Sums, trade: Trade) -> Array:
        gained, lost = (self._marginal(cache, trade, item) for item in (trade.gained, trade.lost))
        return at(cache.sums, trade.agent) + (gained - lost)

    def _marginal(self, cache: _Sums, trade: Trade, item: Index) -> Array:
        """What the object adds to the sums of all that the agent keeps in the trade."""
        terms, holds = self.terms(trade.agent, item), cache.holds
        if self.groups is None or holds is None:
            return terms

        def keeps(member: Index) -> Array:
            return at(holds, trade.agent, member) & (member != trade.lost)

        kept = self.groups.held(trade.agent, item, keeps)
        joined = self.groups.held(trade.agent, item, lambda other: keeps(other) | (other == item))
        n_kept, _ = kept.size_and_best()
        return when(
            n_kept > 0, lambda terms: terms - self.overcount(joined) + self.overcount(kept), terms
        )
