"""The allocation that a plot or a page is about."""

from jaxfair.arrays import Allocation
from jaxfair.errors import InputError, TooLargeError
from jaxfair.eval.allocations import one_allocation
from jaxfair.eval.distributions import Distributions, outcomes
from jaxfair.model.instance import Instance, checked_instance
from jaxfair.model.lowering import lowering_of, problem_of
from jaxfair.solving.solution import Solution

_MOST_OUTCOMES = 2**16  # Of one distribution. Past this, a sample is quicker and looks the same.


def subject_of(subject: object, allocation: object) -> tuple[Instance, Allocation]:
    """The instance and the checked allocation, from either form of the first two arguments."""
    if isinstance(subject, Solution) != (allocation is None):
        raise InputError("Give a Solution alone, or an Instance and an allocation.")
    if isinstance(subject, Solution):
        return subject.instance, subject.allocation
    instance = checked_instance(subject)
    return instance, one_allocation(instance, allocation)


def distributions_to_draw(instance: Instance, allocation: Allocation) -> tuple[Distributions, bool]:
    """The allocation's distributions, and whether they had to be sampled."""
    problem = problem_of(instance)
    owners = lowering_of(instance).of_objects(allocation)
    try:
        parts, worst_off = outcomes(problem, owners, _MOST_OUTCOMES)
        is_sampled = False
    except TooLargeError:
        parts, worst_off = outcomes(problem.sampled(), owners)
        is_sampled = True
    return Distributions(dict(zip(instance.agents, parts, strict=True)), worst_off), is_sampled
