"""The value of one allocation in float64 NumPy: the last resort, and the check on XLA."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from jaxfair.arrays import Allocation, Matrix, Vector
from jaxfair.errors import TooLargeError
from jaxfair.eval.float64.bundles import bundles, held, totals
from jaxfair.eval.float64.distribution import (
    MOST_OUTCOMES,
    Distribution,
    bundle_distribution,
    rounded_distribution,
)
from jaxfair.eval.kernels.curves import integrand
from jaxfair.eval.planner import has_no_timing_effect
from jaxfair.model.instance import Instance
from jaxfair.model.welfare import Min, Nash, PowerMean, Welfare

_BLOCK = 2**18


class Value(NamedTuple):
    """A value and how well it is known. A `"sampled"` range is a 95% interval."""

    lower: float
    upper: float
    kind: Literal["exact", "bracket", "sampled"] = "exact"

    @property
    def middle(self) -> float:
        return (self.lower + self.upper) / 2

    @property
    def point(self) -> float:
        """The figure to report: of a bracket, the end that is guaranteed."""
        return self.middle if self.kind == "sampled" else self.lower


def ex_ante_value(instance: Instance, allocation: Allocation, welfare: Welfare) -> float:
    return float(welfare._combine(totals(instance._expected, allocation)))


def exact_value(
    instance: Instance, allocation: Allocation, welfare: Welfare, most: int = MOST_OUTCOMES
) -> float:
    """Raises `TooLargeError` if a bundle has more than `most` outcomes."""
    if has_no_timing_effect(instance, welfare):
        return ex_ante_value(instance, allocation, welfare)
    if instance.quality is not None:
        utilities = held(instance._scaled, allocation) @ instance.quality.T
        return float((welfare._combine(utilities) * instance.scenario_probs).sum())
    cap = utility_cap(instance, allocation, welfare)
    parts = bundles(instance._scaled, instance.probs, allocation)
    parts.sort(key=lambda part: -len(part[0]))  # A refusal comes first.
    outcomes = [bundle_distribution(*part, cap=cap, most=most, tails=False) for part in parts]
    return expected_welfare(outcomes, welfare, 4 * most)


def expected_welfare(parts: Sequence[Distribution], welfare: Welfare, most: int) -> float:
    """The expected welfare of independent utilities."""
    if isinstance(welfare, Nash):
        return math.prod(
            float((part.values ** (1 / len(parts)) * part.probs).sum()) for part in parts
        )
    if isinstance(welfare, PowerMean):
        return sum(float((welfare._combine(u) * p).sum()) for u, p in _joint(parts, most))
    points = np.unique(np.concatenate([[0.0], *(part.values for part in parts)]))
    widths, size, area = np.diff(points), 16 * _BLOCK // len(parts), 0.0
    for start in range(0, len(widths), size):
        curves = np.stack([part.survival(points[:-1][start : start + size]) for part in parts])
        area += float((integrand(curves, welfare) * widths[start : start + size]).sum())
    return area


def relative_bracket(
    instance: Instance,
    allocation: Allocation,
    welfare: Welfare,
    rtol: float,
    most: int = 4 * MOST_OUTCOMES,
) -> Value:
    """A bracket from rounding to significant bits, which suits weights of any spread."""
    parts = bundles(instance._scaled, instance.probs, allocation)
    largest = max(1, *(len(weights) for weights, _ in parts))
    bits = math.ceil(math.log2(5 * largest / min(rtol, 1.0)))
    lower, upper = (
        expected_welfare(
            [rounded_distribution(*part, bits, upward, most) for part in parts],
            welfare,
            4 * MOST_OUTCOMES,
        )
        for upward in (False, True)
    )
    return Value(lower, upper, "bracket")


def rounded_instance(instance: Instance, step: float, rounding: Callable[..., Matrix]) -> Instance:
    """The instance with its weights on a grid. `step` is a power of 2, so that this is exact."""
    return instance._replace(weights=rounding(instance._scaled / step) * step, entitlements=None)


def power_of_two_below(value: float) -> float:
    return math.ldexp(0.5, math.frexp(value)[1])


def rounding_error(instance: Instance) -> float:
    """A bound on the relative error of a float64 evaluation.

    It allows a few roundings for each object and agent, and one for each term of a running sum.
    """
    return (8 * (instance.n_objects + instance.n_agents) + 2**15) * 2.0**-52


def utility_cap(instance: Instance, allocation: Allocation, welfare: Welfare) -> float:
    """A utility above which the welfare sees no difference."""
    return totals(instance._scaled, allocation).min() if isinstance(welfare, Min) else np.inf


def _joint(parts: Sequence[Distribution], most: int) -> Iterator[tuple[Matrix, Vector]]:
    """Every combination of the agents' outcomes, in blocks."""
    count = math.prod(len(part.values) for part in parts)
    if count > most:
        raise TooLargeError(f"The agents' outcomes have more than {most:,} combinations.")
    size = max(1, _BLOCK // len(parts))
    for start in range(0, count, size):
        codes = np.arange(start, min(start + size, count))
        utilities, chances = np.empty((len(parts), len(codes))), np.ones(len(codes))
        for agent, part in enumerate(parts):
            codes, picks = np.divmod(codes, len(part.values))
            utilities[agent] = part.values[picks]
            chances *= part.probs[picks]
        yield utilities, chances
