"""Fits the Lagrangian bound to the time: rounds of multipliers on ever finer budget tables.

A set of multipliers is tuned for one threshold, but gives a ceiling at all of them. The bound takes
the least ceiling at each, so each set is aimed where most of the gap is left.

All seconds here are estimates for one core, and never read from a clock, so that a seed still
fixes the result.
"""

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np

from jaxfair.arrays import Vector
from jaxfair.model.grid import find_grid
from jaxfair.runtime.devices import one_cpu
from jaxfair.search.bounds import lagrangian
from jaxfair.search.bounds.budget_table import MOST_CELLS, MOST_ENTRIES, PIECE
from jaxfair.search.bounds.lagrangian import Multipliers, RoundedProblem
from jaxfair.search.bounds.multipliers import Incumbent, Tuner
from jaxfair.search.context import CORES, Context, Work
from jaxfair.search.horizon import horizon
from jaxfair.search.programs import Seconds

# Rounds.
_FIRST_SECONDS = 0.25  # The length of the first round.
_GROWTH = 12  # Each round is this many times as long as the one before.
_LAST_ROUND = 3  # With time for no more than this many rounds of its length, a round takes it all.
_LEAST_GAIN = 1e-3  # A relative gain in the bound below this counts as none.
_HOPELESS = 1.5  # Later rounds do not divide the gap by this much.
_CONCLUSIVE_SECONDS = 3  # For a set of multipliers. If such a round gains nothing, it is the last.
# The sets of multipliers in a round, for up to so many weights. The more agents there are, the
# fewer the thresholds over which the chance that all pass falls.
_SETS_BY_SIZE = ((2000, 8), (10_000, 4), (math.inf, 2))
_PROGRAM_SETS = 5  # The sets of multipliers from integer programs.

# One set of multipliers.
_TABLE_SHARE = 0.8  # Of its seconds, for the tables,
_TUNING_SHARE = 0.4  # and for the tuning. Tables often come out smaller than they may be.
_SWEEP_RANGE = (40, 300)  # The least and the most sweeps of the tuning.
_SECONDS_PER_ENTRY = 2.5e-10  # For one pass over a table. Each useful object takes one.
_OTHER_PASSES = 20  # What clearing a table and reading its surpluses cost, in passes.
_PIECE_SECONDS = 0.1  # The work between two yields.

# The shape of a table.
_FIRST_REACH = 1.1  # Where the last cell lies, in horizons.
_FURTHER = 1.3  # The factor on that reach if the tail weighs on the bound, and for programs.
_LEAST_SPEND = 32  # A large bundle costs at least this,
_SPEND_PER_OBJECT = 4  # and this much for each object, so that integers can tell costs apart.
_CELLS_SHARE = 0.85  # Given k times the least time, a table gets this times √k the least cells.
_MOST_FINENESS = 12  # The rest goes to more budgets, up to this many times the least.
_NEAR_GRID = 4  # A cell of fewer units of the weights' own grid is made a multiple of that unit.


