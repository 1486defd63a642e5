"""The strategies that try to prove an optimum.

For the expected minimum of independent utilities there are two proofs. The one from the Hölder
bound reaches further. The tables over subsets are quicker on few objects, and succeed more often if
there are nearly as many agents as objects. Any other problem is left to the search over objects.
"""

import math

from jaxfair.errors import TooLargeError
from jaxfair.runtime.losses import dispensable
from jaxfair.search.context import Context, Steps, Work
from jaxfair.search.exact.branch_and_bound import by_objects, note_inexact_leaf
from jaxfair.search.exact.bundle_search import by_bundles
from jaxfair.search.holder.rounds import HolderBound
from jaxfair.search.strategies.bounding import add_quick_bounds, slow_bounds
from jaxfair.search.strategies.estimates import (
    holder_proof_seconds,
    proof_seconds,
    tables_proof_seconds,
)
from jaxfair.search.strategies.improving import improve
from jaxfair.search.work import at_most, beside

# A proof starts at once if it should take at most so long, and at most this share of the time.
_QUICK_PROOF_SECONDS = 1.2
_QUICK_PROOF_SHARE = 0.12
_ATTEMPT_SECONDS = 2.0  # If that takes longer, the local search gives it a better start.
# The local search gets a share of the proof's estimate, within two limits.
_SEARCH_PER_PROOF = 0.05
_LEAST_SEARCH_SECONDS = 2.0
_MOST_SEARCH_SHARE = 0.4  # Of the budget.


def improve_and_prove(context: Context) -> Steps:
    """Runs a proof. One that may not finish first leaves a good allocation and bound behind."""
    available, needed = context.budget.available_seconds, proof_seconds(context)
    is_quick = needed <= min(_QUICK_PROOF_SECONDS, _QUICK_PROOF_SHARE * available)
    tables = None
    if is_quick and needed == tables_proof_seconds(context):
        yield from context.in_steps(_attempt(tables := by_bundles(context)))
    elif is_quick and needed == holder_proof_seconds(context):
        yield from context.in_steps(_attempt(HolderBound(context).run(available)))
    elif is_quick:
        yield from prove(context)
        return
    if not context.is_settled:
        seconds = max(_LEAST_SEARCH_SECONDS, _SEARCH_PER_PROOF * needed)
        yield from improve(
            context, min(_MOST_SEARCH_SHARE, seconds / context.budget.available_seconds)
        )
        yield from prove(context, tables)


def _attempt(proof: Work) -> Work:
    with dispensable("the proof"):
        yield from at_most(proof, _ATTEMPT_SECONDS)


def prove(context: Context, tables: Work | None = None) -> Steps:
    """Runs the proofs that apply.

    Args:
        tables: the proof from tables, if it is under way.
    """
    if context.is_settled:
        return
    holder = HolderBound(context) if holder_proof_seconds(context) < math.inf else None
    bounds = slow_bounds(context, holder)
    if tables or tables_proof_seconds(context) < context.budget.available_seconds:
        with dispensable("the proof from tables"):
            yield from context.in_steps(beside(context, tables or by_bundles(context), bounds))
    elif holder or proof_seconds(context) > _QUICK_PROOF_SECONDS:
        with dispensable("the tighter bound"):
            yield from context.in_steps(bounds)
    if not context.is_settled:
        yield from _by_objects(context)


def _by_objects(context: Context) -> Steps:
    if context.agent_multipliers is None:  # The search cuts with the linear bound's multipliers.
        add_quick_bounds(context)
    try:
        yield from context.in_steps(by_objects(context))
    except TooLargeError:
        note_inexact_leaf()
        yield from improve(context)
