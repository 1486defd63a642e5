"""What each agent holds under one allocation, in NumPy."""

import numpy as np
from jaxtyping import Int

from jaxfair.arrays import Allocation, Matrix, Vector
from jaxfair.model.problem import Problem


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


def bundles(weights: Matrix, probs: Vector, allocation: Allocation) -> list[tuple[Vector, Vector]]:
    masks = (allocation == agent for agent in range(len(weights)))
    return [(row[mask], probs[mask]) for row, mask in zip(weights, masks, strict=True)]
