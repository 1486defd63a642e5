"""Narrows constraints that no allocation keeps down to a few that clash.

The method is Junker's QuickXplain: first over whole limits, and then over the rows of those that
are left. A constraint is dropped only if the others are proven to clash without it. So the result
always clashes, and if the time suffices none of it can be spared.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from jaxfair.model.constraint_matrix import UNCONSTRAINED, ConstraintMatrix
from jaxfair.model.cost_rows import CostRows, Indices
from jaxfair.model.minimums import Minimums
from jaxfair.model.problem import Problem
from jaxfair.model.risk import Chances
from jaxfair.model.welfare import Min
from jaxfair.search.feasibility import find_feasible
from jaxfair.search.programs import Seconds

Rows = TypeVar("Rows", bound=CostRows)

_MOST_CHECKS = 2000  # HiGHS's work on one set of constraints.


def small_clash(
    matrix: ConstraintMatrix, minimums: Minimums, seconds_left: Seconds
) -> tuple[Indices, Indices]:
    """The rows of each that clash, given that all of them together do."""
    count = len(matrix.budgets)  # The minimums' rows are numbered from here on.
    limits = np.append(matrix.row_limits, len(matrix.scopes) + minimums.row_limits)
    shape = minimums.n_agents, minimums.n_objects
    blank = Problem(np.zeros(shape), None, Chances(np.ones(shape[1])), Min())

    def clash(rows: Indices) -> bool:
        if seconds_left() == 0 or not (rows >= count).any():
            return False
        problem = dataclasses.replace(
            blank,
            constraints=_of_rows(matrix, rows[rows < count]) or UNCONSTRAINED,
            minimums=_of_rows(minimums, rows[rows >= count] - count).binding,
        )
        return find_feasible(problem, seconds_left, _MOST_CHECKS).is_impossible

    def rows_of(some: Indices) -> Indices:
        return np.flatnonzero(np.isin(limits, some))

    # The minimums go first, so that as few budgets as possible are blamed.
    kept = _needed(limits[:0], np.unique(limits)[::-1], lambda some: clash(rows_of(some)))
    rows = np.sort(_needed(limits[:0], rows_of(kept), clash))
    return rows[rows < count], rows[rows >= count] - count


def _needed(given: Indices, candidates: Indices, clash: Callable[[Indices], bool]) -> Indices:
    """The candidates that it takes to clash with what is `given`. All of them together do."""
    if len(candidates) <= 1:
        return candidates
    first, second = np.array_split(candidates, 2)
    if clash(with_first := np.append(given, first)):
        return _needed(given, first, clash)
    second = _needed(with_first, second, clash)
    if clash(with_second := np.append(given, second)):
        return second
    return np.append(_needed(with_second, first, clash), second)


def _of_rows(matrix: Rows, rows: Indices) -> Rows:
    """With just the limits of these rows. Their other rows get budgets that every plan keeps."""
    idle = matrix.costs.sum(axis=1)[matrix.row_limits] * (matrix.sense > 0)
    idle[rows] = matrix.budgets[rows]
    return dataclasses.replace(matrix, budgets=idle).only(np.unique(matrix.row_limits[rows]))
