"""What each agent really has, once it is known how the objects turned out."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxfair.arrays import Allocation, Vector
from jaxfair.checks import Names, as_table, checked_numbers, is_sequence
from jaxfair.errors import InputError
from jaxfair.eval.allocations import one_allocation, one_lowered
from jaxfair.eval.float64.bundles import Holdings
from jaxfair.model.instance import Instance, checked_instance
from jaxfair.model.lowering import lowering_of, problem_of
from jaxfair.text import listing, quoted


def realised(instance: Instance, allocation: Any, outcome: Any) -> dict[str, float]:
    """Each agent's utility on the day, with its endowment: the `endowments` of the next day.

    Args:
        instance: An `Instance`.
        allocation: Each object's agent, or -1 for no one. It may also be `{agent: objects}`.
        outcome: The names of the objects that turned out good. Or a quality from 0 to 1 for each
            object, as an array or as `{object: quality}`. A dictionary may leave out the objects
            that no one holds.

    Returns:
        The utility of each agent by name, as received: not divided by its entitlement.

    >>> import jaxfair as jf
    >>> instance = jf.Instance([[10, 2], [3, 8]], [0.8, 0.5], endowments=[0, 1])
    >>> jf.realised(instance, [0, 1], ["object0"])
    {'agent0': 10.0, 'agent1': 1.0}
    >>> jf.realised(instance, [0, 1], {"object0": 0, "object1": 0.5})
    {'agent0': 0.0, 'agent1': 5.0}
    """
    instance = checked_instance(instance)
    owners = one_allocation(instance, allocation)
    utilities = utilities_in(instance, owners, _qualities(instance, owners, outcome)[None])[0]
    # At 15 digits, 0.1 + 0.2 is 0.3.
    return {name: float(f"{u:.15g}") for name, u in zip(instance.agents, utilities, strict=True)}


def utilities_in(
    instance: Instance, allocation: Any, quality: Float[np.ndarray, "states objects"]
) -> Float[np.ndarray, "states agents"]:
    """The utilities as received in each state, from the qualities of the objects the user named."""
    problem = problem_of(instance)
    holdings = Holdings(problem, one_lowered(instance, allocation), raw=True)
    return holdings.in_states(lowering_of(instance).qualities(quality)).T


def _qualities(instance: Instance, owners: Allocation, outcome: Any) -> Vector:
    """Each object's checked quality, from any form of `outcome` that `realised` takes."""
    objects = Names("object", instance.objects)
    if isinstance(outcome, Mapping):
        told = {objects.index(name, "The outcome") for name in outcome}
        given = set(lowering_of(instance).sources[owners >= 0].tolist())
        if untold := [instance.objects[item] for item in sorted(given - told)]:
            raise InputError(
                f"The outcome says nothing of {listing(untold)}. Give 1 or 0 for each."
            )
        outcome = objects.spread(outcome, "The outcome", 0.0)
    elif is_sequence(outcome) and all(isinstance(entry, str) for entry in outcome):
        good = {objects.index(name, "The outcome") for name in outcome}
        outcome = [item in good for item in range(instance.n_objects)]
    table = np.asarray(outcome).astype(float) if np.asarray(outcome).dtype == bool else outcome
    quality = as_table(table, "outcome", ("objects",))
    if len(quality) != instance.n_objects:
        raise InputError(
            f"The outcome has {len(quality)} entries. Give a quality for each of the "
            f"{instance.n_objects} objects, or the names of the good ones."
        )
    checked = checked_numbers(
        quality, lambda item: f"The quality of {quoted(instance.objects[item])}", most=1
    )
    return np.asarray(checked)
