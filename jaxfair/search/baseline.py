"""Takes out of the expected minimum what every agent has in any case.

Taking one amount from every endowment lowers each minimum by just that amount. So grids, solvers
and scores can spend their precision on what the objects add, however large the endowments are.
"""

import dataclasses

import numpy as np

from jaxfair.model.problem import Problem


def baseline(problem: Problem) -> float:
    """The least endowment if only the poorest agent counts, and otherwise 0."""
    return float(problem.endowments.min()) if problem.welfare.poorest_only else 0.0


def above_baseline(problem: Problem) -> Problem:
    """The problem in which every allocation is worth less by the baseline, in every state."""
    if not (problem.is_endowed and problem.welfare.poorest_only):
        return problem
    endowments = problem.endowments - baseline(problem)
    # An endowment that the least utility can never pass may be lowered to that level.
    most = (endowments + problem.weights.sum(axis=1)).min()
    if problem.n_agents > problem.n_objects:  # Of one agent more than objects, one gets none.
        most = min(most, np.sort(endowments)[problem.n_objects])
    divided = problem.with_weights(problem.weights)
    return dataclasses.replace(divided, raw_endowments=np.minimum(endowments, most))
