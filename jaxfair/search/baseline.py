"""Takes out of the expected welfare what every agent has in any case.

Taking one amount from every endowment lowers each minimum by just that amount, and any ordered
weighted average alike. So grids, solvers and scores can spend their precision on what the objects
add, however large the endowments are.
"""

import dataclasses

import numpy as np

from jaxfair.model.problem import Problem


def common_endowment(problem: Problem) -> float:
    """The least endowment if the welfare `follows_shifts`, and otherwise 0."""
    return float(problem.endowments.min()) if problem.welfare.follows_shifts else 0.0


def baseline(problem: Problem) -> float:
    """The welfare of the common endowment."""
    common = common_endowment(problem)
    return common and float(problem.welfare.combine(np.full(problem.n_agents, common)))


def without_common_endowment(problem: Problem) -> Problem:
    """The problem in which every utility is less by the common endowment."""
    if not (problem.is_endowed and problem.welfare.follows_shifts):
        return problem
    endowments = problem.endowments - common_endowment(problem)
    return dataclasses.replace(problem.with_weights(problem.weights), raw_endowments=endowments)


def above_baseline(problem: Problem) -> Problem:
    """The problem in which every allocation is worth less by the baseline, in every state."""
    problem = without_common_endowment(problem)
    if not (problem.is_endowed and problem.welfare.poorest_only):
        return problem
    # An endowment that the least utility can never pass may be lowered to that level.
    endowments = problem.endowments
    most = (endowments + problem.weights.sum(axis=1)).min()
    if problem.n_agents > problem.n_objects:  # Of one agent more than objects, one gets none.
        most = min(most, np.sort(endowments)[problem.n_objects])
    return dataclasses.replace(problem, raw_endowments=np.minimum(endowments, most))
