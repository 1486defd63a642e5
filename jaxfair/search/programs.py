"""Linear and integer programs for HiGHS that maximise the least of some cuts.

A variable says that an agent holds an object, and has the number `agent * n_objects + object`.
A cut is a constant plus a linear function of the variables, such as one agent's expected utility.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxfair.arrays import Allocation, Matrix, Vector
from jaxfair.model.constraint_matrix import Indices
from jaxfair.model.problem import Problem
from jaxfair.runtime.highs import Program, run_highs

Seconds = Callable[[], float]  # Returns the time that is left.

_MOST_ENTRIES = 1_000_000  # In the constraints of one program.
_LARGEST_BUDGET = 1e4  # Rows are scaled down to this, since HiGHS's tolerances are absolute.


class Packing(NamedTuple):
    """The inequalities `matrix @ x <= budgets`, over some of the variables.

    First comes one for each object, which gives it away once at most. The others are the `rows`
    of the problem's constraint matrix, each divided by its entry of `scales`.
    """

    matrix: sparse.csc_array
    budgets: Vector
    rows: Indices
    scales: Vector


def entry_count(problem: Problem, variables: Indices) -> int:
    """How many entries the constraint matrix adds to a `packing` over these variables."""
    if (matrix := problem.constraint_matrix) is None:
        return 0
    return int(np.diff(matrix.object_starts)[variables % problem.n_objects].sum())


def packing(problem: Problem, variables: Indices) -> Packing:
    """The problem's constraints on these variables, with all others at 0."""
    agents, items = np.divmod(variables, problem.n_objects)
    count, ones = len(variables), np.ones(problem.n_objects)
    once = sparse.csc_array((np.ones(count), (items, np.arange(count))), (len(ones), count))
    if (matrix := problem.constraint_matrix) is None:
        return Packing(once, ones, np.zeros(0, int), np.zeros(0))
    charges = matrix.charges(agents, items)
    rows, positions = np.unique(charges.rows, return_inverse=True)
    budgets = matrix.budgets[rows].astype(float)
    scales = np.maximum(budgets / _LARGEST_BUDGET, 1)
    entries = charges.costs / scales[positions], (positions, charges.pairs)
    both = sparse.vstack([once, sparse.csc_array(entries, (len(rows), count))], format="csc")
    return Packing(both, np.append(ones, budgets / scales), rows, scales)


def all_constraints(problem: Problem, variables: Indices) -> Packing | None:
    """The `packing`, followed by the minimums with their signs changed. None if it is too large."""
    minimums, (agents, items) = problem.minimums, np.divmod(variables, problem.n_objects)
    n_entries = np.diff(minimums.object_starts)[items].sum() if minimums else 0
    if entry_count(problem, variables) + n_entries > _MOST_ENTRIES:
        return None
    over = packing(problem, variables)
    if not minimums:
        return over
    charges, least = minimums.charges(agents, items), minimums.budgets
    scales = np.maximum(least / _LARGEST_BUDGET, 1)
    costs = np.minimum(charges.costs, least[charges.rows])  # A cost past the minimum adds nothing.
    entries = -costs / scales[charges.rows], (charges.rows, charges.pairs)
    covering = sparse.csc_array(entries, (len(least), len(variables)))
    matrix = sparse.vstack([over.matrix, covering], format="csc")
    return over._replace(matrix=matrix, budgets=np.append(over.budgets, -least / scales))


def charged(problem: Problem, multipliers: Vector) -> Matrix:
    """Each variable's term in the Lagrangian, for multipliers on the constraint matrix's rows."""
    if (matrix := problem.constraint_matrix) is None:
        return np.zeros(problem.raw_weights.shape)
    return matrix.by_pair(multipliers)


def by_agent(gains: Matrix) -> sparse.csr_array:
    """One cut for each agent: the sum of its gains from what it holds."""
    n_agents, n_objects = gains.shape
    starts = np.arange(n_agents + 1) * n_objects
    return sparse.csr_array((gains.ravel(), np.arange(gains.size), starts))


def maximin(cuts: sparse.sparray, constants: Vector, over: Packing, is_integer: bool) -> Program:
    """The program over the packing's variables, and a last one that no cut may be below."""
    n_cuts, count = cuts.shape
    if n_cuts == 1 and is_integer and not constants.any():
        # The solver then sees whether the gains are whole numbers.
        return Program(cuts.toarray()[0], over.matrix, over.budgets, count)
    matrix = sparse.block_array([[-cuts, np.ones((n_cuts, 1))], [over.matrix, None]], format="csc")
    budgets = np.append(constants, over.budgets)
    return Program(np.append(np.zeros(count), 1), matrix, budgets, count * is_integer)


def best_allocation(
    problem: Problem,
    cuts: sparse.sparray,
    constants: Vector,
    seconds_left: Seconds,
    **options: object,
) -> tuple[Allocation | None, float]:
    """HiGHS's allocation with the largest least cut, if it finds one, and the bound that it claims.

    The allocation fits only to HiGHS's tolerances, so check it.
    """
    matters = cuts.sum(axis=0) != 0
    if problem.minimums:
        matters |= (problem.minimums.helpful & problem.useful).ravel()
    variables = np.flatnonzero(matters)
    if not len(variables) or (over := all_constraints(problem, variables)) is None:
        return None, np.inf
    program = maximin(cuts.tocsc()[:, variables], constants, over, is_integer=True)
    result = run_highs(program, seconds_left, **options)
    found = None if result.values is None else allocation_of(problem, variables, result.values)
    return found, result.bound


def allocation_of(problem: Problem, variables: Indices, values: Vector) -> Allocation:
    """The allocation that a solution stands for, whose first values are of these variables."""
    allocation = np.full(problem.n_objects, -1)
    agents, items = np.divmod(variables[values[: len(variables)] > 0.5], problem.n_objects)
    allocation[items] = agents
    return allocation
