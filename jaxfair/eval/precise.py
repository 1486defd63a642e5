"""The value of one allocation in float64 NumPy: the last resort, and the check on XLA."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from jaxfair.arrays import Allocation, Matrix, Vector
from jaxfair.errors import TooLargeError
from jaxfair.eval.distribution import (
    LARGE_BUNDLE,
    MOST_OUTCOMES,
    Distribution,
    bundle_distribution,
    rounded_distribution,
)
from jaxfair.eval.kernels.curves import integrand
from jaxfair.eval.plan import has_no_timing_effect
from jaxfair.instance import Instance
from jaxfair.welfare import Min, Nash, PowerMean, Welfare

_BLOCK = 2**18
_SAMPLED_ENTRIES = 10_000_000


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


def held(weights: Matrix, allocation: Allocation) -> Matrix:
    return np.where(allocation == np.arange(len(weights))[:, None], weights, 0.0)


def totals(weights: Matrix, allocation: Allocation) -> Vector:
    """Each agent's total weight."""
    own = weights[allocation, np.arange(len(allocation))]
    return np.bincount(allocation.astype(int) + 1, own, len(weights) + 1)[1:]


def means_and_spreads(instance: Instance, allocation: Allocation) -> tuple[Vector, Vector]:
    """The mean and standard deviation of each agent's utility, for independent objects."""
    own, probs = instance._scaled[allocation, np.arange(len(allocation))], instance.probs
    top, owners = own.max() or 1.0, allocation.astype(int) + 1
    variances = np.bincount(owners, (own / top) ** 2 * probs * (1 - probs), instance.n_agents + 1)
    return totals(instance._expected, allocation), top * np.sqrt(variances[1:])


def bundles(weights: Matrix, probs: Vector, allocation: Allocation) -> list[tuple[Vector, Vector]]:
    masks = (allocation == agent for agent in range(len(weights)))
    return [(row[mask], probs[mask]) for row, mask in zip(weights, masks, strict=True)]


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
    cap = _cap(instance, allocation, welfare)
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


@dataclasses.dataclass(frozen=True)
class Appraiser:
    """Values allocations as well as a few tenths of a second allow."""

    instance: Instance
    welfare: Welfare
    outcomes: int = 2**21  # For all agents together.

    def __call__(self, allocation: Allocation) -> Value:
        most = max(2**14, self.outcomes // self.instance.n_agents)
        for attempt in (self._exact, self._bracket):
            try:
                return attempt(allocation, most)
            except TooLargeError:
                continue
        return self._sampled(allocation)

    def _exact(self, allocation: Allocation, most: int) -> Value:
        value = exact_value(self.instance, allocation, self.welfare, most)
        return Value(value, value)

    def _bracket(self, allocation: Allocation, most: int) -> Value:
        if isinstance(self.welfare, PowerMean):
            raise TooLargeError("A generalised mean has no curves to round.")
        instance = self.instance
        reach = min(
            _cap(instance, allocation, self.welfare), totals(instance._scaled, allocation).max()
        )
        cells = min(most // 4, max(2**11, 32 * self.outcomes // instance.n_objects))
        largest = np.bincount(allocation + 1)[1:].max(initial=0)
        cells = max(cells, 32 * largest * (largest > LARGE_BUNDLE))  # These go by FFT.
        step = 2 * power_of_two_below(reach / cells)
        lower, upper = (
            exact_value(rounded_instance(instance, step, rounding), allocation, self.welfare)
            for rounding in (np.floor, np.ceil)
        )
        if upper > 1.1 * lower:  # A few weights dwarf those that count.
            with contextlib.suppress(TooLargeError):
                lower, upper, _ = relative_bracket(instance, allocation, self.welfare, 0.03, most)
        error = rounding_error(instance)
        return Value(lower * (1 - error), upper * (1 + error), "bracket")

    def _sampled(self, allocation: Allocation) -> Value:
        count = max(500, _SAMPLED_ENTRIES * self.outcomes // 2**21 // self.instance.n_objects)
        draws = np.random.default_rng(0).random((count, self.instance.n_objects), np.float32)
        good = draws < self.instance.probs
        welfares = self.welfare._combine(held(self.instance._scaled, allocation) @ good.T)
        mean, margin = float(welfares.mean()), 1.96 * float(welfares.std(ddof=1)) / count**0.5
        return Value(mean - min(margin, mean), mean + min(margin, mean), "sampled")


def _cap(instance: Instance, allocation: Allocation, welfare: Welfare) -> float:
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
