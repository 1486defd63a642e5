"""The best value of one allocation that can be had quickly: exact, else a bracket, else sampled.

Searches and reports value their allocations here, so nothing is ever refused.
"""

import contextlib

import numpy as np

from jaxfair.arrays import Allocation, Vector
from jaxfair.errors import TooLargeError
from jaxfair.eval.float64.bracketing import grid_brackets, is_narrow, relative_bracket
from jaxfair.eval.float64.bundles import Holdings, bundle_sizes
from jaxfair.eval.float64.distribution import LARGE_BUNDLE
from jaxfair.eval.float64.exact import Value, exact_value
from jaxfair.eval.float64.rounding import rounding_error
from jaxfair.model.problem import Problem

Z_95 = 1.96  # A 95% interval reaches this many standard errors to each side of the mean.
# The "rule of three": what none of n draws showed has a chance under 3 / n, with 95% confidence.
UNSEEN_DRAWS = 3.0

_OUTCOMES = 2**21  # The default effort, which takes a few tenths of a second.
_SAMPLED_ENTRIES = 10_000_000  # Draws × objects in a sample, at the default effort.
_LEAST_OUTCOMES = 2**14  # However low the effort, a bundle may have this many outcomes,
_LEAST_CELLS = 2**11  # a grid has this many cells,
_LEAST_DRAWS = 500  # and a sample has this many draws.
_FEW_AGENTS = 64  # Each state of shared events costs every agent, so more agents get fewer.
_WIDEST_ON_A_GRID = 0.1  # A bracket that is wider is tried again with significant bits,
_WIDTH_BY_BITS = 0.03  # for this width.


def appraise(problem: Problem, allocation: Allocation, outcomes: int = _OUTCOMES) -> Value:
    """The ex-post value, as well as an effort of `outcomes` for all the agents together allows."""
    most = max(_LEAST_OUTCOMES, outcomes // problem.n_agents)
    if problem.n_agents > _FEW_AGENTS and not problem.risk.is_independent:
        most = most * _FEW_AGENTS // problem.n_agents
    with contextlib.suppress(TooLargeError):
        return Value(value := exact_value(problem, allocation, most), value)
    if problem.has_curves:
        with contextlib.suppress(TooLargeError):
            return _bracketed(problem, allocation, outcomes, most)
    return _sampled(problem, allocation, outcomes)


def _bracketed(problem: Problem, allocation: Allocation, outcomes: int, most: int) -> Value:
    """A bracket from the one finest grid that the effort allows."""
    # Each column passes over the cells once, and a cell costs about 1/32 of an outcome.
    cells = min(most // 4, max(_LEAST_CELLS, 32 * outcomes // problem.n_objects))
    if (largest := bundle_sizes(allocation, problem.n_agents).max()) > LARGE_BUNDLE:
        cells = max(cells, 32 * largest)  # The FFT can afford 32 cells for each column.
    ceilings = Holdings(problem, allocation).ceilings()
    reach = ceilings.min() if problem.welfare.poorest_only else ceilings.max()
    step = 2 * reach / cells  # Doubled, because it is rounded down to a power of 2.
    ends = grid_brackets(problem, allocation[None], step, _WIDEST_ON_A_GRID, grids=1)[0]
    if not is_narrow(ends, _WIDEST_ON_A_GRID):  # A few weights dwarf those that count.
        with contextlib.suppress(TooLargeError):
            ends = relative_bracket(problem, allocation, _WIDTH_BY_BITS, most)
    lower, upper = ends.tolist()
    error = rounding_error(problem)
    return Value(lower * (1 - error), upper * (1 + error), "bracket")


def _sampled(problem: Problem, allocation: Allocation, outcomes: int) -> Value:
    """A 95% interval from random states, which are the same for every allocation."""
    count = max(_LEAST_DRAWS, _SAMPLED_ENTRIES * outcomes // _OUTCOMES // problem.n_objects)
    rng = np.random.default_rng(0)
    if problem.risk.is_independent:
        quality = rng.random((count, problem.n_objects), np.float32) < problem.probs
    else:
        quality = problem.risk.sample(rng, count).quality
    holdings = Holdings(problem, allocation)
    welfares: np.ndarray = np.asarray(problem.welfare.combine(holdings.in_states(quality)))
    best = float(problem.welfare.combine(holdings.ceilings()))
    ceiling = float(problem.welfare.ceiling(holdings.ceilings(problem.probs)))
    worst = float(problem.welfare.combine(holdings.endowments))
    return sampled_value(welfares, best, ceiling, worst)


def sampled_value(welfares: Vector, best: float, ceiling: float, worst: float) -> Value:
    """A 95% interval from draws of the welfare, its extremes and a bound on its mean."""
    count, mean = len(welfares), float(welfares.mean())
    margin = Z_95 * float(welfares.std(ddof=1)) / count**0.5
    # The spread says nothing of states too rare to be drawn, whose welfare may be either extreme.
    above, below = (
        max(margin, room * UNSEEN_DRAWS / count) for room in (best - mean, mean - worst)
    )
    ceiling = max(mean, ceiling)
    return Value(max(mean - below, min(worst, mean)), min(mean + above, ceiling), "sampled", mean)
