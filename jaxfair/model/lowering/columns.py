"""Translates weights, risk and allocations between an instance and the columns of its problem."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Bool, Float, Int, Integer

from jaxfair.arrays import Allocation, NumpyOrJax, namespace
from jaxfair.model.any_of import AnyOfGroups, Groups
from jaxfair.model.lowering import copies
from jaxfair.model.lowering.all_of import AllOfGroups
from jaxfair.model.places import Pairs, Places
from jaxfair.model.risk import Chances, Risk, Scenarios, mean_qualities
from jaxfair.runtime.compiling import standard_rules


@dataclasses.dataclass(frozen=True)
class Lowering:
    """How an instance's objects become columns. It is false if they are its columns as they stand.

    It holds none of the instance's numbers or constraints, so compiled code can be keyed on it.

    Agent 1 has only half of an `all_of` group, so its first column counts for no one:

    >>> Lowering(Places(2, (1, 1, 1)), all_of=((0, 1),)).of_objects(np.array([1, 0, 0])).tolist()
    [-1, 0, 0]
    """

    layout: Places
    required: Pairs = ()
    all_of: Groups = ()
    any_of: Groups = ()

    def __bool__(self) -> bool:
        return bool(self.required or self.any_of or self.moves_columns)

    @functools.cached_property
    def moves_columns(self) -> bool:
        """Whether an allocation of places must be translated before it is evaluated."""
        return bool(self.all_of or max(self.layout.counts) > 1)

    @property
    def places(self) -> list[range]:
        """Each object's places."""
        return self.layout.ranges

    @property
    def sources(self) -> Int[np.ndarray, " places"]:
        """Each place's object."""
        return self.layout.sources

    @functools.cached_property
    def columns(self) -> Int[np.ndarray, " objects"]:
        """The first column that stands for each object."""
        return self.all_of_groups.leaders[[own.start for own in self.places]]

    @functools.cached_property
    def owners(self) -> Allocation:
        """Whom each place is required for, or -1."""
        return self.layout.allocation(self.required)

    @functools.cached_property
    def all_of_groups(self) -> AllOfGroups:
        return AllOfGroups(self.layout, self.all_of)

    @functools.cached_property
    def any_of_groups(self) -> AnyOfGroups:
        """On the columns. Every copy of a member is a member."""
        groups = (tuple(p for item in group for p in self.places[item]) for group in self.any_of)
        return AnyOfGroups(len(self.sources), tuple(groups)) if self.any_of else AnyOfGroups()

    @functools.cached_property
    def required_columns(self) -> Pairs:
        """Agents and the columns that they hold in every plan."""
        owners = self.of_objects(self.owners)
        is_given = (owners >= 0) & self.all_of_groups.leads
        return tuple((int(owners[column]), int(column)) for column in np.flatnonzero(is_given))

    @standard_rules()
    def weights(
        self, of_objects: Float[NumpyOrJax, "agents objects"]
    ) -> Float[NumpyOrJax, "agents columns"]:
        """Each agent's weight for each column."""
        copies.refuse_too_many(self.layout)
        return self.all_of_groups.weights(of_objects.take(self.sources, axis=1))

    def qualities(
        self, of_objects: Float[NumpyOrJax, "*states objects"]
    ) -> Float[NumpyOrJax, "*states columns"]:
        """Each column's quality, or its chance of being good."""
        return self.all_of_groups.qualities(of_objects[..., self.sources])

    @standard_rules()
    def risk(self, of_objects: Risk) -> Risk:
        """The risk of the columns."""
        if not self.moves_columns:
            return of_objects
        if (states := of_objects.scenarios) is None:
            events = np.where(self.all_of_groups.leads, self.layout.first_copies, -1)
            return Chances(self.qualities(of_objects.probs), tuple(events.tolist()))
        quality = self.qualities(states.quality)
        return Scenarios(mean_qualities(quality, states.chances), quality, states.chances)

    def of_objects(
        self, allocations: Integer[NumpyOrJax, "*batch places"]
    ) -> Integer[NumpyOrJax, "*batch columns"]:
        """Who holds each column. A second copy, or a part of an `all_of` group, goes to no one."""
        if not self.moves_columns:
            return allocations
        n_agents = self.layout.n_agents
        if allocations.dtype.kind == "u" or n_agents > np.iinfo(np.int8).max:
            allocations = allocations.astype(np.int32)  # Room for -1, and for every agent.
        with standard_rules():
            is_void = self.all_of_groups.is_incomplete(allocations)
            is_void |= copies.is_repeat(self.layout, allocations)
            # An entry that names no agent must stay visible to the checks that follow.
            is_void &= (allocations >= 0) & (allocations < n_agents)
            return namespace(allocations).where(is_void, -1, allocations)

    @standard_rules()
    def to_objects(
        self, allocations: Integer[NumpyOrJax, "*batch columns"]
    ) -> Integer[NumpyOrJax, "*batch places"]:
        """Who holds each place, with the required pairs among them."""
        if not self:
            return allocations
        held = allocations[..., self.all_of_groups.leaders]
        return namespace(held).where(self.owners >= 0, self.owners.astype(held.dtype), held)

    def with_required_first(self, allocation: Allocation) -> Allocation:
        """The same bundles, with each required copy in the place that `owners` gives it."""
        allocation = allocation.copy()
        for place in np.flatnonzero(self.owners >= 0):
            own = self.places[self.sources[place]]
            other = own[np.argmax(allocation[own.start : own.stop] == self.owners[place])]
            allocation[[place, other]] = allocation[[other, place]]
        return allocation

    def reach(self) -> Bool[np.ndarray, "agents columns"]:
        """Which agent could hold which column. An `all_of` group goes with any required member."""
        agents = np.arange(self.layout.n_agents)
        allowed = np.ones((len(agents), len(self.sources)), bool)
        for place in np.flatnonzero(self.owners >= 0):
            allowed[agents != self.owners[place], self.all_of_groups.leaders[place]] = False
        return allowed
