"""The best value of one allocation that can be had quickly: exact, a bracket, or sampled."""

import contextlib

import numpy as np

from jaxfair.arrays import Allocation
from jaxfair.errors import TooLargeError
from jaxfair.eval.float64.bundles import bundle_sizes, totals, utilities
from jaxfair.eval.float64.distribution import LARGE_BUNDLE
from jaxfair.eval.float64.exact import (
    Value,
    exact_value,
    power_of_two_below,
    relative_bracket,
    rounded_problem,
    rounding_error,
    utility_cap,
)
from jaxfair.model.problem import Problem

UNSEEN_DRAWS = 3.0
"""With 95% confidence, what no draw showed is no likelier than this many of them."""

_SAMPLED_ENTRIES = 10_000_000


def appraise(problem: Problem, allocation: Allocation, outcomes: int = 2**21) -> Value:
    """As well as a few tenths of a second allow. `outcomes` is for all agents together."""
    most = max(2**14, outcomes // problem.n_agents)
    with contextlib.suppress(TooLargeError):
        return Value(value := exact_value(problem, allocation, most), value)
    if problem.has_curves:
        with contextlib.suppress(TooLargeError):
            return _bracket(problem, allocation, outcomes, most)
    return _sampled(problem, allocation, outcomes)


def _bracket(problem: Problem, allocation: Allocation, outcomes: int, most: int) -> Value:
    reach = min(utility_cap(problem, allocation), totals(problem.weights, allocation).max())
    cells = min(most // 4, max(2**11, 32 * outcomes // problem.n_objects))
    largest = bundle_sizes(allocation, problem.n_agents).max()
    cells = max(cells, 32 * largest * (largest > LARGE_BUNDLE))  # These go by FFT.
    step = 2 * power_of_two_below(reach / cells)
    lower, upper = (
        exact_value(rounded_problem(problem, step, rounding), allocation)
        for rounding in (np.floor, np.ceil)
    )
    if upper > 1.1 * lower:  # A few weights dwarf those that count.
        with contextlib.suppress(TooLargeError):
            lower, upper = relative_bracket(problem, allocation, 0.03, most)[:2]
    error = rounding_error(problem)
    return Value(lower * (1 - error), upper * (1 + error), "bracket")


def _sampled(problem: Problem, allocation: Allocation, outcomes: int) -> Value:
    count = max(500, _SAMPLED_ENTRIES * outcomes // 2**21 // problem.n_objects)
    rng, welfare = np.random.default_rng(0), problem.welfare
    if problem.risk.is_independent:
        good = rng.random((count, problem.n_objects), np.float32) < problem.probs
    else:
        good = problem.risk.sample(rng, count).quality
    welfares = welfare.combine(utilities(problem, problem.weights, allocation, good))
    mean, margin = float(welfares.mean()), 1.96 * float(welfares.std(ddof=1)) / count**0.5
    # The spread says nothing of outcomes too rare to have been drawn.
    best = float(welfare.combine(totals(problem.weights, allocation)))
    above, below = (max(margin, room * UNSEEN_DRAWS / count) for room in (best - mean, mean))
    ceiling = max(mean, float(welfare.ceiling(totals(problem.expected, allocation))))
    return Value(max(mean - below, 0.0), min(mean + above, ceiling), "sampled", mean)
