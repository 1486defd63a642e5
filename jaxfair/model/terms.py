"""Checks the arguments of an `Instance` that name agents and objects, and gives them by index."""

import numbers
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jaxfair.checks import Names, as_scalar, is_sequence
from jaxfair.errors import InputError, UnsupportedError
from jaxfair.model.any_of import Groups
from jaxfair.model.constraints import Constraints
from jaxfair.model.limits import Limit
from jaxfair.model.places import Pairs
from jaxfair.text import listing, quoted

_LARGEST_CAPACITY = 2**30  # A larger one is cut to this, which fits in 32 bits.


def checked_pairs(argument: str, given: object, first: Names, second: Names) -> Pairs:
    """The pairs as indices, sorted and without repeats."""
    return tuple(sorted(set(_pairs(argument, given, first, second))))


def checked_conflicts(argument: str, given: object, objects: Names) -> Pairs:
    """Like `checked_pairs`, with the lesser object first in each pair."""
    pairs = sorted({(min(pair), max(pair)) for pair in _pairs(argument, given, objects, objects)})
    for first, second in pairs:
        if first == second:
            name = quoted(objects.names[first])
            raise InputError(f"{argument} pairs {name} with itself. Name two different objects.")
    return tuple(pairs)


def _pairs(argument: str, given: Any, first: Names, second: Names) -> Iterator[tuple[int, int]]:
    if given is not None and not isinstance(given, Iterable):
        raise InputError(f"{argument} is {quoted(given)}. Give a list of pairs.")
    for pair in () if given is None else given:
        if not is_sequence(pair) or len(pair) != 2:
            raise InputError(
                f"{argument} holds {quoted(pair)}. Give pairs of ({first.kind}, {second.kind})."
            )
        left, right = pair
        yield first.index(left, argument), second.index(right, argument)


def checked_capacities(given: object, agents: Names, n_objects: int) -> tuple[int, ...] | None:
    """An agent with no capacity, or an infinite one, may have all the objects."""
    if given is None:
        return None
    values = map(as_scalar, agents.spread(given, "capacities", None))
    capacities = [n_objects if value is None or value == np.inf else value for value in values]
    for name, value in zip(agents.names, capacities, strict=True):
        if not _is_count(value):
            raise InputError(
                f"The capacity of agent {quoted(name)} is {quoted(value)}. "
                "Give a whole number of 0 or more."
            )
    return tuple(int(min(value, _LARGEST_CAPACITY)) for value in capacities)


def checked_copies(given: object, objects: Names) -> tuple[int, ...] | None:
    """Each object's number of copies, or None if each has one."""
    if given is None:
        return None
    counts = [as_scalar(count) for count in objects.spread(given, "copies", 1)]
    for name, count in zip(objects.names, counts, strict=True):
        if not _is_count(count):
            raise InputError(
                f"{quoted(name)} has {quoted(count)} copies. Give a whole number of 0 or more."
            )
    return tuple(map(int, counts)) if set(counts) != {1} else None


def _is_count(value: object) -> bool:
    return isinstance(value, numbers.Real) and 0 <= float(value) == value // 1


def checked_limits(given: object, agents: Names, objects: Names) -> tuple[Limit, ...]:
    """The same limits, with objects and agents by index."""
    limits = []
    for number, limit in enumerate(_entries(given), start=1):
        if not isinstance(limit, Limit):
            raise InputError(f"limits holds {quoted(limit)}. Give a list of jaxfair.Limit.")
        where = f"Limit {number if limit.name is None else quoted(limit.name)}"
        items = [objects.index(item, where) for item in limit.objects]
        costs = dict(zip(items, limit.costs, strict=True))
        if len(costs) < len(items):
            raise InputError(f"{where} gives one object by name and by index. Give it once.")
        agent = None if limit.agent is None else agents.index(limit.agent, where)
        scope: dict[str, Any] = {"agent": agent, "each": limit.each, "name": limit.name}
        limits.append(Limit(costs, limit.budget, least=limit.least, **scope))
    return tuple(limits)


def checked_groups(argument: str, given: object, objects: Names, seen: set[int]) -> Groups:
    """The groups with several members. No member may be in `seen`, to which all are added."""
    groups = []
    for group in _entries(given):
        if not is_sequence(group):
            raise InputError(f"{argument} holds {quoted(group)}. Give a list of lists of objects.")
        members = {objects.index(entry, argument) for entry in group}
        if shared := sorted(seen & members):
            raise InputError(
                f"{listing([objects.names[item] for item in shared])} "
                f"{'is' if len(shared) == 1 else 'are'} in two groups. Keep each object in one."
            )
        seen |= members
        groups.append(tuple(sorted(members)))
    return tuple(group for group in groups if len(group) > 1)


def _entries(given: object) -> Iterable[Any]:
    return given if isinstance(given, Iterable) else () if given is None else [given]


def check_required(
    required: Pairs, all_of: Groups, constraints: Constraints, agents: Names, objects: Names
) -> None:
    """Raises unless the allocation of just the required pairs exists and fits the budgets."""
    places = constraints.places
    holders: dict[int, list[str]] = {}
    for agent, item in required:
        holders.setdefault(item, []).append(agents.names[agent])
    for item, names in holders.items():
        if len(names) > places.counts[item]:
            raise InputError(
                f"{quoted(objects.names[item])} is required for {listing(names)}. "
                f"Keep {places.counts[item]}."
            )
    for group in all_of:
        if max(places.counts[item] for item in group) > 1 and not holders.keys().isdisjoint(group):
            raise UnsupportedError(
                f"{listing([objects.names[item] for item in group])} are an all_of group with "
                "copies, so none of them can be required. Make them one object, or drop the pair."
            )
    if not (matrix := constraints.matrix):
        return
    owners = places.allocation(required)
    for breach in matrix.breaches(owners):
        pairs = [
            f"{objects.names[places.sources[place]]} for {agents.names[owners[place]]}"
            for place in breach.items
        ]
        raise InputError(
            f"Requiring {listing(pairs)} breaks a constraint ({matrix.kinds[breach.limit]}). "
            "Drop a pair, or loosen it."
        )
