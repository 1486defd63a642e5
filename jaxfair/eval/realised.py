"""What each agent really has, once it is known how the objects turned out."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxfair.checks import Names, as_table, checked_numbers, is_sequence
from jaxfair.errors import InputError
from jaxfair.eval.allocations import one_allocation
from jaxfair.eval.float64.bundles import totals
from jaxfair.model.instance import Instance, lots_of, problem_of
from jaxfair.text import listing, quoted


def realised(instance: Instance, allocation: Any, outcome: Any) -> dict[str, float]:
    """Each agent's total, with its endowment: the `endowments` of the next day.

    `outcome` is the names of the objects that turned out good, or a quality from 0 to 1 for each
    object, as an array or as `{object: quality}`. Objects that no one holds may be left out.
    """
    problem, lots = problem_of(instance), lots_of(instance)
    owners, objects = one_allocation(instance, allocation), Names("object", instance.objects)
    if isinstance(outcome, Mapping):
        told = {objects.index(name, "The outcome") for name in outcome}
        if untold := [instance.objects[o] for o in np.flatnonzero(owners >= 0) if o not in told]:
            raise InputError(
                f"The outcome says nothing of {listing(untold)}. Give 1 or 0 for each."
            )
        outcome = objects.spread(outcome, "The outcome", 0.0)
    elif is_sequence(outcome) and all(isinstance(entry, str) for entry in outcome):
        good = {objects.index(name, "The outcome") for name in outcome}
        outcome = [item in good for item in range(instance.n_objects)]
    given = np.asarray(outcome).astype(float) if np.asarray(outcome).dtype == bool else outcome
    quality = as_table(given, "outcome", ("objects",))
    if len(quality) != instance.n_objects:
        raise InputError(
            f"The outcome has {len(quality)} entries. Give a quality for each of the "
            f"{instance.n_objects} objects, or the names of the good ones."
        )
    quality = checked_numbers(
        quality, lambda item: f"The quality of {quoted(instance.objects[item])}", most=1
    )
    sums = totals(problem.worth * lots.qualities(quality), lots.of_objects(owners))
    return {name: float(f"{sum_:.15g}") for name, sum_ in zip(instance.agents, sums, strict=True)}
