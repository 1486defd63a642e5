"""Finds one agent's best bundles under given prices, with the kernel `bundle_tree`.

The kernel works in float32. Section 7 of docs/bound.md accounts for the two margins here.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int

from jaxfair.arrays import power_of_two_above
from jaxfair.model.cost_rows import TOGETHER, CostRows
from jaxfair.model.problem import Problem
from jaxfair.runtime.devices import one_cpu
from jaxfair.search.holder.bands import MOST_BANDS, Bands
from jaxfair.search.holder.bundle_tree import (
    CLOSED,
    HELD,
    MOST_NODES,
    OPEN,
    Chooser,
    Found,
    Nodes,
    Request,
    search,
)
from jaxfair.search.holder.prices import Bundles, Prices, summed

MOST_OBJECTS = 256  # The stack must have room for all the children of a node.
_LEAST_SLOTS = 64  # Objects are padded to this many, so that small problems share their code.
_MOST_ROWS = 32  # That the kernel checks. A bundle that breaks another only loosens the bound.
_MOST_TOTAL = 2**30  # Of a row's costs in the kernel.
_LEAST_CHANCE = 1e-20  # Chances are raised to this, clear of the denormals that a CPU reads as 0.
_LEAST_FLOOR = 1e-20  # As a strength. Underflow would blur a lower one, so it lets everything pass.
_EPSILON = float(np.finfo(np.float32).eps)

# Estimates of the time.
_CALL_SECONDS = 6e-4
_PASS_SECONDS = 3e-8
_CELL_SECONDS = 3e-10  # In a pass.
_FOUND_SECONDS = 2e-6

Flags = Bool[np.ndarray, "bundles objects"]


class Rows(NamedTuple):
    """The rows that count one agent's objects."""

    costs: Int[np.ndarray, "objects rows"]
    budgets: Int[np.ndarray, " rows"]

    @classmethod
    def of(cls, matrix: CostRows, agents: tuple[int, ...]) -> "Rows":
        """Those of these agents, one of which may be `TOGETHER`."""
        rows = np.flatnonzero(np.isin(matrix.row_agents, agents))
        return cls(matrix.costs[matrix.row_limits[rows]].toarray().T, matrix.budgets[rows])

    def room(self, held: Flags) -> Int[np.ndarray, "bundles rows"]:
        return self.budgets - summed(held, self.costs)


