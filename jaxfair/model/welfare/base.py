"""What kernels, searches and bounds may ask of a welfare function. They never ask for its class."""

from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from jaxfair.arrays import NumpyOrJax, NumpyScalar, Vector, namespace
from jaxfair.runtime.native import fold

Utilities = Float[NumpyOrJax, "agents *states"]
Combined: TypeAlias = Float[NumpyOrJax, "*states"] | NumpyScalar
SurvivalCurves = Float[NumpyOrJax, "agents *cells"]
Factors = Float[NumpyOrJax, "factors *cells"]


class Welfare:
    """A monotone, symmetric function of the utilities, homogeneous of degree 1.

    Users do not subclass it. A subclass is a frozen dataclass, since compiled code is keyed on it.
    Its methods take NumPy or JAX arrays with the agents on axis 0.
    """

    poorest_only = False  # Whether nothing above the least utility counts.
    follows_shifts = False  # Whether giving all agents one amount adds that amount's welfare.
    has_curves = False  # Whether its expectation follows from independent survival curves.
    is_separable = False  # Whether that expectation is a product with one factor for each agent.

    @property
    def phrase(self) -> str:
        """Its name in a report, after the word "expected"."""
        raise NotImplementedError

    @property
    def is_concave(self) -> bool:
        """A function that is not concave must say so, or its bounds and proofs will be false."""
        return True

    @property
    def slope(self) -> float | None:
        """What a unit of anyone's utility adds, if that is constant."""
        return None

    @property
    def exponent(self) -> float | None:
        """The power of the utilities that is averaged, if one is."""
        return None

    def combine(self, utilities: Utilities) -> Combined:
        """The welfare in each state. It must be finite, with its gradient, at utilities of 0.

        It runs in native loops, so go over the agents with `fold`, and do not sort.
        """
        raise NotImplementedError

    def least_cost(self, multipliers: Vector) -> float:
        """The least `multipliers @ u` over utilities `u` of welfare 1.

        So any multipliers on the agents give a linear bound: `W(u) <= multipliers @ u / this`.
        Too low a cost only loosens that bound. Too high a cost gives false proofs.
        """
        raise NotImplementedError

    def factors(self, curves: SurvivalCurves) -> Factors:
        """If it `has_curves`: curves whose areas multiply to the expected welfare."""
        raise NotImplementedError

    def widths(self, edges: Vector, n_agents: int) -> Vector:
        """What each cell between these utilities counts for in the areas of the `factors`."""
        return np.diff(edges)

    def ceiling(self, means: Utilities) -> Combined:
        """A bound on the expected welfare of utilities with these means: Jensen's, if concave."""
        if self.is_concave:
            return self.combine(means)
        return 1 / self.least_cost(np.ones(len(means))) * fold(namespace(means).add, means)

    def needs_everyone(self, n_agents: int) -> bool:
        """Whether the welfare is 0 as soon as one agent has nothing."""
        return bool(self.combine(np.arange(float(n_agents))) == 0)

    def nanoseconds(self, n_agents: int) -> float:
        """Roughly what `combine` takes for one state, for the planner's choice of a kernel."""
        return 0.03 * n_agents

    def spelling(self, n_agents: int) -> str:
        """As the command line and stored files spell it. `parse_welfare` reads it back."""
        return type(self).__name__.lower()
