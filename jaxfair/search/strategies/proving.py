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
from jaxfair.search.work import beside

# A proof starts at once if it should take at most so long, and at most this share of the time.
_QUICK_SECONDS = 0.5
_QUICK_SHARE = 0.1
_QUICK_HOLDER_SECONDS = 2.0  # The same two for a proof from the Hölder bound.
_QUICK_HOLDER_SHARE = 0.2
_HEAD_START_SECONDS = 3.0  # Of a quick proof, compiling included,
_HEAD_START_SHARE = 0.3  # but at most this share of the time.
# The local search gets a share of the proof's estimate, within two limits.
_SEARCH_PER_PROOF = 0.05
_LEAST_SEARCH_SECONDS = 3.0
_MOST_SEARCH_SHARE = 0.5  # Of the budget.


def improve_and_prove(context: Context, is_insistent: bool) -> Steps:
    """Runs a proof. One that may not finish first leaves a good allocation and bound behind.

    A quick proof has a head start. Then the local search runs beside it, and then the other proof.

    Args:
        is_insistent: whether a proof counts for more than the last improvement of the allocation.
    """
    available, by_tables = context.budget.available_seconds, tables_proof_seconds(context)
    quick = min(_QUICK_SECONDS, _QUICK_SHARE * available)
    quick_holder = min(_QUICK_HOLDER_SECONDS, _QUICK_HOLDER_SHARE * available)
    if by_tables <= quick:
        main, other = _tables(context), _after_search(context, _bounds(context))
    elif holder_proof_seconds(context) > quick_holder:
        if proof_seconds(context) > quick:
            yield from _search(context)
        yield from prove(context)
        return
    elif is_insistent or by_tables < available:
        main, other = _bounds(context), _after_search(context, _tables(context))
    else:  # The bound runs beside the local search, and may end it with a proof.
        yield from improve(context)
        return
    head_start = min(_HEAD_START_SECONDS, _HEAD_START_SHARE * available)
    yield from context.in_steps(beside(context, main, other, head_start))
    yield from _by_objects(context)


def prove(context: Context) -> Steps:
    """Runs the proofs that apply, side by side."""
    if context.is_settled:
        return
    if tables_proof_seconds(context) < context.budget.available_seconds:
        yield from context.in_steps(beside(context, _tables(context), _bounds(context)))
    elif holder_proof_seconds(context) < math.inf or proof_seconds(context) > _QUICK_SECONDS:
        yield from context.in_steps(_bounds(context))
    yield from _by_objects(context)


def _search(context: Context) -> Steps:
    seconds = max(_LEAST_SEARCH_SECONDS, _SEARCH_PER_PROOF * proof_seconds(context))
    return improve(context, min(_MOST_SEARCH_SHARE, seconds / context.budget.available_seconds))


def _after_search(context: Context, work: Work) -> Work:
    for _ in _search(context):
        yield STEP_SECONDS
    yield from work


def _tables(context: Context) -> Work:
    if tables_proof_seconds(context) < context.budget.available_seconds:
        with dispensable("the proof from tables"):
            yield from by_bundles(context)


def _bounds(context: Context) -> Work:
    with dispensable("the tighter bound"):
        holder = HolderBound(context) if holder_proof_seconds(context) < math.inf else None
        yield from slow_bounds(context, holder, lagrangian_bound(context))


def _by_objects(context: Context) -> Steps:
    if context.is_settled:
        return
    if context.agent_multipliers is None:  # The search cuts with the linear bound's multipliers.
        add_quick_bounds(context)
    try:
        yield from context.in_steps(by_objects(context))
    except TooLargeError:
        note_inexact_leaf()
        yield from improve(context)
