"""What each agent holds under one allocation, and the utility that follows from it.

An agent's utility is a sum: its endowment, weight × quality for each column that it holds singly,
and the largest such product for each of its held groups. `Holdings` gives it in each form needed.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Integer, Shaped

from jaxfair.arrays import Allocation, Matrix, Vector
from jaxfair.model.problem import Problem
from jaxfair.model.risk import Risk

Term = tuple[Vector, Vector]  # One random term of a sum: its outcomes, and their chances.
PerAgent = Float[np.ndarray, " agents"]


class Bundle(NamedTuple):
    """One agent's utility as a sum of independent terms."""

    weights: Vector  # Of the columns that it holds singly, and of any endowment.
    probs: Vector
    groups: list[Term]  # One for each held group of two or more members.

    @property
    def size(self) -> int:
        return len(self.weights) + len(self.groups)


class Holdings:
    """The agents' utilities under one allocation.

    Args:
        problem: Gives the risk and the `any_of` groups.
        allocation: The owner of each column, or -1.
        raw: Whether the utilities are as received, and not divided by the entitlements.
    """

    def __init__(self, problem: Problem, allocation: Allocation, raw: bool = False) -> None:
        weights = problem.raw_weights if raw else problem.weights
        endowments = problem.raw_endowments if raw else None
        self.endowments = problem.endowments if endowments is None else endowments
        self.risk = problem.risk
        self.n_agents = problem.n_agents
        self.allocation = allocation
        self.own = _own(weights, allocation)
        self.singles, self.groups = problem.any_of.split(allocation)

    def in_states(
        self, quality: Shaped[np.ndarray, "states objects"]
    ) -> Float[np.ndarray, "agents states"]:
        """Each agent's utility in each of the given states."""
        is_single = self.singles == np.arange(self.n_agents)[:, None]
        utilities = np.where(is_single, self.own, 0.0) @ quality.T
        utilities += self.endowments[:, None]
        for agent, members in self.groups:
            utilities[agent] += (quality[:, members] * self.own[members]).max(axis=1)
        return utilities

    def means(self) -> PerAgent:
        """Each agent's expected utility."""
        means = self.endowments + _by_owner(self.own * self.risk.probs, self.singles, self.n_agents)
        for agent, members in self.groups:
            means[agent] += mean_of_best(self.risk, self.own[members], members)
        return means

    def bundles(self) -> list[Bundle]:
        """Each agent's utility as independent terms. The risk must not be one of scenarios."""
        probs = self.risk.probs
        masks = (self.singles == agent for agent in range(self.n_agents))
        bundles = [Bundle(self.own[mask], probs[mask], []) for mask in masks]
        for agent in np.flatnonzero(self.endowments).tolist():
            weights, chances, _ = bundles[agent]
            bundles[agent] = Bundle(
                np.append(weights, self.endowments[agent]), np.append(chances, 1), []
            )
        for agent, members in self.groups:
            bundles[agent].groups.append(best_of(self.own[members], probs[members]))
        return bundles

    def ceilings(self, quality: Vector | float = 1.0) -> PerAgent:
        """Each agent's utility if every member of its held groups counted.

        By default this bounds the utility in any state. Given the chances, it bounds the mean.
        """
        return self.endowments + _by_owner(self.own * quality, self.allocation, self.n_agents)


def means_and_spreads(problem: Problem, allocation: Allocation) -> tuple[PerAgent, PerAgent]:
    """The mean and standard deviation of each agent's utility, as if all columns were independent.

    `any_of` groups are ignored.
    """
    holdings, probs = Holdings(problem, allocation), problem.probs
    scale = holdings.own.max() or 1.0  # The squares of huge weights would overflow.
    variances = (holdings.own / scale) ** 2 * probs * (1 - probs)
    spreads = scale * np.sqrt(_by_owner(variances, allocation, problem.n_agents))
    return holdings.ceilings(probs), spreads


def held(weights: Matrix, allocation: Allocation) -> Matrix:
    """The weights, with 0 wherever the agent does not hold the column."""
    return np.where(allocation == np.arange(len(weights))[:, None], weights, 0.0)


def totals(weights: Matrix, allocation: Allocation) -> PerAgent:
    """The sum of each agent's weights over the columns that it holds."""
    return _by_owner(_own(weights, allocation), allocation, len(weights))


def bundle_sizes(allocation: Allocation, n_agents: int) -> Integer[np.ndarray, " agents"]:
    """How many columns each agent holds."""
    return _by_owner(None, allocation, n_agents)


def mean_of_best(risk: Risk, weights: Vector, members: Integer[np.ndarray, " _"]) -> float:
    """The expected utility of a held group, from its members and their weights."""
    if scenarios := risk.scenarios:
        return float((scenarios.quality[:, members] * weights).max(axis=1) @ scenarios.chances)
    return float(np.dot(*best_of(weights, risk.probs[members])))


def best_of(weights: Vector, probs: Vector) -> Term:
    """A held group's utility: a member's weight if it is good and all better ones fail, or 0."""
    order = np.argsort(-weights, kind="stable")
    better_ones_fail = np.cumprod(np.append(1, 1 - probs[order]))
    return np.append(weights[order], 0), np.append(probs[order], 1) * better_ones_fail


def _own(weights: Matrix, allocation: Allocation) -> Vector:
    """Each column's weight to its owner. The entries of unallocated columns mean nothing."""
    return weights[allocation, np.arange(len(allocation))]


def _by_owner(amounts: Vector | None, allocation: Allocation, n_agents: int) -> np.ndarray:
    """The sum of the amounts of each agent's columns, or without amounts their number."""
    return np.bincount(allocation.astype(int) + 1, amounts, n_agents + 1)[1:]
