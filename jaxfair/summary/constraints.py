"""An allocation against its instance's constraints, by the names that the user gave."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxfair.arrays import Allocation, Allocations
from jaxfair.model.instance import Instance
from jaxfair.model.limits import Limit
from jaxfair.model.lowering import constraints_on_places, lowering_of
from jaxfair.model.rows import Breach
from jaxfair.text import listing, number, quoted

_FEW_LIMITS = 10  # With more limits than this, those that only exclude a combination are not shown.


def broken_constraints(instance: Instance, allocation: Allocation) -> list[str]:
    """A sentence for each constraint that the allocation breaks."""
    return broken_in_batch(instance, allocation[None]).get(0, [])


def broken_in_batch(instance: Instance, allocations: Allocations) -> dict[int, list[str]]:
    """The sentences of `broken_constraints`, by the index of each allocation that has any."""
    broken: dict[int, list[str]] = {}
    places = lowering_of(instance).places
    for agent, item in instance.required:
        sentence = (
            f"{quoted(instance.objects[item])} is required for {quoted(instance.agents[agent])}."
        )
        is_met = (allocations[:, places[item]] == agent).any(axis=1)
        for index in np.flatnonzero(~is_met).tolist():
            broken.setdefault(index, []).append(sentence)
    constraints = constraints_on_places(instance)
    for index, allocation in enumerate(allocations if constraints else ()):
        breaches = constraints.rows.breaches(allocation)
        if sentences := [s for breach in breaches for s in _describe(instance, breach)]:
            broken.setdefault(index, []).extend(dict.fromkeys(sentences))
    return dict(sorted(broken.items()))


def _describe(instance: Instance, breach: Breach) -> Iterator[str]:
    constraints = constraints_on_places(instance)
    rows = constraints.rows
    names = [instance.objects[item] for item in lowering_of(instance).sources[breach.items]]
    holder = None if breach.agent is None else quoted(instance.agents[breach.agent])
    kind = rows.kinds[breach.row]
    if kind == "capacity":
        yield f"{holder} has {len(names)} objects, over a capacity of {rows.budgets[breach.row]}."
    elif kind == "forbidden":
        yield from (f"{quoted(name)} is forbidden to {holder}." for name in names)
    elif kind == "conflict":
        but = f"{holder} holds both" if holder else "both are allocated"
        for first, second in itertools.combinations(map(quoted, names), 2):
            yield f"{first} and {second} are in conflict, but {but}."
    else:
        index = breach.row - len(rows.kinds) + len(constraints.limits)  # Limits are the last rows.
        limit = constraints.limits[index]
        yield (
            f"Limit {quoted(limit.name) if limit.name else index + 1} allows "
            f"{number(limit.budget)}, but {holder or 'the allocation'} uses "
            f"{number(_cost(limit, breach.items))}, on {listing(names)}."
        )


class BudgetUse(NamedTuple):
    label: str
    used: float
    budget: float


def budget_uses(instance: Instance, allocation: Allocation) -> list[BudgetUse]:
    """How much of each limit is used: by each agent, if the limit holds for each."""
    uses = []
    stated = constraints_on_places(instance).limits[: len(instance.limits)]  # Copies add others.
    for index, limit in enumerate(stated):
        if len(stated) > _FEW_LIMITS and _is_exclusion(limit):
            continue
        name = limit.name or f"Limit {index + 1}"
        for agent in range(instance.n_agents) if limit.each else [limit.agent]:
            held = np.flatnonzero(allocation >= 0 if agent is None else allocation == agent)
            label = name if agent is None else f"{name}, {instance.agents[int(agent)]}"
            uses.append(BudgetUse(label, _cost(limit, held.tolist()), limit.budget))
    return uses


def _is_exclusion(limit: Limit) -> bool:
    """Whether the limit has no name, and only says that its objects may not all be taken."""
    return limit.name is None and set(limit.costs) <= {1} and limit.budget == len(limit.costs) - 1


def _cost(limit: Limit, places: list[int]) -> float:
    held = set(places)
    costs = zip(limit.objects, limit.costs, strict=True)
    return sum((cost for place, cost in costs if place in held), 0.0)
