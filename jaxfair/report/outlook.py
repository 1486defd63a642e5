"""Distributions to draw: exact where that is quick, and otherwise sampled."""

from typing import NamedTuple

from jaxfair.arrays import Allocation
from jaxfair.errors import InputError, TooLargeError
from jaxfair.eval.allocations import one_allocation
from jaxfair.eval.distributions import Distributions, outcomes
from jaxfair.model.instance import Instance, checked_instance
from jaxfair.model.lowering import lowering_of, problem_of
from jaxfair.search.solution import Solution

_MOST_OUTCOMES = 2**16


class Outlook(NamedTuple):
    distributions: Distributions
    is_sampled: bool


def subject_of(subject: Solution | Instance, allocation: object) -> tuple[Instance, Allocation]:
    if isinstance(subject, Solution) != (allocation is None):
        raise InputError("Give a Solution alone, or an Instance and an allocation.")
    if isinstance(subject, Solution):
        return subject.instance, subject.allocation
    instance = checked_instance(subject)
    return instance, one_allocation(instance, allocation)


def outlook(instance: Instance, allocation: Allocation) -> Outlook:
    problem, is_sampled = problem_of(instance), False
    allocation = lowering_of(instance).of_objects(allocation)
    try:
        parts, worst_off = outcomes(problem, allocation, _MOST_OUTCOMES)
    except TooLargeError:
        (parts, worst_off), is_sampled = outcomes(problem.sampled(), allocation), True
    return Outlook(
        Distributions(dict(zip(instance.agents, parts, strict=True)), worst_off), is_sampled
    )
