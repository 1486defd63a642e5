"""Chooses the tables on which the priced bound closes in, round after round."""

import functools
import itertools
import math
from collections.abc import Generator, Iterator

import numpy as np

from jaxfair.arrays import Vector
from jaxfair.model.grid import find_grid
from jaxfair.runtime.devices import one_cpu
from jaxfair.search.bounds import priced
from jaxfair.search.bounds.budgets import MOST_CELLS, PIECE
from jaxfair.search.bounds.tuning import Outlook, Tuner
from jaxfair.search.context import Context, Work
from jaxfair.search.horizon import horizon
from jaxfair.search.programs import Seconds

_FIRST_SECONDS = 0.25  # Of one core, for the first round.
_GROWTH = 12  # From one round to the next.
_SECONDS_PER_ENTRY = 2.5e-10
_PROGRAMS = 5
_LEAST_GAIN = 1e-3


class Pricing:
    """All seconds here are estimates for one core, so that a seed still fixes the result."""

    def __init__(self, context: Context) -> None:
        self._context, problem = context, context.problem
        self._tuner, self._own_grid = Tuner(context), find_grid(problem.weights)
        bundle = max(1.0, np.count_nonzero(context.allocation >= 0) / problem.n_agents)
        self._spare = 1.2 + 2.2 / math.sqrt(min(bundle, 10 if problem.constraint_matrix else 100))
        self._least_budgets = self._spare * max(32, 4 * bundle)
        kinds = {row.tobytes(): np.count_nonzero(row) + 20 for row in problem.weights}
        self._passes = sum(kinds.values())
        # The more agents, the more steeply the chance of all passing falls, at few thresholds.
        self._sets = (
            8
            if problem.raw_weights.size <= 2000
            else 4
            if problem.raw_weights.size <= 10_000
            else 2
        )
        self._reach = 1.1

    @property
    def least_seconds(self) -> float:
        """For one set of prices on the coarsest table."""
        return self._seconds(PIECE, self._least_budgets)

    def warm_up(self) -> None:
        """Compiles the kernels."""
        problem = self._context.problem
        grid = priced.Coarsened.of(problem, problem.weights.max(), PIECE)
        prices = priced.Prices(np.ones(problem.raw_weights.shape, np.int32), 1.0)
        priced.trades(grid, 1, priced.offers(grid, prices, 1)[0][0])
        self._tuner.warm_up()

    def close_in(self, seconds: float) -> Work:
        """Rounds on ever finer tables, until the time is spent or they gain nothing."""
        context, grid, ceilings = self._context, None, np.ones(1)
        levels = _levels()
        allowed = max(_FIRST_SECONDS, self._sets * self.least_seconds)
        while seconds > self.least_seconds:
            before = context.bound
            share = (allowed if seconds > 3 * allowed else seconds) / self._sets
            finer, budgets = self._table(0.8 * share)
            if grid is None or finer[:2] != grid[:2]:
                grid, ceilings = finer, np.ones(finer.cells)
            sweeps = int(np.clip(0.4 * share / self._tuner.sweep_seconds, 40, 300))
            for _ in range(self._sets // 2):
                outlook = Outlook.of(context, *grid[:2])
                cells = [outlook.threshold(ceilings, next(levels)) for _ in range(2)]
                tune = functools.partial(
                    self._tuner.by_market, outlook, sweeps, budgets / self._spare
                )
                for prices in one_cpu().each(tune, cells):
                    yield (spent := sweeps * self._tuner.sweep_seconds)
                    ceilings = np.minimum(ceilings, (yield from _ceilings(grid, prices, budgets)))
                    context.tighten(grid.bound(ceilings))
                    seconds -= spent + self._seconds(grid.cells, budgets)
            if ceilings.min() * grid.beyond > _LEAST_GAIN * ceilings.sum():
                self._reach *= 1.3
            elif context.bound > before * (1 - _LEAST_GAIN) and share > 3:
                return
            allowed *= _GROWTH

    def by_programs(self, seconds: float, seconds_left: Seconds) -> None:
        """Sets of prices for dense constraints, on tables that together take about so long."""
        grid, budgets = self._table(seconds / _PROGRAMS, 1.3)
        ceilings = np.ones(1)
        for level in itertools.islice(_levels(), _PROGRAMS):
            outlook, spend = Outlook.of(self._context, *grid[:2]), budgets / self._spare
            prices = self._tuner.by_program(
                outlook, spend, outlook.threshold(ceilings, level), seconds_left
            )
            work = _ceilings(grid, prices, budgets)
            try:
                while prices.total < np.inf and self._context.budget.seconds_left > 0:
                    next(work)
                return
            except StopIteration as finished:
                ceilings = np.minimum(ceilings, finished.value)
                self._context.tighten(grid.bound(ceilings))

    def _seconds(self, cells: int, budgets: float) -> float:
        return _SECONDS_PER_ENTRY * cells * budgets * self._passes

    def _table(self, seconds: float, further: float = 1.0) -> tuple[priced.Coarsened, int]:
        """The finest grid, and the budgets, with which one set of prices takes about so long."""
        room = max(1.0, seconds / self.least_seconds)
        cells = min(MOST_CELLS, PIECE * max(1, round(0.85 * math.sqrt(room))))
        reach, own = further * self._reach * horizon(self._context), self._own_grid
        unit = reach / cells
        if own and unit < 4 * own.unit:  # Nothing is then lost on weights that the unit divides.
            unit = own.unit * max(1, round(unit / own.unit + 0.2))
        cells = min(MOST_CELLS, PIECE * math.ceil(reach / unit / PIECE - 1e-6))
        grid = priced.Coarsened.of(self._context.problem, unit, cells)
        budgets = self._least_budgets * np.clip(room * PIECE / cells, 1, 12)
        return grid, min(int(budgets), priced.most_budgets(grid))


def _levels() -> Iterator[float]:
    """Spread evenly over 0 to 1, however many are taken."""
    return (number * 0.618034 % 1 for number in itertools.count(1))


def _ceilings(
    grid: priced.Coarsened, prices: priced.Prices, budgets: int
) -> Generator[float, None, Vector]:
    offers, total = priced.offers(grid, prices, budgets), np.zeros(())
    seconds = _SECONDS_PER_ENTRY * grid.cells * budgets * (offers[0][0].count + 20)
    size = 2 * max(1, int(0.1 / seconds))

    def trades(kind: tuple[priced.Offer, int]) -> np.ndarray:
        return priced.trades(grid, budgets, kind[0]) * kind[1]

    for first in range(0, len(offers), size):
        total = sum(found := one_cpu().each(trades, offers[first : first + size]), total)
        yield float(seconds * len(found))
    return priced.ceilings(grid, prices, budgets, total)
