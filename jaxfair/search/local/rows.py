"""How a chain keeps its agents' rows up to date.

The tables have one spare agent, who holds the unallocated objects, and one spare object, which
stands for none.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Num

from jaxfair.arrays import Index
from jaxfair.runtime.native import at, put, repeat, when
from jaxfair.search.local.groups import Groups, Walk
from jaxfair.search.local.proposals import Bundles, Move, Trade

Cells = Float[Array, " t"]


class Ledger(NamedTuple):
    bank: Array  # Starts with the agents' rows.
    notes: Any  # Whatever else it takes to update them.
    holds: Bool[Array, "n+1 l+1"] | None = None  # Kept where there are attempts.


class Rows:
    """A pytree of a problem's numbers that turns bundles into rows."""

    def open(self, bundles: Bundles) -> Ledger:
        raise NotImplementedError

    def attempt(
        self, ledger: Ledger, bundles: Bundles, move: Move, step: Index
    ) -> tuple[Ledger, list[Cells]]:
        """The two agents' rows if the move were made."""
        raise NotImplementedError

    def commit(self, ledger: Ledger, trade: Trade, step: Index) -> Ledger:
        raise NotImplementedError

    def noted(self, ledger: Ledger, trade: Trade) -> Ledger:
        """One of many trades, after which `redrawn` brings the agents' rows up to date."""
        return ledger

    def redrawn(self, ledger: Ledger, bundles: Bundles, agent: Index) -> Ledger:
        raise NotImplementedError

    def restored(self, ledger: Ledger, agent: Index, row: Cells) -> Ledger:
        return ledger._replace(bank=put(ledger.bank, row, agent))

    def now(self, ledger: Ledger, agent: Index) -> Cells:
        return at(ledger.bank, agent)

    def of_agents(self, ledger: Ledger, n_agents: int) -> Float[Array, "n t"]:
        return ledger.bank[:n_agents]


class SummedRows(Rows):
    """Rows that follow from sums over a bundle, so that its size does not slow a step."""

    groups: Groups | None

    def empty_sums(self) -> Num[Array, "n+1 k"]:
        raise NotImplementedError

    def terms(self, agent: Index, item: Index) -> Num[Array, " k"]:
        raise NotImplementedError

    def overlap(self, agent: Index, lot: Walk) -> Num[Array, " k"]:
        """What the terms of these attempts add up to, beyond those of the best good one."""
        raise NotImplementedError

    def row(self, agent: Index, sums: Num[Array, " k"]) -> Cells:
        raise NotImplementedError

    def open(self, bundles: Bundles) -> Ledger:
        sums, nothing = self.empty_sums(), len(bundles.owners) - 1
        holds = jnp.zeros((len(sums), nothing + 1), bool) if self.groups else None

        def add(item: Index, ledger: Ledger) -> Ledger:
            return self.noted(ledger, Trade(at(bundles.owners, item), jnp.int32(nothing), item))

        ledger = repeat(nothing, add, Ledger(jnp.zeros(()), sums, holds))
        return ledger._replace(bank=jax.vmap(self.row)(jnp.arange(len(sums)), ledger.notes))

    def _sums_after(self, ledger: Ledger, trade: Trade) -> Array:
        gained, lost = (self._adds(ledger, trade, item) for item in (trade.gained, trade.lost))
        return at(ledger.notes, trade.agent) + (gained - lost)

    def _adds(self, ledger: Ledger, trade: Trade, item: Index) -> Array:
        """What the object adds to all that the agent keeps in the trade."""
        groups, agent, holds = self.groups, trade.agent, ledger.holds
        if groups is None or holds is None:
            return self.terms(agent, item)

        def keeps(member: Index) -> Array:
            return at(holds, agent, member) & (member != trade.lost)

        def less_overlap(terms: Array) -> Array:
            both = groups.walk(agent, item, lambda member: keeps(member) | (member == item))
            return (
                terms
                - self.overlap(agent, both)
                + self.overlap(agent, groups.walk(agent, item, keeps))
            )

        return when(groups.count(agent, item, keeps)[0] > 0, less_overlap, self.terms(agent, item))

    def attempt(
        self, ledger: Ledger, bundles: Bundles, move: Move, step: Index
    ) -> tuple[Ledger, list[Cells]]:
        return ledger, [self.row(t.agent, self._sums_after(ledger, t)) for t in move.trades]

    def commit(self, ledger: Ledger, trade: Trade, step: Index) -> Ledger:
        return self._drawn(self.noted(ledger, trade), trade.agent)

    def noted(self, ledger: Ledger, trade: Trade) -> Ledger:
        sums, holds = self._sums_after(ledger, trade), ledger.holds
        if holds is not None:

            def mark(side: Index, holds: Array) -> Array:
                return put(holds, side == 1, trade.agent, jnp.where(side, trade.gained, trade.lost))

            # Through `sums`, so that the table is read before it is written and not copied.
            holds = repeat(2 * (sums[0] == sums[0]), mark, holds)
        return Ledger(ledger.bank, put(ledger.notes, sums, trade.agent), holds)

    def redrawn(self, ledger: Ledger, bundles: Bundles, agent: Index) -> Ledger:
        return self._drawn(ledger, agent)

    def _drawn(self, ledger: Ledger, agent: Index) -> Ledger:
        return self.restored(ledger, agent, self.row(agent, at(ledger.notes, agent)))
