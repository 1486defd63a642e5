"""The exact value of one allocation: the last resort after the kernels, and the check on them.

For independent agents, `E[min_a U[a]]` is the integral over `t` of `prod_a P(U[a] > t)`. Other
welfare functions with survival curves have a like formula. For the rest, every combination of the
agents' outcomes is enumerated.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxfair.arrays import Allocation
from jaxfair.errors import TooLargeError
from jaxfair.eval.float64.bundles import Holdings
from jaxfair.eval.float64.distribution import (
    MOST_OUTCOMES,
    Distribution,
    bundle_distribution,
    chance_above,
)
from jaxfair.eval.float64.shared import UtilityTable, listed_states
from jaxfair.model.problem import Problem
from jaxfair.model.welfare import Welfare

_UTILITIES_AT_ONCE = 2**18  # Bounds the memory for combinations of the agents' outcomes.
_CHANCES_AT_ONCE = 2**22  # Bounds the memory for the agents' survival curves.


class Value(NamedTuple):
    """An allocation's value, and how well it is known."""

    lower: float
    upper: float
    kind: str = "exact"  # Or "bracket", which is certain, or "sampled", which is a 95% interval.
    mean: float | None = None  # Of the sample, if there was one.

    @property
    def middle(self) -> float:
        """The best guess, by which allocations are compared."""
        return (self.lower + self.upper) / 2 if self.mean is None else self.mean

    @property
    def point(self) -> float:
        """The figure to report. Of a bracket it is the lower end, which is guaranteed."""
        return self.lower if self.mean is None else self.mean


def ex_ante_value(problem: Problem, allocation: Allocation) -> float:
    """The welfare of the expected utilities."""
    problem = problem.unaveraged
    return float(problem.welfare.combine(Holdings(problem, allocation).means()))


def exact_value(problem: Problem, allocation: Allocation, most: int = MOST_OUTCOMES) -> float:
    """The expected welfare. Raises `TooLargeError` if a bundle has more than `most` outcomes."""
    if not problem.has_timing_effect:
        return ex_ante_value(problem, allocation)
    welfare = problem.welfare
    holdings = Holdings(problem, allocation)
    if scenarios := problem.risk.scenarios:
        welfares = welfare.combine(holdings.in_states(scenarios.quality))
        return float((welfares * scenarios.chances).sum())
    if not problem.risk.is_independent:
        states = listed_states(problem, allocation, most)
        if states.unlisted is None:
            return math.fsum(welfare.combine(each) @ chances for each, chances in states.tables)
        return math.fsum(
            chance * expected_welfare(parts, welfare, 4 * most)
            for chance, parts in states.conditionals()
        )
    cap = holdings.ceilings().min() if welfare.poorest_only else np.inf
    # The largest bundle is the likeliest to be refused, so it goes first.
    bundles = sorted(holdings.bundles(), key=lambda bundle: -bundle.size)
    parts = [bundle_distribution(*bundle, cap=cap, most=most, tails=False) for bundle in bundles]
    return expected_welfare(parts, welfare, 4 * most)


def last_resort(problem: Problem, allocation: Allocation) -> float:
    """`exact_value` for an allocation that every kernel declined. A refusal names the remedies."""
    try:
        return exact_value(problem, allocation)
    except TooLargeError as error:
        bracket = "ucp_bounds for a certain bracket, or " * problem.risk.is_independent
        raise TooLargeError(
            f"No exact kernel fits. {error} Use {bracket}monte_carlo for an estimate."
        ) from None


def expected_welfare(parts: Sequence[Distribution], welfare: Welfare, most: int) -> float:
    """The expected welfare of independent utilities, one for each agent.

    Raises `TooLargeError` if that takes more than `most` combinations of their outcomes.
    """
    if not welfare.has_curves:
        tables = _joint_outcomes(parts, most)
        return sum(float((welfare.combine(each) * chances).sum()) for each, chances in tables)
    if welfare.is_separable:  # Each agent's curve is then needed only at its own outcomes.
        return math.prod(_integral([part], welfare, len(parts)) for part in parts)
    return _integral(parts, welfare, len(parts))


def _integral(parts: Sequence[Distribution], welfare: Welfare, n_agents: int) -> float:
    """Integrates the welfare's function of the survival curves, which are step functions."""
    levels = np.unique(np.concatenate([[0.0], *(part.values for part in parts)]))
    widths = welfare.widths(levels, n_agents)
    size = _CHANCES_AT_ONCE // len(parts)
    area = 0.0
    for start in range(0, len(widths), size):
        span = slice(start, start + size)
        curves = np.stack([chance_above(part, levels[:-1][span]) for part in parts])
        area += float((welfare.factors(curves) * widths[span]).sum())
    return area


def _joint_outcomes(parts: Sequence[Distribution], most: int) -> Iterator[UtilityTable]:
    """Every combination of the agents' outcomes. Its number has one digit for each agent."""
    count = math.prod(len(part.values) for part in parts)
    if count > most:
        raise TooLargeError(f"The agents' outcomes have more than {most:,} combinations.")
    size = max(1, _UTILITIES_AT_ONCE // len(parts))
    for start in range(0, count, size):
        numbers = np.arange(start, min(start + size, count))
        utilities = np.empty((len(parts), len(numbers)))
        chances = np.ones(len(numbers))
        for agent, part in enumerate(parts):
            numbers, digits = np.divmod(numbers, len(part.values))
            utilities[agent] = part.values[digits]
            chances *= part.probs[digits]
        yield UtilityTable(utilities, chances)
