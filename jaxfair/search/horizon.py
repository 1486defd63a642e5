"""How far up the survival curves of a good allocation matter."""

import numpy as np
from scipy import special

from jaxfair.eval.float64.bundles import bundles, means_and_spreads, totals
from jaxfair.eval.float64.distribution import bundle_distribution, minimum_distribution
from jaxfair.eval.float64.exact import power_of_two_below
from jaxfair.search.context import Context

_NEGLIGIBLE = 1e-4


def horizon(context: Context) -> float:
    """A utility that the welfare of the best allocation, or of a better one, rarely looks past."""
    problem, allocation = context.problem, context.allocation
    weights = problem.weights
    top = weights.max() or 1.0
    means, spreads = means_and_spreads(problem, allocation)
    sums = totals(weights, allocation)
    if not problem.welfare.poorest_only:
        highest = np.minimum(means + 4 * spreads + weights.max(axis=1), sums).max()
        return float(1.25 * highest) or top
    if not sums.all():
        return float(weights.max(axis=0).sum() / len(weights)) or top
    step = power_of_two_below(sums.min() / 128)
    rounded = bundles(problem, np.ceil(weights / step) * step, allocation)
    if problem.n_objects <= 400:
        worst = minimum_distribution(
            [bundle_distribution(*part, cap=sums.min()) for part in rounded]
        )
        tail = worst.survival(worst.values) <= _NEGLIGIBLE * worst.survival(0.0)
        reach = 1.25 * worst.values[tail.argmax()]
    else:  # Large bundles are near enough to normal.
        deviations = max(0.0, -special.ndtri(_NEGLIGIBLE ** (1 / len(weights))))
        reach = 1.1 * (np.median(means) + (deviations + 0.5) * np.median(spreads))
    most = min(weights.sum(axis=1).min(), weights.max(axis=0).sum() / len(weights))
    return float(min(max(reach, step), most))