class LagrangianBound:
    """Tightens the bound of a context whose problem `lagrangian.applies_to`.

    `least_seconds` is what one set of multipliers takes on the coarsest table.
    """

    def __init__(self, context: Context) -> None:
        problem = context.above_baseline
        self._context = context
        self._tuner = Tuner(context)
        self._own_grid = find_grid(problem.amounts)
        self._reach = _FIRST_REACH
        self._n_sets = next(sets for most, sets in _SETS_BY_SIZE if problem.weights.size <= most)
        bundle = max(1.0, np.count_nonzero(context.allocation >= 0) / problem.n_agents)
        # How many times the cost of a large bundle the table covers. The costs of small bundles
        # vary more, and so do those under constraints.
        self._cover = 1.2 + 2.2 / math.sqrt(min(bundle, 10 if problem.constraint_matrix else 100))
        self._least_budgets = self._cover * max(_LEAST_SPEND, _SPEND_PER_OBJECT * bundle)
        useful = {weights.tobytes(): np.count_nonzero(weights) for weights in problem.weights}
        self._passes = sum(useful.values()) + _OTHER_PASSES * len(useful)  # Twins share a table.
        self.least_seconds = _table_seconds(PIECE, self._least_budgets, self._passes)

    def warm_up(self) -> None:
        """Compiles the kernels."""
        problem = self._context.above_baseline
        grid = RoundedProblem.of(problem, problem.weights.max(), PIECE)
        ones = Multipliers(np.ones_like(grid.sizes), 1.0)
        lagrangian.surpluses(grid, 1, lagrangian.agent_kinds(grid, ones, 1)[0])
        self._tuner.warm_up()

    def refine(self, seconds: float, rival: float = math.inf) -> Work:
        """Runs rounds for about so long, unless they gain nothing or stay far above a rival."""
        context, quantiles = self._context, _quantiles()
        round_seconds = max(_FIRST_SECONDS, self._n_sets * self.least_seconds)
        ceilings_by_grid: dict[tuple[float, int], Vector] = {}
        while seconds > self.least_seconds:
            before = context.bound
            is_last = seconds <= _LAST_ROUND * round_seconds
            set_seconds = (seconds if is_last else round_seconds) / self._n_sets
            grid, n_budgets = self._choose_table(_TABLE_SHARE * set_seconds)
            ceilings = ceilings_by_grid.setdefault((grid.unit, grid.cells), np.ones(grid.cells))
            sweep_seconds = self._tuner.sweep_seconds
            sweeps = int(np.clip(_TUNING_SHARE * set_seconds / sweep_seconds, *_SWEEP_RANGE))
            for _ in range(self._n_sets // CORES):
                incumbent = Incumbent.of(context, grid.unit, grid.cells)
                cells = [incumbent.threshold(ceilings, next(quantiles)) for _ in range(CORES)]
                spend = n_budgets / self._cover
                tune = functools.partial(self._tuner.by_subgradient, incumbent, sweeps, spend)
                for multipliers in one_cpu().each(tune, cells):
                    yield (tuning := sweeps * sweep_seconds)
                    yield from self._lower(ceilings, grid, multipliers, n_budgets)
                    seconds -= tuning + _table_seconds(grid.cells, n_budgets, self._passes)
            value = context.value.lower
            if context.baseline + grid.bound(ceilings) - value > _HOPELESS * (rival - value):
                return
            if ceilings.min() * grid.tail_cells > _LEAST_GAIN * ceilings.sum():
                self._reach *= _FURTHER
            elif context.bound > before * (1 - _LEAST_GAIN) and set_seconds > _CONCLUSIVE_SECONDS:
                return
            round_seconds *= _GROWTH

    def refine_by_programs(self, seconds: float, seconds_left: Seconds) -> None:
        """One round for dense constraints. Its tables take `seconds`, and HiGHS `seconds_left`."""
        grid, n_budgets = self._choose_table(seconds / _PROGRAM_SETS, _FURTHER)
        ceilings = np.ones(grid.cells)
        for quantile in itertools.islice(_quantiles(), _PROGRAM_SETS):
            incumbent = Incumbent.of(self._context, grid.unit, grid.cells)
            cell, spend = incumbent.threshold(ceilings, quantile), n_budgets / self._cover
            multipliers = self._tuner.by_integer_program(incumbent, spend, cell, seconds_left)
            if multipliers is None:
                return
            for _ in self._lower(ceilings, grid, multipliers, n_budgets):
                if self._context.budget.seconds_left == 0:
                    return

    def _lower(
        self, ceilings: Vector, grid: RoundedProblem, multipliers: Multipliers, n_budgets: int
    ) -> Work:
        """Fills every agent's table, and only then lowers `ceilings` in place, and the bound."""
        kinds = lagrangian.agent_kinds(grid, multipliers, n_budgets)
        passes = int(kinds[0].candidates.n_useful) + _OTHER_PASSES
        seconds = _table_seconds(grid.cells, n_budgets, passes)
        at_once = CORES * max(1, int(_PIECE_SECONDS / seconds))
        fill, total = functools.partial(lagrangian.surpluses, grid, n_budgets), np.zeros(())
        for first in range(0, len(kinds), at_once):
            found = one_cpu().each(fill, kinds[first : first + at_once])
            total = sum(found, total)
            yield seconds * len(found)
        np.minimum(ceilings, lagrangian.ceilings(grid, multipliers, n_budgets, total), out=ceilings)
        self._context.tighten_above_baseline(grid.bound(ceilings))

    def _choose_table(self, seconds: float, further: float = 1.0) -> tuple[RoundedProblem, int]:
        """The finest grid, and the number of budgets, whose tables take about so long."""
        room = max(1.0, seconds / self.least_seconds)
        reach = further * self._reach * horizon(self._context)
        unit = reach / min(MOST_CELLS, PIECE * max(1, round(_CELLS_SHARE * math.sqrt(room))))
        if (own := self._own_grid) and unit < _NEAR_GRID * own.unit:
            # Rounding then loses nothing on the weights that the unit divides.
            unit = own.unit * max(1, round(unit / own.unit + 0.2))  # Leans upwards.
        cells = min(MOST_CELLS, PIECE * math.ceil(reach / unit / PIECE - 1e-6))
        grid = RoundedProblem.of(self._context.above_baseline, unit, cells)
        n_budgets = int(self._least_budgets * np.clip(room * PIECE / cells, 1, _MOST_FINENESS))
        return grid, min(n_budgets, MOST_ENTRIES // (cells + grid.padding))


def _table_seconds(cells: int, n_budgets: int | float, passes: int | np.integer) -> float:
    return float(_SECONDS_PER_ENTRY * cells * n_budgets * passes)


def _quantiles() -> Iterator[float]:
    """The golden-ratio sequence, which is spread evenly over 0 to 1 however many are taken."""
    return (number * 0.618034 % 1 for number in itertools.count(1))
