"""The problem of an instance, and what is remembered of it for as long as the instance lives."""

import dataclasses
import functools
import weakref
from typing import Any

from jaxfair.arrays import fresh_views, is_tracing
from jaxfair.model.constraint_matrix import ConstraintMatrix
from jaxfair.model.instance import Instance, checked_instance, constraints_of
from jaxfair.model.lowering.columns import Lowering
from jaxfair.model.lowering.constraints import minimums_on_columns, on_columns
from jaxfair.model.lowering.loose_members import LooseMembers
from jaxfair.model.minimums import Minimums
from jaxfair.model.problem import Problem
from jaxfair.model.risk import Chances, Scenarios
from jaxfair.model.welfare import Min, Welfare, resolve_welfare

_PROBLEMS_KEPT = 4  # For each instance: one for each welfare function that it was last used with.


class _Remembered:
    def __init__(self, instance: Instance) -> None:
        self.constraints = constraints_of(instance)
        self.lowering = _shared_lowering(
            self.constraints.places, instance.required, instance.all_of, instance.any_of
        )
        self.problems: dict[Welfare, Problem] = {}


_remembered: weakref.WeakKeyDictionary[Instance, _Remembered] = weakref.WeakKeyDictionary()
# Each trace rebuilds its instance, so what does not depend on the numbers is also kept by value.
_shared_lowering = functools.lru_cache(maxsize=4)(Lowering)
_shared_matrix = functools.lru_cache(maxsize=4)(on_columns)
_shared_minimums = functools.lru_cache(maxsize=4)(minimums_on_columns)


def _recall(instance: Instance) -> _Remembered:
    return _remembered.get(instance) or _remembered.setdefault(instance, _Remembered(instance))


def problem_of(instance: object, welfare: object = Min()) -> Problem:
    """Checks both arguments, and lowers the instance. Unless it is traced, the result is reused.

    >>> problem_of(Instance([[3, 1], [2, 2]], [0.5, 1], copies=[2, 1])).weights.tolist()
    [[3.0, 3.0, 1.0], [2.0, 2.0, 2.0]]
    """
    # The check is left for later if it can be, so that a call that is remembered is quick.
    instance = instance if isinstance(instance, Instance) else checked_instance(instance)
    if is_tracing():  # The caller's program may close over these arrays.
        instance = fresh_views(instance)
    known, chosen = _recall(instance), resolve_welfare(welfare, instance.n_agents)
    if (problem := known.problems.get(chosen)) is not None:
        return problem
    instance, lowering = checked_instance(instance), known.lowering
    problem = dataclasses.replace(as_stated(instance, chosen), raw_endowments=instance.endowments)
    if lowering:
        problem = dataclasses.replace(
            problem,
            raw_weights=lowering.weights(instance.weights),
            risk=lowering.risk(problem.risk),
            any_of=lowering.any_of_groups,
            required=lowering.required_columns,
        )
    if matrix := known.constraints.matrix:
        problem = dataclasses.replace(problem, constraints=_shared_matrix(lowering, matrix))
    if minimums := known.constraints.minimums:
        problem = dataclasses.replace(problem, minimums=_shared_minimums(lowering, minimums))
    if not problem.is_traced:
        known.problems = dict([*known.problems.items(), (chosen, problem)][-_PROBLEMS_KEPT:])
    return problem


def to_search(instance: Any, welfare: object = Min()) -> Problem:
    """The problem for a search: with a weight of 0 wherever the agent cannot have the column.

    It has the same optimum, but need not value infeasible allocations rightly.

    >>> to_search(Instance([[3, 1], [2, 2]], [1, 1], required=[(0, 1)])).weights.tolist()
    [[3.0, 1.0], [2.0, 0.0]]
    """
    problem, lowering = problem_of(instance, welfare).within_reach(), lowering_of(instance)
    if lowering.required:
        problem = dataclasses.replace(problem, raw_weights=problem.raw_weights * lowering.reach())
    if loose := loose_members(instance):
        return loose.added_to(problem, matrix_on_places(instance))
    return problem


def loose_members(instance: Instance) -> LooseMembers:
    """What translates the allocations of `to_search`."""
    return LooseMembers(lowering_of(instance), minimums_on_places(instance))


def as_stated(instance: object, welfare: Welfare = Min()) -> Problem:  # noqa: B008
    """Only the instance's weights and risk, with one column for each object.

    It has no constraints, groups, copies or endowments.
    """
    stated = checked_instance(instance)
    if stated.quality is None or stated.scenario_probs is None:
        return Problem(stated.weights, stated.entitlements, Chances(stated.probs), welfare)
    risk = Scenarios(stated.probs, stated.quality, stated.scenario_probs)
    return Problem(stated.weights, stated.entitlements, risk, welfare)


def lowering_of(instance: Any) -> Lowering:
    """The `Lowering` of an instance, or of an evaluator that was prepared from one."""
    return _recall(instance).lowering if isinstance(instance, Instance) else instance.lowering


def matrix_on_places(instance: Instance) -> ConstraintMatrix:
    """The packing limits on an allocation array as the user sees it, required pairs apart."""
    return _recall(instance).constraints.matrix


def minimums_on_places(instance: Instance) -> Minimums:
    """The minimums on an allocation array as the user sees it."""
    return _recall(instance).constraints.minimums


def place_names(instance: Instance) -> list[str]:
    """The object at each place of an allocation array."""
    return [instance.objects[item] for item in lowering_of(instance).sources]
