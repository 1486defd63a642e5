"""Gain and loss estimates, which spare a hopeless ejection chain the cost of being scored.

They take the objective as linear in the expected weights, and err on the side of the move. They
are no bounds: now and then they reject a move that would have been accepted.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfair.arrays import Allocation, Index, Matrix, NumpyOrJax, Scalar, Vector, pytree
from jaxfair.eval.float64.bundles import held, totals
from jaxfair.model.problem import Problem
from jaxfair.runtime.native import at, repeat
from jaxfair.search.local.undo_log import LoggedAllocation

_LEAST_BUNDLE = 3  # With no more objects for each agent, the objective is too far from linear.
_DRAWS = 2000  # Of normal utilities, to find how often each agent is the poorest.


@pytree
class GainEstimates:
    """What an object adds to the score at most, and what losing it costs at least.

    Where no good estimate is known both are 0, so that every move is scored.
    """

    most_gain: Float[NumpyOrJax, "padded_agents padded_objects"]
    least_loss: Float[NumpyOrJax, "padded_agents padded_objects"]

    @classmethod
    def build(
        cls, problem: Problem, allocation: Allocation, rng: np.random.Generator
    ) -> "GainEstimates":
        """The estimates for moves near this allocation."""
        tables = _gains_and_losses(problem, allocation, rng)
        return cls(*(np.pad(table, (0, 1)).astype(np.float32) for table in tables))

    def of_move(self, logged: LoggedAllocation) -> Scalar:
        """An optimistic estimate of the gain of the move in the log."""

        def add(number: Index, gain: Array) -> Array:
            item, agent, sign = logged.entry(number)
            loss = at(self.least_loss, agent, item)
            return gain + jnp.where(sign > 0, at(self.most_gain, agent, item), -loss)

        return repeat(logged.length, add, jnp.float32(0))


def effective_count(worths: Vector) -> float:
    """How many equal objects these amount to, by the formula of the effective sample size."""
    return float(worths.sum() ** 2 / (worths**2).sum()) if (worths**2).any() else 1.0


def _gains_and_losses(
    problem: Problem, allocation: Allocation, rng: np.random.Generator
) -> tuple[Matrix, Matrix]:
    """Expected weights times the gradient of the score, with a margin to either side."""
    n_agents, welfare, expected = problem.n_agents, problem.welfare, problem.expected
    means = problem.endowments + totals(expected, allocation)
    count = effective_count(held(expected, allocation).sum(axis=0))
    has_gradient = (welfare.poorest_only or welfare.slope) and means.all()
    if not has_gradient or count <= _LEAST_BUNDLE * n_agents:
        return np.zeros(expected.shape), np.zeros(expected.shape)
    if welfare.slope or n_agents == 1:
        return expected / means.sum(), expected / means.sum()
    # An agent's utility counts as often as the agent is the poorest. The spreads are widened a
    # little, because moves change who that is even without risk.
    variances = totals(problem.weights**2 * problem.risk.variances, allocation)
    spreads = np.sqrt(variances) + 0.03 * means
    draws = means[:, None] + spreads[:, None] * rng.standard_normal((n_agents, _DRAWS))
    poorest = np.bincount(draws.argmin(axis=0), minlength=n_agents)[:, None] / _DRAWS
    relative = expected / max(draws.min(axis=0).mean(), 0.3 * means.min())
    return (1.3 * poorest + 0.1 / n_agents) * relative, 0.6 * poorest * relative
