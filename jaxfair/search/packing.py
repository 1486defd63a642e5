"""The constraints as linear inequalities on `x[a, o]`, flattened, and HiGHS to solve over them."""

import warnings
from typing import Any

import numpy as np
from scipy import optimize, sparse

from jaxfair.arrays import Allocation, Matrix, Vector
from jaxfair.model.instance import Instance

# SciPy passes HiGHS the options that it does not know itself, and warns that it does so.
_PASSED_ON = r"Unrecognized options detected: .*mip_feasibility_tolerance"


def usable_gains(instance: Instance) -> Matrix:
    """Expected weights, with 0 where the agent may not take the object even on its own."""
    if not instance._constraints:
        return instance._expected
    agents, items = np.ogrid[: instance.n_agents, : instance.n_objects]
    rules = instance._rules._replace(clashes=instance._rules.clashes[:, :0])
    return instance._expected * rules.admits(agents, items, 0, np.zeros(0))


def inequalities(instance: Instance) -> tuple[Any, Vector]:
    """`rows @ x <= limits`. The first `l` rows give each object at most once."""
    n_agents, n_objects = instance.weights.shape
    all_agents, each_agent = np.ones((1, n_agents)), sparse.eye_array(n_agents)
    blocks = [(sparse.kron(all_agents, sparse.eye_array(n_objects)), 1)]
    if instance.capacities is not None:
        blocks.append((sparse.kron(each_agent, np.ones((1, n_objects))), instance.capacities))  # type: ignore[arg-type]
    for agents, pairs in (
        (all_agents, instance.conflicts),
        (each_agent, instance.bundle_conflicts),
    ):
        if pairs:
            places = np.repeat(np.arange(len(pairs)), 2), np.ravel(pairs)
            both = sparse.coo_array((np.ones(2 * len(pairs)), places), (len(pairs), n_objects))
            blocks.append((sparse.kron(agents, both), 1))
    limits = np.concatenate([np.broadcast_to(limit, rows.shape[0]) for rows, limit in blocks])
    return sparse.vstack([rows for rows, _ in blocks], format="csc"), limits.astype(float)


def by_agent(gains: Matrix) -> Any:
    """One sparse row per agent, with that agent's gains."""
    n_agents, n_objects = gains.shape
    starts = np.arange(n_agents + 1) * n_objects
    return sparse.csr_array((gains.ravel(), np.arange(gains.size), starts))


def maximin_rows(cuts: Any, rows: Any, columns: np.ndarray) -> Any:
    """The matrix of `z <= cuts @ x` and `rows @ x <= limits`, over some columns and then `z`."""
    ones = np.ones((cuts.shape[0], 1))
    return sparse.block_array([[-cuts[:, columns], ones], [rows[:, columns], None]], format="csc")


def best_allocation(
    instance: Instance, cuts: Any, seconds: float, **options: Any
) -> tuple[Allocation | None, float]:
    """HiGHS's allocation with the largest `min(cuts @ x)`, and the bound that it claims."""
    rows, limits = inequalities(instance)
    columns = np.flatnonzero(cuts.sum(axis=0))
    upper = np.append(np.zeros(cuts.shape[0]), limits)
    is_choice = np.append(np.ones(len(columns)), 0)
    warnings.filterwarnings("ignore", _PASSED_ON)
    result = optimize.milp(
        is_choice - 1,
        integrality=is_choice,
        bounds=optimize.Bounds(0, np.where(is_choice, 1, np.inf)),
        constraints=optimize.LinearConstraint(maximin_rows(cuts, rows, columns), ub=upper),
        options={"time_limit": seconds, "mip_rel_gap": 1e-8, "mip_feasibility_tolerance": 1e-8}
        | options,
    )
    if result.x is None:
        return None, np.inf
    allocation = np.full(instance.n_objects, -1)
    agents, items = np.divmod(columns[result.x[:-1] > 0.5], instance.n_objects)
    allocation[items] = agents
    return allocation, -(result.fun if result.mip_dual_bound is None else result.mip_dual_bound)
