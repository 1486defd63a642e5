"""The value of one allocation in float64 NumPy: the last resort, and the check on XLA."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxfair.arrays import Allocation, Matrix, Vector
from jaxfair.errors import TooLargeError
from jaxfair.eval.float64.bundles import bundles, means, totals, utilities
from jaxfair.eval.float64.distribution import (
    MOST_OUTCOMES,
    Distribution,
    bundle_distribution,
    chance_above,
    rounded_distribution,
)
from jaxfair.eval.float64.shared import mixture
from jaxfair.model.problem import Problem
from jaxfair.model.welfare import Welfare

_BLOCK = 2**18


class Value(NamedTuple):
    """A value and how well it is known. A `"sampled"` range is a 95% interval around `mean`."""

    lower: float
    upper: float
    kind: str = "exact"  # Or "bracket", or "sampled".
    mean: float | None = None

    @property
    def middle(self) -> float:
        return (self.lower + self.upper) / 2 if self.mean is None else self.mean

    @property
    def point(self) -> float:
        """The figure to report: of a bracket, the end that is guaranteed."""
        return self.lower if self.mean is None else self.mean


def ex_ante_value(problem: Problem, allocation: Allocation) -> float:
    problem = problem.unaveraged
    return float(problem.welfare.combine(means(problem, problem.weights, allocation)))


def last_resort(problem: Problem, allocation: Allocation) -> float:
    """`exact_value`, for an allocation that no kernel would take."""
    try:
        return exact_value(problem, allocation)
    except TooLargeError as error:
        bracket = "ucp_bounds for a certain bracket, or " * problem.risk.is_independent
        raise TooLargeError(
            f"No exact kernel fits. {error} Use {bracket}monte_carlo for an estimate."
        ) from None


def exact_value(problem: Problem, allocation: Allocation, most: int = MOST_OUTCOMES) -> float:
    """Raises `TooLargeError` if a bundle has more than `most` outcomes."""
    if not problem.has_timing_effect:
        return ex_ante_value(problem, allocation)
    welfare = problem.welfare
    if rows := problem.risk.scenarios:
        sums = utilities(problem, problem.weights, allocation, rows.quality)
        return float((welfare.combine(sums) * rows.chances).sum())
    if not problem.risk.is_independent:
        states = mixture(problem, allocation, most)
        if states.private is None:
            return math.fsum(welfare.combine(sums) @ chances for sums, chances in states.blocks)
        return math.fsum(
            p * expected_welfare(parts, welfare, 4 * most) for p, parts in states.cases()
        )
    cap, parts = utility_cap(problem, allocation), bundles(problem, problem.weights, allocation)
    parts.sort(key=lambda part: -part.size)  # A refusal comes first.
    outcomes = [bundle_distribution(*part, cap=cap, most=most, tails=False) for part in parts]
    return expected_welfare(outcomes, welfare, 4 * most)


def expected_welfare(parts: Sequence[Distribution], welfare: Welfare, most: int) -> float:
    """The expected welfare of independent utilities."""
    if not welfare.has_curves:
        return sum(float((welfare.combine(u) * p).sum()) for u, p in _joint(parts, most))
    if welfare.is_separable:  # Each curve is needed only at its own steps.
        return math.prod(_area([part], welfare, len(parts)) for part in parts)
    return _area(parts, welfare, len(parts))


def _area(parts: Sequence[Distribution], welfare: Welfare, n_agents: int) -> float:
    points = np.unique(np.concatenate([[0.0], *(part.values for part in parts)]))
    widths, size, area = welfare.widths(points, n_agents), 16 * _BLOCK // len(parts), 0.0
    for start in range(0, len(widths), size):
        curves = np.stack([chance_above(part, points[:-1][start : start + size]) for part in parts])
        area += float((welfare.factors(curves) * widths[start : start + size]).sum())
    return area


def relative_bracket(
    problem: Problem,
    allocation: Allocation,
    rtol: float,
    most: int = 4 * MOST_OUTCOMES,
) -> Value:
    """A bracket from rounding to significant bits, which suits weights of any spread."""
    if not problem.risk.is_independent:
        raise TooLargeError("Only independent objects have this bracket.")
    parts = bundles(problem, problem.weights, allocation)
    largest = max(1, *(part.size for part in parts))
    bits = math.ceil(math.log2(5 * largest / min(rtol, 1.0)))
    lower, upper = (
        expected_welfare(
            [rounded_distribution(*part, bits, upward, most) for part in parts],
            problem.welfare,
            4 * MOST_OUTCOMES,
        )
        for upward in (False, True)
    )
    return Value(lower, upper, "bracket")


def rounded_problem(problem: Problem, step: float, rounding: Callable[..., Matrix]) -> Problem:
    """The problem with its weights on a grid. `step` is a power of 2, so that this is exact."""
    return problem.with_weights(rounding(problem.weights / step) * step)


def power_of_two_below(value: float) -> float:
    return math.ldexp(0.5, math.frexp(value)[1])


def rounding_error(problem: Problem) -> float:
    """A bound on the relative error of a float64 evaluation.

    It allows a few roundings for each object and agent, and one for each term of a running sum.
    """
    return (8 * (problem.n_objects + problem.n_agents) + 2**15) * 2.0**-52


def utility_cap(problem: Problem, allocation: Allocation) -> float:
    """A utility above which the welfare sees no difference."""
    return totals(problem.weights, allocation).min() if problem.welfare.poorest_only else np.inf


def _joint(parts: Sequence[Distribution], most: int) -> Iterator[tuple[Matrix, Vector]]:
    """Every combination of the agents' outcomes, in blocks."""
    count = math.prod(len(part.values) for part in parts)
    if count > most:
        raise TooLargeError(f"The agents' outcomes have more than {most:,} combinations.")
    size = max(1, _BLOCK // len(parts))
    for start in range(0, count, size):
        codes = np.arange(start, min(start + size, count))
        sums, chances = np.empty((len(parts), len(codes))), np.ones(len(codes))
        for agent, part in enumerate(parts):
            codes, picks = np.divmod(codes, len(part.values))
            sums[agent] = part.values[picks]
            chances *= part.probs[picks]
        yield sums, chances
