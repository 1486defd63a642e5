"""How a chain keeps its agents' rows up to date.

The tables have one spare agent, who holds the unallocated objects, and one spare object, which
stands for none.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Num

from jaxfair.arrays import Index
from jaxfair.runtime.native import at, put, repeat
from jaxfair.search.local.proposals import Bundles, Move, Trade

Cells = Float[Array, " t"]


class Ledger(NamedTuple):
    bank: Array  # Starts with the agents' rows.
    notes: Any  # Whatever else it takes to update them.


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

    def empty_sums(self) -> Num[Array, "n+1 k"]:
        raise NotImplementedError

    def terms(self, agent: Index, item: Index) -> Num[Array, " k"]:
        raise NotImplementedError

    def row(self, agent: Index, sums: Num[Array, " k"]) -> Cells:
        raise NotImplementedError

    def open(self, bundles: Bundles) -> Ledger:
        def add(item: Index, sums: Array) -> Array:
            agent = at(bundles.owners, item)
            return put(sums, at(sums, agent) + self.terms(agent, item), agent)

        sums = repeat(len(bundles.owners), add, self.empty_sums())
        return Ledger(jax.vmap(self.row)(jnp.arange(len(sums)), sums), sums)

    def _sums_after(self, ledger: Ledger, trade: Trade) -> Array:
        agent, lost, gained = trade
        return at(ledger.notes, agent) + (self.terms(agent, gained) - self.terms(agent, lost))

    def attempt(
        self, ledger: Ledger, bundles: Bundles, move: Move, step: Index
    ) -> tuple[Ledger, list[Cells]]:
        return ledger, [self.row(t.agent, self._sums_after(ledger, t)) for t in move.trades]

    def commit(self, ledger: Ledger, trade: Trade, step: Index) -> Ledger:
        return self._drawn(self.noted(ledger, trade), trade.agent)

    def noted(self, ledger: Ledger, trade: Trade) -> Ledger:
        return ledger._replace(
            notes=put(ledger.notes, self._sums_after(ledger, trade), trade.agent)
        )

    def redrawn(self, ledger: Ledger, bundles: Bundles, agent: Index) -> Ledger:
        return self._drawn(ledger, agent)

    def _drawn(self, ledger: Ledger, agent: Index) -> Ledger:
        return self.restored(ledger, agent, self.row(agent, at(ledger.notes, agent)))
