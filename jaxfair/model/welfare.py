"""Welfare functions: how the agents' utilities combine into one number.

All are monotone and homogeneous of degree 1. Their methods take NumPy or JAX arrays with the
agents on axis 0.
"""

import dataclasses
import math
import numbers
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxfair.arrays import AnyArray, Vector, namespace
from jaxfair.checks import as_table, checked_numbers
from jaxfair.errors import InputError
from jaxfair.runtime.native import fold, larger, smaller
from jaxfair.text import quoted

Utilities = Float[AnyArray, "n *states"]
Combined = Float[AnyArray, "*states"]
Curves = Float[AnyArray, "n t"]
_LIMITING = 1e20  # Past this exponent, or its inverse, float64 cannot tell a mean from its limit.


class Welfare:
    """What a welfare function offers to evaluators and searches. Not for subclassing by users."""

    poorest_only = False  # Whether nothing above the least utility counts.
    has_curves = False  # Whether its expectation follows from independent survival curves.
    is_separable = False  # Whether that expectation is a product with one factor for each agent.

    @property
    def is_concave(self) -> bool:
        return True

    @property
    def slope(self) -> float | None:
        """What a unit of anyone's utility adds, if that is constant."""
        return None

    @property
    def exponent(self) -> float | None:
        """The power of the utilities that is averaged, if one is."""
        return None

    def combine(self, utilities: Utilities) -> Combined:
        raise NotImplementedError

    def factors(self, curves: Curves) -> Float[AnyArray, "factors t"]:
        """Curves whose areas, with cells as wide as `widths` says, multiply to the expectation."""
        raise NotImplementedError

    def widths(self, edges: Vector, n_agents: int) -> Vector:
        return np.diff(edges)

    def least_cost(self, prices: Vector) -> float:
        """The least `prices @ u` over utilities of welfare 1: `W(u) <= prices @ u / this`."""
        raise NotImplementedError

    def ceiling(self, means: Utilities) -> Combined:
        """A bound on the expected welfare of utilities with these means."""
        if self.is_concave:
            return self.combine(means)
        return Sum(1 / self.least_cost(np.ones(len(means)))).combine(means)

    def needs_everyone(self, n_agents: int) -> bool:
        """Whether the welfare is 0 as soon as one agent has nothing."""
        return bool(self.combine(np.arange(float(n_agents))) == 0)

    def nanoseconds(self, n_agents: int) -> float:
        """Roughly what combining the utilities of one state takes."""
        return 0.03 * n_agents

    def spelling(self, n_agents: int) -> str:
        """As the command line spells it."""
        return type(self).__name__.lower()

    def simplest(self, n_agents: int) -> "Welfare":
        """The equal welfare that offers most."""
        return self


@dataclasses.dataclass(frozen=True)
class Min(Welfare):
    poorest_only = has_curves = True

    def combine(self, utilities: Utilities) -> Combined:
        return fold(smaller, utilities)

    def factors(self, curves: Curves) -> Float[AnyArray, "1 t"]:
        return fold(namespace(curves).multiply, curves)[None]

    def least_cost(self, prices: Vector) -> float:
        return float(prices.sum())


@dataclasses.dataclass(frozen=True)
class Sum(Welfare):
    factor: float = 1.0

    @property
    def slope(self) -> float:
        return self.factor

    def combine(self, utilities: Utilities) -> Combined:
        return self.factor * fold(namespace(utilities).add, utilities)

    def least_cost(self, prices: Vector) -> float:
        return float(prices.min()) / self.factor

    def spelling(self, n_agents: int) -> str:
        return "sum" if self.factor == 1 else OWA([self.factor] * n_agents).spelling(n_agents)


@dataclasses.dataclass(frozen=True)
class Nash(Welfare):
    """The geometric mean."""

    has_curves = is_separable = True

    def combine(self, utilities: Utilities) -> Combined:
        xp = namespace(utilities)
        logs = xp.log(xp.where(utilities > 0, utilities, 1))
        mean = xp.exp(fold(xp.add, logs) / len(utilities))
        return xp.where(fold(smaller, utilities) > 0, mean, 0)

    def factors(self, curves: Curves) -> Curves:
        return curves

    def widths(self, edges: Vector, n_agents: int) -> Vector:
        return np.diff(edges ** (1 / n_agents))

    def least_cost(self, prices: Vector) -> float:
        return len(prices) * float(self.combine(prices))

    def nanoseconds(self, n_agents: int) -> float:
        return 0.3 * n_agents


class _Power(Welfare):
    q: float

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

    def least_cost(self, prices: Vector) -> float:
        if self.q >= 1:
            return float(prices.min()) * len(prices) ** (1 / self.q)
        return len(prices) * float(PowerMean(self.q / (self.q - 1)).combine(prices))

    def nanoseconds(self, n_agents: int) -> float:
        return 1.5 * n_agents

    def spelling(self, n_agents: int) -> str:
        return f"power:{self.q!r}"

    def simplest(self, n_agents: int) -> Welfare:
        if abs(self.q) > _LIMITING:
            return Min() if self.q < 0 else OWA([0] * (n_agents - 1) + [1]).simplest(n_agents)
        if abs(self.q) < 1 / _LIMITING:
            return Nash()
        return Sum(1 / n_agents) if self.q == 1 else self


