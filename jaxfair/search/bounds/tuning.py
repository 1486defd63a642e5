"""Finds good prices for the priced bound. Poor ones would only make it looser."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxfair.arrays import Matrix, Vector, power_of_two_above
from jaxfair.eval.float64.bundles import bundle_sizes, bundles, totals
from jaxfair.eval.float64.distribution import bundle_distribution, chance_above
from jaxfair.model.problem import Problem
from jaxfair.runtime.devices import one_cpu
from jaxfair.search.bounds import market, priced
from jaxfair.search.bounds.linear import best_mixture
from jaxfair.search.context import Context
from jaxfair.search.programs import Seconds, best_allocation, charged

_MOST_SLOTS = 128


class Outlook(NamedTuple):
    """The best allocation so far, and its agents' survival curves on the grid."""

    allocation: np.ndarray
    unit: float
    curves: Matrix

    @classmethod
    def of(cls, context: Context, unit: float, cells: int) -> "Outlook":
        problem, allocation = context.problem, context.allocation
        owned = bundles(problem, np.ceil(problem.weights / unit), allocation)
        parts = (bundle_distribution(*part, cap=cells) for part in owned)
        return cls(allocation, unit, np.array([chance_above(p, np.arange(cells)) for p in parts]))

    @property
    def last_cell(self) -> int:
        """That every agent has some chance of passing."""
        return max(0, int(np.count_nonzero(self.curves.min(axis=0) > 1e-12)) - 1)

    def threshold(self, ceilings: Vector, level: float) -> int:
        """A cell, drawn by how much of the gap lies there."""
        reached = self.curves.prod(axis=0)
        gaps = (
            np.maximum(ceilings - reached, 0) if ceilings.min() < 1 else -np.diff(reached, append=0)
        )
        cell = np.searchsorted(
            np.cumsum(gaps), (0.5 * level + 0.45 if ceilings.min() == 1 else level) * gaps.sum()
        )
        return min(int(cell), self.last_cell)

    def gains(self, problem: Problem, cell: int) -> Matrix:
        """What one more object would add to the logarithm of each agent's chance at the cell."""
        levels, sizes = np.arange(-1, self.curves.shape[1]), problem.weights / self.unit
        # A curve is a staircase, on which a weight could look useless just here. So it is blurred.
        logs = np.log(np.pad(self.curves, ((0, 0), (1, 0)), constant_values=1) + 1e-12)
        gains = np.zeros(sizes.shape)
        for place in cell * np.linspace(0.85, 1, 4):
            for agent, row in enumerate(logs):
                rise = np.interp(place - sizes[agent], levels, row) - np.interp(place, levels, row)
                gains[agent] += np.log1p(problem.probs * np.expm1(rise)) / 4
        return gains + 1e-3 * gains.max(initial=1e-9) * problem.expected / problem.expected.max()


