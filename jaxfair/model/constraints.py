"""States each kind of constraint as limits on the places of an allocation."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from jaxfair.errors import TooLargeError
from jaxfair.model.cliques import cliques
from jaxfair.model.constraint_matrix import UNCONSTRAINED, ConstraintMatrix
from jaxfair.model.cost_rows import EACH, TOGETHER, CostRows, Indices
from jaxfair.model.limits import Limit, in_whole_units, minimum_in_whole_units
from jaxfair.model.minimums import NO_MINIMUMS, Minimums
from jaxfair.model.places import Pairs, Places

Rows = TypeVar("Rows", bound=CostRows)

_MOST_CONFLICTS = 3 * 10**6  # Between places, of which an object with copies has many.


class _PlacedLimit(NamedTuple):
    kind: str
    scope: int
    places: Sequence[int] | Indices
    budget: int | Sequence[int]  # For all its rows, or for each.
    costs: Indices | None = None  # By default 1 each.


@dataclasses.dataclass(frozen=True)
class Constraints:
    """The arguments of an `Instance` that constrain allocations, by index."""

    places: Places
    capacities: tuple[int, ...] | None
    forbidden: Pairs
    conflicts: Pairs
    bundle_conflicts: Pairs
    limits: tuple[Limit, ...]
    copies: tuple[int, ...] | None

    @functools.cached_property
    def matrix(self) -> ConstraintMatrix:
        """The packing limits, with a column for each place.

        Those of kind "limit" are the user's limits that have a budget, in their order.
        """
        return self._rows(list(self._placed_limits()), UNCONSTRAINED)

    @functools.cached_property
    def minimums(self) -> Minimums:
        """The user's limits that have a minimum, in their order, with a column for each place."""
        return self.minimums_with(())

    def minimums_with(self, required: Pairs) -> Minimums:
        """`minimums`, and after them one for each required pair."""
        own = [self._placed(limit, None) for limit in self.limits if limit.least]
        pairs = [_PlacedLimit("required", a, self.places.ranges[item], 1) for a, item in required]
        return self._rows(own + pairs, NO_MINIMUMS)

    def _rows(self, limits: list[_PlacedLimit], empty: Rows) -> Rows:
        if not limits:
            return empty
        n_agents, costs, budgets = self.places.n_agents, [], []
        for limit in limits:
            costs.append([1] * len(limit.places) if limit.costs is None else limit.costs)
            budgets.append(np.full(n_agents if limit.scope == EACH else 1, limit.budget))
        starts = np.cumsum([0, *map(len, costs)])
        entries = _joined(costs), _joined(limit.places for limit in limits), starts
        return empty.of(
            sparse.csr_array(entries, (len(limits), len(self.places.sources))),
            np.array([limit.scope for limit in limits]),
            _joined(budgets),
            [limit.kind for limit in limits],
            n_agents,
        )

    def _placed_limits(self) -> Iterator[_PlacedLimit]:
        if self.capacities:
            yield _PlacedLimit("capacity", EACH, range(len(self.places.sources)), self.capacities)
        yield from self._forbidden()
        for clique in cliques(self._conflicting_places()):
            yield _PlacedLimit("conflict", TOGETHER, clique, 1)
        for clique in cliques(() if self.copies else self.bundle_conflicts):
            yield _PlacedLimit("conflict", EACH, clique, 1)
        for limit in self.limits:
            if limit.budget is not None:
                yield self._placed(limit, limit.budget)
        if self.copies:
            for own in self.places.ranges:
                if len(own) > 1:
                    yield _PlacedLimit("one copy each", EACH, own, 1)
            for pair in self.bundle_conflicts:
                yield _PlacedLimit("bundle conflict", EACH, self._places_of(pair), 1)

    def _forbidden(self) -> Iterator[_PlacedLimit]:
        """An object with no copies keeps a place, which no agent may have."""
        if absent := [item for item, count in enumerate(self.copies or ()) if not count]:
            yield _PlacedLimit("forbidden", EACH, self._places_of(absent), 0)
        for agent, pairs in itertools.groupby(self.forbidden, lambda pair: pair[0]):
            yield _PlacedLimit("forbidden", agent, self._places_of(item for _, item in pairs), 0)

    def _conflicting_places(self) -> Iterable[tuple[int, int]]:
        if not self.copies:
            return self.conflicts
        sides = [(self.places.ranges[a], self.places.ranges[b]) for a, b in self.conflicts]
        if sum(len(first) * len(second) for first, second in sides) > _MOST_CONFLICTS:
            raise TooLargeError(
                f"The copies are in more than {_MOST_CONFLICTS:,} conflicts. Give fewer of either."
            )
        return itertools.chain.from_iterable(itertools.starmap(itertools.product, sides))

    def _placed(self, limit: Limit, most: float | None) -> _PlacedLimit:
        """With this budget, or without one as a minimum. Each copy that is handed out counts."""
        items = [int(item) for item in limit.objects]
        of_places = np.repeat(limit.costs, [self.places.counts[item] for item in items] or 0)
        if most is None:
            costs, budget = minimum_in_whole_units(of_places, limit.least)
        else:
            costs, budget = in_whole_units(of_places, most)
        scope = EACH if limit.each else TOGETHER if limit.agent is None else int(limit.agent)
        return _PlacedLimit("limit", scope, self._places_of(items), budget, costs)

    def _places_of(self, items: Iterable[int]) -> list[int]:
        return [place for item in items for place in self.places.ranges[item]]


def _joined(parts: Iterable[Sequence[int] | Indices]) -> Indices:
    return np.concatenate([np.asarray(part, np.int64) for part in parts])
