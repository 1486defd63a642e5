"""An allocation against its instance's constraints, by the names that the user gave."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxfair.arrays import Allocation, Allocations
from jaxfair.model.constraint_matrix import ConstraintMatrix
from jaxfair.model.cost_rows import Breach
from jaxfair.model.instance import Instance
from jaxfair.model.limits import Limit
from jaxfair.model.lowering import lowering_of, matrix_on_places, minimums_on_places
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
    matrix, minimums = matrix_on_places(instance), minimums_on_places(instance)
    with_budget, with_minimum = limit_numbers(instance)
    for index in np.flatnonzero(~matrix.are_kept_by(allocations)).tolist():
        breaches = matrix.breaches(allocations[index].astype(int))
        sentences = (s for b in breaches for s in _describe(instance, matrix, b, with_budget))
        broken.setdefault(index, []).extend(dict.fromkeys(sentences))
    for index in np.flatnonzero(~minimums.are_kept_by(allocations)).tolist():
        breaches = minimums.breaches(allocations[index].astype(int))
        sentences = (_shortfall(instance, with_minimum[b.limit], b) for b in breaches)
        broken.setdefault(index, []).extend(sentences)
    return dict(sorted(broken.items()))


def limit_numbers(instance: Instance) -> tuple[dict[int, int], list[int]]:
    """The index in `instance.limits` of each limit of the packing matrix, and of each minimum."""
    kinds, limits = matrix_on_places(instance).kinds, instance.limits
    with_budget = (index for index, limit in enumerate(limits) if limit.budget is not None)
    first = kinds.index("limit") if "limit" in kinds else 0
    return dict(enumerate(with_budget, first)), [i for i, m in enumerate(limits) if m.least]


def limit_title(instance: Instance, index: int) -> str:
    """The limit's name, or else its number from 1."""
    name = instance.limits[index].name
    return quoted(name) if name else str(index + 1)


def _shortfall(instance: Instance, index: int, breach: Breach) -> str:
    limit, items = instance.limits[index], lowering_of(instance).sources[breach.items].tolist()
    holder = "the allocation" if breach.agent is None else quoted(instance.agents[breach.agent])
    asked = f"Limit {limit_title(instance, index)} needs at least {number(limit.least)}"
    if not items:
        names = [instance.objects[int(item)] for item in limit.objects]
        return f"{asked}, but {holder} has none of {listing(names) or 'its objects'}."
    names = [instance.objects[item] for item in items]
    return f"{asked}, but {holder} has only {number(_cost(limit, items))}, from {listing(names)}."


def _describe(
    instance: Instance, matrix: ConstraintMatrix, breach: Breach, with_budget: dict[int, int]
) -> Iterator[str]:
    items = lowering_of(instance).sources[breach.items].tolist()
    names = [instance.objects[item] for item in items]
    holder = None if breach.agent is None else quoted(instance.agents[breach.agent])
    kind = matrix.kinds[breach.limit]
    if kind == "capacity":
        yield f"{holder} has {len(names)} objects, over a capacity of {matrix.budgets[breach.row]}."
    elif kind == "forbidden":
        yield from (f"{quoted(name)} is forbidden to {holder}." for name in names)
    elif kind == "conflict":
        but = f"{holder} holds both" if holder else "both are allocated"
        for first, second in itertools.combinations(map(quoted, names), 2):
            yield f"{first} and {second} are in conflict, but {but}."
    elif kind == "limit":
        limit = instance.limits[index := with_budget[breach.limit]]
        title, used = limit_title(instance, index), _cost(limit, items)
        yield _over_limit(title, limit.budget or 0.0, holder, used, names)
    else:  # A limit of 1 that copies bring with them, which goes by its kind.
        yield _over_limit(quoted(kind), 1.0, holder, float(len(items)), names)


def _over_limit(
    title: str, budget: float, holder: str | None, used: float, names: list[str]
) -> str:
    return (
        f"Limit {title} allows {number(budget)}, but {holder or 'the allocation'} uses "
        f"{number(used)}, on {listing(names)}."
    )


class BudgetUse(NamedTuple):
    label: str
    used: float
    budget: float | None
    least: float

    @property
    def amounts(self) -> str:
        """Such as "3 of 5", "3 of 5 (at least 2)" or "3 (at least 2)"."""
        most = "" if self.budget is None else f" of {number(self.budget)}"
        return number(self.used) + most + f" (at least {number(self.least)})" * bool(self.least)


def budget_uses(instance: Instance, allocation: Allocation) -> list[BudgetUse]:
    """How much of each limit is used: by each agent, if the limit holds for each."""
    uses, places, owners = [], lowering_of(instance).places, allocation.tolist()
    holders = [[owner for owner in owners[own.start : own.stop] if owner >= 0] for own in places]
    for index, limit in enumerate(instance.limits):
        if len(instance.limits) > _FEW_LIMITS and _is_exclusion(limit, places):
            continue
        spent: dict[object, float] = {}  # By agent, and under None by all together.
        for item, cost in zip(limit.objects, limit.costs, strict=True):
            for holder in holders[int(item)]:
                payer = holder if limit.each or limit.agent is not None else None
                spent[payer] = spent.get(payer, 0.0) + cost
        name = limit.name or f"Limit {index + 1}"
        for agent in range(instance.n_agents) if limit.each else [limit.agent]:
            label = name if agent is None else f"{name}, {instance.agents[int(agent)]}"
            uses.append(BudgetUse(label, spent.get(agent, 0.0), limit.budget, limit.least))
    return uses


def _is_exclusion(limit: Limit, places: list[range]) -> bool:
    """Whether the limit has no name, and only says that its objects may not all be taken."""
    n_places = sum(len(places[int(item)]) for item in limit.objects)
    return (
        not (limit.name or limit.least) and set(limit.costs) <= {1} and limit.budget == n_places - 1
    )


def _cost(limit: Limit, items: list[int]) -> float:
    """What these objects cost. One that is listed twice is two copies, and counts twice."""
    costs = dict(zip(limit.objects, limit.costs, strict=True))
    return sum((costs[item] for item in items), 0.0)
