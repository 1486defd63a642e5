"""Survival curves of bundles with attempts, in which a lot goes into a curve as a whole."""

import dataclasses
from typing import Self

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxfair.arrays import Index, Owners, pytree
from jaxfair.runtime.native import at, put, repeat, when, window
from jaxfair.search.local.curves import CurveRows
from jaxfair.search.local.groups import Groups, Holds
from jaxfair.search.local.proposals import Bundles, Move, Trade
from jaxfair.search.local.rows import Cells, Ledger


@pytree
class AttemptCurves(CurveRows):
    """The bank ends with a draft for each agent: its curve after the move that was last tried."""

    groups: Groups = dataclasses.field(kw_only=True)

    @property
    def _bank_size(self) -> int:
        return self._draft(len(self.shifts))

    def _draft(self, agent: Index) -> Index:
        return sum(self.shifts.shape) + agent

    def attempt(
        self, ledger: Ledger, bundles: Bundles, move: Move, step: Index
    ) -> tuple[Ledger, list[Cells]]:
        def draft(side: Index, ledger: Ledger) -> Ledger:
            trade = Trade._make(
                jnp.where(side == 0, *pair) for pair in zip(*move.trades, strict=True)
            )
            (agent, lost, gained), target = trade, self._draft(trade.agent)

            def keeps(member: Index) -> Array:
                return (at(bundles.owners, member) == agent) & (member != lost)

            def added(ledger: Ledger) -> Ledger:
                ledger = self._refreshed(ledger, bundles, trade, step)
                return self.restored(ledger, target, self._after(ledger, trade))

            def rebuilt(bank: Array) -> Array:
                return self._rebuild(bank, bundles, agent, lost, target, gained)

            has_rival = (self.groups.count(agent, gained, keeps)[0] > 0) & (agent < self._spares[0])
            ledger = when(~has_rival, added, ledger)
            return ledger._replace(bank=when(has_rival, rebuilt, ledger.bank))

        ledger = repeat(2 * move.allowed, draft, ledger)
        return ledger, [self.now(ledger, self._draft(trade.agent)) for trade in move.trades]

    def commit(self, ledger: Ledger, trade: Trade, step: Index) -> Ledger:
        ledger = self.restored(ledger, trade.agent, self.now(ledger, self._draft(trade.agent)))
        changed_at = put(ledger.notes.changed_at, step, trade.agent)
        return ledger._replace(notes=ledger.notes._replace(changed_at=changed_at))

    def _rebuild(
        self,
        bank: Array,
        bundles: Bundles,
        agent: Index,
        without: Index,
        target: Index,
        gained: Index = -1,
    ) -> Array:
        size = at(bundles.sizes, agent)

        def holds(member: Index) -> Array:
            is_kept = (at(bundles.owners, member) == agent) & (member != without)
            return is_kept | (member == gained)

        def add(slot: Index, bank: Array) -> Array:
            item = jnp.where(slot < size, at(bundles.members, agent, slot), gained)
            return self._added(bank, target, agent, item, holds)

        return repeat(size + (gained >= 0), add, self._cleared(bank, agent, target))

    def _added(self, bank: Array, row: Index, agent: Index, item: Index, holds: Holds) -> Array:
        """A lot goes in with its best attempt."""

        def with_object(bank: Array) -> Array:
            return put(bank, self._with_object(bank, row, agent, item), row, self.padding)

        def with_lot(bank: Array) -> Array:
            curve = self.groups.walk(agent, item, holds)(
                lambda member, curve: self._with_object(bank, row, agent, member, curve),
                window(bank, self.cells, row, self.padding),
            )
            return put(bank, curve, row, self.padding)

        count, best = self.groups.count(agent, item, holds)
        bank = when((best == item) & (count == 1), with_object, bank)
        return when((best == item) & (count > 1), with_lot, bank)

    def on_top_of(self, allocation: Owners, items: Int[Array, " m+1"]) -> Self:
        rows = super().on_top_of(allocation, items)
        return dataclasses.replace(rows, groups=self.groups.among(items))
