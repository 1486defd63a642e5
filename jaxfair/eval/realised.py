"""What each agent really has, once it is known how the objects turned out."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxfair.arrays import Matrix
from jaxfair.checks import Names, as_table, checked_numbers, is_sequence
from jaxfair.errors import InputError
from jaxfair.eval.allocations import one_allocation, one_lowered
from jaxfair.eval.float64.bundles import utilities
from jaxfair.model.instance import Instance, checked_instance
from jaxfair.model.lowering import lowering_of, problem_of
from jaxfair.text import listing, quoted


def realised(instance: Instance, allocation: Any, outcome: Any) -> dict[str, float]:
    """Each agent's total, with its endowment: the `endowments` of the next day.

    `outcome` is the names of the objects that turned out good, or a quality from 0 to 1 for each
    object, as an array or as `{object: quality}`. Objects that no one holds may be left out.
    """
    instance = checked_instance(instance)
    owners, objects = one_allocation(instance, allocation), Names("object", instance.objects)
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
    quality = checked_numbers(
        quality, lambda item: f"The quality of {quoted(instance.objects[item])}", most=1
    )
    sums = utilities_in(instance, owners, quality[None])[0]
    return {name: float(f"{sum_:.15g}") for name, sum_ in zip(instance.agents, sums, strict=True)}


def utilities_in(instance: Instance, allocation: Any, quality: Matrix) -> Matrix:
    """`[s, n]`, for rows of the objects' qualities."""
    problem, quality = problem_of(instance), lowering_of(instance).qualities(quality)
    return utilities(problem, problem.raw_weights, one_lowered(instance, allocation), quality).T
