"""When the upper bounds run: the quick ones before a search, the slow ones along with it.

`search/bounds/__init__.py` says how to add another.
"""

import contextlib
import functools
import math

from jaxfair.runtime.losses import dispensable
from jaxfair.search.bounds import lagrangian
from jaxfair.search.bounds.linear import add_linear_bound
from jaxfair.search.bounds.refinement import LagrangianBound
from jaxfair.search.bounds.scenario_cuts import add_scenario_bound
from jaxfair.search.context import CORES, STEP_SECONDS, Budget, Context, Steps, Work
from jaxfair.search.holder.effort import bound_seconds
from jaxfair.search.holder.rounds import HolderBound
from jaxfair.search.work import beside, in_background

# The most that each bound may take, as a share of the search's time.
_LINEAR_SHARE = 0.2
_SCENARIO_SHARE = 0.08
_LAGRANGIAN_SHARE = 0.4
_HOLDER_SHARE = 0.5  # For its first bound. It then goes on with what the Lagrangian one leaves.
_HOLDER_SLOWING = 2  # Beside a search, it takes this many times its estimate.
# If Hölder's should need more than so long or this share, a brief Lagrangian bound runs beside it.
_SAFE_SECONDS = 2.0
_SAFE_SHARE = 0.15
_BRIEF_SHARE = 0.2  # Of what Hölder's should need.
# The slow bounds' share of the time while they take turns, with which they end before the search.
_PACE = 0.52
_PART = "the tighter bound"  # For the note, if it is lost.

_LEAST_LINEAR_SECONDS = 0.2  # The linear bound gets this long, however short the search is.
_LEAST_LAGRANGIAN_SECONDS = 0.7  # On one core. A shorter run is not worth its compiling.
_CLOSE_GAP = 0.04  # The Lagrangian bound hardly ever improves on a gap this small.

# Under constraints, a background thread also takes multipliers from integer programs.
_PROGRAMS_SHARE = 0.4  # Of the time left, for HiGHS.
_PROGRAM_TABLES_SHARE = 0.1  # Of the bound's seconds, for the tables of those multipliers,
_SHARE_BESIDE_PROGRAMS = 0.25  # and for the bound's own turns.


def add_quick_bounds(context: Context, share: float = 1.0) -> None:
    """Runs the quick bounds, before a search that is to take this share of the budget."""
    budget = context.budget
    with dispensable("the linear bound"):
        add_linear_bound(context, budget.allowance(_LINEAR_SHARE * share, _LEAST_LINEAR_SECONDS))
        if not context.is_settled:
            add_scenario_bound(context, budget.allowance(_SCENARIO_SHARE * share))


def with_slow_bounds(context: Context, search: Steps) -> Steps:
    """The search, along with those slow bounds that apply and fit."""
    budget, seconds = context.budget, context.budget.available_seconds
    fits = _HOLDER_SLOWING * bound_seconds(context) < _HOLDER_SHARE * seconds
    holder = HolderBound(context, is_thrifty=True) if fits else None
    fallback = lagrangian_bound(context)
    if holder and not budget.steps:  # Much of its work is for one core, so it does not take turns.
        in_background(context, slow_bounds(context, holder, fallback), _PART)
        yield from search
        return
    if not (holder or fallback):
        yield from search
        return
    compiling = None
    if fallback and not budget.steps:
        compiling = context.run_in_background(fallback.warm_up, _PART)
    turns = _turns(context, slow_bounds(context, holder, fallback))
    with contextlib.closing(search):
        for _ in search:
            yield
            # The multipliers start from an allocation that serves everyone.
            if context.value.lower > context.baseline and not (compiling and compiling.is_alive()):
                with dispensable(_PART):
                    next(turns, None)


def slow_bounds(
    context: Context, holder: HolderBound | None, fallback: LagrangianBound | None
) -> Work:
    """Hölder's bound, and the Lagrangian bound where that is missing or leaves a wide gap."""
    budget, seconds = context.budget, context.budget.available_seconds
    own_seconds = CORES * _LAGRANGIAN_SHARE * seconds
    if fallback and context.problem.constraint_matrix and not budget.steps:
        limits = _PROGRAM_TABLES_SHARE * own_seconds, budget.allowance(_PROGRAMS_SHARE)
        programs = functools.partial(fallback.refine_by_programs, *limits)
        context.run_in_background(programs, "the Lagrangian bound")
        own_seconds *= _SHARE_BESIDE_PROGRAMS
    if holder is None:
        yield from _on_all_cores(fallback.refine(own_seconds)) if fallback else ()
        return
    rounds, spent = holder.run(_HOLDER_SHARE * seconds), budget.part(_HOLDER_SHARE)
    brief, needed = None, bound_seconds(context)
    if fallback and needed > min(_SAFE_SECONDS, _SAFE_SHARE * seconds):
        brief = fallback.refine(max(_LEAST_LAGRANGIAN_SECONDS, _BRIEF_SHARE * needed))
    for piece in beside(context, rounds, brief) if brief else rounds:
        yield piece
        if holder.bound < math.inf and spent() == 1:
            break
    if fallback and not context.is_near(context.bound, _CLOSE_GAP):
        own_seconds = min(own_seconds, CORES * _PACE * budget.available_seconds)
        yield from _on_all_cores(fallback.refine(own_seconds, rival=holder.bound))
    yield from rounds


def _on_all_cores(work: Work) -> Work:
    for core_seconds in work:
        yield core_seconds / CORES


def lagrangian_bound(context: Context) -> LagrangianBound | None:
    """The bound, if it applies and is worth its share of the time."""
    own = _LAGRANGIAN_SHARE * context.budget.available_seconds
    if not lagrangian.applies_to(context.problem) or CORES * own <= _LEAST_LAGRANGIAN_SECONDS:
        return None
    bound = LagrangianBound(context)
    return bound if bound.least_seconds <= own else None


def _turns(context: Context, work: Work) -> Steps:
    """Runs the slow bounds, and yields whenever they have had their share of the time so far."""
    budget = context.budget
    began, spent = _clock(budget), 0.0
    while True:
        due = _PACE * (_clock(budget) - began + STEP_SECONDS)
        while spent < due and not (budget.spent or context.is_settled):
            start = budget.elapsed
            if (estimate := next(work, None)) is None:
                return
            spent += estimate if budget.steps else budget.elapsed - start
        yield


def _clock(budget: Budget) -> float:
    return budget.taken * STEP_SECONDS if budget.steps else budget.elapsed
