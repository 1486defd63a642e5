"""Other ways to divide, each with the same time and cores. None uses the package's searches."""

import os

import numpy as np
from scipy import optimize, sparse

_SCALE = 1000  # CP-SAT needs whole numbers.


def _cp_sat(instance, seconds, objective):
    from ortools.sat.python import cp_model

    model = cp_model.CpModel()
    chosen = np.array([[model.new_bool_var("") for _ in instance.objects] for _ in instance.agents])
    for column in chosen.T:
        model.add_at_most_one(column)
    for row, capacity in zip(chosen, instance.capacities or (), strict=False):
        model.add(sum(row) <= capacity)
    for first, second in instance.conflicts:
        model.add_at_most_one([*chosen[:, first], *chosen[:, second]])

    def minimum(gains):
        least = model.new_int_var(0, int(gains.sum(axis=1).min()) + 1, "")
        for row, values in zip(chosen, np.rint(gains).astype(int), strict=True):
            model.add(
                least
                <= cp_model.LinearExpr.weighted_sum(
                    row[values > 0].tolist(), values[values > 0].tolist()
                )
            )
        return least

    model.maximize(objective(minimum))
    solver = cp_model.CpSolver()
    solver.parameters.max_time_in_seconds, solver.parameters.num_workers = seconds, os.cpu_count()
    if solver.solve(model) not in (cp_model.OPTIMAL, cp_model.FEASIBLE):
        return np.full(instance.n_objects, -1)
    return _finished(instance, np.vectorize(solver.value)(chosen))


def _finished(instance, chosen):
    """A solver leaves out what does not raise its minimum. That would be unfair to it here."""
    allocation = np.where(chosen.any(axis=0), chosen.argmax(axis=0), -1)
    gains, capacities = instance.weights * instance.probs, np.array(instance.capacities or np.inf)
    for item in np.flatnonzero(allocation < 0):
        holds = allocation == np.arange(instance.n_agents)[:, None]
        able = (gains[:, item] > 0) & (holds.sum(axis=1) < capacities)
        blocked = any(
            item in pair and allocation[list(pair)].max() >= 0 for pair in instance.conflicts
        )
        if able.any() and not blocked:
            allocation[item] = np.where(able, (gains * holds).sum(axis=1), np.inf).argmin()
    return allocation


def cp_sat_ex_ante(instance, seconds):
    return _cp_sat(
        instance, seconds, lambda minimum: minimum(_SCALE * instance.weights * instance.probs)
    )


def cp_sat_sampled(instance, seconds, count=100):
    states = np.random.default_rng(0).random((count, instance.n_objects)) < instance.probs
    return _cp_sat(
        instance, seconds, lambda minimum: sum(minimum(instance.weights * good) for good in states)
    )


def _highs(instance, gains, seconds):
    n_agents, n_objects = gains.shape
    wealth = sparse.block_diag([-row[None] for row in gains])
    once = sparse.hstack([sparse.eye(n_objects)] * n_agents)
    rows = sparse.bmat([[wealth, np.ones((n_agents, 1))], [once, None]])
    is_choice = np.append(np.ones(gains.size), 0)
    result = optimize.milp(
        is_choice - 1,
        integrality=is_choice,
        bounds=optimize.Bounds(0, np.where(is_choice, 1, np.inf)),
        constraints=optimize.LinearConstraint(rows, ub=[0] * n_agents + [1] * n_objects),
        options={"time_limit": seconds},
    )
    return (
        np.full(n_objects, -1)
        if result.x is None
        else _finished(instance, result.x[:-1].reshape(gains.shape) > 0.5)
    )


def highs_ex_ante(instance, seconds):
    return _highs(instance, instance.weights * instance.probs, seconds)


def ignoring_risk(instance, seconds):
    return _highs(instance, instance.weights, seconds)


def round_robin(instance, _):
    allocation, gains = np.full(instance.n_objects, -1), instance.weights * instance.probs
    for turn in range(instance.n_objects):
        agent = turn % instance.n_agents
        allocation[np.where(allocation < 0, gains[agent], -1).argmax()] = agent
    return allocation
