"""What we compute on. It has no names, and only floating arrays."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float

from jaxfair.arrays import AnyArray, Matrix, is_traced, pytree, static
from jaxfair.model.any_of import AnyOfGroups
from jaxfair.model.constraint_matrix import ConstraintMatrix
from jaxfair.model.constraints import Constraints, Pairs
from jaxfair.model.risk import Chances, Risk, Scenarios
from jaxfair.model.welfare import Welfare

_SAMPLED_ENTRIES = 2 * 10**7


@pytree
class Problem:
    """Each array is float64 NumPy, or else traced. Entry points get one from `problem_of`."""

    raw_weights: Float[AnyArray, "n l"]  # As the agent receives it.
    entitlements: Float[AnyArray, " n"] | None
    risk: Risk
    welfare: Welfare = static()
    constraints: Constraints = static()
    any_of: AnyOfGroups = static(default=AnyOfGroups())
    required: Pairs = static(default=())  # Agents and the columns that they hold in every plan.
    averaged: Risk | None = None  # The risk whose mean the weights hold, where attempts need it.

    @property
    def n_agents(self) -> int:
        return self.raw_weights.shape[0]

    @property
    def n_objects(self) -> int:
        return self.raw_weights.shape[1]

    @property
    def probs(self) -> Float[AnyArray, " l"]:
        return self.risk.probs

    @property
    def constraint_matrix(self) -> ConstraintMatrix | None:
        return self.constraints.constraint_matrix

    @property
    def shares(self) -> Float[AnyArray, " n"]:
        return np.ones(self.n_agents) if self.entitlements is None else self.entitlements

    @functools.cached_property
    def is_traced(self) -> bool:
        return is_traced(self)

    @functools.cached_property
    def weights(self) -> Float[AnyArray, "n l"]:
        """As the welfare sees them: 0 where an object is never good, unless a gradient may ask."""
        worth = self.raw_weights if self.is_traced else self.raw_weights * (self.probs > 0)
        return worth if self.entitlements is None else worth / self.entitlements[:, None]

    @functools.cached_property
    def expected(self) -> Float[AnyArray, "n l"]:
        return self.weights * self.probs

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

    def with_weights(self, weights: Matrix) -> "Problem":
        return dataclasses.replace(self, raw_weights=weights, entitlements=None)

    def with_risk(self, risk: Risk) -> "Problem":
        return dataclasses.replace(self, risk=risk)

    def within_reach(self) -> "Problem":
        """With a weight of 0 wherever the agent may not hold the object even on its own."""
        if not self.constraints:
            return self
        return dataclasses.replace(
            self, raw_weights=self.raw_weights * self.constraints.rows.permitted
        )

    def without_risk(self) -> "Problem":
        """The problem whose ex-post value is this one's ex-ante value."""
        certain = self.with_weights(self.expected).with_risk(Chances(np.ones(self.n_objects)))
        return dataclasses.replace(certain, averaged=self.risk) if self.any_of else certain

    @property
    def unaveraged(self) -> "Problem":
        """The problem before `without_risk`: the best of attempts does not follow from means."""
        if (risk := self.averaged) is None:
            return self
        problem = self.with_weights(self.weights / np.where(risk.probs > 0, risk.probs, 1))
        return dataclasses.replace(problem, risk=risk, averaged=None)

    def with_probs(self, probs: Float[AnyArray, " l"]) -> "Problem":
        """For a risk without rows. What shared a fate still does."""
        return self.with_risk(dataclasses.replace(self.risk, probs=probs))  # type: ignore[type-var]

    def as_independent(self) -> "Problem":
        """As if no columns shared a fate, which is true once those fates are known."""
        return self if self.risk.scenarios else self.with_risk(Chances(self.probs))

    def sampled(self) -> "Problem":
        """With random states as its scenarios, always the same ones."""
        count = int(np.clip(_SAMPLED_ENTRIES // self.n_objects, 1000, 40_000))
        states = self.risk.sample(np.random.default_rng(0), count)
        return self.with_risk(Scenarios(self.probs, *states))

    def without_constraints(self) -> "Problem":
        """For compiled code, which would otherwise be compiled again for each set of them."""
        none = Constraints(self.n_agents, self.n_objects)
        return dataclasses.replace(self, constraints=none, required=())
