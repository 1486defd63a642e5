"""Endowments, required pairs, wholes and copies, restated as plain columns of weights.

The objects, or their copies, keep their places. One part of a whole stands for all of it, and each
endowment is a further column that is certain and its agent's own. So kernels, searches and bounds
see only columns, of which some may share a fate or be attempts at one target.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np

from jaxfair.arrays import Allocation, AnyArray, is_traced, namespace
from jaxfair.model.any_of import AnyOfGroups, Columns, Groups
from jaxfair.model.constraints import Constraints, Pairs
from jaxfair.model.limits import Limit
from jaxfair.model.problem import Problem
from jaxfair.model.risk import Chances, Risk, Scenarios
from jaxfair.model.rows import EACH, TOGETHER, ConstraintRow
from jaxfair.runtime.compiling import standard_rules


@dataclasses.dataclass(frozen=True)
class Lowering:
    """The pairs and groups are of objects. An allocation has `counts[o]` places for object `o`."""

    n_agents: int
    counts: tuple[int, ...]
    is_endowed: bool = False
    required: Pairs = ()
    all_of: Groups = ()
    any_of: Groups = ()

    def __bool__(self) -> bool:
        return bool(self.required or self.any_of or self.moves_columns)

    @functools.cached_property
    def moves_columns(self) -> bool:
        return bool(self.is_endowed or self.all_of or self.has_copies)

    @functools.cached_property
    def has_copies(self) -> bool:
        return max(self.counts) > 1

    @functools.cached_property
    def places(self) -> list[range]:
        ends = itertools.accumulate(self.counts, initial=0)
        return list(itertools.starmap(range, itertools.pairwise(ends)))

    @functools.cached_property
    def sources(self) -> Columns:
        """Each place's object."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @functools.cached_property
    def _first_copies(self) -> Columns:
        return np.searchsorted(self.sources, self.sources)

    @property
    def _n_columns(self) -> int:
        return len(self.sources) + self.n_agents * self.is_endowed

    @functools.cached_property
    def _wholes(self) -> list[list[range]]:
        """Each whole's parts. The one with the fewest copies is first, and stands for it."""
        return [sorted((self.places[item] for item in group), key=len) for group in self.all_of]

    @functools.cached_property
    def _leaders(self) -> Columns:
        """The column that each place goes with."""
        leaders = np.arange(len(self.sources))
        for first, *others in self._wholes:
            for part in others:
                leaders[part[: len(first)]] = first
        return leaders

    @functools.cached_property
    def _leads(self) -> np.ndarray:
        leads = np.ones(len(self.sources), bool)
        leads[[place for _, *others in self._wholes for part in others for place in part]] = False
        return leads

    @functools.cached_property
    def columns(self) -> Columns:
        """The first column of each object's lot."""
        return self._leaders[[own.start for own in self.places]]

    @functools.cached_property
    def _later_parts(self) -> list[tuple[Columns, Columns]]:
        """For the second parts, the third and so on: each lot's first and last place of it."""
        found = []
        for rank in range(1, max(map(len, self.all_of), default=1)):
            first, last = np.tile(np.arange(len(self.sources)), (2, 1))
            for parts in (parts for parts in self._wholes if len(parts) > rank):
                first[parts[0]], last[parts[0]] = parts[rank][0], parts[rank][-1]
            found.append((first, last))
        return found

    @functools.cached_property
    def owners(self) -> Allocation:
        """Whom each place is required for, or -1."""
        owners = np.full(len(self.sources), -1)
        for agent, item in self.required:
            owners[next(place for place in self.places[item] if owners[place] < 0)] = agent
        return owners

    @standard_rules()
    def problem(self, placed: Problem, endowments: AnyArray | None) -> Problem:
        """From a problem with weights and constraints for each place, and risk for each object."""
        xp, worth = namespace(placed.raw_weights, endowments), placed.raw_weights
        for parts, _ in self._later_parts:
            worth = worth + xp.where(
                parts != np.arange(len(parts)), placed.raw_weights[:, parts], 0
            )
        worth = xp.where(self._leads, worth, 0)
        return dataclasses.replace(
            placed,
            raw_weights=worth if endowments is None else xp.hstack([worth, xp.diag(endowments)]),
            risk=self.risk(placed.risk),
            constraints=_restated(self, placed.constraints),
            any_of=self._attempts,
            required=self._given,
        )

    @standard_rules()
    def risk(self, of_objects: Risk) -> Risk:
        if not self.moves_columns:
            return of_objects
        if (rows := of_objects.scenarios) is None:
            return Chances(self.qualities(of_objects.probs), self._fates)
        quality = self.qualities(rows.quality)
        means = (rows.chances[:, None] * quality).sum(axis=0)
        # Clipping would halve a slope.
        return Scenarios(means if is_traced(means) else means.clip(0, 1), quality, rows.chances)

    def qualities(self, of_objects: AnyArray) -> AnyArray:
        """Of each column, on the last axis. A whole's parts multiply."""
        xp = namespace(of_objects)
        merged = given = of_objects[..., self.sources]
        for parts, _ in self._later_parts:
            merged = merged * xp.where(parts != np.arange(len(parts)), given[..., parts], 1)
        certain = xp.ones((*given.shape[:-1], self.n_agents * self.is_endowed), given.dtype)
        return xp.concatenate([xp.where(self._leads, merged, 0), certain], axis=-1)

    @functools.cached_property
    def _fates(self) -> tuple[int, ...]:
        fates = np.where(self._leads, self._first_copies, -1).tolist()
        return (*fates, *[-1] * (self.n_agents * self.is_endowed))

    @functools.cached_property
    def _attempts(self) -> AnyOfGroups:
        groups = (tuple(p for item in group for p in self.places[item]) for group in self.any_of)
        return AnyOfGroups(self._n_columns, tuple(groups)) if self.any_of else AnyOfGroups()

    @functools.cached_property
    def _given(self) -> Pairs:
        owners = self._in_columns(self.owners)
        is_given = (owners >= 0) & np.pad(
            self._leads, (0, len(owners) - len(self._leads)), constant_values=True
        )
        return tuple((int(owners[column]), int(column)) for column in np.flatnonzero(is_given))

    def of_objects(self, allocations: AnyArray) -> AnyArray:
        """Who holds each column. A whole that is split counts for no one."""
        return self._in_columns(allocations) if self.moves_columns else allocations

    @standard_rules()
    def _in_columns(self, allocations: AnyArray) -> AnyArray:
        xp, places = namespace(allocations), np.arange(len(self.sources))
        is_narrow = allocations.dtype.kind == "u" or self.n_agents > 127
        given = allocations.astype(np.int32) if is_narrow else allocations
        is_void = False
        for first, last in self._later_parts:
            copies = (np.minimum(first + step, last) for step in range((last - first).max() + 1))
            lacks = (given.take(copy, axis=-1) != given for copy in copies)
            is_void |= functools.reduce(xp.logical_and, lacks)
        for back in range(1, max(self.counts)):  # A second copy adds nothing.
            earlier = np.maximum(places - back, self._first_copies)
            is_void |= (earlier < places) & (given.take(earlier, axis=-1) == given)
        if is_void is not False:  # A wrong entry must stay visible.
            given = xp.where(is_void & (given >= 0) & (given < self.n_agents), -1, given)
        if not self.is_endowed:
            return given
        own = xp.arange(self.n_agents, dtype=given.dtype)
        return xp.concatenate([given, xp.broadcast_to(own, (*given.shape[:-1], len(own)))], axis=-1)

    @standard_rules()
    def to_objects(self, allocations: AnyArray) -> AnyArray:
        """Who holds each place, with the required pairs among them."""
        if not self:
            return allocations
        held = allocations[..., self._leaders]
        return namespace(held).where(self.owners >= 0, self.owners.astype(held.dtype), held)

    def with_required_first(self, allocation: Allocation) -> Allocation:
        """The same bundles, with each required copy in the place where a search expects it."""
        allocation = allocation.copy()
        for place in np.flatnonzero(self.owners >= 0):
            copies = self.places[self.sources[place]]
            other = copies[np.argmax(allocation[copies] == self.owners[place])]
            allocation[[place, other]] = allocation[[other, place]]
        return allocation

    def reach(self) -> np.ndarray:
        """Which agent could hold which column, given the required pairs."""
        allowed = np.ones((self.n_agents, self._n_columns), bool)
        for place in np.flatnonzero(self.owners >= 0):
            allowed[np.arange(self.n_agents) != self.owners[place], self._leaders[place]] = False
        return allowed

    def constraints(self, on_places: Constraints) -> Constraints:
        """What is left of each budget once the required pairs are paid for.

        Those are then free, and taking one never harms, so the optimum is the same.
        """
        if not (self.required or self.all_of or self.is_endowed):
            return on_places
        limits = [limit for row in on_places.each_row() for limit in self._limits(row)]
        if self.all_of and limits:  # Parts go with their lot, and never on their own.
            limits.append(Limit(np.flatnonzero(~self._leads).tolist(), 0))
        return Constraints(self.n_agents, self._n_columns, limits=tuple(limits))

    def _limits(self, row: ConstraintRow) -> Iterable[Limit]:
        _, items, amounts, budget, scope = row
        costs: dict[int, Decimal] = {}
        paid: dict[int, Decimal] = {}
        for item, cost in zip(items, [1] * len(items) if amounts is None else amounts, strict=True):
            owner = int(self.owners[item])
            account, key = (costs, int(self._leaders[item])) if owner < 0 else (paid, owner)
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


_restated = functools.lru_cache(maxsize=4)(Lowering.constraints)