class Pricer:
    """What one kind of agent may hold, and what it is worth to them."""

    def __init__(self, problem: Problem, bands: Bands, agent: int, kind: int) -> None:
        self.bands, self.agent, self.kind = bands, agent, kind
        self._n_agents, self.n_objects = problem.n_agents, problem.n_objects
        self._slots = max(_LEAST_SLOTS, power_of_two_above(problem.n_objects))
        wanted = np.flatnonzero(problem.useful[agent])
        # The trees are smallest if valuable and likely objects come first.
        worth = (problem.expected[agent] * problem.probs)[wanted]
        self._order = wanted[np.argsort(-worth, kind="stable")]
        self._rows = Rows(np.zeros((problem.n_objects, 0), int), np.zeros(0, int))
        if matrix := problem.constraint_matrix:
            self._rows = Rows.of(matrix, (agent, TOGETHER))
        self._minimums = Rows.of(problem.minimums, (agent,)) if problem.minimums else None
        fitting = np.sort(self._rows.costs[wanted], axis=0).cumsum(axis=0) <= self._rows.budgets
        self._most_held = int(fitting.sum(axis=0).min(initial=len(wanted)))
        tightest = np.argsort(fitting.sum(axis=0), kind="stable")[:_MOST_ROWS]
        # Costs are rounded down, so that whatever fits still does.
        units = self._rows.costs[:, tightest].sum(axis=0) // _MOST_TOTAL + 1
        self._narrow = Rows(*(amounts[..., tightest] // units for amounts in self._rows))

    @property
    def margin(self) -> float:
        """The most by which a score exceeds the kernel's own figure for it, or for its ceiling."""
        return _EPSILON * (4 * len(self._order) + self.bands.width / self._n_agents + 8)

    def are_feasible(self, bundles: Bundles) -> Bool[np.ndarray, " bundles"]:
        """Whether each bundle keeps all the agent's limits, those that the kernel ignores too."""
        fits = (self._rows.room(bundles.held) >= 0).all(axis=1)
        if self._minimums:
            fits &= (self._minimums.room(bundles.held) <= 0).all(axis=1)
        return np.asarray(fits)

    def nodes(self, held: Flags, most_added: int, is_open: Flags | bool = True) -> Nodes:
        """The subtrees in which these bundles gain at most so many of the open objects."""
        states = np.zeros((len(held), self._slots), np.int8)
        wished = np.where(held, HELD, np.where(is_open, OPEN, CLOSED))
        states[:, self._order] = wished[:, self._order]
        spare = np.minimum(most_added, self._most_held - (states == HELD).sum(axis=1))
        return Nodes(states, spare.astype(np.int32))

    def root(self) -> Nodes:
        """The tree of all bundles."""
        return self.nodes(np.zeros((1, self.n_objects), bool), self.n_objects)

    def chooser(self, prices: Prices, reference: float) -> Chooser:
        """The kernel's input, in which a bundle that scores `reference` has a strength of 1."""
        bands, grid, slots = self.bands, self.bands.grid, (self._slots,)
        with np.errstate(over="ignore"):  # An infinite scale lets every bundle pass.
            scale = np.exp(prices.shifts[self.kind] + bands.log_tail - reference).astype(np.float32)
        discounts = _padded(np.exp(-prices.of_objects), (*slots, MOST_BANDS), np.float32)
        return Chooser(
            sizes=_padded(grid.sizes[self.agent], slots, np.int32),
            chances=_padded(grid.chances[self.agent].clip(_LEAST_CHANCE, 1), slots, np.float32),
            order=_padded(self._order, slots, np.int32),
            n_wanted=np.array(len(self._order), np.int32),
            endowment=np.array(grid.endowments[self.agent], np.int32),
            costs=_padded(self._narrow.costs.T, (_MOST_ROWS, *slots), np.int32),
            budgets=_padded(self._narrow.budgets, (_MOST_ROWS,), np.int32),
            n_rows=np.array(len(self._narrow.budgets), np.int32),
            scale=_padded(scale.repeat(bands.lengths), (bands.width,), np.float32),
            discounts=one_cpu().replicate(discounts.take(bands.of_cells, axis=1)),
            band_starts=_padded(bands.starts, (MOST_BANDS,), np.int32),
            band_lengths=_padded(bands.lengths, (MOST_BANDS,), np.int32),
            n_agents=self._n_agents,
        )

    def bundles(self, found: Found) -> Bundles:
        """The kernel's bundles, with norms that are no less than the true ones."""
        used = slice(found.length), slice(len(self.bands.starts))
        held = found.states[: found.length, : self.n_objects] == HELD
        norms = np.log(found.highest[used], dtype=float) + self.bands.log_tail
        norms += np.log(found.powers[used], dtype=float) / self._n_agents
        return Bundles(held, norms + self._norm_margins(held))

    def _norm_margins(self, held: Flags) -> np.ndarray:
        sizes = held.sum(axis=1, keepdims=True)
        return _EPSILON * (3 * sizes + self.bands.lengths / self._n_agents + 4)


class Pricing:
    """A search for the bundles that score at least a floor, which rises with the best score found.

    Args:
        reference: a score near the best.
        floor: the first floor.
        depth: how far the floor stays below the best score.
    """

    def __init__(
        self, pricer: Pricer, prices: Prices, reference: float, floor: float, depth: float
    ) -> None:
        self._pricer, self._reference, self._power = pricer, reference, prices.n_agents
        self._chooser = pricer.chooser(prices, reference)
        self._floor = np.float32(math.exp(self._power * (floor - reference)))
        self._follow = np.float32(math.exp(-self._power * depth))
        if self._floor < _LEAST_FLOOR:
            self._floor = self._follow = np.float32(0)

    @property
    def complete_from(self) -> float:
        """A subtree that has been searched has no bundle of this score that was not found."""
        if self._floor == 0:
            return -math.inf
        return self._reference + math.log(self._floor) / self._power + self._pricer.margin

    def advance(self, nodes: Nodes, seconds: float) -> "Advance":
        """Searches these subtrees for about so long. Several threads may do that at once."""
        pass_seconds = _PASS_SECONDS + _CELL_SECONDS * self._pricer.bands.width
        waiting = max(0, len(nodes.spare) - MOST_NODES // 2)
        stack = (_padded(a[waiting:], (MOST_NODES, *a.shape[1:]), a.dtype.type) for a in nodes)
        request = Request(
            stack=Nodes(*stack),
            height=np.array(len(nodes.spare) - waiting, np.int32),
            floor=np.array(self._floor),
            follow=np.array(self._follow),
            most_passes=np.array(seconds / pass_seconds + 1, np.int32),
        )
        done = jax.device_get(one_cpu().program(search)(self._chooser, request))
        left = Nodes.joined([nodes.take(slice(waiting)), done.stack.take(slice(done.height))])
        spent = _CALL_SECONDS + pass_seconds * done.n_passes + _FOUND_SECONDS * done.found.length
        return Advance(left, self._pricer.bundles(done.found), np.float32(done.floor), float(spent))

    def raise_floor(self, advances: list["Advance"]) -> None:
        """Takes over the floors that these have used. `complete_from` must know of every one."""
        self._floor = max(self._floor, *(advance.floor for advance in advances))


class Advance(NamedTuple):
    """What one call of the kernel has done."""

    left: Nodes
    found: Bundles
    floor: np.float32  # As a strength.
    seconds: float  # An estimate.


def _padded(array: np.ndarray, shape: tuple[int, ...], dtype: type) -> np.ndarray:
    padded: np.ndarray = np.zeros(shape, dtype)
    padded[tuple(map(slice, array.shape))] = array
    return padded
