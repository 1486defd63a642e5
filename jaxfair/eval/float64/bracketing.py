"""Certain bounds on the ex-post value, by rounding as in the approximation scheme for a knapsack.

No welfare falls when a utility rises. So the exact value with every weight rounded down is a lower
bound, and with every weight rounded up an upper bound. Rounded weights have few distinct sums,
which is what makes those two values cheap.

A bracket's *width* is `(upper - lower) / lower`. The brackets here leave out the error of float64
arithmetic, which the caller adds.
"""

import contextlib
import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxfair.arrays import Allocation, Allocations, Vector
from jaxfair.errors import TooLargeError
from jaxfair.eval.float64.bundles import Holdings
from jaxfair.eval.float64.distribution import MOST_OUTCOMES, rounded_distribution
from jaxfair.eval.float64.exact import exact_value, expected_welfare
from jaxfair.eval.float64.rounding import Ends, power_of_two_below, rounded_problem
from jaxfair.model.problem import Problem

_MOST_GRIDS = 6  # How many ever finer grids a search tries.
_QUICK_OUTCOMES = 2**12  # With so few outcomes in each bundle, the exact value beats any grid.


def _in_numpy(problem: Problem, allocations: Allocations) -> Vector:
    return np.array([exact_value(problem, allocation) for allocation in allocations])


def grid_brackets(
    problem: Problem,
    allocations: Allocations,
    step: float,
    width: float,
    *,
    evaluate: Callable[[Problem, Allocations], Vector] = _in_numpy,
    grids: int = _MOST_GRIDS,
    leap: int = 2,
) -> Float[np.ndarray, "batch 2"]:
    """Rounds the weights down and up to ever finer grids, until each bracket is narrow enough.

    Args:
        problem: The problem with its true weights.
        allocations: The allocations to bracket.
        step: The step of the first grid, which is rounded down to a power of 2.
        width: The width at which an allocation is done.
        evaluate: Gives exact values from a rounded problem and some of the allocations. It may
            decline one with a negative value, or all of them by raising `TooLargeError`.
        grids: The most grids to try.
        leap: The most that one grid may be finer than the one before, as a factor.

    Returns:
        Each allocation's bracket from the finest grid that gave one, or else 0 and infinity.
        All of them hold. `is_narrow` tells which have reached the width.
    """
    ends = np.tile([0.0, np.inf], (len(allocations), 1))
    left = np.arange(len(allocations))
    for _ in range(grids):
        step = power_of_two_below(step)
        rounded = (rounded_problem(problem, step, rounding) for rounding in (np.floor, np.ceil))
        found = np.stack([evaluate(each, allocations[left]) for each in rounded], axis=1)
        fits = (found >= 0).all(axis=1)
        ends[left[fits]] = found[fits]
        left = left[fits & ~is_narrow(found, width)]
        if not len(left):
            break
        # The width shrinks about as the step does. Aim just past what a typical allocation needs.
        lower, upper = ends[left].T
        with np.errstate(divide="ignore", over="ignore"):
            step /= min(1.05 * np.median((upper - lower) / (width * lower)), leap)
    return ends


def is_narrow(ends: Ends, width: float) -> np.ndarray | np.bool_:
    """Whether each bracket has this width or less."""
    return ends[..., 1] - ends[..., 0] <= width * ends[..., 0]


def relative_bracket(
    problem: Problem, allocation: Allocation, width: float, most: int = 4 * MOST_OUTCOMES
) -> Float[np.ndarray, " 2"]:
    """A bracket from rounding partial sums to significant bits, for weights of any spread.

    Raises `TooLargeError` if a bundle has more than `most` outcomes even so.
    """
    if not problem.risk.is_independent:
        raise TooLargeError("Only independent objects have this bracket.")
    bundles = Holdings(problem, allocation).bundles()
    # Each term of a bundle moves each end by a factor of at most 1 ± 2 ** (1 - bits).
    terms = max(1, *(bundle.size for bundle in bundles))
    bits = math.ceil(math.log2(5 * terms / min(width, 1.0)))

    def end(rounding: np.ufunc) -> float:
        parts = [rounded_distribution(bundle, bits, rounding, most) for bundle in bundles]
        return expected_welfare(parts, problem.welfare, 4 * MOST_OUTCOMES)

    return np.array([end(np.floor), end(np.ceil)])


def narrow_bracket(
    problem: Problem, allocation: Allocation, width: float
) -> Float[np.ndarray, " 2"]:
    """A bracket of this width or less: the exact value, or from a grid, or from significant bits.

    Raises `TooLargeError` if none of them fits.
    """
    with contextlib.suppress(TooLargeError):
        return np.full(2, exact_value(problem, allocation, _QUICK_OUTCOMES))
    # On this grid, the ends for a bundle of average size differ by `width` of the least mean.
    least_mean = Holdings(problem, allocation).ceilings(problem.probs).min()
    if (step := width * least_mean * problem.n_agents / problem.n_objects) > 0:
        with contextlib.suppress(TooLargeError):
            if is_narrow(ends := grid_brackets(problem, allocation[None], step, width)[0], width):
                return ends
    with contextlib.suppress(TooLargeError):
        return relative_bracket(problem, allocation, width)
    remedy = "Ask for a larger rtol, or use" if problem.has_curves else "Use"
    raise TooLargeError(f"A bracket that narrow has too many outcomes. {remedy} monte_carlo.")
