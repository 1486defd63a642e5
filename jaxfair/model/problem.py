"""What we compute on. It has no names, and only floating arrays."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float

from jaxfair.arrays import AnyArray, Matrix, is_traced, pytree, static
from jaxfair.model.constraints import Constraints
from jaxfair.model.risk import Chances, Risk
from jaxfair.model.rules import Rules
from jaxfair.model.welfare import Welfare


@pytree
class Problem:
    """Each array is float64 NumPy, or else traced. Entry points get one from `problem_of`."""

    worth: Float[AnyArray, "n l"]  # As the agent receives it.
    entitlements: Float[AnyArray, " n"] | None
    risk: Risk
    welfare: Welfare = static()
    constraints: Constraints = static()

    @property
    def n_agents(self) -> int:
        return self.worth.shape[0]

    @property
    def n_objects(self) -> int:
        return self.worth.shape[1]

    @property
    def probs(self) -> Float[AnyArray, " l"]:
        return self.risk.probs

    @property
    def rules(self) -> Rules | None:
        return self.constraints.rules

    @property
    def shares(self) -> Float[AnyArray, " n"]:
        return np.ones(self.n_agents) if self.entitlements is None else self.entitlements

    @functools.cached_property
    def is_traced(self) -> bool:
        return is_traced(self)

    @functools.cached_property
    def weights(self) -> Float[AnyArray, "n l"]:
        """As the welfare sees them: 0 where an object is never good, unless a gradient may ask."""
        worth = self.worth if self.is_traced else self.worth * (self.probs > 0)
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
    def has_kernels(self) -> bool:
        """Whether compiled code can give its exact values."""
        return self.risk.is_independent or self.risk.rows is not None or not self.has_timing_effect

    @property
    def has_timing_effect(self) -> bool:
        """Whether `ucp` can differ from `uca`."""
        return not (self.welfare.slope or self.n_agents == 1 or self.risk.is_certain)

    def with_weights(self, weights: Matrix) -> "Problem":
        return dataclasses.replace(self, worth=weights, entitlements=None)

    def with_risk(self, risk: Risk) -> "Problem":
        return dataclasses.replace(self, risk=risk)

    def within_reach(self) -> "Problem":
        """With a weight of 0 wherever the agent may not hold the object even on its own."""
        if not self.constraints:
            return self
        return dataclasses.replace(self, worth=self.worth * self.constraints.rows.permitted)

    def without_risk(self) -> "Problem":
        """The problem whose ex-post value is this one's ex-ante value."""
        return self.with_weights(self.expected).with_risk(Chances(np.ones(self.n_objects)))

    def without_constraints(self) -> "Problem":
        """For compiled code, which would otherwise be compiled again for each set of them."""
        return dataclasses.replace(self, constraints=Constraints(self.n_agents, self.n_objects))
