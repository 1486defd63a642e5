"""How long the Hölder bound should take, and how much memory its lists may have."""

import math

import numpy as np
from scipy import special

from jaxfair.eval.float64.bundles import bundle_sizes
from jaxfair.runtime.losses import note_loss
from jaxfair.search.context import CORES, Context
from jaxfair.search.exact.symmetry import twin_agents
from jaxfair.search.holder.pricing import MOST_OBJECTS
from jaxfair.search.holder.tuning import tuning_seconds

_FIXED_BYTES = 2**25  # The memory that does not grow with the lists.
_MOST_BYTES = 10**9  # For the lists and their tries, whatever `memory_limit` allows.
_BUNDLE_BYTES = 1100  # For a listed bundle,
_OBJECT_BYTES = 6  # with this many more for each object.

# An agent's tree takes about this long, times a power of the number of agents and one of the number
# of its bundles of the usual size. They are fitted to random instances, to within a factor of 5.
_TREE_SECONDS = 5e-9
_AGENTS_POWER = 3
_BUNDLES_POWER = 0.75


def bound_seconds(context: Context) -> float:
    """About how long the first bound takes, which is infinite if there can be none."""
    problem = context.problem
    applies = problem.welfare.poorest_only and problem.has_curves and problem.n_agents > 1
    fits = problem.n_objects <= MOST_OBJECTS and context.memory_limit > _FIXED_BYTES
    if not (applies and fits and context.value.lower > context.baseline):
        return math.inf
    n_kinds = np.count_nonzero(~twin_agents(problem).same_as_before)
    return tuning_seconds(n_kinds) + listing_seconds(context)


def listing_seconds(context: Context) -> float:
    """About how long it takes to search every agent's tree."""
    problem = context.problem
    twins, sizes = twin_agents(problem), bundle_sizes(context.allocation, problem.n_agents)
    wanted = problem.useful.sum(axis=1)[twins.order[~twins.same_as_before]]
    n_bundles = special.binom(wanted, np.minimum(sizes[sizes > 0].mean(), wanted / 2))
    per_tree = _TREE_SECONDS * problem.n_agents**_AGENTS_POWER * n_bundles**_BUNDLES_POWER
    return float(per_tree.sum()) / CORES


def most_bundles(context: Context) -> float:
    """In all the lists of one round."""
    bundle_bytes = _BUNDLE_BYTES + _OBJECT_BYTES * context.problem.n_objects
    return (min(context.memory_limit, _MOST_BYTES) - _FIXED_BYTES) / bundle_bytes


def note_lack_of_memory(context: Context) -> None:
    """Says that the lists have outgrown their memory, if the user can allow them more."""
    if context.memory_limit < _MOST_BYTES:
        note_loss("the proof", "it needs more than memory_limit", "Raise memory_limit.")
