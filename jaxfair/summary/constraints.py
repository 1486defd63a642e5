"""An allocation against its instance's constraints, by the names that the user gave."""

import itertools
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxfair.arrays import Allocation, Allocations
from jaxfair.model.constraint_matrix import Breach, ConstraintMatrix
from jaxfair.model.instance import Instance
from jaxfair.model.limits import Limit
from jaxfair.model.lowering import lowering_of, matrix_on_places
from jaxfair.text import listing, number, quoted

_FEW_LIMITS = 10  # With more limits than this, those that only exclude a combination are not shown.
_ENTRIES_AT_ONCE = 2**17  # A batch is checked in pieces of about this size, which stay in cache.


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
    if matrix := matrix_on_places(instance):
        for index in _over_budget(matrix, allocations):
            breaches = matrix.breaches(allocations[index].astype(int))
            sentences = (s for breach in breaches for s in _describe(instance, matrix, breach))
            broken.setdefault(index, []).extend(dict.fromkeys(sentences))
    return dict(sorted(broken.items()))


def _over_budget(matrix: ConstraintMatrix, allocations: Allocations) -> Iterator[int]:
    """The indices of the allocations that have a breach: `room_after`, for many at once."""
    n_rows = len(matrix.budgets)
    at_once = _ENTRIES_AT_ONCE // max(n_rows, matrix.n_objects, len(matrix.limit_costs)) + 1
    limited = np.unique(matrix.limit_objects)
    for first in range(0, len(allocations), at_once):
        owners = allocations[first : first + at_once, limited]
        is_held = owners >= 0
        indices, held = np.nonzero(is_held)
        charges = matrix.charges(owners[is_held].astype(int), limited[held])
        spent = np.zeros(len(owners) * n_rows, np.int64)
        np.add.at(spent, indices[charges.pairs] * n_rows + charges.rows, charges.costs)
        is_over = (spent.reshape(-1, n_rows) > matrix.budgets).any(axis=1)
        yield from (first + np.flatnonzero(is_over)).tolist()


def _describe(instance: Instance, matrix: ConstraintMatrix, breach: Breach) -> Iterator[str]:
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
        index = breach.limit - matrix.kinds.index(kind)
        limit = instance.limits[index]
        title = quoted(limit.name) if limit.name else str(index + 1)
        yield _over_limit(title, limit.budget, holder, _cost(limit, items), names)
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
    budget: float


def budget_uses(instance: Instance, allocation: Allocation) -> list[BudgetUse]:
    """How much of each limit is used: by each agent, if the limit holds for each."""
    uses = []
    lowering = lowering_of(instance)
    for index, limit in enumerate(instance.limits):
        if len(instance.limits) > _FEW_LIMITS and _is_exclusion(limit, lowering.places):
            continue
        name = limit.name or f"Limit {index + 1}"
        for agent in range(instance.n_agents) if limit.each else [limit.agent]:
            held = lowering.sources[allocation >= 0 if agent is None else allocation == agent]
            label = name if agent is None else f"{name}, {instance.agents[int(agent)]}"
            uses.append(BudgetUse(label, _cost(limit, held.tolist()), limit.budget))
    return uses


def _is_exclusion(limit: Limit, places: list[range]) -> bool:
    """Whether the limit has no name, and only says that its objects may not all be taken."""
    n_places = sum(len(places[int(item)]) for item in limit.objects)
    return limit.name is None and set(limit.costs) <= {1} and limit.budget == n_places - 1


def _cost(limit: Limit, items: list[int]) -> float:
    """What these objects cost. One that is listed twice is two copies, and counts twice."""
    held: Counter[str | int] = Counter(items)
    costs = zip(limit.objects, limit.costs, strict=True)
    return sum((cost * held[item] for item, cost in costs if item in held), 0.0)
