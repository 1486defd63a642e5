"""Looks for good multipliers for the Lagrangian bound. Poor ones would only make it looser.

They are tuned for one threshold at a time. They start from the objects' marginal gains under the
best allocation so far, the constraints get the duals of a linear program on those gains, and the
`subgradient` kernel does the rest.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from jaxfair.arrays import Allocation, Matrix, Vector, power_of_two_above
from jaxfair.eval.float64.bundles import Holdings, bundle_sizes, totals
from jaxfair.eval.float64.distribution import bundle_distribution, chance_above
from jaxfair.model.problem import Problem
from jaxfair.runtime.devices import one_cpu
from jaxfair.search.bounds.lagrangian import Multipliers
from jaxfair.search.bounds.linear import best_combination, row_budgets
from jaxfair.search.bounds.subgradient import CELLS, TuningTask, tune
from jaxfair.search.context import Context
from jaxfair.search.programs import Seconds, best_allocation, charged

_LEAST_SLOTS = 16  # For a bundle in the kernel. Small problems then share one program.
_MOST_SLOTS = 128  # With a larger bundle, the marginal gains serve untuned.
_NO_CHANCE = 1e-12  # A smaller chance of passing a cell counts as none.
_BLUR = np.linspace(0.85, 1, 4)  # A gain is the mean of those at these shares of the threshold.
_LEAST_SHARE = 1e-3  # Of the largest gain. The kernel multiplies, so it cannot start from 0.
_DUALS_SHARE = 0.05  # Of the time left, for one linear program.
_LARGE_BUNDLE = 0.9  # The quantile of the bundles' costs that is scaled to `spend`.
_MOST_COST = 4  # Times `spend`, for one object in the integer program.
# HiGHS stops at this relative gap or after this much work. The bound that it claims still holds.
_PROGRAM_OPTIONS = {"mip_rel_gap": 0.02, "most_checks": 200}


class Incumbent(NamedTuple):
    """The best allocation so far, and its agents' survival curves on a grid from the baseline."""

    allocation: Allocation
    unit: float  # The utility of one cell.
    curves: Float[np.ndarray, "agents cells"]

    @classmethod
    def of(cls, context: Context, unit: float, cells: int) -> "Incumbent":
        problem, allocation = context.above_baseline, context.allocation
        owned = Holdings(
            problem.with_amounts(np.ceil(problem.amounts / unit)), allocation
        ).bundles()
        laws = (bundle_distribution(*bundle, cap=float(cells)) for bundle in owned)
        return cls(allocation, unit, np.array([chance_above(x, np.arange(cells)) for x in laws]))

    @property
    def last_cell(self) -> int:
        """The last cell that every agent has some chance of passing."""
        return max(0, int(np.count_nonzero(self.curves.min(axis=0) > _NO_CHANCE)) - 1)

    def threshold(self, ceilings: Vector, quantile: float) -> int:
        """The cell at this quantile of the gap between the ceilings and the incumbent's chances."""
        reached = self.curves.prod(axis=0)
        gaps = np.maximum(ceilings - reached, 0)
        if ceilings.min() == 1:  # No gap is known yet: use the upper half of the least utility.
            gaps = -np.diff(reached, append=0)
            quantile = 0.45 + 0.5 * quantile
        return min(int(np.searchsorted(np.cumsum(gaps), quantile * gaps.sum())), self.last_cell)

    def gains(self, problem: Problem, cell: int) -> Matrix:
        """What one more object would add to the logarithm of each agent's chance at the cell."""
        cells = np.arange(-1, self.curves.shape[1])
        sizes = problem.weights / self.unit
        logs = np.log(np.pad(self.curves, ((0, 0), (1, 0)), constant_values=1) + _NO_CHANCE)
        gains = np.zeros(sizes.shape)
        # A curve is a staircase, on which a weight could look useless at just one threshold.
        for point in cell * _BLUR:
            for agent, log in enumerate(logs):
                rise = np.interp(point - sizes[agent], cells, log) - np.interp(point, cells, log)
                gains[agent] += np.log1p(problem.probs * np.expm1(rise)) / len(_BLUR)
        least = _LEAST_SHARE * gains.max(initial=1e-9)
        return gains + least * problem.expected / problem.expected.max()


