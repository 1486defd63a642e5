"""Welfare functions: how the agents' utilities combine into one number.

All are monotone and homogeneous of degree 1. Their methods take NumPy or JAX arrays with the
agents on axis 0.
"""

import dataclasses
import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxfair.arrays import Vector, namespace
from jaxfair.checks import as_table, checked_numbers
from jaxfair.errors import InputError
from jaxfair.runtime.native import fold, larger, smaller
from jaxfair.text import quoted

Utilities = Float[Any, "n *states"]
Combined = Float[Any, "*states"]


class Welfare:
    """What evaluators and searches need of a welfare function. Not for subclassing by users."""

    _concave = True

    def _combine(self, utilities: Utilities) -> Combined:
        raise NotImplementedError

    def _least_cost(self, prices: Vector) -> float:
        """The least `prices @ u` over utilities of welfare 1: `W(u) <= prices @ u / this`."""
        raise NotImplementedError

    def _ceiling(self, means: Utilities) -> Combined:
        """A bound on the expected welfare of utilities with these means."""
        if self._concave:
            return self._combine(means)
        return Sum(1 / self._least_cost(np.ones(len(means))))._combine(means)


@dataclasses.dataclass(frozen=True)
class Min(Welfare):
    def _combine(self, utilities: Utilities) -> Combined:
        return fold(smaller, utilities)

    def _least_cost(self, prices: Vector) -> float:
        return float(prices.sum())


@dataclasses.dataclass(frozen=True)
class Sum(Welfare):
    factor: float = 1.0

    def _combine(self, utilities: Utilities) -> Combined:
        return self.factor * fold(namespace(utilities).add, utilities)

    def _least_cost(self, prices: Vector) -> float:
        return float(prices.min()) / self.factor


@dataclasses.dataclass(frozen=True)
class Nash(Welfare):
    """The geometric mean."""

    def _combine(self, utilities: Utilities) -> Combined:
        xp = namespace(utilities)
        logs = xp.log(xp.where(utilities > 0, utilities, 1))
        mean = xp.exp(fold(xp.add, logs) / len(utilities))
        return xp.where(fold(smaller, utilities) > 0, mean, 0)

    def _least_cost(self, prices: Vector) -> float:
        return len(prices) * float(self._combine(prices))


@dataclasses.dataclass(frozen=True)
class PowerMean(Welfare):
    """The generalised mean `(mean(u ** q)) ** (1 / q)`.

    `q = -inf` is the minimum, 0 the geometric mean and 1 the plain mean.
    """

    q: float

    def __post_init__(self) -> None:
        if not isinstance(self.q, numbers.Real) or math.isnan(self.q):
            raise InputError(f"The exponent of PowerMean is {quoted(self.q)}. Give a number.")
        object.__setattr__(self, "q", float(self.q))

    @property
    def _concave(self) -> bool:  # type: ignore[override]
        return self.q <= 1

    def _combine(self, utilities: Utilities) -> Combined:
        xp = namespace(utilities)
        # Relative to the dominant utility no power overflows; expm1 keeps q near 0 accurate.
        pivot = fold(larger if self.q > 0 else smaller, utilities)
        counts = (utilities > 0) & (pivot > 0)
        ratios = xp.where(counts, utilities / xp.where(pivot > 0, pivot, 1), 1)
        excess = xp.where(counts | (pivot <= 0), xp.expm1(self.q * xp.log(ratios)), -1)
        return pivot * xp.exp(xp.log1p(fold(xp.add, excess) / len(utilities)) / self.q)

    def _least_cost(self, prices: Vector) -> float:
        if self.q >= 1:
            return float(prices.min()) * len(prices) ** (1 / self.q)
        return len(prices) * float(PowerMean(self.q / (self.q - 1))._combine(prices))


@dataclasses.dataclass(frozen=True, init=False)
class OWA(Welfare):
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

    @property
    def _concave(self) -> bool:  # type: ignore[override]
        return bool((np.diff(self.weights) <= 0).all())

    def _combine(self, utilities: Utilities) -> Combined:
        xp = namespace(utilities)
        weights = xp.asarray(self.weights, dtype=utilities.dtype)
        weights = weights.reshape(-1, *[1] * (utilities.ndim - 1))
        if xp is np:
            return (weights * np.sort(utilities, axis=0)).sum(axis=0)
        return fold(xp.add, weights * _sorted_by_insertion(utilities))

    def _least_cost(self, prices: Vector) -> float:
        # An OWA is linear between vectors of zeros and ones, so one of those is cheapest.
        gains = np.cumsum(self.weights[::-1])
        return float((np.cumsum(np.sort(prices))[gains > 0] / gains[gains > 0]).min())


def _sorted_by_insertion(utilities: Utilities) -> Utilities:
    """A sort along axis 0 from comparisons alone: XLA's own is far slower on a CPU."""
    xp = namespace(utilities)

    def insert(ordered: Utilities, row: Combined) -> Utilities:
        below = xp.concatenate([xp.zeros_like(row)[None], ordered[:-1]])
        return smaller(ordered, larger(below, row))

    return fold(insert, utilities, xp.full_like(utilities, xp.inf), unroll=False)


_NAMED = {"min": Min(), "sum": Sum(), "nash": Nash()}


def resolve_welfare(welfare: Any, n_agents: int) -> Welfare:
    """The simplest welfare object that equals the user's choice."""
    if isinstance(welfare, str) and welfare in _NAMED:
        welfare = _NAMED[welfare]
    if not isinstance(welfare, Welfare):
        raise InputError(
            f"welfare is {quoted(welfare)}. "
            "Choose 'min', 'sum', 'nash', PowerMean(q) or OWA(weights)."
        )
    if isinstance(welfare, PowerMean):
        richest = OWA([0] * (n_agents - 1) + [1])
        special = {-math.inf: Min(), 0: Nash(), 1: Sum(1 / n_agents), math.inf: richest}
        welfare = special.get(welfare.q, welfare)
    if isinstance(welfare, OWA):
        if len(welfare.weights) != n_agents:
            raise InputError(
                f"The OWA has {len(welfare.weights)} weights for {n_agents} agents. "
                "Give one for each agent, the poorest first."
            )
        if len(set(welfare.weights)) == 1:
            return Sum(welfare.weights[0])
        if welfare.weights[0] == 1 and not any(welfare.weights[1:]):
            return Min()
    return welfare


def needs_everyone(welfare: Welfare, n_agents: int) -> bool:
    """Whether the welfare is 0 as soon as one agent has nothing."""
    return bool(welfare._combine(np.arange(float(n_agents))) == 0)


def welfare_text(welfare: Welfare, n_agents: int) -> str:
    """The welfare as the command line spells it."""
    if isinstance(welfare, PowerMean):
        return f"power:{welfare.q!r}"
    if isinstance(welfare, OWA):
        return f"owa:{','.join(map(repr, welfare.weights))}"
    if isinstance(welfare, Sum) and welfare.factor != 1:
        return welfare_text(OWA([welfare.factor] * n_agents), n_agents)
    return type(welfare).__name__.lower()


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
