"""Cuts the cells of the utility grid into a few bands, within which prices are level.

Any grid gives a valid bound, and so do any bands that cover it and end with a band of one cell.
Sections 1 and 2 of docs/bound.md have the argument.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from scipy import special

from jaxfair.arrays import Vector
from jaxfair.eval.float64.bundles import means_and_spreads
from jaxfair.model.grid import find_grid
from jaxfair.model.problem import Problem
from jaxfair.search.bounds.lagrangian import RoundedProblem
from jaxfair.search.bounds.multipliers import Incumbent
from jaxfair.search.context import Context
from jaxfair.search.horizon import horizon

MOST_BANDS = 32
WIDTHS = (128, 256, 384, 512, 768, 1024)  # The numbers of cells that the kernel is compiled for.
_REACHES = np.geomspace(1, 3, 24)  # The tail starts at the first of these many horizons
_NEGLIGIBLE = 1e-5  # at which the smooth curve is below this.
_ROUNDING = 1e-9  # Relative. It covers all that is worked out in float64.
_ROUNDED_CELLS = 512  # For weights that have no grid of their own, or too fine a one.
# Half of the bands lie where the least utility's curve falls. The density of the others follows
# this power of the curve,
_DENSITY_POWER = 0.4
_LEAST_DENSITY = 0.06  # plus this much.


class Bands(NamedTuple):
    """The rounded problem and its bands. The last band is one cell, and stands for the tail."""

    grid: RoundedProblem
    starts: Int[np.ndarray, " bands"]

    @classmethod
    def of(cls, context: Context) -> "Bands":
        """Bands that suit the incumbent, which must be worth more than the baseline."""
        problem, smooth = context.above_baseline, _smooth_curve(context)
        reaches = horizon(context) * _REACHES
        reach = float(reaches[np.count_nonzero(smooth(reaches[:-1]) > _NEGLIGIBLE)])
        unit = _unit(problem, reach)
        most = RoundedProblem.of(problem, unit, 1).most
        grid = RoundedProblem.of(problem, unit, max(math.ceil(min(reach / unit, most)), 1))
        actual = Incumbent.of(context, unit, grid.cells).curves.prod(axis=0)
        return cls(
            grid, _starts(actual / max(actual[0], 1e-300), smooth(unit * np.arange(grid.cells)))
        )

    @property
    def lengths(self) -> Int[np.ndarray, " bands"]:
        return np.diff(self.starts, append=self.grid.cells)

    @property
    def of_cells(self) -> Int[np.ndarray, " width"]:
        """The band of each cell in the kernel. Those past the grid count as the last band's."""
        return np.searchsorted(self.starts, np.arange(self.width), "right") - 1

    @property
    def width(self) -> int:
        return next(width for width in WIDTHS if width >= self.grid.cells)

    @property
    def log_tail(self) -> np.ndarray:
        """What each band's log norm gains because the last cell counts for the whole tail too."""
        is_last = self.starts == self.starts[-1]
        return is_last * math.log1p(self.grid.tail_cells) / len(self.grid.sizes)

    def value(self, log_area: float) -> float:
        """The most that an allocation with this log area is worth above the baseline."""
        return (self.grid.unit * math.exp(min(log_area, 700)) + self.grid.dropped) * (1 + _ROUNDING)

    def area_to_beat(self, context: Context) -> float:
        """A log area at or below which an allocation is no better than the context's incumbent."""
        value = context.value_to_beat - context.baseline
        area = (value / (1 + _ROUNDING) - self.grid.dropped) / self.grid.unit
        return math.log(area) if area > 0 else -math.inf


def _unit(problem: Problem, reach: float) -> float:
    """One that divides all amounts if it can, or else all weights, since rounding loosens."""
    if (own := find_grid(problem.amounts)) and reach / own.unit <= WIDTHS[-1]:
        return float(own.unit)
    if (own := find_grid(problem.weights)) and reach / own.unit <= WIDTHS[-1]:
        return float(own.unit / max(1, _ROUNDED_CELLS * own.unit // reach))
    return reach / _ROUNDED_CELLS


def _smooth_curve(context: Context) -> Callable[[Vector], Vector]:
    """The least utility's curve, scaled to 1 at 0, if the incumbent's agents were alike and normal.

    The incumbent's own curve may fall in steps or end early, where those of its rivals do not.
    """
    problem = context.above_baseline
    means, spreads = means_and_spreads(problem, context.allocation)
    is_poor = problem.endowments <= means.min()
    mean = means[is_poor].mean()
    spread = max(np.hypot.reduce(spreads[is_poor]) / math.sqrt(is_poor.sum()), 1e-3 * mean)
    return lambda utilities: (
        (special.ndtr((mean - utilities) / spread) / special.ndtr(mean / spread)) ** is_poor.sum()
    )


def _starts(actual: Vector, smooth: Vector) -> Int[np.ndarray, " bands"]:
    curve = (actual + smooth) / 2
    if len(curve) <= MOST_BANDS:
        return np.arange(len(curve))
    density = curve[:-1] ** _DENSITY_POWER + _LEAST_DENSITY
    # A band loses its area times its fall squared, and this density makes their sum least.
    falling = np.abs(np.diff(np.sqrt(smooth))) ** (2 / 3)
    density = density / density.sum() + falling / (falling.sum() + 1e-300)
    before, numbers = np.append(0, np.cumsum(density)), np.arange(MOST_BANDS)
    starts = np.searchsorted(before, before[-1] * numbers / (MOST_BANDS - 1))
    # No band may be empty.
    return np.maximum.accumulate(starts - numbers).clip(max=len(curve) - MOST_BANDS) + numbers
