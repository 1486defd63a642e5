"""Survival curves for problems with `any_of` groups.

A held group goes into a curve as a whole. So an agent who gains another member of one has its curve
rebuilt from its bundle, where any other object takes one convolution.
"""

import dataclasses
import functools

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxfair.arrays import Index, Owners, pytree
from jaxfair.model.any_of import AnyOfIndex, Holds
from jaxfair.runtime.native import at, put, repeat, when, window
from jaxfair.search.local.bundles import Bundles
from jaxfair.search.local.curves import CurveProfiles
from jaxfair.search.local.profiles import IncrementalState, Profile
from jaxfair.search.local.proposals import Exchange, Trade


@pytree
class AnyOfCurveProfiles(CurveProfiles):
    """The bank ends with a draft for each agent: its curve after the move last previewed."""

    groups: AnyOfIndex = dataclasses.field(kw_only=True)

    @property
    def _bank_size(self) -> int:
        return sum(self.shifts.shape) + len(self.shifts)

    def _draft_entry(self, agent: Index) -> Index:
        return sum(self.shifts.shape) + agent

    def on_top_of(self, fixed: Owners, items: Int[Array, " items"]) -> CurveProfiles:
        profiles = super().on_top_of(fixed, items)
        assert isinstance(profiles, AnyOfCurveProfiles)
        return dataclasses.replace(profiles, groups=self.groups.renumbered(items))

    def preview(
        self, state: IncrementalState, bundles: Bundles, move: Exchange, now: Index
    ) -> tuple[IncrementalState, list[Profile]]:
        def draft(side: Index, state: IncrementalState) -> IncrementalState:
            return self._draft(state, bundles, move.trade(side), now)

        state = repeat(2 * move.is_valid, draft, state)
        return state, [self._previewed(state, trade) for trade in move.trades]

    def _previewed(self, state: IncrementalState, trade: Trade) -> Profile:
        return self.of_agent(state, self._draft_entry(trade.agent))

    def _draft(
        self, state: IncrementalState, bundles: Bundles, trade: Trade, now: Index
    ) -> IncrementalState:
        """Writes the agent's curve after the trade to its draft."""
        agent, lost, gained = trade
        entry = self._draft_entry(agent)

        def convolve(state: IncrementalState) -> IncrementalState:
            state = self._refresh(state, bundles, trade, now)
            return self.overwrite(state, entry, self._after(state, trade))

        def rebuild(bank: Array) -> Array:
            return self._rebuild(bank, entry, bundles, agent, lost, gained)

        keeps = functools.partial(_keeps, bundles, agent, lost)
        n_kept, _ = self.groups.held(agent, gained, keeps).size_and_best()
        joins_a_held_group = (n_kept > 0) & (agent < self.pool)
        state = when(~joins_a_held_group, convolve, state)
        return state._replace(bank=when(joins_a_held_group, rebuild, state.bank))

    def _rebuild(
        self,
        bank: Array,
        entry: Index,
        bundles: Bundles,
        agent: Index,
        without: Index | int,
        gained: Index | int = -1,
    ) -> Array:
        """As for plain curves, but the bundle may also gain an object."""
        size = at(bundles.sizes, agent)

        def holds(item: Index) -> Array:
            return _keeps(bundles, agent, without, item) | (item == gained)

        def add(slot: Index, bank: Array) -> Array:
            item = jnp.where(slot < size, at(bundles.lists, agent, slot), gained)
            return self._add(bank, entry, agent, item, holds)

        return repeat(size + (gained >= 0), add, self._clear(bank, entry, agent))

    def _add(self, bank: Array, entry: Index, agent: Index, item: Index, holds: Holds) -> Array:
        """The best member of a held group adds all of that group, and the others add nothing."""
        held = self.groups.held(agent, item, holds)

        def add_alone(bank: Array) -> Array:
            return put(bank, self._convolved(bank, entry, agent, item), entry, self.padding)

        def add_group(bank: Array) -> Array:
            with_member = functools.partial(self._convolved, bank, entry, agent)
            curve = held.fold(with_member, window(bank, self.cells, entry, self.padding))
            return put(bank, curve, entry, self.padding)

        size, best = held.size_and_best()
        bank = when((best == item) & (size == 1), add_alone, bank)
        return when((best == item) & (size > 1), add_group, bank)


def _keeps(bundles: Bundles, agent: Index, lost: Index | int, item: Index) -> Array:
    return (at(bundles.owners, item) == agent) & (item != lost)
