"""What evaluators and searches compute on: an instance after lowering, without names."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Bool, Float, Integer

from jaxfair.arrays import Allocations, NumpyOrJax, is_traced, namespace, pytree, static
from jaxfair.model.any_of import AnyOfGroups, AnyOfIndex
from jaxfair.model.constraint_matrix import UNCONSTRAINED, ConstraintMatrix
from jaxfair.model.minimums import NO_MINIMUMS, Minimums
from jaxfair.model.places import Pairs
from jaxfair.model.risk import Chances, Risk, Scenarios
from jaxfair.model.welfare import Min, Welfare

Table = Float[NumpyOrJax, "agents objects"]
Amounts = Float[NumpyOrJax, "agents _amounts"]  # The weights, with the endowments as a last column.

# `Problem.sampled` draws so many qualities in all, within these numbers of states.
_SAMPLED_ENTRIES = 2 * 10**7
_FEWEST_SAMPLED_STATES = 1000
_MOST_SAMPLED_STATES = 40_000


@pytree
class Problem:
    """Weights, risk, welfare and constraints, over columns that each go to one agent at most.

    Each array is float64 NumPy, or else traced. Entry points get one from `lowering.problem_of`.
    """

    raw_weights: Table  # As the agent receives it, before its entitlement divides.
    entitlements: Float[NumpyOrJax, " agents"] | None
    risk: Risk
    welfare: Welfare = static()
    constraints: ConstraintMatrix = static(default=UNCONSTRAINED)  # All, binding or not.
    any_of: AnyOfGroups = static(default=AnyOfGroups())
    required: Pairs = static(default=())  # Agents and the columns that they hold in every plan.
    raw_endowments: Float[NumpyOrJax, " agents"] | None = None  # What each agent has already.
    averaged: Risk | None = None  # What `without_risk` took out, if there are `any_of` groups.
    minimums: Minimums = static(default=NO_MINIMUMS)  # Those that are not met in advance.

    @property
    def n_agents(self) -> int:
        return self.raw_weights.shape[0]

    @property
    def n_objects(self) -> int:
        return self.raw_weights.shape[1]

    @property
    def probs(self) -> Float[NumpyOrJax, " objects"]:
        return self.risk.probs

    @property
    def constraint_matrix(self) -> ConstraintMatrix | None:
        """Those `constraints` that can bind once the problem is `within_reach`, if any."""
        return self.constraints.binding if self.constraints else None

    @property
    def is_constrained(self) -> bool:
        """Whether a search has more to watch than that no agent takes what is worthless to it."""
        return bool(self.constraint_matrix or self.minimums)

    @functools.cached_property
    def useful(self) -> Bool[np.ndarray, "agents objects"]:
        """Whether the agent values the object, or may hold it towards a minimum."""
        if not self.minimums:
            return self.expected > 0
        permitted = self.constraints.permitted if self.constraints else True
        return (self.expected > 0) | (self.minimums.helpful & permitted)

    def are_feasible(self, allocations: Allocations) -> Bool[np.ndarray, " batch"]:
        """Whether each allocation keeps all the constraints, minimums included."""
        return self.constraints.are_kept_by(allocations) & self.minimums.are_kept_by(allocations)

    @property
    def shares(self) -> Float[NumpyOrJax, " agents"]:
        """The entitlements, which are 1 if none were given."""
        return np.ones(self.n_agents) if self.entitlements is None else self.entitlements

    @functools.cached_property
    def is_traced(self) -> bool:
        return is_traced(self)

    @functools.cached_property
    def weights(self) -> Table:
        """As the welfare sees them: 0 where an object is never good, unless a gradient may ask."""
        worth = self.raw_weights if self.is_traced else self.raw_weights * (self.probs > 0)
        return worth if self.entitlements is None else worth / self.entitlements[:, None]

    @functools.cached_property
    def expected(self) -> Table:
        """Each weight times its object's mean quality."""
        return self.weights * self.probs

    @property
    def is_endowed(self) -> bool:
        return self.raw_endowments is not None

    @property
    def endowments(self) -> Float[NumpyOrJax, " agents"]:
        """Each agent's utility without any object, as the welfare sees it."""
        if self.raw_endowments is None:
            return np.zeros(self.n_agents)
        return self.raw_endowments / self.shares

    @property
    def amounts(self) -> Amounts:
        """All that utilities are sums of. What is rounded or put on a grid must be all of it."""
        return _joined(self.weights, self.endowments)

    @property
    def raw_amounts(self) -> Amounts:
        endowments = self.endowments if self.raw_endowments is None else self.raw_endowments
        return _joined(self.raw_weights, endowments)

    @functools.cached_property
    def any_of_index(self) -> AnyOfIndex | None:
        return AnyOfIndex.of(self.any_of, self.weights)

    @functools.cached_property
    def identity(self) -> object:
        """Stands for the problem in a cache, without keeping it alive."""
        return object()

    @property
    def has_curves(self) -> bool:
        """Whether values follow from each agent's survival curve."""
        return self.welfare.has_curves and self.risk.is_independent

    @property
    def has_timing_effect(self) -> bool:
        """Whether `ucp` can differ from `uca`."""
        return not (self.welfare.slope or self.n_agents == 1 or self.risk.is_certain)

    def with_weights(self, weights: Table) -> "Problem":
        """With other weights, which the entitlements have divided already."""
        endowments = self.endowments if self.is_endowed else None
        return dataclasses.replace(
            self, raw_weights=weights, raw_endowments=endowments, entitlements=None
        )

    def with_amounts(self, amounts: Amounts) -> "Problem":
        """With other amounts, which the entitlements have divided already."""
        return dataclasses.replace(self.with_raw_amounts(amounts), entitlements=None)

    def with_raw_amounts(self, amounts: Amounts) -> "Problem":
        endowments = amounts[:, -1] if self.is_endowed else None
        return dataclasses.replace(self, raw_weights=amounts[:, :-1], raw_endowments=endowments)

    def with_risk(self, risk: Risk) -> "Problem":
        return dataclasses.replace(self, risk=risk)

    def with_probs(self, probs: Float[NumpyOrJax, " objects"]) -> "Problem":
        """For a risk without scenarios. Columns that shared an event still do."""
        return self.with_risk(dataclasses.replace(self.risk, probs=probs))  # type: ignore[type-var]

    def among(self, agents: Integer[np.ndarray, " _"]) -> "Problem":
        """The least utility of these agents alone, given in rising order."""
        return dataclasses.replace(
            self,
            raw_weights=self.weights[agents],
            raw_endowments=self.endowments[agents] if self.is_endowed else None,
            entitlements=None,
            welfare=Min(),
            required=(),
            constraints=self.constraints.among(agents.tolist()),
            minimums=self.minimums.among(agents.tolist()),
        )

    def with_columns(self, columns: Integer[np.ndarray, " _"]) -> "Problem":
        """With these columns, in this order, and without constraints."""
        any_of = self.any_of.of_columns(columns)
        return dataclasses.replace(
            self.without_constraints(),
            raw_weights=self.raw_weights[:, columns],
            risk=self.risk.of_columns(columns),
            any_of=any_of,
            averaged=self.averaged.of_columns(columns) if self.averaged and any_of else None,
        )

    def within_reach(self) -> "Problem":
        """With a weight of 0 wherever the agent may not hold the object even on its own."""
        if not self.constraints or self.constraints.permitted.all():
            return self
        return dataclasses.replace(self, raw_weights=self.raw_weights * self.constraints.permitted)

    def without_risk(self) -> "Problem":
        """The problem whose ex-post value is this one's ex-ante value."""
        certain = self.with_weights(self.expected).with_risk(Chances(np.ones(self.n_objects)))
        return dataclasses.replace(certain, averaged=self.risk) if self.any_of else certain

    @property
    def unaveraged(self) -> "Problem":
        """The problem before `without_risk`: a held group's mean does not follow from means."""
        if (risk := self.averaged) is None:
            return self
        problem = self.with_weights(self.weights / np.where(risk.probs > 0, risk.probs, 1))
        return dataclasses.replace(problem, risk=risk, averaged=None)

    def as_independent(self) -> "Problem":
        """As if no columns shared an event, which is true once those events are known."""
        return self if self.risk.scenarios else self.with_risk(Chances(self.probs))

    def sampled(self) -> "Problem":
        """With random states as its scenarios, always the same ones."""
        count = max(_SAMPLED_ENTRIES // self.n_objects, _FEWEST_SAMPLED_STATES)
        states = self.risk.sample(np.random.default_rng(0), min(count, _MOST_SAMPLED_STATES))
        return self.with_risk(Scenarios(self.probs, *states))

    def without_constraints(self) -> "Problem":
        """For compiled code, which would otherwise be compiled again for each set of them."""
        return dataclasses.replace(
            self, constraints=UNCONSTRAINED, minimums=NO_MINIMUMS, required=()
        )


def _joined(weights: Table, endowments: Float[NumpyOrJax, " agents"]) -> Amounts:
    return namespace(weights, endowments).hstack([weights, endowments[:, None]])
