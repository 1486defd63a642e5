"""The constraints as they were stated, by index. All but files read them as `rows`."""

import dataclasses
import functools
import numbers
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jaxfair.checks import Names, is_sequence
from jaxfair.errors import InputError
from jaxfair.model.cliques import cliques
from jaxfair.model.constraint_matrix import ConstraintMatrix
from jaxfair.model.limits import Limit
from jaxfair.model.rows import EACH, TOGETHER, ConstraintRow, ConstraintRows
from jaxfair.text import quoted

Pairs = tuple[tuple[int, int], ...]


@dataclasses.dataclass(frozen=True)
class Constraints:
    n_agents: int
    n_objects: int
    capacities: tuple[int, ...] | None = None
    forbidden: Pairs = ()
    conflicts: Pairs = ()
    bundle_conflicts: Pairs = ()
    limits: tuple[Limit, ...] = ()

    @classmethod
    def parse(
        cls,
        agents: Names,
        objects: Names,
        *,
        capacities: object,
        forbidden: object,
        conflicts: object,
        bundle_conflicts: object,
        limits: object,
    ) -> "Constraints":
        return cls(
            len(agents.names),
            len(objects.names),
            None if capacities is None else _capacities(capacities, agents, len(objects.names)),
            tuple(sorted(set(checked_pairs("forbidden", forbidden, agents, objects)))),
            _conflicts("conflicts", conflicts, objects),
            _conflicts("bundle_conflicts", bundle_conflicts, objects),
            _limits(limits, agents, objects),
        )

    def __bool__(self) -> bool:
        pairs = self.forbidden or self.conflicts or self.bundle_conflicts
        return bool(self.capacities or pairs or self.limits)

    @functools.cached_property
    def rows(self) -> ConstraintRows:
        return ConstraintRows.of(self.each_row(), self.n_agents, self.n_objects)

    @functools.cached_property
    def constraint_matrix(self) -> ConstraintMatrix | None:
        return ConstraintMatrix.of(self.rows) if self else None

    def among(self, agents: list[int]) -> "Constraints":
        """For these agents alone, numbered afresh."""
        places: dict[Any, int] = {agent: place for place, agent in enumerate(agents)}
        limits = (
            Limit(
                dict(zip(one.objects, one.costs, strict=True)),
                one.budget,
                agent=places.get(one.agent),
                each=one.each,
            )
            for one in self.limits
            if one.agent is None or one.agent in places
        )
        return dataclasses.replace(
            self,
            n_agents=len(agents),
            capacities=self.capacities and tuple(self.capacities[agent] for agent in agents),
            forbidden=tuple((places[a], item) for a, item in self.forbidden if a in places),
            limits=tuple(limits),
        )

    def each_row(self) -> Iterator[ConstraintRow]:
        for agent, capacity in enumerate(self.capacities or ()):
            yield ConstraintRow("capacity", np.arange(self.n_objects), None, capacity, agent)
        agents, items = np.array(self.forbidden, int).reshape(-1, 2).T
        for agent in np.unique(agents):
            yield ConstraintRow("forbidden", items[agents == agent], None, 0, agent)
        for scope, pairs in ((TOGETHER, self.conflicts), (EACH, self.bundle_conflicts)):
            yield from (
                ConstraintRow("conflict", group, None, 1, scope) for group in cliques(pairs)
            )
        for limit in self.limits:
            scope = EACH if limit.each else TOGETHER if limit.agent is None else int(limit.agent)
            yield ConstraintRow("limit", limit.objects, limit.costs, limit.budget, scope)


def _limits(given: object, agents: Names, objects: Names) -> tuple[Limit, ...]:
    if given is None:
        return ()
    limits: list[Any] = list(given) if isinstance(given, Iterable) else [given]
    for number, limit in enumerate(limits):
        if not isinstance(limit, Limit):
            raise InputError(f"limits holds {quoted(limit)}. Give a list of jaxfair.Limit.")
        where = f"Limit {number + 1 if limit.name is None else quoted(limit.name)}"
        costs = {
            objects.index(o, where): c for o, c in zip(limit.objects, limit.costs, strict=True)
        }
        if len(costs) < len(limit.objects):
            raise InputError(f"{where} gives one object by name and by index. Give it once.")
        agent = None if limit.agent is None else agents.index(limit.agent, where)
        limits[number] = Limit(costs, limit.budget, agent=agent, each=limit.each, name=limit.name)
    return tuple(limits)


def _capacities(given: object, agents: Names, n_objects: int) -> tuple[int, ...]:
    capacities = []
    for name, value in zip(agents.names, agents.spread(given, "capacities", None), strict=True):
        value = value.item() if getattr(value, "ndim", None) == 0 else value
        if value is None or value == np.inf:
            value = n_objects
        if not isinstance(value, numbers.Real) or not 0 <= float(value) == value // 1:
            raise InputError(
                f"The capacity of agent {quoted(name)} is {quoted(value)}. "
                "Give a whole number of 0 or more."
            )
        capacities.append(int(min(float(value), 2**30)))
    return tuple(capacities)


def checked_pairs(kind: str, given: Any, first: Names, second: Names) -> Iterator[tuple[int, int]]:
    if given is not None and not isinstance(given, Iterable):
        raise InputError(f"{kind} is {quoted(given)}. Give a list of pairs.")
    for pair in () if given is None else given:
        if not is_sequence(pair) or len(pair) != 2:
            raise InputError(
                f"{kind} holds {quoted(pair)}. Give pairs of ({first.kind}, {second.kind})."
            )
        left, right = pair
        yield first.index(left, kind), second.index(right, kind)


def _conflicts(kind: str, given: object, objects: Names) -> Pairs:
    pairs = sorted(
        {(min(pair), max(pair)) for pair in checked_pairs(kind, given, objects, objects)}
    )
    for first, second in pairs:
        if first == second:
            name = quoted(objects.names[first])
            raise InputError(f"{kind} pairs {name} with itself. Name two different objects.")
    return tuple(pairs)
