"""Rows that are survival curves drawn from four cumulants, for large bundles.

Cumulants add up over independent objects. The curve is a normal one, bent for skew and kurtosis
by the Cornish-Fisher expansion. It is sampled only where the curves fall.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfair.arrays import Allocation, AnyArray, Index, Vector, pytree
from jaxfair.eval.float64.bundles import means_and_spreads
from jaxfair.model.problem import Problem
from jaxfair.runtime.native import at, larger, smaller, when
from jaxfair.search.local.groups import Groups, Walk
from jaxfair.search.local.proposals import Bundles, Move
from jaxfair.search.local.rows import Cells, Ledger, SummedRows

CELLS = 64
_REACH = 5.0  # Standard deviations to either side.
_LEAST_SPREAD = 1.4  # Times the agent's largest weight. Below it, single objects show in a curve.


def cell_edges(problem: Problem, allocation: Allocation) -> Vector:
    """One cell from 0 to where the first curve starts to fall, and then even ones."""
    means, spreads = means_and_spreads(problem, allocation)
    low, tops = max((means - _REACH * spreads).min(), 1e-3 * means.min()), means + _REACH * spreads
    high = tops.min() if problem.welfare.poorest_only else tops.max()
    return np.append(0, np.linspace(low, high, CELLS))


def is_smooth(problem: Problem, allocation: Allocation) -> bool:
    """Whether cumulants describe every bundle well, and the cells resolve every curve."""
    spreads = means_and_spreads(problem, allocation)[1]
    edges = cell_edges(problem, allocation)
    is_fine = (spreads > _LEAST_SPREAD * problem.weights.max(axis=1)).all()
    return bool(problem.welfare.is_concave and is_fine and edges[-1] - edges[-2] < spreads.min())


@pytree
class MomentRows(SummedRows):
    weights: Float[AnyArray, "n+1 l+1"]
    cumulants: Float[AnyArray, "l+1 4"]  # Of each object at a weight of 1.
    origin: Float[AnyArray, " 4"]
    thresholds: Float[AnyArray, " t"]
    groups: Groups | None

    @classmethod
    def build(cls, problem: Problem, edges: Vector) -> "MomentRows":
        unit, probs = problem.weights.max(), np.pad(problem.probs, (0, 1))
        risk = probs * (1 - probs)
        cumulants = np.stack([probs, risk, risk * (1 - 2 * probs), risk * (1 - 6 * risk)], axis=1)
        middles = (edges[1:] + edges[:-1]) / 2 / unit
        # Means are counted from the middle cell, so that float32 resolves a small change.
        centre = middles[CELLS // 2]
        weights = np.pad(problem.weights / unit, (0, 1))
        origin = np.array([-centre, 0, 0, 0])
        return cls(weights, cumulants, origin, middles - centre, Groups.of(problem))

    def empty_sums(self) -> Array:
        return jnp.tile(self.origin, (len(self.weights), 1))

    def terms(self, agent: Index, item: Index) -> Array:
        return self._powers(agent, item) * at(self.cumulants, item)

    def _powers(self, agent: Index, item: Index) -> Array:
        weight = at(self.weights, agent, item)
        return jnp.stack([weight, weight**2, weight**3, weight**4])

    def overlap(self, agent: Index, lot: Walk) -> Array:
        def attempt(item: Index, state: tuple[Array, Array]) -> tuple[Array, Array]:
            moments = state[0] + at(self.cumulants, item, 0) * (
                self._powers(agent, item) - state[0]
            )
            return moments, state[1] + self.terms(agent, item)

        (mean, second, third, fourth), apart = lot(attempt, (jnp.zeros_like(self.origin),) * 2)
        variance = second - mean**2
        skew = third - mean * (3 * variance + mean**2)
        excess = fourth - mean * (4 * skew + mean * (6 * variance + mean**2)) - 3 * variance**2
        return apart - jnp.stack([mean, variance, skew, excess])

    def attempt(
        self, ledger: Ledger, bundles: Bundles, move: Move, step: Index
    ) -> tuple[Ledger, list[Cells]]:
        # In a loop, or XLA would draw the curves within the sum that scores them, unvectorised.
        def draw(_: list[Cells]) -> list[Cells]:
            return SummedRows.attempt(self, ledger, bundles, move, step)[1]

        return ledger, when(move.allowed, draw, [jnp.zeros_like(self.thresholds)] * 2)

    def row(self, agent: Index, sums: Array) -> Cells:
        scale = lax.rsqrt(larger(sums[1], 1e-12))
        skew, excess = _within(sums[2] * scale**3, 1), _within(sums[3] * scale**4, 1)
        z = _within((self.thresholds - sums[0]) * scale, 6)
        linear, cubic = 1 + excess / 8 - skew**2 * (7 / 36), skew**2 / 9 - excess / 24
        bent = skew / 6 + z * (linear + z * (-skew / 6 + z * cubic))
        return larger(0.5 - 0.5 * lax.erf(bent * 0.5**0.5), 0)


def _within(value: Array, limit: float) -> Array:
    return larger(smaller(value, limit), -limit)
