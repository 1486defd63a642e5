"""Profiles that are survival curves on a grid: cell `t` is the chance of a utility above `t`.

Adding an object is a convolution: it mixes the curve with a shifted copy of itself. That cannot be
reversed without losing digits. So for each object the bank also keeps its owner's curve without
it, which is rebuilt when it is next needed after the bundle has changed.

The bank holds the curves of the agents and the pool, and then one for each object.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfair.arrays import Index, NumpyOrJax, Owners, pytree, static
from jaxfair.model.any_of import Holds
from jaxfair.model.grid import find_grid
from jaxfair.model.problem import Problem
from jaxfair.runtime.native import at, put, repeat, when, window
from jaxfair.search.local.bundles import Bundles
from jaxfair.search.local.profiles import IncrementalState, Profile, Profiles
from jaxfair.search.local.proposals import Exchange, Trade

# The lengths that a curve may have. Each compiles a kernel of its own. The last is for exact grids.
_CELL_COUNTS = (128, 192, 256, 384, 512, 768, 1024, 2048, 4096)


class _Timestamps(NamedTuple):
    built_at: Int[Array, " padded_objects"]  # When the curve without the object was last built.
    changed_at: Int[Array, " padded_agents"]  # When the bundle last changed.


@pytree
class CurveProfiles(Profiles):
    """A weight between two cells is split between them at random, which keeps its mean."""

    shifts: Int[NumpyOrJax, "padded_agents padded_objects"]  # The weights in cells, rounded down.
    # The chances that the object adds its shift, and one cell more. On an exact grid it never does.
    near: Float[NumpyOrJax, "padded_agents padded_objects"]
    far: Float[NumpyOrJax, "padded_agents padded_objects"] | None
    padding: int = static()  # The ones before each curve are its values below 0, for shifts.
    cells: int = static()
    endowments: Float[NumpyOrJax, " padded_agents"] | None  # In cells.
    # In a subproblem, the curves of the fixed objects, on which each bundle is built.
    base: Float[NumpyOrJax, "padded_agents padded_cells"] | None = None

    @classmethod
    def build(
        cls, problem: Problem, horizon: float, like: "CurveProfiles | None", rough: bool = False
    ) -> "CurveProfiles":
        """Curves from 0 up to the horizon, on the weights' exact grid if that is affordable.

        Args:
            like: earlier profiles whose shape to keep, so that the kernel is not compiled again.
            rough: whether to resolve only the weights that matter most, because each move
                rebuilds the curves.
        """
        grid = find_grid(problem.amounts)
        if like:
            cells, is_exact = like.cells, like.far is None
        else:
            exact_cells = horizon / grid.unit if grid else np.inf
            wanted = _wanted_cells(problem, horizon, rough)
            is_exact = exact_cells <= min(1.5 * wanted, _CELL_COUNTS[-1])
            needed = exact_cells if is_exact else min(wanted, _CELL_COUNTS[-2])
            cells = next(count for count in _CELL_COUNTS if count >= needed)
        amounts = grid.steps if grid and is_exact else problem.amounts * (cells / horizon)
        shifts = amounts[:, :-1]
        endowments = np.append(np.minimum(amounts[:, -1], cells), 0) if problem.is_endowed else None
        padding = like.padding if like else 16 + min(cells, 2 << int(shifts.max()).bit_length())
        shifts = np.pad(np.minimum(shifts, padding - 1), (0, 1))
        probs = np.pad(problem.probs, (0, 1))
        fractions = shifts % 1
        far = None if is_exact else probs * fractions
        return cls(
            shifts.astype(np.int32), probs * (1 - fractions), far, padding, cells, endowments
        )

    @property
    def pool(self) -> int:
        return self.shifts.shape[0] - 1

    @property
    def nothing(self) -> int:
        return self.shifts.shape[1] - 1

    @property
    def _bank_size(self) -> int:
        return sum(self.shifts.shape)

    def on_top_of(self, fixed: Owners, items: Int[Array, " items"]) -> "CurveProfiles":
        """Profiles for `items` alone, numbered from 0, of agents who also hold what is `fixed`."""
        owners = jnp.where(fixed < 0, self.pool, fixed)

        def add(item: Index, base: Array) -> Array:
            agent = at(owners, item)
            return self._add(base, agent, agent, item, lambda other: at(owners, other) == agent)

        endowed = self._empty_curves(self.pool + 1)
        if self.endowments is not None:
            endowed = _certain(self.endowments[:, None] + self.padding, endowed.shape[1])
        return dataclasses.replace(
            self,
            shifts=self.shifts[:, items],
            near=self.near[:, items],
            far=None if self.far is None else self.far[:, items],
            base=repeat(self.nothing, add, endowed),
        )

    def start(self, bundles: Bundles) -> IncrementalState:
        never = _Timestamps(jnp.zeros_like(bundles.owners), jnp.zeros_like(bundles.sizes))
        empty = IncrementalState(self._empty_curves(self._bank_size), never)
        return repeat(self.pool, lambda agent, state: self.recompute(state, bundles, agent), empty)

    def preview(
        self, state: IncrementalState, bundles: Bundles, move: Exchange, now: Index
    ) -> tuple[IncrementalState, list[Profile]]:
        for trade in move.trades:
            state = self._refresh(state, bundles, trade, now)
        return state, [self._after(state, trade) for trade in move.trades]

    def commit(
        self, state: IncrementalState, bundles: Bundles, trade: Trade, now: Index
    ) -> IncrementalState:
        state = self.overwrite(state, trade.agent, self._previewed(state, trade))
        changed_at = put(state.cache.changed_at, now, trade.agent)
        return state._replace(cache=state.cache._replace(changed_at=changed_at))

    def recompute(
        self, state: IncrementalState, bundles: Bundles, agent: Index
    ) -> IncrementalState:
        return state._replace(bank=self._rebuild(state.bank, agent, bundles, agent, self.nothing))

    def _entry_without(self, trade: Trade) -> Index:
        """The entry of the bank that holds the agent's curve without the object that it loses."""
        loses_something = (trade.lost < self.nothing) & (trade.agent < self.pool)
        return jnp.where(loses_something, self.pool + 1 + trade.lost, trade.agent)

    def _refresh(
        self, state: IncrementalState, bundles: Bundles, trade: Trade, now: Index
    ) -> IncrementalState:
        """Rebuilds that entry if the bundle has changed since it was built."""
        entry = self._entry_without(trade)
        is_stale = at(state.cache.built_at, trade.lost) <= at(state.cache.changed_at, trade.agent)

        def rebuild(state: IncrementalState) -> IncrementalState:
            return IncrementalState(
                self._rebuild(state.bank, entry, bundles, trade.agent, trade.lost),
                state.cache._replace(built_at=put(state.cache.built_at, now, trade.lost)),
            )

        return when((entry != trade.agent) & is_stale, rebuild, state)

    def _after(self, state: IncrementalState, trade: Trade) -> Profile:
        """The agent's curve after the trade, from a state that is refreshed for it."""
        return self._convolved(state.bank, self._entry_without(trade), trade.agent, trade.gained)

    def _previewed(self, state: IncrementalState, trade: Trade) -> Profile:
        """The curve that `preview` gave. One convolution is so cheap that it is not stored."""
        return self._after(state, trade)

    def _convolved(
        self, bank: Array, entry: Index, agent: Index, item: Index, if_bad: Profile | None = None
    ) -> Profile:
        """The curve in that entry, with the object added.

        `if_bad` is the curve that holds if the object turns out bad. By default it is the entry's.
        """

        def shifted(cells: Index | int) -> Profile:
            return window(bank, self.cells, entry, self.padding - cells)

        shift = at(self.shifts, agent, item)
        if_bad = shifted(0) if if_bad is None else if_bad
        curve = if_bad + at(self.near, agent, item) * (shifted(shift) - if_bad)
        if self.far is None:
            return curve
        return curve + at(self.far, agent, item) * (shifted(shift + 1) - if_bad)

    def _add(self, bank: Array, entry: Index, agent: Index, item: Index, holds: Holds) -> Array:
        """Adds one object to the curve in that entry. `holds` tells the whole bundle."""
        return put(bank, self._convolved(bank, entry, agent, item), entry, self.padding)

    def _rebuild(
        self, bank: Array, entry: Index, bundles: Bundles, agent: Index, without: Index | int
    ) -> Array:
        """Writes the curve of the agent's bundle, less one object, to that entry."""

        def add(slot: Index, bank: Array) -> Array:
            item = at(bundles.lists, agent, slot)
            item = jnp.where(item == without, self.nothing, item)
            return put(bank, self._convolved(bank, entry, agent, item), entry, self.padding)

        return repeat(at(bundles.sizes, agent), add, self._clear(bank, entry, agent))

    def _clear(self, bank: Array, entry: Index, agent: Index) -> Array:
        """Writes the curve of the agent's endowment and fixed objects to that entry."""
        if self.base is not None:
            curve = window(self.base, self.cells, agent, self.padding)
        elif self.endowments is not None:
            curve = _certain(at(self.endowments, agent), self.cells)
        else:
            curve = jnp.zeros(self.cells, bank.dtype)
        return put(bank, curve, entry, self.padding)

    def _empty_curves(self, count: int) -> Float[Array, "entries padded_cells"]:
        curve = jnp.arange(self.padding + self.cells) < self.padding
        return jnp.tile(curve.astype(self.near.dtype), (count, 1))


def _certain(utility: NumpyOrJax, cells: int) -> Array:
    """The curve of a utility that is certain. Like a weight, it is split between two cells."""
    return jnp.clip(utility - jnp.arange(cells, dtype=utility.dtype), 0, 1)


def _wanted_cells(problem: Problem, horizon: float, rough: bool) -> float:
    """Enough for a small object to span 12 cells, or if `rough`, for a large one to span 6."""
    best = problem.weights.max(axis=0)
    if rough:
        return float(max(128, 6 * horizon / np.average(best, weights=best)))
    return float(max(256, 12 * horizon / np.quantile(best[best > 0], 0.25)))