class Tuner:
    """`spend` is the whole price that a large bundle of the best allocation should come to."""

    def __init__(self, context: Context) -> None:
        self._context, problem = context, context.problem
        largest = bundle_sizes(context.allocation, problem.n_agents).max()
        self._slots = min(max(16, power_of_two_above(1.5 * largest + 3)), _MOST_SLOTS)
        per_slot = 10 * largest + 3 * self._slots + 2 * problem.n_objects + 200
        self.sweep_seconds = 1e-9 * problem.n_agents * min(largest + 2, _MOST_SLOTS) * per_slot

    def warm_up(self) -> None:
        problem = self._context.problem
        empty = np.full((problem.n_agents, self._slots), problem.n_objects)
        _sweep(
            problem, 1.0, np.zeros(problem.raw_weights.shape), np.ones(problem.n_objects), empty, 0
        )

    def object_prices(
        self, outlook: Outlook, sweeps: int, cell: int, tolls: Matrix | None = None
    ) -> Vector:
        """At which each agent, paying in the log of its chance at the cell, wants its own share."""
        problem, allocation = self._context.problem, outlook.allocation
        gains, tolls = (
            outlook.gains(problem, cell),
            np.zeros(problem.raw_weights.shape) if tolls is None else tolls,
        )
        on_objects = np.maximum((gains - tolls).max(axis=0), 1e-3 * gains.max(axis=0))
        members = [np.flatnonzero(allocation == agent) for agent in range(problem.n_agents)]
        if max(map(len, members)) < self._slots:
            held = np.array(
                [np.r_[one, [len(allocation)] * (self._slots - len(one))] for one in members]
            )
            on_objects = _sweep(problem, (cell + 1) * outlook.unit, tolls, on_objects, held, sweeps)
        return on_objects

    def by_market(self, outlook: Outlook, sweeps: int, spend: float, cell: int) -> priced.Prices:
        """Tolls from the linear program on marginal gains, and on top the market's prices."""
        problem, allocation = self._context.problem, outlook.allocation
        gains = outlook.gains(problem, cell)
        on_accounts = np.zeros(
            len(problem.constraint_matrix.budgets) if problem.constraint_matrix else 0
        )
        if problem.constraint_matrix:
            cut, seconds_left = (
                sparse.csr_array(gains.reshape(1, -1)),
                self._context.budget.allowance(0.05),
            )
            mixture = best_mixture(problem, cut, gains, seconds_left)
            on_accounts = mixture.tolls if mixture else on_accounts
        tolls = charged(problem, on_accounts)
        on_objects = self.object_prices(outlook, sweeps, cell, tolls)
        total = on_objects.sum() + (
            on_accounts @ problem.constraint_matrix.budgets if problem.constraint_matrix else 0
        )
        usual = np.quantile(totals(tolls + on_objects, allocation), 0.9)
        scale = spend / max(usual, total / problem.n_agents, 1e-30)
        return priced.Prices.of(problem, scale * on_objects, scale * on_accounts)

    def by_program(
        self, outlook: Outlook, spend: float, cell: int, seconds_left: Seconds
    ) -> priced.Prices:
        """Marginal gains as the prices. HiGHS bounds what a feasible allocation can spend on them.

        That is far less than the linear program allows, where conflicts are many.
        """
        problem = self._context.problem
        gains = outlook.gains(problem, cell) * (problem.expected > 0)
        table = np.ceil(
            np.minimum(gains * spend / totals(gains, outlook.allocation).max(), 4 * spend) - 0.3
        ).clip(0)
        cut = sparse.csr_array(table.reshape(1, -1))
        claim = best_allocation(problem, cut, seconds_left, mip_rel_gap=0.02, most_checks=200)[1]
        is_credible = claim >= totals(table, outlook.allocation).sum() - 1e-3
        return priced.Prices(
            table.astype(np.int32), claim * (1 + 1e-6) + 1e-3 if is_credible else np.inf
        )


def _sweep(
    problem: Problem, threshold: float, tolls: Matrix, prices: Vector, held: np.ndarray, sweeps: int
) -> Vector:
    sizes = np.minimum(problem.weights * (market.CELLS / threshold), market.CELLS)
    steps = np.maximum(np.rint(sizes), 1)
    tables = steps.astype(np.int32), np.minimum(problem.probs * sizes / steps, 1), tolls
    steps, chances, tolls = (np.pad(table, ((0, 0), (0, 1))) for table in tables)
    lane = market.Market(
        steps,
        chances.astype(np.float32),
        tolls.astype(np.float32),
        np.append(prices, 0).astype(np.float32),
        held.astype(np.int32),
        np.array([0.3, 0.01], np.float32),
        np.int32(sweeps),
    )
    found = one_cpu().program(market.tuned)(
        None, market.Market._make(np.asarray(part)[None] for part in lane)
    )
    return np.nan_to_num(np.asarray(found[0])[0, :-1].astype(float), posinf=1e3)
