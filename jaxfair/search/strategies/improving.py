"""The strategy that looks for a good allocation and proves nothing: bounds, a start, annealing."""

from jaxfair.runtime.losses import dispensable
from jaxfair.search.context import Context, Steps
from jaxfair.search.local.relaxation import relax
from jaxfair.search.local.schedule import local
from jaxfair.search.local.space import SpaceBuilder
from jaxfair.search.settings import Local
from jaxfair.search.strategies.bounding import add_quick_bounds, with_slow_bounds

# Annealing starts from the continuous relaxation if it would otherwise be short of time.
_LEAST_RELAXED_OBJECTS = 300  # With fewer objects it never is.
_AMPLE_PROPOSALS = 500  # For each object. With time for so many, it needs no better start.
_COMPILING_SECONDS = 2.5  # The time that must be available, since the relaxation has to compile,
_LEAST_STEPPED_SECONDS = 0.2  # and the same under `max_steps`, where compiling is free.
_RELAXATION_SHARE = 0.35  # Of the search's budget.


def improve(context: Context, share: float = 1.0, settings: Local | None = None) -> Steps:
    """Runs the local search for this share of the budget that is left."""
    add_quick_bounds(context, share)
    if context.is_settled:
        return
    seconds = share * context.budget.available_seconds
    builder = SpaceBuilder(context)
    if _relaxation_pays(context, seconds, builder.proposal_seconds):
        with dispensable("the relaxation that gives a start"):
            yield from relax(context, _RELAXATION_SHARE * share)
    search = local(context, builder, settings or Local(), share)
    # Before a proof, the bound is worth its turns only if it might end the search.
    yield from with_slow_bounds(context, search) if share == 1 or context.gap else search


def _relaxation_pays(context: Context, seconds: float, proposal_seconds: float) -> bool:
    problem = context.problem
    if problem.n_objects < _LEAST_RELAXED_OBJECTS or problem.is_constrained:
        return False
    least = _LEAST_STEPPED_SECONDS if context.budget.steps else _COMPILING_SECONDS
    return bool(least < seconds < _AMPLE_PROPOSALS * problem.n_objects * proposal_seconds)
