"""What each agent holds under one allocation, in NumPy."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxfair.arrays import Allocation, Matrix, Vector
from jaxfair.model.problem import Problem
from jaxfair.model.risk import Risk

Law = tuple[Vector, Vector]  # A few outcomes, and their chances.


def held(weights: Matrix, allocation: Allocation) -> Matrix:
    return np.where(allocation == np.arange(len(weights))[:, None], weights, 0.0)


def totals(weights: Matrix, allocation: Allocation) -> Vector:
    """Each agent's total weight."""
    own = weights[allocation, np.arange(len(allocation))]
    return np.bincount(allocation.astype(int) + 1, own, len(weights) + 1)[1:]


def bundle_sizes(allocation: Allocation, n_agents: int) -> Int[np.ndarray, " n"]:
    return np.bincount(allocation.astype(int) + 1, minlength=n_agents + 1)[1:]


def means_and_spreads(problem: Problem, allocation: Allocation) -> tuple[Vector, Vector]:
    """The mean and standard deviation of each agent's utility, for independent objects."""
    own, probs = problem.weights[allocation, np.arange(len(allocation))], problem.probs
    top, owners = own.max() or 1.0, allocation.astype(int) + 1
    variances = np.bincount(owners, (own / top) ** 2 * probs * (1 - probs), problem.n_agents + 1)
    return totals(problem.expected, allocation), top * np.sqrt(variances[1:])


class Bundle(NamedTuple):
    weights: Vector
    probs: Vector
    lots: list[Law]  # Of several attempts, which are not among the weights.

    @property
    def size(self) -> int:
        return len(self.weights) + len(self.lots)


def bundles(problem: Problem, weights: Matrix, allocation: Allocation) -> list[Bundle]:
    """For a risk without rows."""
    (alone, lots), probs = problem.any_of.split(allocation), problem.probs
    masks = (alone == agent for agent in range(len(weights)))
    found = [Bundle(row[mask], probs[mask], []) for row, mask in zip(weights, masks, strict=True)]
    for agent, items in lots:
        found[agent].lots.append(_best_of(weights[agent, items], probs[items]))
    return found


def utilities(problem: Problem, weights: Matrix, allocation: Allocation, quality: Matrix) -> Matrix:
    """`[n, s]`, from `[s, l]` qualities."""
    alone, lots = problem.any_of.split(allocation)
    sums = held(weights, alone) @ quality.T
    for agent, items in lots:
        sums[agent] += (quality[:, items] * weights[agent, items]).max(axis=1)
    return sums


def means(problem: Problem, weights: Matrix, allocation: Allocation) -> Vector:
    """Each agent's expected utility."""
    alone, lots = problem.any_of.split(allocation)
    sums = totals(weights * problem.probs, alone)
    for agent, items in lots:
        sums[agent] += mean_of_best(problem.risk, weights[agent, items], items)
    return sums


def mean_of_best(risk: Risk, weights: Vector, items: Int[np.ndarray, " k"]) -> float:
    if rows := risk.scenarios:
        return float((rows.quality[:, items] * weights).max(axis=1) @ rows.chances)
    return float(np.dot(*_best_of(weights, risk.probs[items])))


def _best_of(weights: Vector, probs: Vector) -> Law:
    order = np.argsort(-weights)
    all_fail = np.cumprod(np.append(1, 1 - probs[order]))
    return np.append(weights[order], 0), np.append(probs[order], 1) * all_fail
