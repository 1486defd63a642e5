"""Each welfare function's answers to what `Welfare` asks, in forms that XLA runs well on a CPU."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jaxfair.arrays import NumpyOrJax, Vector, namespace
from jaxfair.model.welfare.base import Combined, Factors, SurvivalCurves, Utilities, Welfare
from jaxfair.runtime.native import fold, larger, smaller


@dataclasses.dataclass(frozen=True)
class Min(Welfare):
    """The utility of the worst-off agent."""

    phrase = "utility of the worst-off agent"
    poorest_only = follows_shifts = has_curves = True

    def combine(self, utilities: Utilities) -> Combined:
        return fold(smaller, utilities)

    def factors(self, curves: SurvivalCurves) -> Factors:
        return fold(namespace(curves).multiply, curves)[None]

    def least_cost(self, multipliers: Vector) -> float:
        return float(multipliers.sum())


@dataclasses.dataclass(frozen=True)
class Sum(Welfare):
    """The sum of the utilities, times a factor."""

    factor: float = 1.0

    @property
    def phrase(self) -> str:
        return "sum of the utilities" + f" times {self.factor:g}" * (self.factor != 1)

    @property
    def slope(self) -> float:
        return self.factor

    def combine(self, utilities: Utilities) -> Combined:
        return self.factor * fold(namespace(utilities).add, utilities)

    def least_cost(self, multipliers: Vector) -> float:
        return float(multipliers.min()) / self.factor

    def spelling(self, n_agents: int) -> str:
        if self.factor == 1:
            return "sum"
        return RankedWelfare((self.factor,) * n_agents).spelling(n_agents)


@dataclasses.dataclass(frozen=True)
class Nash(Welfare):
    """The geometric mean. Its expectation is the product of the agents' means of `u ** (1/n)`."""

    phrase = "geometric mean of the utilities"
    has_curves = is_separable = True

    def combine(self, utilities: Utilities) -> Combined:
        xp = namespace(utilities)
        logs = xp.log(xp.where(utilities > 0, utilities, 1))
        mean = xp.exp(fold(xp.add, logs) / len(utilities))
        return xp.where(fold(smaller, utilities) > 0, mean, 0)

    def factors(self, curves: SurvivalCurves) -> Factors:
        return curves

    def widths(self, edges: Vector, n_agents: int) -> Vector:
        return np.diff(edges ** (1 / n_agents))

    def least_cost(self, multipliers: Vector) -> float:
        return len(multipliers) * float(self.combine(multipliers))

    def nanoseconds(self, n_agents: int) -> float:
        return 0.3 * n_agents


@dataclasses.dataclass(frozen=True)
class PowerWelfare(Welfare):
    """The formulas of `PowerMean`, for an exponent that is finite and not 0."""

    q: float

    @property
    def phrase(self) -> str:
        return f"power mean of the utilities, with exponent {self.q:g}"

    @property
    def is_concave(self) -> bool:
        return self.q <= 1

    @property
    def exponent(self) -> float:
        return self.q

    def combine(self, utilities: Utilities) -> Combined:
        xp = namespace(utilities)
        # Relative to the dominant utility no power overflows; expm1 keeps q near 0 accurate.
        pivot = fold(larger if self.q > 0 else smaller, utilities)
        counts = (utilities > 0) & (pivot > 0)
        ratios = xp.where(counts, utilities / xp.where(pivot > 0, pivot, 1), 1)
        excess = xp.where(counts | (pivot <= 0), xp.expm1(self.q * xp.log(ratios)), -1)
        return pivot * xp.exp(xp.log1p(fold(xp.add, excess) / len(utilities)) / self.q)

    def least_cost(self, multipliers: Vector) -> float:
        if self.q >= 1:
            return float(multipliers.min()) * len(multipliers) ** (1 / self.q)
        # By the reverse Hölder inequality, it is the mean with the conjugate exponent.
        return len(multipliers) * float(PowerWelfare(self.q / (self.q - 1)).combine(multipliers))

    def nanoseconds(self, n_agents: int) -> float:
        return 1.5 * n_agents

    def spelling(self, n_agents: int) -> str:
        return f"power:{self.q!r}"


@dataclasses.dataclass(frozen=True)
class RankedWelfare(Welfare):
    """The formulas of `OWA`."""

    weights: tuple[float, ...]
    phrase = "ordered weighted average of the utilities"
    follows_shifts = has_curves = True

    @property
    def is_concave(self) -> bool:
        return bool((np.diff(self.weights) <= 0).all())

    def combine(self, utilities: Utilities) -> Combined:
        xp = namespace(utilities)
        if xp is np:
            return _weighted_sum(self.weights, np.sort(utilities, axis=0))
        # An insertion sort needs only comparisons. XLA's own sort is far slower on a CPU.
        ordered = fold(_inserted, utilities, xp.full_like(utilities, xp.inf), unroll=False)
        return _weighted_sum(self.weights, ordered)

    def factors(self, curves: SurvivalCurves) -> Factors:
        # The k-th richest agent exceeds a threshold when at least k agents do.
        at_least = fold(_with_agent, curves, namespace(curves).zeros_like(curves), unroll=False)
        return _weighted_sum(self.weights[::-1], at_least)[None]

    def least_cost(self, multipliers: Vector) -> float:
        # An OWA is linear between vectors of zeros and ones, so one of those is cheapest.
        gains = np.cumsum(self.weights[::-1])
        return float((np.cumsum(np.sort(multipliers))[gains > 0] / gains[gains > 0]).min())

    def nanoseconds(self, n_agents: int) -> float:
        return 0.06 * n_agents**2

    def spelling(self, n_agents: int) -> str:
        return f"owa:{','.join(map(repr, self.weights))}"


def _weighted_sum(weights: tuple[float, ...], by_rank: Utilities) -> Combined:
    xp = namespace(by_rank)
    column = xp.asarray(weights, dtype=by_rank.dtype).reshape(-1, *[1] * (by_rank.ndim - 1))
    return fold(xp.add, column * by_rank)


def _inserted(ordered: Utilities, utility: Float[NumpyOrJax, "*states"]) -> Utilities:
    """Equal utilities keep their order, so that each is used once and the gradient is true."""
    xp = namespace(ordered)
    below = xp.concatenate([xp.zeros_like(utility)[None], ordered[:-1]])
    return xp.where(utility < ordered, larger(below, utility), ordered)


def _with_agent(at_least: SurvivalCurves, curve: Float[NumpyOrJax, "*cells"]) -> SurvivalCurves:
    """The chances that at least 1, 2, ... agents exceed each threshold, with one more agent."""
    xp = namespace(at_least)
    one_fewer = xp.concatenate([xp.ones_like(curve)[None], at_least[:-1]])
    return at_least + curve * (one_fewer - at_least)