class _Ranked(Welfare):
    weights: tuple[float, ...]
    has_curves = True

    @property
    def is_concave(self) -> bool:
        return bool((np.diff(self.weights) <= 0).all())

    def combine(self, utilities: Utilities) -> Combined:
        xp = namespace(utilities)
        ordered = np.sort(utilities, axis=0) if xp is np else _sorted_by_insertion(utilities)
        return _weighted_sum(self.weights, ordered)

    def factors(self, curves: Curves) -> Float[AnyArray, "1 t"]:
        xp = namespace(curves)

        # The k-th richest agent exceeds t when at least k agents do.
        def include(at_least: Curves, curve: Combined) -> Curves:
            fewer = xp.concatenate([xp.ones_like(curve)[None], at_least[:-1]])
            return at_least + curve * (fewer - at_least)

        at_least = fold(include, curves, xp.zeros_like(curves), unroll=False)
        return _weighted_sum(self.weights[::-1], at_least)[None]

    def least_cost(self, prices: Vector) -> float:
        # An OWA is linear between vectors of zeros and ones, so one of those is cheapest.
        gains = np.cumsum(self.weights[::-1])
        return float((np.cumsum(np.sort(prices))[gains > 0] / gains[gains > 0]).min())

    def nanoseconds(self, n_agents: int) -> float:
        return 0.06 * n_agents**2

    def spelling(self, n_agents: int) -> str:
        return f"owa:{','.join(map(repr, self.weights))}"

    def simplest(self, n_agents: int) -> Welfare:
        if len(self.weights) != n_agents:
            raise InputError(
                f"The OWA has {len(self.weights)} weights for {n_agents} agents. "
                "Give one for each agent, the poorest first."
            )
        if len(set(self.weights)) == 1:
            return Sum(self.weights[0])
        return Min() if self.weights[0] == 1 and not any(self.weights[1:]) else self


@dataclasses.dataclass(frozen=True)
class PowerMean(_Power):
    """The generalised mean `(mean(u ** q)) ** (1 / q)`.

    `q = -inf` is the minimum, 0 the geometric mean and 1 the plain mean.
    """

    q: float

    def __post_init__(self) -> None:
        if not isinstance(self.q, numbers.Real) or math.isnan(self.q):
            raise InputError(f"The exponent of PowerMean is {quoted(self.q)}. Give a number.")
        object.__setattr__(self, "q", float(self.q))


@dataclasses.dataclass(frozen=True, init=False)
class OWA(_Ranked):
    """The ordered weighted average: `weights[0]` times the poorest agent's utility, and so on.

    There is one weight for each agent. They are used as given, not scaled to sum to 1.
    """

    weights: tuple[float, ...]

    def __init__(self, weights: Sequence[float] | Vector) -> None:
        table = as_table(weights, "The OWA's list of weights", ("agents",))
        checked = checked_numbers(table, lambda rank: f"OWA weight {rank}")
        if not checked.any():
            raise InputError("The OWA weights are all 0. Make at least one positive.")
        object.__setattr__(self, "weights", tuple(checked.tolist()))


def _weighted_sum(weights: tuple[float, ...], rows: Utilities) -> Combined:
    xp = namespace(rows)
    column = xp.asarray(weights, dtype=rows.dtype).reshape(-1, *[1] * (rows.ndim - 1))
    return fold(xp.add, column * rows)


def _sorted_by_insertion(utilities: Utilities) -> Utilities:
    """A sort along axis 0 from comparisons alone: XLA's own is far slower on a CPU."""
    xp = namespace(utilities)

    def insert(ordered: Utilities, row: Combined) -> Utilities:
        # Ties keep their order, so that each utility is used once and `grad` is a true slope.
        below = xp.concatenate([xp.zeros_like(row)[None], ordered[:-1]])
        return xp.where(row < ordered, larger(below, row), ordered)

    return fold(insert, utilities, xp.full_like(utilities, xp.inf), unroll=False)


_NAMED = {"min": Min(), "sum": Sum(), "nash": Nash()}


def resolve_welfare(welfare: object, n_agents: int) -> Welfare:
    """The simplest welfare object that equals the user's choice."""
    chosen = _NAMED.get(welfare) if isinstance(welfare, str) else welfare
    if not isinstance(chosen, Welfare):
        raise InputError(
            f"welfare is {quoted(welfare)}. "
            "Choose 'min', 'sum', 'nash', PowerMean(q) or OWA(weights)."
        )
    return chosen.simplest(n_agents)


def parse_welfare(text: str) -> Welfare:
    name, _, rest = text.strip().lower().partition(":")
    try:
        values = [float(part) for part in rest.split(",")] if rest else []
    except ValueError:
        name, values = "", []
    if name in _NAMED and not values:
        return _NAMED[name]
    if name == "power" and len(values) == 1:
        return PowerMean(values[0])
    if name == "owa" and values:
        return OWA(values)
    raise InputError(
        f"--welfare is {quoted(text)}. Choose min, sum, nash, power:Q or owa:W1,W2,..."
    )
