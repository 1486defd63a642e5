"""Agents and objects that are interchangeable, constraints included."""

from typing import NamedTuple

import numpy as np

from jaxfair.model.problem import Problem


class Twins(NamedTuple):
    order: np.ndarray  # Twins are neighbours in it.
    same_as_before: np.ndarray  # By place in `order`.


def twin_agents(problem: Problem) -> Twins:
    traits = [problem.weights]
    if rules := problem.constraint_matrix:
        own = rules.first_rows[: rules.n_limits][rules.is_per_agent == 1]
        traits.append(rules.budgets[own + np.arange(problem.n_agents)[:, None]])
    return _grouped([row.tobytes() for row in np.hstack(traits)], np.zeros(problem.n_agents))


def twin_objects(problem: Problem) -> Twins:
    """In order of falling worth."""
    problem = problem.unaveraged
    rows, rules = problem.risk.scenarios, problem.constraint_matrix
    fates, attempts = problem.risk.events, problem.any_of
    ties = [np.where(np.isin(fates, problem.risk.shared_events), fates, -1)]
    ties += [np.where(attempts.sizes > 1, attempts.labels, -1)] if attempts else []
    traits = np.vstack([problem.weights, problem.probs, *ties, *([rows.quality] if rows else [])])
    labels = [column.tobytes() for column in traits.T]
    for item in range(problem.n_objects if rules else 0):
        assert rules
        span = slice(*rules.object_starts[item : item + 2])
        labels[item] += rules.object_limits[span].tobytes() + rules.object_costs[span].tobytes()
    return _grouped(labels, -problem.expected.max(axis=0))


def _grouped(labels: list[bytes], priority: np.ndarray) -> Twins:
    first_seen: dict[bytes, int] = {}
    kinds = np.array([first_seen.setdefault(label, i) for i, label in enumerate(labels)])
    order = np.lexsort((kinds, priority))
    return Twins(order, np.append(False, np.diff(kinds[order]) == 0))
