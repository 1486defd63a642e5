"""Distributions to draw: exact where that is quick, and otherwise sampled."""

from typing import Any, NamedTuple

import numpy as np

from jaxfair.arrays import Allocation
from jaxfair.errors import InputError, TooLargeError
from jaxfair.eval.allocations import one_allocation
from jaxfair.eval.distributions import Distributions, exact_distributions
from jaxfair.model.instance import Instance, host_instance
from jaxfair.search.solution import Solution

_MOST_OUTCOMES = 2**16
_SAMPLED_ENTRIES = 2 * 10**7


class Outlook(NamedTuple):
    distributions: Distributions
    is_sampled: bool


def subject_of(subject: Solution | Instance, allocation: Any) -> tuple[Instance, Allocation]:
    if isinstance(subject, Solution) != (allocation is None):
        raise InputError("Give a Solution alone, or an Instance and an allocation.")
    if isinstance(subject, Solution):
        return subject.instance, subject.allocation
    instance = host_instance(subject)
    return instance, one_allocation(instance, allocation)


def outlook(instance: Instance, allocation: Allocation) -> Outlook:
    try:
        return Outlook(exact_distributions(instance, allocation, _MOST_OUTCOMES), False)
    except TooLargeError:
        return Outlook(exact_distributions(sampled(instance), allocation), True)


def sampled(instance: Instance) -> Instance:
    """The instance with random states as its scenarios, always the same ones."""
    count = int(np.clip(_SAMPLED_ENTRIES // instance.n_objects, 1000, 40_000))
    draws = np.random.default_rng(0).random((count, instance.n_objects), np.float32)
    return instance._replace(
        quality=draws < instance.probs, scenario_probs=np.full(count, 1 / count)
    )
