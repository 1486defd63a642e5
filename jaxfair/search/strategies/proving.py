"""The strategies that try to prove an optimum."""

import math

from jaxfair.errors import TooLargeError
from jaxfair.search.bounds import lagrangian
from jaxfair.search.bounds.refinement import LagrangianBound
from jaxfair.search.context import Context, Steps, dispensable
from jaxfair.search.exact.branch_and_bound import by_objects
from jaxfair.search.exact.bundle_search import by_bundles
from jaxfair.search.strategies.bounding import LEAST_LAGRANGIAN_SECONDS, add_quick_bounds
from jaxfair.search.strategies.estimates import bundle_proof_seconds, proof_seconds
from jaxfair.search.strategies.improving import improve

# A proof starts at once if it should take at most so long, and at most this share of the time.
_QUICK_PROOF_SECONDS = 0.5
_QUICK_PROOF_SHARE = 0.1
# Before any other, the local search gets a share of the proof's estimate, within two limits.
_SEARCH_PER_PROOF = 0.05
_LEAST_SEARCH_SECONDS = 2.0
_MOST_SEARCH_SHARE = 0.4  # Of the budget.
_LONG_PROOF_SECONDS = 1.5  # Before a longer proof, the Lagrangian bound runs briefly too.


def improve_and_prove(context: Context) -> Steps:
    """Runs a proof. One that may not finish first leaves a good allocation and bound behind."""
    available, needed = context.budget.available_seconds, proof_seconds(context)
    if needed > min(_QUICK_PROOF_SECONDS, _QUICK_PROOF_SHARE * available):
        seconds = max(_LEAST_SEARCH_SECONDS, _SEARCH_PER_PROOF * needed)
        yield from improve(context, min(_MOST_SEARCH_SHARE, seconds / available))
    is_long = needed > _LONG_PROOF_SECONDS
    if (
        is_long
        and lagrangian.applies_to(context.problem)
        and context.value.lower > context.baseline
    ):
        with dispensable():
            yield from context.in_steps(LagrangianBound(context).refine(LEAST_LAGRANGIAN_SECONDS))
    yield from prove(context)


def prove(context: Context) -> Steps:
    """Branches on bundles if their tables apply and fit, and otherwise on single objects."""
    if context.is_settled:
        return
    if bundle_proof_seconds(context) < math.inf:
        yield from context.in_steps(by_bundles(context))
        return
    if context.agent_multipliers is None:  # The search cuts with the linear bound's multipliers.
        add_quick_bounds(context)
    try:
        yield from context.in_steps(by_objects(context))
    except TooLargeError:  # A leaf has no exact value, so there can be no proof.
        yield from improve(context)
