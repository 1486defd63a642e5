"""When the upper bounds run: the quick ones before a search, the Lagrangian one in turns with it.

`search/bounds/__init__.py` says how to add another.
"""

import contextlib
import functools

from jaxfair.search.bounds import lagrangian
from jaxfair.search.bounds.linear import add_linear_bound
from jaxfair.search.bounds.refinement import LagrangianBound
from jaxfair.search.bounds.scenario_cuts import add_scenario_bound
from jaxfair.search.context import CORES, STEP_SECONDS, Budget, Context, Steps, dispensable

# The most that each bound may take, as a share of the search's time.
_LINEAR_SHARE = 0.2
_SCENARIO_SHARE = 0.08
_LAGRANGIAN_SHARE = 0.4

_LEAST_LINEAR_SECONDS = 0.2  # The linear bound gets this long, however short the search is.
LEAST_LAGRANGIAN_SECONDS = 0.7  # On one core. A shorter run is not worth its compiling.
_LEAD = 1.3  # The Lagrangian bound runs so far ahead of its share, to end before the search does.

# Under constraints, a background thread also takes multipliers from integer programs.
_PROGRAMS_SHARE = 0.4  # Of the time left, for HiGHS.
_PROGRAM_TABLES_SHARE = 0.1  # Of the bound's seconds, for the tables of those multipliers,
_SHARE_BESIDE_PROGRAMS = 0.25  # and for the bound's own turns.


def add_quick_bounds(context: Context, share: float = 1.0) -> None:
    """Runs the quick bounds, before a search that is to take this share of the budget."""
    budget = context.budget
    with dispensable():
        add_linear_bound(context, budget.allowance(_LINEAR_SHARE * share, _LEAST_LINEAR_SECONDS))
        if not context.is_settled:
            add_scenario_bound(context, budget.allowance(_SCENARIO_SHARE * share))


def with_lagrangian_bound(context: Context, search: Steps) -> Steps:
    """The search, with a turn for the Lagrangian bound after each step, if it applies and fits."""
    seconds = _core_seconds(context.budget)
    may_pay = lagrangian.applies_to(context.problem) and seconds > LEAST_LAGRANGIAN_SECONDS
    bound = LagrangianBound(context) if may_pay else None
    if bound is None or bound.least_seconds > seconds / CORES:
        yield from search
        return
    compiling = None if context.budget.steps else context.run_in_background(bound.warm_up)
    turns = _turns(context, bound)
    with contextlib.closing(search):
        for _ in search:
            yield
            # The multipliers start from an allocation that serves everyone.
            if context.value.lower > context.baseline and not (compiling and compiling.is_alive()):
                with dispensable():
                    next(turns, None)


def _turns(context: Context, bound: LagrangianBound) -> Steps:
    """Refines the bound, and yields whenever it has had its share of the time since it began."""
    budget = context.budget
    began, seconds = _clock(budget), _core_seconds(budget)
    if context.problem.constraint_matrix and not budget.steps:
        limits = _PROGRAM_TABLES_SHARE * seconds, budget.allowance(_PROGRAMS_SHARE)
        context.run_in_background(functools.partial(bound.refine_by_programs, *limits))
        seconds *= _SHARE_BESIDE_PROGRAMS
    work, spent = bound.refine(seconds), 0.0
    while True:
        due = _LEAD * _LAGRANGIAN_SHARE * (_clock(budget) - began + STEP_SECONDS)
        while spent < due and not (budget.spent or context.is_settled):
            start = budget.elapsed
            if (estimate := next(work, None)) is None:
                return
            spent += estimate / CORES if budget.steps else budget.elapsed - start
        yield


def _core_seconds(budget: Budget) -> float:
    """The Lagrangian bound's share in seconds of one core. It uses all cores during its turns."""
    return CORES * _LAGRANGIAN_SHARE * budget.available_seconds


def _clock(budget: Budget) -> float:
    return budget.taken * STEP_SECONDS if budget.steps else budget.elapsed
