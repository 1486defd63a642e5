"""Finds twins: agents or objects that can be swapped without changing any value or constraint.

A proof needs to search only one of the allocations that differ by such swaps.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxfair.arrays import Vector
from jaxfair.model.problem import Problem


class Twins(NamedTuple):
    """An order of the agents or of the objects in which twins are neighbours."""

    order: Int[np.ndarray, " items"]
    same_as_before: Bool[np.ndarray, " items"]  # Whether `order[i]` is a twin of `order[i - 1]`.


def twin_agents(problem: Problem) -> Twins:
    """Twins have the same weights and endowment, and the same budget in each limit."""
    traits = [problem.amounts, problem.useful]
    for matrix in filter(None, (problem.constraint_matrix, problem.minimums)):
        first_rows = matrix.first_rows[: matrix.n_limits][matrix.is_per_agent == 1]
        traits.append(matrix.budgets[first_rows + np.arange(problem.n_agents)[:, None]])
    return _grouped([agent.tobytes() for agent in np.hstack(traits)], np.zeros(problem.n_agents))


def twin_objects(problem: Problem) -> Twins:
    """Twins have the same weights, risk, `any_of` group and costs. The most valuable come first."""
    problem = problem.unaveraged
    risk, groups = problem.risk, problem.any_of
    # An event or a group that an object has to itself does not set it apart.
    shared_event = np.where(np.isin(risk.events, risk.shared_events), risk.events, -1)
    traits = [problem.weights, problem.probs, problem.useful, shared_event]
    if groups:
        traits.append(np.where(groups.sizes > 1, groups.labels, -1))
    if risk.scenarios:
        traits.append(risk.scenarios.quality)
    labels = [column.tobytes() for column in np.vstack(traits).T]
    for matrix in filter(None, (problem.constraint_matrix, problem.minimums)):
        for item in range(problem.n_objects):
            span = slice(*matrix.object_starts[item : item + 2])
            labels[item] += np.diff(matrix.object_starts[item : item + 2]).tobytes()
            labels[item] += matrix.object_limits[span].tobytes()
            labels[item] += matrix.object_costs[span].tobytes()
    return _grouped(labels, -problem.expected.max(axis=0))


def _grouped(labels: list[bytes], ranks: Vector) -> Twins:
    """Sorts by rank, and within a rank brings equal labels together."""
    first_seen: dict[bytes, int] = {}
    kinds = np.array([first_seen.setdefault(label, i) for i, label in enumerate(labels)])
    order = np.lexsort((kinds, ranks))
    return Twins(order, np.append(False, np.diff(kinds[order]) == 0))
