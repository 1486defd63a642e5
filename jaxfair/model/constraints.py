"""Constraints on allocations, and the one test of a feasible step that every search shares."""

import dataclasses
import numbers
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxfair.arrays import Allocation
from jaxfair.checks import Names, is_sequence
from jaxfair.errors import InputError
from jaxfair.text import quoted

Pairs = tuple[tuple[int, int], ...]


class Rules(NamedTuple):
    """Constraints as arrays, in NumPy or in JAX."""

    capacities: Int[Any, " n"]
    permitted: Bool[Any, "n l"]
    rivals: Int[Any, "l d"]  # The objects in conflict with each object, padded.
    clashes: Int[Any, "l d"]  # 0: padding; 1: within one bundle; 2: wherever allocated.

    def admits(self, agent: Any, item: Any, load: Any, rival_owners: Any) -> Any:
        """Whether `agent`, who holds `load` objects, may also take `item`.

        `rival_owners[..., d]` are the owners of `rivals[item]`, or -1. Arguments broadcast.
        """
        clashes = self.clashes[item]
        allowed = (load < self.capacities[agent]) & self.permitted[agent, item]
        holder = agent[..., None] if np.ndim(agent) else agent
        blocked = ((clashes == 2) & (rival_owners >= 0)) | (
            (clashes == 1) & (rival_owners == holder)
        )
        return allowed & ~blocked.any(axis=-1)


@dataclasses.dataclass(frozen=True)
class Constraints:
    """The constraints of an instance, by index."""

    capacities: tuple[int, ...] | None = None
    forbidden: Pairs = ()
    conflicts: Pairs = ()
    bundle_conflicts: Pairs = ()

    @classmethod
    def parse(
        cls, agents: Names, objects: Names, capacities: Any, forbidden: Any, **conflicts: Any
    ) -> "Constraints":
        return cls(
            None if capacities is None else _capacities(capacities, agents, len(objects.names)),
            tuple(sorted(set(_pairs("forbidden", forbidden, agents, objects)))),
            **{kind: _conflicts(kind, pairs, objects) for kind, pairs in conflicts.items()},
        )

    def __bool__(self) -> bool:
        return bool(self.capacities or self.forbidden or self.conflicts or self.bundle_conflicts)

    def rules(self, n_agents: int, n_objects: int) -> Rules:
        permitted = np.ones((n_agents, n_objects), bool)
        permitted[tuple(np.array(self.forbidden, int).reshape(-1, 2).T)] = False
        neighbours: list[dict[int, int]] = [{} for _ in range(n_objects)]
        for clash, pairs in ((1, self.bundle_conflicts), (2, self.conflicts)):
            for first, second in pairs:
                neighbours[first][second] = neighbours[second][first] = clash
        rivals, clashes = np.zeros((2, n_objects, max(1, *map(len, neighbours))), np.int32)
        for item, around in enumerate(neighbours):
            rivals[item, : len(around)] = list(around)
            clashes[item, : len(around)] = list(around.values())
        capacities = np.array(self.capacities or [n_objects] * n_agents, np.int32)
        return Rules(capacities, permitted, rivals, clashes)

    def broken_by(
        self, allocation: Allocation, agents: tuple[str, ...], objects: tuple[str, ...]
    ) -> Iterator[str]:
        """A sentence for each constraint that the allocation breaks."""
        for agent, capacity in enumerate(self.capacities or ()):
            if (load := int((allocation == agent).sum())) > capacity:
                yield f"{quoted(agents[agent])} has {load} objects, over a capacity of {capacity}."
        for agent, item in self.forbidden:
            if allocation[item] == agent:
                yield f"{quoted(objects[item])} is forbidden to {quoted(agents[agent])}."
        for first, second in self.conflicts:
            if allocation[first] >= 0 and allocation[second] >= 0:
                yield (
                    f"{quoted(objects[first])} and {quoted(objects[second])} are in conflict, "
                    "but both are allocated."
                )
        for first, second in self.bundle_conflicts:
            if allocation[first] == allocation[second] >= 0:
                yield (
                    f"{quoted(objects[first])} and {quoted(objects[second])} are in conflict, "
                    f"but {quoted(agents[allocation[first]])} holds both."
                )


def _capacities(given: Any, agents: Names, n_objects: int) -> tuple[int, ...]:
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


def _pairs(
    kind: str, given: Iterable[Any] | None, first: Names, second: Names
) -> Iterator[tuple[int, int]]:
    if given is not None and not isinstance(given, Iterable):
        raise InputError(f"{kind} is {quoted(given)}. Give a list of pairs.")
    for pair in () if given is None else given:
        if not is_sequence(pair) or len(pair) != 2:
            raise InputError(
                f"{kind} holds {quoted(pair)}. Give pairs of ({first.kind}, {second.kind})."
            )
        left, right = pair
        yield first.index(left, kind), second.index(right, kind)


def _conflicts(kind: str, given: Any, objects: Names) -> Pairs:
    pairs = sorted({(min(pair), max(pair)) for pair in _pairs(kind, given, objects, objects)})
    for first, second in pairs:
        if first == second:
            name = quoted(objects.names[first])
            raise InputError(f"{kind} pairs {name} with itself. Name two different objects.")
    return tuple(pairs)
