"""How long a proof would take. The estimates are hopeful: a proof with a fair chance is tried."""

import math

from jaxfair.runtime.devices import one_cpu
from jaxfair.search.context import CORES, Context
from jaxfair.search.exact.branch_and_bound import leaf_scorer
from jaxfair.search.exact.bundle_bound import table_seconds
from jaxfair.search.exact.symmetry import twin_agents

_PRUNING = 0.75  # Branching on objects reaches about this power of the number of allocations.
_WALK_NANOSECONDS = 200  # For getting to one leaf.
_MOST_LOG_LEAVES = 200  # Keeps the estimate finite.


def bundle_proof_seconds(context: Context) -> float:
    """The time of `by_bundles` on one core, which is infinite if it cannot be used."""
    if context.problem.minimums:
        return math.inf
    # Its tables are relative to an exact value above the baseline.
    value = context.value
    if value.lower <= context.baseline or value.kind != "exact" or context.problem.n_agents < 2:
        return math.inf
    return table_seconds(context.problem, context.memory_limit)


def proof_seconds(context: Context) -> float:
    """The time of the proof that `prove` would choose."""
    if (seconds := bundle_proof_seconds(context)) < math.inf:
        return seconds / (CORES if context.budget.steps else min(CORES, one_cpu().streams))
    problem = context.problem
    # An object goes to an agent who values it, or under constraints perhaps to nobody.
    choices = problem.useful.sum(axis=0) + problem.is_constrained
    log_leaves = sum(math.log(max(count, 1)) for count in choices)
    log_leaves -= math.lgamma(1 + twin_agents(problem).same_as_before.sum())
    leaves = math.exp(min(_PRUNING * log_leaves, _MOST_LOG_LEAVES))
    valuing = min(
        (choice.nanoseconds for choice in leaf_scorer(problem).choices()), default=math.inf
    )
    return leaves * (valuing + _WALK_NANOSECONDS) * 1e-9
