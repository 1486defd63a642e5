"""The chance that someone gets next to nothing, which the chance of exactly nothing can hide."""

import contextlib

import numpy as np
from jaxtyping import Float

from jaxfair.arrays import Allocation, Vector
from jaxfair.errors import TooLargeError
from jaxfair.eval.float64.bundles import Holdings
from jaxfair.eval.float64.distribution import Distribution, bundle_distribution
from jaxfair.eval.float64.shared import ListedStates, UtilityTable, listed_states
from jaxfair.model.problem import Problem

_LITTLE = 0.1  # Of an agent's expected utility. The summary calls it "a tenth".
_CAP = 1.001  # Utilities count up to this many times that, which is clear of rounding.
_OUTCOMES = 2**18  # That all agents together may have, before the states are sampled,
_LEAST_OUTCOMES = 2**12  # though each may have this many.


def little_for(means: Vector) -> Vector:
    """The utility below which each agent has next to nothing. It is above 0 for any mean."""
    return _LITTLE * means * (1 - 1e-12) + 1e-300  # An exact tenth is not less, however it rounds.


def chance_of_little(problem: Problem, allocation: Allocation) -> tuple[float, bool]:
    """That someone gets under a tenth of their expected utility, and whether that was sampled."""
    levels = little_for(Holdings(problem, allocation).means())
    with contextlib.suppress(TooLargeError):
        return _chance_below(_states(problem, allocation, levels), levels), False
    return _chance_below(_states(problem.sampled(), allocation, levels), levels), True


def _states(problem: Problem, allocation: Allocation, levels: Vector) -> ListedStates:
    """The utilities, which need be right only up to these levels."""
    holdings = Holdings(problem, allocation)
    most = max(_LEAST_OUTCOMES, _OUTCOMES // problem.n_agents)
    if scenarios := problem.risk.scenarios:
        table = UtilityTable(holdings.in_states(scenarios.quality), scenarios.chances)
        return ListedStates(iter([table]), None)
    if not problem.risk.is_independent:
        return listed_states(problem, allocation, most)
    # Entitlements could take whole weights off their grid, so they divide only afterwards.
    parts, received = [], Holdings(problem, allocation, raw=True).bundles()
    for bundle, level, share in zip(received, levels, problem.shares, strict=True):
        part = bundle_distribution(*bundle, cap=float(_CAP * level * share), most=most)
        parts.append(Distribution(part.values / share, part.probs))
    return ListedStates(iter([UtilityTable(np.zeros((len(parts), 1)), np.ones(1))]), parts)


def _chance_below(states: ListedStates, levels: Vector) -> float:
    """That some agent's utility is below its level."""
    chance = 0.0
    for utilities, chances in states.tables:
        lacking = levels[:, None] - utilities
        if states.unlisted is None:
            chance += (lacking > 0).any(axis=0) @ chances
            continue
        each = np.stack(list(map(_below, states.unlisted, lacking)))
        with np.errstate(divide="ignore"):  # Logarithms keep the digits of a small chance.
            chance -= np.expm1(np.log1p(-each).sum(axis=0)) @ chances
    return min(float(chance), 1.0)


def _below(part: Distribution, levels: Float[np.ndarray, " states"]) -> Vector:
    return np.append(0, part.probs.cumsum()).clip(0, 1)[np.searchsorted(part.values, levels)]
