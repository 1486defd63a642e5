"""Rows that are survival curves on a grid.

An object cannot be taken out of a curve without losing digits. So for each object the bank also
keeps its owner's curve without it, rebuilt when it is next needed after the bundle changed.
"""

import dataclasses
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfair.arrays import AnyArray, Index, Owners, pytree, static
from jaxfair.model.grid import find_grid
from jaxfair.model.problem import Problem
from jaxfair.runtime.native import at, put, repeat, when, window
from jaxfair.search.local.groups import Holds
from jaxfair.search.local.proposals import Bundles, Move, Trade
from jaxfair.search.local.rows import Cells, Ledger, Rows

_CELL_COUNTS = (128, 192, 256, 384, 512, 768, 1024, 2048, 4096)


class _Ages(NamedTuple):
    built_at: Int[AnyArray, " l+1"]  # The step at which the curve without the object was built.
    changed_at: Int[AnyArray, " n+1"]


@pytree
class CurveRows(Rows):
    """A weight between two cells is split between them, which keeps its mean."""

    shifts: Int[AnyArray, "n+1 l+1"]
    near: Float[AnyArray, "n+1 l+1"]  # The chance of that shift,
    far: Float[AnyArray, "n+1 l+1"] | None  # and of one cell more.
    padding: int = static()  # Ones before each curve: its values below 0.
    cells: int = static()
    base: Float[AnyArray, "n+1 padded"] | None = None  # Of objects that are not in the tables.

    @classmethod
    def build(
        cls, problem: Problem, horizon: float, like: "CurveRows | None", rough: bool = False
    ) -> "CurveRows":
        """Curves up to the horizon: exact if that is affordable. `like` fixes the shape.

        If `rough`, they are rebuilt at every step, so only the weights that matter most show.
        """
        weights, grid = problem.weights, find_grid(problem.weights)
        exact_cells = horizon / grid.unit if grid else np.inf
        if like:
            cells, is_exact = like.cells, like.far is None
        else:
            best = weights.max(axis=0)
            wanted = max(256, 12 * horizon / np.quantile(best[best > 0], 0.25))
            if rough:
                wanted = max(128, 6 * horizon / np.average(best, weights=best))
            is_exact = exact_cells <= min(1.5 * wanted, _CELL_COUNTS[-1])
            needed = exact_cells if is_exact else min(wanted, _CELL_COUNTS[-2])
            cells = next(count for count in _CELL_COUNTS if count >= needed)
        steps = grid.steps if grid and is_exact else weights * (cells / horizon)
        padding = like.padding if like else 16 + min(cells, 2 << int(steps.max()).bit_length())
        steps = np.pad(np.minimum(steps, padding - 1), (0, 1))
        probs, beyond = np.pad(problem.probs, (0, 1)), steps % 1
        far = None if is_exact else probs * beyond
        return cls(steps.astype(np.int32), probs * (1 - beyond), far, padding, cells)

    @property
    def _spares(self) -> tuple[int, int]:
        return len(self.shifts) - 1, self.shifts.shape[1] - 1

    @property
    def _bank_size(self) -> int:
        return sum(self.shifts.shape)

    def _empty(self, count: int) -> Float[Array, "count padded"]:
        curve = jnp.arange(self.padding + self.cells) < self.padding
        return jnp.tile(curve.astype(self.near.dtype), (count, 1))

    def on_top_of(self, allocation: Owners, items: Int[Array, " m+1"]) -> Self:
        """Rows for these items alone, given that the agents also hold `allocation`."""
        pool, nothing = self._spares

        def add(item: Index, base: Array) -> Array:
            agent = at(owners, item)
            return self._added(base, agent, agent, item, lambda other: at(owners, other) == agent)

        owners = jnp.where(allocation < 0, pool, allocation)
        return dataclasses.replace(
            self,
            shifts=self.shifts[:, items],
            near=self.near[:, items],
            far=None if self.far is None else self.far[:, items],
            base=repeat(nothing, add, self._empty(pool + 1)),
        )

    def open(self, bundles: Bundles) -> Ledger:
        pool, nothing = self._spares
        bank = repeat(
            pool,
            lambda agent, bank: self._rebuild(bank, bundles, agent, nothing, agent),
            self._empty(self._bank_size),
        )
        return Ledger(bank, _Ages(*(jnp.zeros(n + 1, jnp.int32) for n in (nothing, pool))))

    def attempt(
        self, ledger: Ledger, bundles: Bundles, move: Move, step: Index
    ) -> tuple[Ledger, list[Cells]]:
        for trade in move.trades:
            ledger = self._refreshed(ledger, bundles, trade, step)
        return ledger, [self._after(ledger, trade) for trade in move.trades]

    def _refreshed(self, ledger: Ledger, bundles: Bundles, trade: Trade, step: Index) -> Ledger:
        (agent, lost, _), (built_at, changed_at) = trade, ledger.notes
        source = self._source(trade)
        is_stale = (source != agent) & (at(built_at, lost) <= at(changed_at, agent))

        def rebuild(state: tuple[Array, Array]) -> tuple[Array, Array]:
            return self._rebuild(state[0], bundles, agent, lost, source), put(state[1], step, lost)

        bank, built_at = when(is_stale, rebuild, (ledger.bank, built_at))
        return Ledger(bank, _Ages(built_at, changed_at))

    def _after(self, ledger: Ledger, trade: Trade) -> Cells:
        return self._with_object(ledger.bank, self._source(trade), trade.agent, trade.gained)

    def commit(self, ledger: Ledger, trade: Trade, step: Index) -> Ledger:
        bank = put(ledger.bank, self._after(ledger, trade), trade.agent, self.padding)
        built_at, changed_at = ledger.notes
        return Ledger(bank, _Ages(built_at, put(changed_at, step, trade.agent)))

    def redrawn(self, ledger: Ledger, bundles: Bundles, agent: Index) -> Ledger:
        return ledger._replace(
            bank=self._rebuild(ledger.bank, bundles, agent, self._spares[1], agent)
        )

    def restored(self, ledger: Ledger, agent: Index, row: Cells) -> Ledger:
        return ledger._replace(bank=put(ledger.bank, row, agent, self.padding))

    def now(self, ledger: Ledger, agent: Index) -> Cells:
        return window(ledger.bank, self.cells, agent, self.padding)

    def of_agents(self, ledger: Ledger, n_agents: int) -> Float[Array, "n t"]:
        return ledger.bank[:n_agents, self.padding :]

    def _source(self, trade: Trade) -> Index:
        """Where the bank has the agent's curve without the object that it loses."""
        pool, nothing = self._spares
        is_real = (trade.lost < nothing) & (trade.agent < pool)
        return jnp.where(is_real, pool + 1 + trade.lost, trade.agent)

    def _with_object(
        self, bank: Array, source: Index, agent: Index, item: Index, lesser: Cells | None = None
    ) -> Cells:
        """`lesser` is the curve with the lesser attempts of the object's lot."""

        def shifted(cells: Index) -> Cells:
            return window(bank, self.cells, source, self.padding - cells)

        shift, curve = at(self.shifts, agent, item), shifted(0) if lesser is None else lesser
        result = curve + at(self.near, agent, item) * (shifted(shift) - curve)
        if self.far is None:
            return result
        return result + at(self.far, agent, item) * (shifted(shift + 1) - curve)

    def _added(self, bank: Array, row: Index, agent: Index, item: Index, holds: Holds) -> Array:
        """With one more of the objects that the agent `holds` in that row of the bank."""
        return put(bank, self._with_object(bank, row, agent, item), row, self.padding)

    def _cleared(self, bank: Array, agent: Index, row: Index) -> Array:
        if self.base is None:
            return put(bank, jnp.zeros(self.cells, bank.dtype), row, self.padding)
        return put(bank, window(self.base, self.cells, agent, self.padding), row, self.padding)

    def _rebuild(
        self, bank: Array, bundles: Bundles, agent: Index, without: Index, target: Index
    ) -> Array:
        """Writes the agent's curve, less one object, to row `target` of the bank."""

        def add(slot: Array, bank: Array) -> Array:
            item = at(bundles.members, agent, slot)
            item = jnp.where(item == without, self._spares[1], item)
            return put(bank, self._with_object(bank, target, agent, item), target, self.padding)

        return repeat(at(bundles.sizes, agent), add, self._cleared(bank, agent, target))
