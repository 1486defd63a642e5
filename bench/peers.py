"""Other ways to divide, each with the same time and cores. None uses the package's searches."""

import os

import numpy as np
from scipy import optimize, sparse

from jaxfair.model.lowering import problem_of
from jaxfair.search.packer import complete

_SCALE = 1000  # CP-SAT needs whole numbers.


def _inequalities(instance, agents, items):
    """Columns, costs and a budget for each constraint, over these pairs. Conflicts are cliques."""
    problem, by_item = problem_of(instance), [[] for _ in instance.objects]
    for column, item in enumerate(items):
        by_item[item].append(column)
    yield from ((columns, [1] * len(columns), 1) for columns in by_item if len(columns) > 1)
    for matrix in filter(None, (problem.constraints, problem.minimums)):
        charges = matrix.charges(agents, items)
        order = np.argsort(charges.rows, kind="stable")
        rows, starts = np.unique(charges.rows[order], return_index=True)
        costs, budgets = matrix.sense * charges.costs, matrix.sense * matrix.budgets
        for row, own in zip(rows, np.split(order, starts)[1:], strict=True):
            yield charges.pairs[own].tolist(), costs[own].tolist(), int(budgets[row])


def _finished(instance, agents, items, chosen):
    """A solver leaves out what does not raise its minimum. That would be unfair to it here."""
    allocation = np.full(instance.n_objects, -1)
    if chosen is None:
        return allocation
    allocation[items[chosen]] = agents[chosen]
    return complete(problem_of(instance).within_reach(), allocation)


def cp_sat_ex_ante(instance, seconds):
    """CP-SAT on the least expected utility."""
    from ortools.sat.python import cp_model

    model, (agents, items) = cp_model.CpModel(), np.nonzero(instance.weights)
    chosen = np.array([model.new_bool_var("") for _ in items])
    for columns, costs, budget in _inequalities(instance, agents, items):
        model.add(cp_model.LinearExpr.weighted_sum(chosen[list(columns)].tolist(), costs) <= budget)
    gains = (_SCALE if (instance.probs < 1).any() else 1) * instance.weights * instance.probs
    least = model.new_int_var(0, int(gains.sum(axis=1).min()) + 1, "")
    values = np.rint(gains[agents, items]).astype(int)
    for own in ((agents == agent) & (values > 0) for agent in range(len(gains))):
        model.add(
            least <= cp_model.LinearExpr.weighted_sum(chosen[own].tolist(), values[own].tolist())
        )
    model.maximize(least)
    solver = cp_model.CpSolver()
    solver.parameters.max_time_in_seconds, solver.parameters.num_workers = seconds, os.cpu_count()
    is_found = solver.solve(model) in (cp_model.OPTIMAL, cp_model.FEASIBLE)
    return _finished(
        instance, agents, items, np.vectorize(solver.boolean_value)(chosen) if is_found else None
    )


def highs_ex_ante(instance, seconds):
    """HiGHS on the least expected utility."""
    gains = instance.weights * instance.probs
    agents, items = np.nonzero((instance.weights > 0) | problem_of(instance).useful)
    rows = list(_inequalities(instance, agents, items))
    packing = sparse.lil_array((len(rows), len(items)))
    for row, (columns, costs, _) in enumerate(rows):
        packing[row, list(columns)] = costs
    wealth = sparse.coo_array((-gains[agents, items], (agents, np.arange(len(items)))))
    is_choice = np.append(np.ones(len(items)), 0)
    result = optimize.milp(
        is_choice - 1,
        integrality=is_choice,
        bounds=optimize.Bounds(0, np.where(is_choice, 1, np.inf)),
        constraints=optimize.LinearConstraint(
            sparse.bmat([[wealth, np.ones((len(gains), 1))], [packing, None]]),
            ub=[0] * len(gains) + [budget for *_, budget in rows],
        ),
        options={"time_limit": seconds},
    )
    return _finished(instance, agents, items, None if result.x is None else result.x[:-1] > 0.5)
