"""Directed rounding: of weights onto a grid, and of a bracket past the error of arithmetic."""

import math

import numpy as np
from jaxtyping import Float

from jaxfair.model.problem import Problem

Ends = Float[np.ndarray, "*batch 2"]  # The lower and the upper end of each bracket.


def rounded_problem(problem: Problem, step: float, rounding: np.ufunc) -> Problem:
    """The problem with its amounts rounded to multiples of `step`, by `np.floor` or `np.ceil`.

    `step` must be a power of 2, so that dividing and multiplying by it are exact.
    """
    return problem.with_amounts(rounding(problem.amounts / step) * step)


def power_of_two_below(value: float) -> float:
    """The largest power of 2 that is at most `value`."""
    return math.ldexp(0.5, math.frexp(value)[1])


def rounding_error(problem: Problem) -> float:
    """A bound on the relative error of a float64 evaluation.

    It allows a few roundings for each object and agent, and one for each term of a running sum.
    """
    return (8 * (problem.n_objects + problem.n_agents) + 2**15) * 2.0**-52


def outward(ends: Ends, problem: Problem, dtype: np.dtype) -> Ends:
    """Brackets computed in float64, widened so that they hold as numbers of `dtype`."""
    error = rounding_error(problem)
    widened = (ends * [1 - error, 1 + error]).astype(dtype)
    widened = np.nextafter(widened, np.array([0, np.inf], dtype))
    tiny = np.finfo(dtype).tiny  # XLA reads anything smaller as 0.
    return np.where(ends > 0, np.where(widened < tiny, [0, tiny], widened), 0).astype(dtype)
