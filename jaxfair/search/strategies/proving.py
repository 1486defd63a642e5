"""The strategies that try to prove an optimum.

For the expected minimum of independent utilities there are two proofs. The one from the Hölder
bound reaches further. The tables over subsets are quicker on few objects, and succeed more often if
there are nearly as many agents as objects. Any other problem is left to the search over objects.
"""

import math

from jaxfair.errors import TooLargeError
from jaxfair.runtime.losses import dispensable
from jaxfair.search.context import STEP_SECONDS, Context, Steps, Work
from jaxfair.search.exact.branch_and_bound import by_objects, note_inexact_leaf
from jaxfair.search.exact.bundle_search import by_bundles
from jaxfair.search.holder.rounds import HolderBound
from jaxfair.search.strategies.bounding import add_quick_bounds, lagrangian_bound, slow_bounds
from jaxfair.search.strategies.estimates import (
    holder_proof_seconds,
    proof_seconds,
    tables_proof_seconds,
)
from jaxfair.search.strategies.improving import improve
from jaxfair.search.work import at_most, beside

# A proof starts at once if it should take at most so long, and at most this share of the time.
_QUICK_SECONDS = 0.5
_QUICK_SHARE = 0.1
_HEAD_START_SECONDS = 3.0  # For quick tables, compiling included. All else then runs beside them.
# Likewise for a first attempt from the Hölder bound, which may take twice its estimate.
_ATTEMPT_SECONDS = 2.0
_ATTEMPT_SHARE = 0.2
# Before any other, the local search gets a share of the proof's estimate, within two limits.
_SEARCH_PER_PROOF = 0.05
_LEAST_SEARCH_SECONDS = 2.0
_MOST_SEARCH_SHARE = 0.4  # Of the budget.


def improve_and_prove(context: Context) -> Steps:
    """Runs a proof. One that may not finish first leaves a good allocation and bound behind."""
    quick = min(_QUICK_SECONDS, _QUICK_SHARE * context.budget.available_seconds)
    if tables_proof_seconds(context) <= quick:
        work = beside(context, by_bundles(context), _without_tables(context), _HEAD_START_SECONDS)
        with dispensable("the proof from tables"):
            yield from context.in_steps(work)
    elif proof_seconds(context) > quick or holder_proof_seconds(context) < math.inf:
        yield from _prepare(context)
    yield from prove(context)


def _prepare(context: Context) -> Steps:
    """Attempts a quick proof from the Hölder bound, and failing that runs the local search."""
    budget, needed = context.budget, holder_proof_seconds(context)
    if needed <= min(_ATTEMPT_SECONDS, _ATTEMPT_SHARE * budget.available_seconds):
        with dispensable("the proof"):
            yield from context.in_steps(_attempt(context, 2 * needed))
    if not context.is_settled:
        seconds = max(_LEAST_SEARCH_SECONDS, _SEARCH_PER_PROOF * proof_seconds(context))
        yield from improve(context, min(_MOST_SEARCH_SHARE, seconds / budget.available_seconds))


def _attempt(context: Context, seconds: float) -> Work:
    yield from at_most(HolderBound(context).run(math.inf), seconds)


def _without_tables(context: Context) -> Work:
    for _ in _prepare(context):
        yield STEP_SECONDS
    yield from _bounds(context)


def _bounds(context: Context) -> Work:
    applies = holder_proof_seconds(context) < math.inf
    holder = HolderBound(context) if applies else None
    yield from slow_bounds(context, holder, lagrangian_bound(context))


def prove(context: Context) -> Steps:
    """Runs the proofs that apply."""
    if context.is_settled:
        return
    if tables_proof_seconds(context) < context.budget.available_seconds:
        with dispensable("the proof from tables"):
            yield from context.in_steps(beside(context, by_bundles(context), _bounds(context)))
    elif holder_proof_seconds(context) < math.inf or proof_seconds(context) > _QUICK_SECONDS:
        with dispensable("the tighter bound"):
            yield from context.in_steps(_bounds(context))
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
