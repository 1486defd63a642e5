"""Estimates the highest utility that matters, which is where a grid of utilities can end.

It is only a guide. A search that ends its grid too early is steered less well, and a bound has to
cover the tail in any case.
"""

import numpy as np
from scipy import special

from jaxfair.arrays import Allocation
from jaxfair.eval.float64.bundles import Holdings, means_and_spreads
from jaxfair.eval.float64.distribution import bundle_distribution, minimum_distribution
from jaxfair.eval.float64.rounding import power_of_two_below, rounded_problem
from jaxfair.model.problem import Problem
from jaxfair.search.context import Context

_NEGLIGIBLE = 1e-4  # The chance that the least utility passes the horizon, given that it passes 0.
_HEADROOM = 1.25  # The factor that leaves room for allocations better than the best so far.
_DEVIATIONS = 4  # How far above its mean a utility matters, if the welfare counts every agent's.
_CELLS = 128  # The least that the poorest agent's total weight is divided into.
_MOST_OBJECTS = 400  # With more, bundles are near enough to normal.
# For normal utilities: the factor that leaves room, and the deviations added for unequal agents.
_NORMAL_HEADROOM = 1.1
_NORMAL_SLACK = 0.5


def horizon(context: Context) -> float:
    """The utility above the baseline at which curves can end, for the incumbent or a better one."""
    problem, allocation = context.above_baseline, context.allocation
    weights, endowments = problem.weights, problem.endowments
    fallback = float(weights.max()) or 1.0
    means, spreads = means_and_spreads(problem, allocation)
    sums = Holdings(problem, allocation).ceilings()
    if not problem.welfare.poorest_only:
        highest = np.minimum(means + _DEVIATIONS * spreads + weights.max(axis=1), sums).max()
        return float(_HEADROOM * highest) or fallback
    equal_share = float((weights.max(axis=0).sum() + endowments.sum()) / len(weights))
    if not sums.all():
        return equal_share or fallback
    unit = power_of_two_below(sums.min() / _CELLS)
    if problem.n_objects <= _MOST_OBJECTS:
        reach = _HEADROOM * _tail_of_minimum(problem, allocation, unit, sums.min())
    else:
        deviations = max(0.0, -special.ndtri(_NEGLIGIBLE ** (1 / len(weights)))) + _NORMAL_SLACK
        is_poor = endowments <= means.min()
        mean, spread = np.median(means[is_poor]), np.median(spreads[is_poor])
        reach = _NORMAL_HEADROOM * (mean + deviations * spread)
    return float(min(max(reach, unit), (weights.sum(axis=1) + endowments).min(), equal_share))


def _tail_of_minimum(problem: Problem, allocation: Allocation, unit: float, cap: float) -> float:
    """Where the least utility becomes negligible, with weights rounded up to the unit."""
    rounded = Holdings(rounded_problem(problem, unit, np.ceil), allocation).bundles()
    least = minimum_distribution([bundle_distribution(*bundle, cap=cap) for bundle in rounded])
    is_negligible = least.survival(least.values) <= _NEGLIGIBLE * least.survival(0.0)
    return float(least.values[is_negligible.argmax()])
