"""Linear and integer programs over `x[a, o]`, flattened, that maximise the least of some cuts."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxfair.arrays import Allocation, Matrix, Vector
from jaxfair.model.problem import Problem
from jaxfair.runtime.highs import Program, run_highs

Seconds = Callable[[], float]
MOST_ENTRIES = 1_000_000  # In the constraints of one program.


class Packing(NamedTuple):
    """`rows @ x <= limits` over some columns. The first `l` rows give each object at most once."""

    rows: sparse.csc_array
    limits: Vector
    accounts: np.ndarray  # Of the other rows, each of which is divided by its `scales`.
    scales: Vector


def entry_count(problem: Problem, columns: np.ndarray) -> int:
    rules = problem.constraint_matrix
    return (
        0 if rules is None else int(np.diff(rules.object_starts)[columns % problem.n_objects].sum())
    )


def packing(problem: Problem, columns: np.ndarray) -> Packing:
    (agents, items), n_objects = np.divmod(columns, problem.n_objects), problem.n_objects
    once = sparse.csc_array(
        (np.ones(len(items)), (items, np.arange(len(items)))), (n_objects, len(items))
    )
    if (rules := problem.constraint_matrix) is None:
        return Packing(once, np.ones(n_objects), np.zeros(0, int), np.zeros(0))
    pairs, _, accounts, costs = rules.charges(agents, items)
    accounts, places = np.unique(accounts, return_inverse=True)
    budgets = rules.budgets[accounts].astype(float)
    scales = np.maximum(budgets / 1e4, 1)  # The solver's tolerances are absolute.
    others = sparse.csc_array(
        (costs / scales[places], (places, pairs)), (len(accounts), len(items))
    )
    limits = np.append(np.ones(n_objects), budgets / scales)
    return Packing(sparse.vstack([once, others], format="csc"), limits, accounts, scales)


def charged(problem: Problem, tolls: Vector) -> Matrix:
    """What each agent would pay for each object, at these tolls on the accounts."""
    rules, shape = problem.constraint_matrix, problem.raw_weights.shape
    if rules is None:
        return np.zeros(shape)
    costs = sparse.csr_array(
        (rules.limit_costs, rules.limit_objects, rules.limit_starts), (rules.n_limits, shape[1])
    )
    accounts = np.flatnonzero(tolls)
    rows = np.searchsorted(rules.first_rows, accounts, side="right") - 1
    payers = np.where(rules.is_per_agent[rows], accounts - rules.first_rows[rows], shape[0])
    paid = (
        sparse.csr_array((tolls[accounts], (payers, rows)), (shape[0] + 1, rules.n_limits)) @ costs
    ).toarray()
    return paid[:-1] + paid[-1]


def by_agent(gains: Matrix) -> sparse.csr_array:
    """One sparse row per agent, with that agent's gains."""
    n_agents, n_objects = gains.shape
    starts = np.arange(n_agents + 1) * n_objects
    return sparse.csr_array((gains.ravel(), np.arange(gains.size), starts))


def maximin(cuts: sparse.sparray, over: Packing, is_integer: bool) -> Program:
    """Over the packing's columns, of which `cuts` holds the gains, and then the least cut."""
    n_cuts, count = cuts.shape
    if n_cuts == 1 and is_integer:  # The solver then sees whether the gains are whole numbers.
        return Program(cuts.toarray()[0], over.rows, over.limits, count)
    matrix = sparse.block_array([[-cuts, np.ones((n_cuts, 1))], [over.rows, None]], format="csc")
    limits = np.append(np.zeros(n_cuts), over.limits)
    return Program(np.append(np.zeros(count), 1), matrix, limits, count * is_integer)


def best_allocation(
    problem: Problem, cuts: sparse.sparray, seconds_left: Seconds, **options: object
) -> tuple[Allocation | None, float]:
    """HiGHS's allocation with the largest `min(cuts @ x)`, and the bound that it claims."""
    columns = np.flatnonzero(cuts.sum(axis=0))
    if not len(columns) or entry_count(problem, columns) > MOST_ENTRIES:
        return None, np.inf
    program = maximin(cuts.tocsc()[:, columns], packing(problem, columns), is_integer=True)
    result = run_highs(program, seconds_left, **options)
    if result.values is None:
        return None, result.bound
    allocation = np.full(problem.n_objects, -1)
    agents, items = np.divmod(columns[result.values[: len(columns)] > 0.5], problem.n_objects)
    allocation[items] = agents
    return allocation, result.bound
