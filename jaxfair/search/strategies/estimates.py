"""How long a proof would take. The estimates are hopeful: a proof with a fair chance is tried."""

import math

from jaxfair.runtime.devices import one_cpu
from jaxfair.search.context import CORES, Context
from jaxfair.search.exact.branch_and_bound import leaf_scorer
from jaxfair.search.exact.bundle_bound import table_seconds
from jaxfair.search.exact.symmetry import twin_agents
from jaxfair.search.holder.effort import bound_seconds

_PER_BOUND = 1.5  # A proof from the Hölder bound takes this many times as long as the bound,
_EASY_OBJECTS = 40  # up to so many objects.
_DOUBLING_OBJECTS = 2  # Each so many more double its time.

_PRUNING = 0.75  # Branching on objects reaches about this power of the number of allocations.
_WALK_NANOSECONDS = 200  # For getting to one leaf.
_MOST_LOG_LEAVES = 200  # Keeps the estimate finite.


def tables_proof_seconds(context: Context) -> float:
    """The time of `by_bundles`, which is infinite if it cannot be used."""
    problem, value = context.problem, context.value
    # Its tables are relative to an exact value above the baseline.
    is_valued = value.lower > context.baseline and value.kind == "exact"
    if problem.minimums or problem.n_agents < 2 or not is_valued:
        return math.inf
    cores = CORES if context.budget.steps else min(CORES, one_cpu().streams)
    return table_seconds(problem, context.memory_limit) / cores


def holder_proof_seconds(context: Context) -> float:
    """The time of a proof from the Hölder bound, which is infinite if that cannot be used."""
    doublings = min(max(0, context.problem.n_objects - _EASY_OBJECTS) / _DOUBLING_OBJECTS, 100)
    return float(_PER_BOUND * bound_seconds(context) * 2**doublings)


def proof_seconds(context: Context) -> float:
    """The time of the proof that `prove` would choose."""
    if (seconds := min(tables_proof_seconds(context), holder_proof_seconds(context))) < math.inf:
        return seconds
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