class Tuner:
    """Tunes multipliers for the context's problem, at a threshold that is given as a cell.

    The budget table counts in integers, so the multipliers are scaled until a large bundle of the
    incumbent costs about `spend`. `sweep_seconds` estimates one turn for every agent, on one core.
    """

    def __init__(self, context: Context) -> None:
        self._context = context
        self._problem = problem = context.above_baseline
        largest = int(bundle_sizes(context.allocation, problem.n_agents).max())
        # A bundle needs room to grow.
        self._slots = min(max(_LEAST_SLOTS, power_of_two_above(1.5 * largest + 3)), _MOST_SLOTS)
        # A slot rebuilds the bundle's curve, and then looks at every object.
        nanoseconds = 10 * largest + 3 * self._slots + 2 * problem.n_objects + 200
        self.sweep_seconds = 1e-9 * problem.n_agents * min(largest + 2, _MOST_SLOTS) * nanoseconds

    def warm_up(self) -> None:
        """Compiles the kernel."""
        ones = np.ones(self._problem.n_objects)
        self._sweep(np.full(len(ones), -1), 1.0, 0 * self._problem.weights, ones, 0)

    def _object_multipliers(
        self, incumbent: Incumbent, sweeps: int, cell: int, dual_costs: Matrix
    ) -> Vector:
        """Multipliers at which each object is wanted about once, in units of `log S(t)`."""
        gains = incumbent.gains(self._problem, cell)
        start = np.maximum((gains - dual_costs).max(axis=0), _LEAST_SHARE * gains.max(axis=0))
        if bundle_sizes(incumbent.allocation, len(gains)).max() >= self._slots:
            return start
        threshold = (cell + 1) * incumbent.unit
        return self._sweep(incumbent.allocation, threshold, dual_costs, start, sweeps)

    def by_subgradient(
        self, incumbent: Incumbent, sweeps: int, spend: float, cell: int
    ) -> Multipliers:
        """Duals from the linear program on the marginal gains, and tuned multipliers on top."""
        problem, budgets = self._problem, row_budgets(self._problem)
        duals = np.zeros(len(budgets))
        if problem.constraint_matrix:
            gains = incumbent.gains(problem, cell)
            cut = sparse.csr_array(gains.reshape(1, -1))
            seconds_left = self._context.budget.allowance(_DUALS_SHARE)
            if solved := best_combination(problem, cut, np.zeros(1), gains, seconds_left):
                duals = solved.of_rows
        dual_costs = charged(problem, duals)
        of_objects = self._object_multipliers(incumbent, sweeps, cell, dual_costs)
        large = np.quantile(totals(dual_costs + of_objects, incumbent.allocation), _LARGE_BUNDLE)
        mean = (of_objects.sum() + duals @ budgets) / problem.n_agents
        scale = spend / max(large, mean, 1e-30)
        return Multipliers.of(problem, scale * of_objects, scale * duals)

    def by_integer_program(
        self, incumbent: Incumbent, spend: float, cell: int, seconds_left: Seconds
    ) -> Multipliers | None:
        """The marginal gains as multipliers, if HiGHS can bound what an allocation spends on them.

        Where conflicts are many, that total is far less than duals would allow.
        """
        problem = self._problem
        gains = incumbent.gains(problem, cell) * (problem.expected > 0)
        scaled = gains * spend / totals(gains, incumbent.allocation).max()
        costs = np.ceil(np.minimum(scaled, _MOST_COST * spend) - 0.3).clip(0)  # Leans upwards.
        cut = sparse.csr_array(costs.reshape(1, -1))
        _, claim = best_allocation(problem, cut, np.zeros(1), seconds_left, **_PROGRAM_OPTIONS)
        # The claim rests on the solver. So it is checked against a feasible allocation, and gets
        # margins for the solver's relative and absolute tolerances.
        if not totals(costs, incumbent.allocation).sum() - 1e-3 <= claim < np.inf:
            return None
        return Multipliers(costs.astype(np.int32), claim * (1 + 1e-6) + 1e-3)

    def _sweep(
        self, start: Allocation, threshold: float, dual_costs: Matrix, first: Vector, sweeps: int
    ) -> Vector:
        """Runs the kernel from these bundles and these `first` multipliers."""
        problem = self._problem
        slots = np.full((problem.n_agents, self._slots), problem.n_objects, np.int32)
        for agent, bundle in enumerate(slots):
            owned = np.flatnonzero(start == agent)
            bundle[: len(owned)] = owned
        exact = np.minimum(problem.weights * (CELLS / threshold), CELLS)
        sizes = np.maximum(np.rint(exact), 1)
        endowments = np.minimum(problem.endowments * (CELLS / threshold), CELLS)
        task = TuningTask(
            sizes=_with_empty_slot(sizes, np.int32),
            chances=_with_empty_slot(np.minimum(problem.probs * exact / sizes, 1), np.float32),
            dual_costs=_with_empty_slot(dual_costs, np.float32),
            endowments=np.rint(endowments).astype(np.int32),
            multipliers=_with_empty_slot(first, np.float32),
            bundles=slots,
            sweeps=np.array(sweeps, np.int32),
        )
        found = one_cpu().program(tune)(None, TuningTask._make(field[None] for field in task))
        return np.nan_to_num(np.asarray(found, float)[0, :-1], posinf=1e3)  # They can overflow.


def _with_empty_slot(values: np.ndarray, dtype: type) -> np.ndarray:
    return np.insert(values, values.shape[-1], 0, axis=-1).astype(dtype)
