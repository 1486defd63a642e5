"""Endowments, required pairs, groups and copies, restated as plain columns of weights.

A `Problem` has one column for each lot. The objects, or their copies, keep their places. The first
part of a whole stands for all of it. Each endowment is a further column that is certain and its
agent's own, and the sets of attempts come last. So no kernel, search or bound knows of any of them.
"""

import dataclasses
import functools
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np

from jaxfair.arrays import Allocation, AnyArray, namespace
from jaxfair.checks import Names, is_sequence
from jaxfair.errors import InputError
from jaxfair.model.attempts import Attempts, Groups
from jaxfair.model.constraints import Constraints, Pairs, checked_pairs
from jaxfair.model.copies import Copies
from jaxfair.model.limits import Limit
from jaxfair.model.rows import EACH, TOGETHER, ConstraintRow
from jaxfair.text import listing, quoted


@dataclasses.dataclass(frozen=True)
class Lots:
    n_agents: int
    n_objects: int
    is_endowed: bool = False
    required: Pairs = ()
    all_of: Groups = ()
    any_of: Groups = ()
    sources: tuple[int, ...] = ()  # Each place's object, if there are copies.
    attempts: Attempts = dataclasses.field(init=False, compare=False)

    @classmethod
    def parse(
        cls,
        agents: Names,
        objects: Names,
        copies: Copies | None,
        is_endowed: bool,
        required: object,
        **groups: object,
    ) -> "Lots":
        """With places for objects."""
        places = copies.places if copies else [range(o, o + 1) for o in range(len(objects.names))]
        owners: dict[int, list[int]] = {}
        for agent, item in sorted(set(checked_pairs("required", required, agents, objects))):
            owners.setdefault(item, []).append(agent)
            if len(owners[item]) > len(places[item]):
                raise InputError(
                    f"{quoted(objects.names[item])} is required for "
                    f"{listing([agents.names[a] for a in owners[item]])}. Keep {len(places[item])}."
                )
        pairs = (pair for o, own in owners.items() for pair in zip(own, places[o], strict=False))
        seen = {item for item, own in enumerate(places) if len(own) > 1}
        all_of, any_of = (
            tuple(
                tuple(places[item][0] for item in group)
                for group in _groups(kind, groups[kind], objects, seen)
            )
            for kind in ("all_of", "any_of")
        )
        sources = tuple(copies.sources.tolist()) if copies else ()
        sizes = len(agents.names), places[-1].stop
        return cls(*sizes, is_endowed, tuple(sorted(pairs)), all_of, any_of, sources)

    def __post_init__(self) -> None:
        first = self.n_objects + self.n_agents * self.is_endowed
        vars(self)["attempts"] = Attempts(self.n_agents, first, self.any_of)

    def __bool__(self) -> bool:
        return bool(self.is_endowed or self.required or self.all_of or self.any_of or self.sources)

    @property
    def has_copies(self) -> bool:
        return len(set(self.sources)) < len(self.sources)

    @functools.cached_property
    def first_copies(self) -> np.ndarray:
        """The place whose fate each place shares."""
        sources = self.sources or range(self.n_objects)
        return np.searchsorted(sources, sources)

    def object_at(self, place: int | np.integer) -> int:
        return self.sources[place] if self.sources else int(place)

    def qualities_of_objects(self, given: AnyArray) -> AnyArray:
        """Chances, or rows of qualities, for all but the sets. A whole's parts multiply."""
        given = given[..., np.array(self.sources)] if self.sources else given
        xp, merged = namespace(given), given
        for has_one, parts in self._later_parts:
            merged = merged * xp.where(xp.broadcast_to(has_one, given.shape), given[..., parts], 1)
        leads = xp.broadcast_to(self.leaders == np.arange(self.n_objects), given.shape)
        certain = xp.ones((*given.shape[:-1], self.n_agents * self.is_endowed), given.dtype)
        return xp.concatenate([xp.where(leads, merged, 0), certain], axis=-1)

    @functools.cached_property
    def leaders(self) -> np.ndarray:
        """Each object's lot."""
        leaders = np.arange(self.n_objects)
        for group in self.all_of:
            leaders[list(group)] = group[0]
        return leaders

    @functools.cached_property
    def owners(self) -> Allocation:
        """Whom each object is required for, or -1."""
        owners = np.full(self.n_objects, -1)
        for agent, item in self.required:
            owners[item] = agent
        return owners

    @functools.cached_property
    def _later_parts(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For the second parts, the third and so on: which lots have one, and where it is."""
        found = []
        for rank in range(1, max(map(len, self.all_of), default=1)):
            parts = np.arange(self.n_objects)
            for group in (group for group in self.all_of if len(group) > rank):
                parts[group[0]] = group[rank]
            found.append((parts != np.arange(self.n_objects), parts))
        return found

    def weights(self, weights: AnyArray, endowments: AnyArray | None) -> AnyArray:
        xp = namespace(weights, endowments)
        merged = weights
        for has_one, parts in self._later_parts:
            merged = merged + xp.where(has_one[None], weights[:, parts], 0)
        merged = xp.where((self.leaders == np.arange(self.n_objects))[None], merged, 0)
        return merged if endowments is None else xp.hstack([merged, xp.diag(endowments)])

    def of_objects(self, allocations: AnyArray) -> AnyArray:
        """Who holds each lot. A whole that is split counts for no one."""
        if not self:
            return allocations
        xp = namespace(allocations)
        is_narrow = allocations.dtype.kind == "u" or self.n_agents > 127
        given = held = allocations.astype(np.int32) if is_narrow else allocations
        is_agent = (given >= 0) & (given < self.n_agents)  # A wrong entry must stay visible.
        for _, parts in self._later_parts:
            held = xp.where(is_agent & (given[..., parts] != given), -1, held)
        if self.has_copies:  # A second copy adds nothing.
            for back in range(1, int((np.arange(self.n_objects) - self.first_copies).max()) + 1):
                earlier = np.maximum(np.arange(self.n_objects) - back, self.first_copies)
                is_later = xp.broadcast_to(earlier < np.arange(self.n_objects), given.shape)
                held = xp.where(is_agent & is_later & (given[..., earlier] == given), -1, held)
        own = xp.arange(self.n_agents * self.is_endowed, dtype=held.dtype)
        held = xp.concatenate([held, xp.broadcast_to(own, (*held.shape[:-1], len(own)))], axis=-1)
        return self.attempts.of_objects(held) if self.attempts else held

    def to_objects(self, allocations: AnyArray) -> AnyArray:
        """Who holds each object, with the required pairs in place."""
        if not self:
            return allocations
        held = self.attempts.to_objects(allocations) if self.attempts else allocations
        xp, held = namespace(held), held[..., self.leaders]
        owners = xp.broadcast_to(self.owners.astype(held.dtype), held.shape)
        return xp.where(owners >= 0, owners, held)

    def reach(self) -> np.ndarray:
        """Which agent could hold which lot, given the required pairs."""
        allowed = np.ones((self.n_agents, self.attempts.first + len(self.attempts.sets)), bool)
        for agent, item in self.required:
            others = np.flatnonzero(np.arange(self.n_agents) != agent)
            allowed[others[:, None], self._columns_with(item)] = False
        return allowed

    def _columns_with(self, item: int) -> list[int]:
        return self.attempts.columns_with.get(item, [int(self.leaders[item])])

    def constraints(self, stated: Constraints) -> Constraints:
        """What is left of each budget once the required pairs are paid for.

        Those are then free, and taking one never harms, so the optimum is the same.
        """
        limits = [limit for row in stated.each_row() for limit in self._limits(row)]
        limits += self.attempts.limits()
        if self.all_of and limits:  # Parts go with their lot, and never on their own.
            parts = np.flatnonzero(self.leaders != np.arange(self.n_objects))
            limits.append(Limit(parts.tolist(), 0))
        return Constraints(self.n_agents, self.reach().shape[1], limits=tuple(limits))

    def _limits(self, row: ConstraintRow) -> Iterable[Limit]:
        _, items, amounts, budget, scope = row
        costs: dict[int, Decimal] = {}
        paid: dict[int, Decimal] = {}
        for item, cost in zip(items, [1] * len(items) if amounts is None else amounts, strict=True):
            owner = int(self.owners[item])
            account, keys = (costs, self._columns_with(int(item))) if owner < 0 else (paid, [owner])
            for key in keys:
                account[key] = account.get(key, Decimal()) + Decimal(repr(float(cost)))

        def limit(spent: Decimal | int, **whom: Any) -> Limit:
            left = max(0.0, float(Decimal(repr(float(budget))) - spent))
            return Limit({item: float(cost) for item, cost in costs.items()}, left, **whom)

        if not costs:
            return []
        if scope == TOGETHER:
            return [limit(sum(paid.values()))]
        if scope == EACH:
            return [limit(0, each=True), *(limit(spent, agent=a) for a, spent in paid.items())]
        return [limit(paid.get(int(scope), 0), agent=int(scope))]


def _groups(kind: str, given: Any, objects: Names, seen: set[int]) -> Groups:
    if given is None:
        return ()
    groups = list(given) if isinstance(given, Iterable) else [given]
    for number, group in enumerate(groups):
        if not is_sequence(group):
            raise InputError(f"{kind} holds {quoted(group)}. Give a list of lists of objects.")
        groups[number] = tuple(sorted({objects.index(entry, kind) for entry in group}))
        if shared := sorted(seen.intersection(groups[number])):
            raise InputError(
                f"{listing([objects.names[item] for item in shared])} is in two groups, or has "
                "copies. "
                f"Give {kind} only single objects that are in no other group."
            )
        seen.update(groups[number])
    return tuple(group for group in groups if len(group) > 1)
